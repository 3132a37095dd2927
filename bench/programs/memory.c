/* Programs that leave an allocator holding memory which they do not use:

       memory CASE NUMBER... [shuffled] [threaded]

   `CASES` names the numbers of each case. `shuffled` frees in random order, and `threaded` adds a
   thread that only sleeps. bench/memory runs the cases and makes a table of them.

   The first line of output says that the busy part of the case is over. Each later line is a
   figure's name, its resident bytes, and how many of those are lazily freed; or its name and
   `refused`, if the allocator does not offer what the case needs. */
#include "resident.h"

#include <malloc.h>

enum {
    /* Three times weir's default `purge_delay`. */
    IDLE_SECONDS = 6,
    /* khugepaged, which may fill holes again, wakes every 10 seconds by default. */
    KHUGEPAGED_SECONDS = 12,
    LIGHT_WORK_SECONDS = 5,
    /* Enough small blocks that an allocator which can use huge pages does. */
    DENSE_HEAP_MIB = 200,
};

/* The arguments, which do not change once the case has started. */
static size_t numbers[3];
static bool is_shuffled;

/* Prints the first line of output, unless that is done. */
static void end_busy_part(void) {
    static bool has_ended;
    if (!has_ended) puts("the busy part is over");
    has_ended = true;
}

static void report(const char *figure, size_t resident_bytes, size_t lazy_bytes) {
    end_busy_part();
    printf("%s %zu %zu\n", figure, resident_bytes, lazy_bytes);
}

static void report_resident(const char *figure) {
    report(figure, resident(), lazily_freed());
}

static void report_peak(void) {
    report("peak", peak_resident(), 0);
}

static void report_after_idling(unsigned seconds) {
    end_busy_part();
    sleep_until(now() + seconds);
    report_resident("idle");
}

static void report_after_trim(void) {
    malloc_trim(0);
    report_resident("trimmed");
}

/* A few small blocks, a hundred times a second. */
static void report_after_light_work(void) {
    double end = now() + LIGHT_WORK_SECONDS;
    while (now() < end) {
        for (size_t size = 32; size < 352; size += 16) free(allocate_filled(size));
        sleep_until(now() + 0.01);
    }
    report_resident("light");
}

static void **new_table(size_t count) {
    return allocated(malloc(count * sizeof(void *)));
}

static void **allocate_many(size_t count, size_t size) {
    void **blocks = new_table(count);
    for (size_t index = 0; index < count; index++) blocks[index] = allocate_filled(size);
    return blocks;
}

static void shuffle(void **blocks, size_t count) {
    uint64_t random = count;
    for (size_t left = count; left > 1; left--) {
        size_t chosen = random_below(&random, left);
        void *last = blocks[left - 1];
        blocks[left - 1] = blocks[chosen];
        blocks[chosen] = last;
    }
}

/* Frees the blocks and their table. */
static void free_many(void **blocks, size_t count) {
    if (is_shuffled) shuffle(blocks, count);
    for (size_t index = 0; index < count; index++) free(blocks[index]);
    free(blocks);
}

static _Noreturn void *sleep_forever(void *unused) {
    (void)unused;
    for (;;) pause();
}

/* Idle programs */

/* The peak comes twice, since an allocator may keep what it has seen taken again. */
static void freed_peak(void) {
    size_t size = numbers[1];
    size_t count = numbers[0] * MiB / size;
    for (int round = 0; round < 2; round++) free_many(allocate_many(count, size), count);
    report_after_idling(IDLE_SECONDS);
    report_after_light_work();
}

