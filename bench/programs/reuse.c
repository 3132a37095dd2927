/* Frees 200 MiB and takes it again, ten times a second: reuse THREADS BLOCK_KIB

   The threads share the 200 MiB equally, and fill every block. An allocator that gives the memory
   back between rounds pays for it in page faults. With REUSE_KEEP_ALL set, the program first turns
   purging off. It prints its processor time, which the sleeps between rounds do not hide. */
#include "resident.h"

#include <malloc.h>

enum {
    TOTAL_MIB = 200,
    MAX_THREADS = 8,
    ROUNDS_PER_SECOND = 10,
    /* These are timed apart: in them an allocator can learn that the memory is taken again. */
    FIRST_ROUNDS = 6,
    /* Twice weir's default `purge_delay`. */
    LATER_ROUNDS = 40,
};

static size_t block_size;
static size_t blocks_per_thread;
static pthread_barrier_t round_edge;

static void run_round(void **blocks) {
    pthread_barrier_wait(&round_edge);
    for (size_t index = 0; index < blocks_per_thread; index++) {
        blocks[index] = allocate_filled(block_size);
    }
    for (size_t index = 0; index < blocks_per_thread; index++) free(blocks[index]);
    pthread_barrier_wait(&round_edge);
}

static void **new_block_table(void) {
    return allocated(calloc(blocks_per_thread, sizeof(void *)));
}

static _Noreturn void *join_every_round(void *unused) {
    (void)unused;
    void **blocks = new_block_table();
    for (;;) run_round(blocks);
}

/* Sets the pace for the other threads. Returns the process's processor time, in milliseconds. */
static double lead_rounds(void **blocks, size_t rounds) {
    double used_before = processor_seconds();
    for (size_t round = 0; round < rounds; round++) {
        double start = now();
        run_round(blocks);
        sleep_until(start + 1.0 / ROUNDS_PER_SECOND);
    }
    return 1000 * (processor_seconds() - used_before);
}

int main(int count, char **arguments) {
    if (count != 3) fail("usage: reuse THREADS BLOCK_KIB");
    size_t threads = read_count(arguments[1], MAX_THREADS);
    size_t share = TOTAL_MIB * MiB / threads;
    block_size = read_count(arguments[2], share / KiB) * KiB;
    blocks_per_thread = share / block_size;
    if (getenv("REUSE_KEEP_ALL") != NULL) {
        if (mallopt(M_TRIM_THRESHOLD, -1) != 1) fail("cannot turn purging off");
    }

    pthread_barrier_init(&round_edge, NULL, threads);
    for (size_t thread = 1; thread < threads; thread++) start_thread(join_every_round, thread);
    void **blocks = new_block_table();
    double first_ms = lead_rounds(blocks, FIRST_ROUNDS);
    double later_ms = lead_rounds(blocks, LATER_ROUNDS);
    printf("first_cpu_ms %.1f\nlater_cpu_ms %.1f\n", first_ms, later_ms);
    return 0;
}
