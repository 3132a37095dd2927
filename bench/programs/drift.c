/* A service whose sizes and load change in each phase: drift PHASES SECONDS_EACH [LEAK_MIB]

   Workers add entries to a shared cache, and evict entries that any of them made. A few entries
   outlive their phase. At the end of each phase the program prints its live and its resident memory.
   It exits with 1 unless resident memory follows live memory and does not drift upward.
   LEAK_MIB plants a leak of that much in each phase, to prove that verdict. */
#include "resident.h"

enum {
    WORKERS = 4,
    /* Ten a second in a phase of a minute, so that a busy worker never looks idle. */
    TICKS_PER_PHASE = 600,
    /* Each phase replaces the cache this often, so that it ends with none of the phase before. */
    TURNOVERS_PER_PHASE = 2,
    /* An entry joins a random queue, so entries leave only roughly in the order in which they came. */
    QUEUES = 1024,
    SURVIVOR_ONE_IN = 1000,
    SURVIVOR_PHASES = 3,
    /* The first cycle has fewer survivors than the others. A trend needs two more. */
    LEAST_CYCLES = 3,
    MOST_PHASES = 100000,
};

/* Resident memory follows live memory if it is at most this factor of it, plus this allowance. The
   factor is for size classes. The allowance is for caches and the pages that survivors hold. */
static const double FOLLOWING_FACTOR = 1.25;
static const double FOLLOWING_ALLOWANCE_MIB = 32;
/* The most by which the overhead may rise over the run: 5% of the mean live memory. */
static const double MOST_DRIFT_MIB = 4;

struct load {
    size_t cache_mib;
    /* Sizes go from this one up, through so many doublings. */
    size_t least_size;
    unsigned doublings;
    /* The other workers sleep through the phase. */
    size_t busy_workers;
};

/* The loads repeat, so that a late phase can be compared with an early one. */
static const struct load CYCLE[] = {
    {.cache_mib = 64, .least_size = 48, .doublings = 3, .busy_workers = 4},
    {.cache_mib = 192, .least_size = 1024, .doublings = 4, .busy_workers = 4},
    {.cache_mib = 8, .least_size = 100, .doublings = 5, .busy_workers = 1},
    {.cache_mib = 128, .least_size = 32768, .doublings = 5, .busy_workers = 2},
    {.cache_mib = 72, .least_size = 64, .doublings = 10, .busy_workers = 3},
    {.cache_mib = 16, .least_size = 400, .doublings = 1, .busy_workers = 2},
};

/* The start of each block, so that the program has no memory but what it counts as live. */
struct entry {
    struct entry *next;
    size_t size;
};

struct queue {
    struct entry *oldest;
    struct entry *newest;
};

static struct {
    pthread_mutex_t lock;
    struct queue cache[QUEUES];
    size_t cache_bytes;
    /* By the number of their phase, modulo the length. */
    struct queue survivors[SURVIVOR_PHASES];
    size_t survivor_bytes;
} store = {.lock = PTHREAD_MUTEX_INITIALIZER};

/* The main thread changes it only while the workers wait at `phase_edge`. */
static struct {
    size_t number;
    struct load load;
    double start;
    double seconds;
} phase;

static pthread_barrier_t phase_edge;

static void push(struct queue *queue, struct entry *entry) {
    entry->next = NULL;
    if (queue->oldest == NULL) {
        queue->oldest = entry;
    } else {
        queue->newest->next = entry;
    }
    queue->newest = entry;
}

/* Returns the bytes freed, which are 0 if the queue is empty. */
static size_t free_oldest(struct queue *queue) {
    struct entry *entry = queue->oldest;
    if (entry == NULL) return 0;
    size_t size = entry->size;
    queue->oldest = entry->next;
    free(entry);
    return size;
}

/* Builds an entry in a temporary buffer, stores it, and evicts others. Returns its size. */
static size_t serve_request(uint64_t *random) {
    size_t size = random_size(random, phase.load.least_size, phase.load.doublings);
    void *buffer = allocate_filled(size + size / 2);
    struct entry *entry = memcpy(allocated(malloc(size)), buffer, size);
    entry->size = size;
    free(buffer);

    pthread_mutex_lock(&store.lock);
    if (random_below(random, SURVIVOR_ONE_IN) == 0) {
        push(&store.survivors[phase.number % SURVIVOR_PHASES], entry);
        store.survivor_bytes += size;
    } else {
        push(&store.cache[random_below(random, QUEUES)], entry);
        store.cache_bytes += size;
    }
    while (store.cache_bytes > phase.load.cache_mib * MiB) {
        store.cache_bytes -= free_oldest(&store.cache[random_below(random, QUEUES)]);
    }
    pthread_mutex_unlock(&store.lock);
    return size;
}

static void serve_phase(uint64_t *random) {
    size_t share = TURNOVERS_PER_PHASE * phase.load.cache_mib * MiB / phase.load.busy_workers;
    size_t served = 0;
    for (size_t tick = 1; tick <= TICKS_PER_PHASE; tick++) {
        sleep_until(phase.start + phase.seconds * tick / TICKS_PER_PHASE);
        while (served < share * tick / TICKS_PER_PHASE) served += serve_request(random);
    }
}