/* Six peaks, each of another size, of which a few blocks are never freed. */
static void leave_survivors(void) {
    static const size_t sizes[] = {100, 300, 700, 1500, 3000, 5000};
    size_t peak_bytes = numbers[0] * MiB;
    size_t survivor_one_in = numbers[1];
    uint64_t random = 1;
    void **blocks = new_table(peak_bytes / sizes[0]);
    for (size_t peak = 0; peak < COUNT(sizes); peak++) {
        size_t count = peak_bytes / sizes[peak];
        for (size_t index = 0; index < count; index++) blocks[index] = allocate_filled(sizes[peak]);
        if (is_shuffled) shuffle(blocks, count);
        for (size_t index = 0; index < count; index++) {
            if (random_below(&random, survivor_one_in) != 0) free(blocks[index]);
        }
    }
    free(blocks);
}

static void survivors(void) {
    leave_survivors();
    report_after_idling(IDLE_SECONDS);
}

static void trimmed_survivors(void) {
    leave_survivors();
    malloc_trim(0);
    report_after_idling(KHUGEPAGED_SECONDS);
}

/* Idle threads */

/* Each thread waits here when its work is done, and so does the main thread. */
static pthread_barrier_t all_done;

static void run_threads_until_idle(size_t count, void *(*run)(void *)) {
    pthread_barrier_init(&all_done, NULL, count + 1);
    for (size_t thread = 0; thread < count; thread++) start_thread(run, thread);
    pthread_barrier_wait(&all_done);
}

static _Noreturn void *become_idle(void) {
    pthread_barrier_wait(&all_done);
    sleep_forever(NULL);
}

/* One job, of blocks from 16 bytes to 64 KiB, which are all freed. */
static void *take_a_turn(void *thread) {
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    size_t count = numbers[1];
    uint64_t random = (uintptr_t)thread + 1;
    pthread_mutex_lock(&turn);
    void **blocks = new_table(count);
    for (size_t index = 0; index < count; index++) {
        blocks[index] = allocate_filled(random_size(&random, 16, 12));
    }
    free_many(blocks, count);
    pthread_mutex_unlock(&turn);
    return become_idle();
}

static void turns(void) {
    run_threads_until_idle(numbers[0], take_a_turn);
    report_peak();
    report_after_idling(IDLE_SECONDS);
    report_after_trim();
}

static pthread_barrier_t backlog_is_made;

/* Thread 0 makes the whole backlog. Thread 1 frees it once thread 0 has made its last call. */
static void *produce_or_consume(void *thread) {
    static void **backlog;
    size_t size = numbers[1];
    size_t count = numbers[0] * MiB / size;
    bool is_producer = (uintptr_t)thread == 0;
    if (is_producer) backlog = allocate_many(count, size);
    pthread_barrier_wait(&backlog_is_made);
    if (!is_producer) free_many(backlog, count);
    return become_idle();
}

static void backlog(void) {
    pthread_barrier_init(&backlog_is_made, NULL, 2);
    run_threads_until_idle(2, produce_or_consume);
    report_after_idling(IDLE_SECONDS);
}

/* Makes blocks from 16 bytes to 4 KiB, and keeps one in twenty. */
static void *hold_little(void *thread) {
    uint64_t random = (uintptr_t)thread + 1;
    for (size_t index = 0; index < numbers[1]; index++) {
        void *block = allocate_filled(random_size(&random, 16, 8));
        if (index % 20 != 0) free(block);
    }
    return become_idle();
}

static void many_threads(void) {
    run_threads_until_idle(numbers[0], hold_little);
    report_peak();
}

/* Memory that is never touched */

/* Writes one byte of each block. Later rounds get memory that was used before. */
static void zeroed(void) {
    enum { ROUNDS = 4, USED_BYTE = 99 };
    size_t count = numbers[0];
    size_t size = numbers[1] * KiB;
    for (int round = 0; round < ROUNDS; round++) {
        void **blocks = new_table(count);
        for (size_t index = 0; index < count; index++) {
            char *block = allocated(calloc(1, size));
            if (block[USED_BYTE] != 0) fail("calloc returned a block that is not zero");
            block[USED_BYTE] = 1;
            blocks[index] = block;
        }
        free_many(blocks, count);
    }
    report_peak();
}

