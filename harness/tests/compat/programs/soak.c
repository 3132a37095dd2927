/* Random malloc, realloc, free, fork and thread starts, for the seconds that the argument gives.
 * It fails if a request is refused, if a block's contents change, or if the process is larger in
 * the last part of the run than in the second. The first part is for warming up. */
#include "common.h"

#include <time.h>

#define PARTS 5
/* A line is printed for each interval. */
#define INTERVALS_IN_PART 4
/* So that a short run on a busy machine still has enough readings to average. */
#define MIN_ROUNDS_IN_INTERVAL 2
#define THREADS 4
#define STEPS_IN_THREAD 1000

/* Blocks */

/* A place for one block. Any thread may take it, so most blocks are freed by another thread than
 * the one that made them. */
struct slot {
    atomic_bool is_taken;
    unsigned char *block;
    size_t size;
    unsigned char stamp;
};

static struct slot slots[4096];

/* Each slot has its own range of sizes, so that the live bytes stay near one level. */
static size_t largest_size(size_t index) {
    if (index < 8) return 12 * MiB;
    if (index < 50) return MiB;
    if (index < 500) return 64 * KiB;
    return KiB;
}

/* Small blocks are stamped whole. Larger ones are stamped in each page, which makes them resident
 * at less cost. */
static size_t next_stamped(size_t offset) {
    return offset < KiB ? offset + 1 : offset + 4 * KiB;
}

static void write_stamp(struct slot *slot, unsigned char stamp) {
    slot->stamp = stamp;
    for (size_t at = 0; at < slot->size; at = next_stamped(at)) slot->block[at] = stamp;
    slot->block[slot->size - 1] = stamp;
}

static void check_stamp(const unsigned char *block, size_t size, unsigned char stamp) {
    for (size_t at = 0; at < size; at = next_stamped(at)) CHECK(block[at] == stamp);
}

static void check_slot(const struct slot *slot) {
    if (slot->block == NULL) return;
    check_stamp(slot->block, slot->size, slot->stamp);
    CHECK(slot->block[slot->size - 1] == slot->stamp);
}

static unsigned char *allocate_somehow(size_t size, uint64_t *random) {
    switch (random_below(random, 8)) {
    case 0: {
        unsigned char *block = calloc(size, 1);
        CHECK(block != NULL);
        check_stamp(block, size, 0);
        return block;
    }
    case 1: {
        size_t alignment = (size_t)32 << random_below(random, 8);
        unsigned char *block = memalign(alignment, size);
        CHECK(is_aligned(block, alignment));
        return block;
    }
    default: return malloc(size);
    }
}

/* Fills an empty slot. Frees or resizes the block of a full one. */
static void change_slot(size_t index, uint64_t *random) {
    struct slot *slot = &slots[index];
    check_slot(slot);
    size_t size = 1 + random_below(random, largest_size(index));
    if (slot->block == NULL) {
        slot->block = allocate_somehow(size, random);
        CHECK(slot->block != NULL);
    } else if (random_below(random, 3) == 0) {
        free(slot->block);
        slot->block = NULL;
        return;
    } else {
        slot->block = realloc(slot->block, size);
        CHECK(slot->block != NULL);
        check_stamp(slot->block, size < slot->size ? size : slot->size, slot->stamp);
    }
    slot->size = size;
    write_stamp(slot, 1 + random_below(random, 255));
}

static void *change_random_slots(void *seed) {
    uint64_t random = (uintptr_t)seed;
    for (int step = 0; step < STEPS_IN_THREAD; step++) {
        size_t index = random_below(&random, COUNT(slots));
        if (atomic_exchange(&slots[index].is_taken, true)) continue;
        change_slot(index, &random);
        slots[index].is_taken = false;
    }
    return NULL;
}

/* Rounds */

static uint64_t seeds = 1;

static pthread_t start_worker(void) {
    return start_thread(change_random_slots, (void *)random_below(&seeds, UINT32_MAX));
}

/* A slot that was taken at the fork stays taken, so the child skips it. */
static void carry_on_in_child(void) {
    join_thread(start_worker());
    use_heap();
}

static void run_round(void) {
    pthread_t threads[THREADS];
    for (int at = 0; at < THREADS; at++) threads[at] = start_worker();
    sleep_microseconds(random_below(&seeds, 3000));
    run_in_child(carry_on_in_child);
    for (int at = 0; at < THREADS; at++) join_thread(threads[at]);
}

/* Readings */

/* Sums of the readings that were taken after each of some rounds. */
struct readings {
    size_t rounds;
    double space_mib;
    double mappings;
    double resident_mib;
};

static void add_reading(struct readings *readings) {
    readings->rounds++;
    readings->space_mib += (double)address_space() / MiB;
    readings->mappings += mappings();
    readings->resident_mib += (double)resident() / MiB;
}

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

static struct readings run_part(double seconds, double start_of_run) {
    struct readings part = {0};
    for (int count = 0; count < INTERVALS_IN_PART; count++) {
        struct readings interval = {0};
        double end = seconds_now() + seconds / INTERVALS_IN_PART;
        while (interval.rounds < MIN_ROUNDS_IN_INTERVAL || seconds_now() < end) {
            run_round();
            add_reading(&interval);
            add_reading(&part);
        }
        printf("%7.0f %7zu %18.0f %9.0f %13.0f\n", seconds_now() - start_of_run, interval.rounds,
               interval.space_mib / interval.rounds, interval.mappings / interval.rounds,
               interval.resident_mib / interval.rounds);
        fflush(stdout);
    }
    return part;
}

/* Allows a tenth, and the noise of a mean, which falls as there are more rounds to average. */
static bool report_level(const char *name, double second, double last, double noise) {
    bool is_level = last <= second * 1.1 + noise;
    printf("%s: %.0f in the second part, %.0f in the last: %s\n", name, second, last,
           is_level ? "level" : "GROWING");
    return is_level;
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    double seconds = atof(argv[1]);
    for (size_t index = 0; index < COUNT(slots); index++) change_slot(index, &seeds);

    puts("seconds  rounds  address space MiB  mappings  resident MiB");
    double start = seconds_now();
    struct readings parts[PARTS];
    for (int at = 0; at < PARTS; at++) parts[at] = run_part(seconds / PARTS, start);
    for (size_t index = 0; index < COUNT(slots); index++) check_slot(&slots[index]);

    struct readings second = parts[1];
    struct readings last = parts[PARTS - 1];
    /* In MiB, and in mappings. A few of the largest blocks come and go in each round. */
    double noise = second.rounds < 100 ? 64 : 8;
    bool is_level = true;
    is_level &= report_level("address space MiB", second.space_mib / second.rounds,
                             last.space_mib / last.rounds, noise);
    /* The mappings take longer than a short run's first part to reach their level. */
    is_level &= report_level("mappings", second.mappings / second.rounds,
                             last.mappings / last.rounds, second.rounds < 100 ? 2 * noise : noise);
    is_level &= report_level("resident MiB", second.resident_mib / second.rounds,
                             last.resident_mib / last.rounds, noise);
    return is_level ? 0 : 1;
}