static _Noreturn void *work(void *argument) {
    uintptr_t worker = (uintptr_t)argument;
    uint64_t random = worker + 1;
    for (;;) {
        pthread_barrier_wait(&phase_edge);
        if (worker < phase.load.busy_workers) serve_phase(&random);
        pthread_barrier_wait(&phase_edge);
    }
}

static void run_phase(size_t number, uint64_t *random) {
    struct queue *expired = &store.survivors[number % SURVIVOR_PHASES];
    while (expired->oldest != NULL) store.survivor_bytes -= free_oldest(expired);

    phase.number = number;
    phase.load = CYCLE[number % COUNT(CYCLE)];
    /* Up to a quarter more, so that each cycle uses other size classes. */
    phase.load.least_size += random_below(random, phase.load.least_size / 4);
    phase.start = now();
    pthread_barrier_wait(&phase_edge);
    pthread_barrier_wait(&phase_edge);
}

/* The end of a phase. */
struct reading {
    double live_mib;
    double resident_mib;
};

static struct reading readings[MOST_PHASES];

static void record_phase(void) {
    struct reading *reading = &readings[phase.number];
    reading->live_mib = (double)(store.cache_bytes + store.survivor_bytes) / MiB;
    reading->resident_mib = (double)resident() / MiB;
    printf("| %zu | %zu to %zu | %zu | %.1f | %.1f | %.1f |\n", phase.number + 1,
           phase.load.least_size, phase.load.least_size << phase.load.doublings,
           phase.load.busy_workers, reading->live_mib, reading->resident_mib,
           (double)lazily_freed() / MiB);
    fflush(stdout);
}

/* Prints whether resident memory followed live memory in every phase, and returns that. */
static bool judge_following(size_t phases) {
    size_t misses = 0;
    for (size_t number = 0; number < phases; number++) {
        double most = readings[number].live_mib * FOLLOWING_FACTOR + FOLLOWING_ALLOWANCE_MIB;
        if (readings[number].resident_mib > most) misses++;
    }
    printf("Resident memory %s live memory: %zu of %zu phases ended above %.2f of it plus %.0f MiB.\n",
           misses == 0 ? "follows" : "DOES NOT FOLLOW", misses, phases, FOLLOWING_FACTOR,
           FOLLOWING_ALLOWANCE_MIB);
    return misses == 0;
}

/* The mean of resident less live memory, in MiB. */
static double overhead_of_cycle(size_t cycle) {
    const struct reading *first = &readings[cycle * COUNT(CYCLE)];
    double sum = 0;
    for (size_t index = 0; index < COUNT(CYCLE); index++) {
        sum += first[index].resident_mib - first[index].live_mib;
    }
    return sum / COUNT(CYCLE);
}

/* How far a least-squares line through the overheads rises, from the second cycle to the last. */
static double rise_of_overhead(size_t cycles) {
    double middle = cycles / 2.0;
    double products = 0;
    double squares = 0;
    for (size_t cycle = 1; cycle < cycles; cycle++) {
        double offset = cycle - middle;
        products += offset * overhead_of_cycle(cycle);
        squares += offset * offset;
    }
    return products / squares * (cycles - 2);
}

/* Prints whether the overhead stayed level over the whole cycles, and returns that. */
static bool judge_drift(size_t cycles) {
    printf("Resident less live memory in each cycle of %zu phases, in MiB:", COUNT(CYCLE));
    for (size_t cycle = 0; cycle < cycles; cycle++) printf(" %.1f", overhead_of_cycle(cycle));
    double rise = rise_of_overhead(cycles);
    bool is_level = rise <= MOST_DRIFT_MIB;
    printf("\nIt %s upward: its trend from the second cycle on is %+.1f MiB, and %+.0f is allowed.\n",
           is_level ? "does not drift" : "DRIFTS", rise, MOST_DRIFT_MIB);
    return is_level;
}

int main(int count, char **arguments) {
    if (count != 3 && count != 4) fail("usage: drift PHASES SECONDS_EACH [LEAK_MIB]");
    check_preloaded();
    size_t phases = read_count(arguments[1], MOST_PHASES);
    phase.seconds = read_count(arguments[2], 3600);
    size_t leak_mib = count == 4 ? read_count(arguments[3], 1024) : 0;
    if (phases < LEAST_CYCLES * COUNT(CYCLE)) {
        fprintf(stderr, "a verdict needs at least %zu phases\n", LEAST_CYCLES * COUNT(CYCLE));
        return 2;
    }

    pthread_barrier_init(&phase_edge, NULL, WORKERS + 1);
    for (uintptr_t worker = 0; worker < WORKERS; worker++) start_thread(work, worker);
    puts("| Phase | Sizes | Busy threads | Live MiB | Resident MiB | Of that, lazily freed |");
    puts("|--:|--:|--:|--:|--:|--:|");
    double start = now();
    uint64_t random = 0;
    for (size_t number = 0; number < phases; number++) {
        for (size_t leaked = 0; leaked < leak_mib * MiB; leaked += KiB) allocate_filled(KiB);
        run_phase(number, &random);
        record_phase();
    }

    printf("\nThe service used %.1f%% of a core.\n", 100 * processor_seconds() / (now() - start));
    bool follows = judge_following(phases);
    bool is_level = judge_drift(phases / COUNT(CYCLE));
    return follows && is_level ? 0 : 1;
}