/* Reports what blocks add to a dense heap. Only the first `used` bytes of each are written. */
static void report_growth(size_t count, void *(*allocate)(void), size_t used) {
    allocate_many(DENSE_HEAP_MIB * MiB / 1000, 1000);
    size_t before = resident();
    for (size_t index = 0; index < count; index++) memset(allocated(allocate()), 1, used);
    size_t after = resident();
    report("growth", after > before ? after - before : 0, 0);
}

static void *allocate_aligned(void) {
    return memalign(numbers[2] * KiB, numbers[1] * KiB);
}

static void aligned(void) {
    /* rpmalloc has a limit on alignment. */
    void *probe = allocate_aligned();
    if (probe == NULL) {
        end_busy_part();
        puts("growth refused");
        return;
    }
    free(probe);
    report_growth(numbers[0], allocate_aligned, numbers[1] * KiB);
}

static void *allocate_sparse(void) {
    return malloc(numbers[1] * KiB);
}

static void sparse(void) {
    if (numbers[2] > numbers[1]) fail("a block is smaller than its used part");
    report_growth(numbers[0], allocate_sparse, numbers[2] * KiB);
}

static const struct memory_case {
    const char *name;
    void (*run)(void);
    const char *number_names[COUNT(numbers)];
} CASES[] = {
    {"freed-peak", freed_peak, {"MIB", "BLOCK_BYTES"}},
    {"survivors", survivors, {"MIB", "ONE_IN"}},
    {"trimmed-survivors", trimmed_survivors, {"MIB", "ONE_IN"}},
    {"turns", turns, {"THREADS", "BLOCKS"}},
    {"backlog", backlog, {"MIB", "BLOCK_BYTES"}},
    {"many-threads", many_threads, {"THREADS", "BLOCKS"}},
    {"zeroed", zeroed, {"BLOCKS", "KIB"}},
    {"aligned", aligned, {"BLOCKS", "KIB", "ALIGNMENT_KIB"}},
    {"sparse", sparse, {"BLOCKS", "KIB", "USED_KIB"}},
};

static size_t count_numbers(const struct memory_case *chosen) {
    size_t count = 0;
    while (count < COUNT(numbers) && chosen->number_names[count] != NULL) count++;
    return count;
}

static _Noreturn void fail_with_usage(void) {
    for (size_t index = 0; index < COUNT(CASES); index++) {
        fprintf(stderr, "usage: memory %s", CASES[index].name);
        for (size_t number = 0; number < count_numbers(&CASES[index]); number++) {
            fprintf(stderr, " %s", CASES[index].number_names[number]);
        }
        fputs(" [shuffled] [threaded]\n", stderr);
    }
    exit(2);
}

static const struct memory_case *find_case(const char *name) {
    for (size_t index = 0; index < COUNT(CASES); index++) {
        if (strcmp(CASES[index].name, name) == 0) return &CASES[index];
    }
    fail_with_usage();
}

int main(int count, char **arguments) {
    if (count < 2) fail_with_usage();
    check_preloaded();
    /* Otherwise the first output would be a call of malloc, in a program that should be idle. */
    static char output_buffer[BUFSIZ];
    setvbuf(stdout, output_buffer, _IOLBF, sizeof output_buffer);
    const struct memory_case *chosen = find_case(arguments[1]);
    size_t first_word = 2 + count_numbers(chosen);
    if ((size_t)count < first_word) fail_with_usage();
    for (size_t index = 0; index < count_numbers(chosen); index++) {
        numbers[index] = read_count(arguments[2 + index], UINT32_MAX);
    }
    for (char **word = &arguments[first_word]; *word != NULL; word++) {
        if (strcmp(*word, "shuffled") == 0) {
            is_shuffled = true;
        } else if (strcmp(*word, "threaded") == 0) {
            start_thread(sleep_forever, 0);
        } else {
            fail_with_usage();
        }
    }
    chosen->run();
    return 0;
}
