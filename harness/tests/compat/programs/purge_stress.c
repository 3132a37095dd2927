/* Threads allocate and free at full speed while their caches and free pages are taken away.
 *
 * Each block is filled with a stamp of its own, which is checked when it is freed. So a block that is
 * handed out twice shows, and so does one that is purged while it is live. The arguments may be:
 *
 *   signals   a handler sleeps in the workers, which makes them look idle in the middle of a call
 *   twice     plants a fault: a block is stamped again, as a second owner would do
 *   purged    plants a fault: the end of a live block becomes zero
 */
#include "common.h"

enum {
    WORKERS = 3,
    BURSTS = 400,
    STEPS_PER_BURST = 500,
    /* Several times the purge delay of the test. */
    NAP_MICROSECONDS = 4000,
    /* Enough for a heap of over 4 MiB, which gets the purge thread. */
    SHARED_SLOTS = 8192,
    FAULTY_STAMP = 1000,
};

struct block {
    size_t word_count;
    uint64_t words[];
};

/* Any worker may free the block in one of these. */
static struct block *_Atomic shared_slots[SHARED_SLOTS];
static atomic_int busy_workers = WORKERS;
static pthread_barrier_t no_more_signals;

/* Mostly those that a thread's cache serves, and now and then one of up to 128 KiB. */
static size_t random_word_count(uint64_t *random) {
    size_t doublings = random_below(random, 50) == 0 ? 14 : 7;
    size_t least = (size_t)1 << random_below(random, doublings);
    return 1 + least + random_below(random, least);
}

static void write_stamp(struct block *block, uint64_t stamp) {
    for (size_t index = 0; index < block->word_count; index++) block->words[index] = stamp;
}

/* The worker's own record of a block. */
struct held {
    struct block *block;
    uint64_t stamp;
};

static struct held make_block(uint64_t *random, uint64_t stamp) {
    size_t word_count = random_word_count(random);
    struct block *block = malloc(sizeof *block + word_count * sizeof *block->words);
    CHECK(block != NULL);
    block->word_count = word_count;
    write_stamp(block, stamp);
    if (stamp == FAULTY_STAMP && has_argument("twice")) write_stamp(block, stamp + 1);
    if (stamp == FAULTY_STAMP && has_argument("purged")) block->words[word_count - 1] = 0;
    return (struct held){block, stamp};
}

static void check_stamp(const struct block *block, uint64_t stamp) {
    bool is_intact = block->word_count > 0;
    for (size_t index = 0; index < block->word_count; index++) {
        if (block->words[index] != stamp) is_intact = false;
    }
    CHECK(is_intact);
}

/* Frees the block, or leaves it to any worker and frees an older one. */
static void let_go(struct held held, uint64_t *random) {
    if (held.block == NULL) return;
    check_stamp(held.block, held.stamp);
    if (random_below(random, 4) != 0) {
        free(held.block);
        return;
    }
    size_t slot = random_below(random, SHARED_SLOTS);
    /* So that the thread that frees it knows its stamp. */
    write_stamp(held.block, ~slot);
    struct block *older = atomic_exchange(&shared_slots[slot], held.block);
    if (older != NULL) check_stamp(older, ~slot);
    free(older);
}

static void *work(void *worker) {
    uint64_t random = (uintptr_t)worker;
    uint64_t stamp = (uint64_t)(uintptr_t)worker << 32;
    struct held held[256] = {0};
    for (int burst = 0; burst < BURSTS; burst++) {
        for (int step = 0; step < STEPS_PER_BURST; step++) {
            size_t slot = random_below(&random, COUNT(held));
            let_go(held[slot], &random);
            stamp++;
            held[slot] = make_block(&random, stamp);
        }
        /* It wakes at any point of the taking of its cache. */
        if (burst % 8 == 0) sleep_microseconds(random_below(&random, NAP_MICROSECONDS));
    }
    for (size_t slot = 0; slot < COUNT(held); slot++) let_go(held[slot], &random);
    busy_workers--;
    pthread_barrier_wait(&no_more_signals);
    return NULL;
}

static void *trim_while_they_work(void *unused) {
    while (busy_workers > 0) {
        malloc_trim(0);
        sleep_microseconds(500);
    }
    return unused;
}

static void nap(int signal) {
    (void)signal;
    int saved_errno = errno;
    sleep_microseconds(NAP_MICROSECONDS);
    errno = saved_errno;
}

/* Each worker naps for less than half of the time. */
static void interrupt_while_they_work(const pthread_t *workers) {
    CHECK(signal(SIGUSR1, nap) != SIG_ERR);
    for (size_t turn = 0; busy_workers > 0; turn++) {
        CHECK(pthread_kill(workers[turn % WORKERS], SIGUSR1) == 0);
        sleep_microseconds(NAP_MICROSECONDS * 3 / 4);
    }
}

static void only_the_purge_thread_takes(void) {
    pthread_t workers[WORKERS];
    CHECK(pthread_barrier_init(&no_more_signals, NULL, WORKERS + 1) == 0);
    for (uintptr_t worker = 0; worker < WORKERS; worker++) {
        workers[worker] = start_thread(work, (void *)worker);
    }
    if (has_argument("signals")) interrupt_while_they_work(workers);
    pthread_barrier_wait(&no_more_signals);
    for (size_t worker = 0; worker < WORKERS; worker++) join_thread(workers[worker]);
    for (size_t slot = 0; slot < SHARED_SLOTS; slot++) {
        if (shared_slots[slot] != NULL) check_stamp(shared_slots[slot], ~slot);
    }
}

static void another_thread_trims(void) {
    pthread_t trimmer = start_thread(trim_while_they_work, NULL);
    only_the_purge_thread_takes();
    join_thread(trimmer);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(only_the_purge_thread_takes),
        CASE(another_thread_trims),
    };
    run_case(cases, COUNT(cases), argv);
}
