/* Memory that a program does not use must not stay resident, or become so. */
#include "purging.h"

/* For weir's metadata, and for the huge page that the heap has begun. */
#define SLACK (8 * MiB)
/* Several times `SLACK`, and yet little enough that weir would like to keep it. */
#define PEAK (40 * MiB)

static size_t resident_at_start;

static size_t beyond_start(size_t size) {
    return size > resident_at_start ? size - resident_at_start : 0;
}

static size_t growth(void) {
    return beyond_start(resident());
}

/* With the argument `trim`, one `malloc_trim` must do it. Otherwise the program makes no call. */
static void check_shrinks_to(size_t needed) {
    if (has_argument("trim")) {
        malloc_trim(0);
        CHECK_AT_MOST(growth(), needed + SLACK);
    } else {
        CHECK_EVENTUALLY_AT_MOST(growth(), needed + SLACK);
    }
}

/* Free memory */

static void free_small_blocks_go_back(void) {
    for (int round = 0; round < 2; round++) make_peak(PEAK);
    check_shrinks_to(0);
}

/* It is taken again often enough that weir keeps it at first. */
static void a_free_large_block_goes_back(void) {
    for (int round = 0; round < 4; round++) free(allocate_filled(PEAK, 'l'));
    check_shrinks_to(0);
}

/* Idle threads */

static pthread_barrier_t work_is_done;

static void *become_idle(void) {
    pthread_barrier_wait(&work_is_done);
    return sleep_forever(NULL);
}

static void run_threads_until_idle(size_t count, void *(*run)(void *)) {
    CHECK(pthread_barrier_init(&work_is_done, NULL, count + 1) == 0);
    for (uintptr_t thread = 0; thread < count; thread++) start_thread(run, (void *)thread);
    pthread_barrier_wait(&work_is_done);
}

/* One thread at a time makes 5 MiB of blocks from 16 bytes to 64 KiB, and frees them all. */
static void *take_a_turn(void *thread) {
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    static void *blocks[600];
    uint64_t random = (uintptr_t)thread;
    pthread_mutex_lock(&turn);
    for (size_t index = 0; index < COUNT(blocks); index++) {
        size_t least = (size_t)16 << random_below(&random, 12);
        blocks[index] = allocate_filled(least + random_below(&random, least), 't');
    }
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
    pthread_mutex_unlock(&turn);
    return become_idle();
}

static void the_caches_of_idle_threads_go_back(void) {
    run_threads_until_idle(32, take_a_turn);
    check_shrinks_to(0);
}

static pthread_barrier_t backlog_is_made;

/* Thread 1 frees the blocks of thread 0, which has made its last call by then. */
static void *produce_or_consume(void *thread) {
    static struct node *backlog;
    bool is_producer = (uintptr_t)thread == 0;
    if (is_producer) backlog = make_list(PEAK, SMALL_SIZE, 'b');
    pthread_barrier_wait(&backlog_is_made);
    if (!is_producer) free_list(backlog);
    return become_idle();
}

static void what_a_consumer_freed_goes_back(void) {
    CHECK(pthread_barrier_init(&backlog_is_made, NULL, 2) == 0);
    run_threads_until_idle(2, produce_or_consume);
    check_shrinks_to(0);
}

static pthread_barrier_t blocks_are_made;

/* Its blocks are few enough that its cache keeps them all. */
static void *free_large_blocks_after_a_rest(void *unused) {
    (void)unused;
    const size_t block_size = 200 * KiB;
    struct node *list = make_list(18 * block_size, block_size, 'r');
    pthread_barrier_wait(&blocks_are_made);
    /* Many purge delays, after which the purge thread has nothing to do and must be woken. */
    sleep_microseconds(500000);
    free_list(list);
    return become_idle();
}

static void large_blocks_freed_after_a_rest_go_back(void) {
    enum { THREADS = 7 };
    CHECK(pthread_barrier_init(&blocks_are_made, NULL, THREADS) == 0);
    run_threads_until_idle(THREADS, free_large_blocks_after_a_rest);
    check_shrinks_to(0);
}

/* Each thread alone would keep about 2 MiB. */
static void the_sum_of_caches_is_bounded(void) {
    enum { THREADS = 150 };
    /* The budget grows with the machine, from 8 processors up. */
    size_t processors = sysconf(_SC_NPROCESSORS_ONLN);
    size_t budget = (processors > 8 ? processors : 8) * 8 * MiB;
    size_t caches = budget + THREADS * 32 * KiB;
    const size_t spare_memory = 48 * MiB;
    run_threads_until_idle(THREADS, take_a_turn);
    CHECK_AT_MOST(growth(), caches + spare_memory + SLACK);
}

/* Holes between live blocks */

/* About one block in each 64 KiB, so that hardly any span is empty. */
enum { SURVIVOR_ONE_IN = 64 };

/* Makes a peak of small blocks, and frees all but a few, which it returns. */
static struct node *leave_survivors(size_t peak) {
    struct node *survivors = NULL;
    struct node *node = make_list(peak, SMALL_SIZE, 's');
    for (size_t index = 0; node != NULL; index++) {
        struct node *next = node->next;
        if (index % SURVIVOR_ONE_IN == 0) {
            node->next = survivors;
            survivors = node;
        } else {
            free(node);
        }
        node = next;
    }
    return survivors;
}

/* A block may lie across two pages. */
static size_t pages_of_survivors(size_t peak) {
    return peak / SMALL_SIZE / SURVIVOR_ONE_IN * 2 * page_size();
}

static void free_pages_between_live_blocks_go_back(void) {
    struct node *survivors = leave_survivors(PEAK);
    check_shrinks_to(pages_of_survivors(PEAK));
    check_list(survivors, SMALL_SIZE, 's');

    struct node *refill = make_list(PEAK, SMALL_SIZE, 'r');
    check_list(survivors, SMALL_SIZE, 's');
    check_list(refill, SMALL_SIZE, 'r');
}

static size_t count_in_range(const struct node *list, uintptr_t start, uintptr_t end) {
    size_t count = 0;
    for (; list != NULL; list = list->next) {
        if (start <= (uintptr_t)list && (uintptr_t)list < end) count++;
    }
    return count;
}

/* The blocks in mappings that do not have MADV_NOHUGEPAGE. */
static size_t count_open_to_huge_pages(const struct node *list) {
    FILE *smaps = fopen("/proc/self/smaps", "r");
    CHECK(smaps != NULL);
    char line[PATH_MAX + 100];
    size_t in_mapping = 0;
    size_t count = 0;
    while (fgets(line, sizeof line, smaps) != NULL) {
        uintptr_t start;
        uintptr_t end;
        if (sscanf(line, "%lx-%lx ", &start, &end) == 2) {
            in_mapping = count_in_range(list, start, end);
        } else if (strstr(line, "VmFlags:") == line && strstr(line, " nh") == NULL) {
            count += in_mapping;
        }
    }
    fclose(smaps);
    return count;
}

/* Otherwise khugepaged would fill them again. */
static void holes_are_closed_to_huge_pages(void) {
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0) return;
    struct node *survivors = leave_survivors(PEAK);
    check_shrinks_to(pages_of_survivors(PEAK));
    CHECK_EVENTUALLY_AT_MOST(count_open_to_huge_pages(survivors), 0);
}

/* Programs with one thread */

static void a_very_large_block_goes_back_at_once(void) {
    for (int round = 0; round < 2; round++) {
        free(allocate_filled(32 * MiB, 'v'));
        CHECK_AT_MOST(growth(), SLACK);
    }
}

static void a_very_large_block_that_is_reused_stays(void) {
    for (int round = 0; round < 4; round++) free(allocate_filled(32 * MiB, 'v'));
    CHECK_AT_LEAST(growth(), 30 * MiB);
}

static size_t lazily_freed(void) {
    return read_field("/proc/self/smaps_rollup", "\nLazyFree:", 10) * KiB;
}

/* Twice what weir may keep without freeing it lazily. */
#define HIGH_PEAK (128 * MiB)

static void what_is_kept_is_lazily_freed(void) {
    for (int round = 0; round < 2; round++) make_peak(HIGH_PEAK);
    CHECK_AT_MOST(beyond_start(resident() - lazily_freed()), HIGH_PEAK / 2);
}

/* Has the kernel take all the lazily freed pages that it can, as it would if memory ran short. */
static void page_out_anonymous_memory(void) {
    static char maps[64 * KiB];
    CHECK(read_text("/proc/self/maps", maps, sizeof maps));
    for (char *line = strtok(maps, "\n"); line != NULL; line = strtok(NULL, "\n")) {
        uintptr_t start;
        uintptr_t end;
        bool is_anonymous = strstr(line, "rw-p 00000000 00:00 0") != NULL;
        if (is_anonymous && sscanf(line, "%lx-%lx ", &start, &end) == 2) {
            CHECK(madvise((void *)start, end - start, MADV_PAGEOUT) == 0);
        }
    }
}

static void the_kernel_may_take_what_is_lazily_freed(void) {
    what_is_kept_is_lazily_freed();
    struct node *reused = make_list(PEAK, SMALL_SIZE, 'u');
    void *zeroed = calloc(1, 8 * MiB);
    CHECK(zeroed != NULL && all_bytes_are(zeroed, 8 * MiB, 0));
    size_t lazy_before = lazily_freed();
    page_out_anonymous_memory();
    CHECK(lazily_freed() < lazy_before);

    struct node *later = make_list(PEAK, SMALL_SIZE, 'a');
    check_list(reused, SMALL_SIZE, 'u');
    check_list(later, SMALL_SIZE, 'a');
}

/* Memory that is never touched */

enum { MOST_SPARSE_BLOCKS = 4096, SPARSE_ROUNDS = 4 };

/* A zeroed block of this size is purged. A smaller one keeps the pages that are backed already. */
#define MIN_PURGED_SIZE (128 * KiB)

/* The first argument of the case, which is in KiB. */
static size_t size_argument(void) {
    return strtoul(case_arguments[0], NULL, 10) * KiB;
}

/* In each round, `allocate_and_touch` makes `count` blocks, and touches `used` bytes of each. */
static void check_stays_unbacked(void *(*allocate_and_touch)(void), size_t count, size_t used) {
    static void *blocks[MOST_SPARSE_BLOCKS];
    bool keeps_old_pages = size_argument() < MIN_PURGED_SIZE;
    CHECK_AT_MOST(count, COUNT(blocks));
    if (has_argument("dense-heap-first")) {
        make_list(16 * MiB, SMALL_SIZE, 'd');
        resident_at_start = resident();
    }
    for (int round = 0; round < SPARSE_ROUNDS; round++) {
        for (size_t index = 0; index < count; index++) blocks[index] = allocate_and_touch();
        /* A block may start elsewhere than in earlier rounds, beside the pages that those touched. */
        size_t earlier_pages = round > 1 && keeps_old_pages ? round : 1;
        CHECK_AT_MOST(growth(), count * (used + earlier_pages * page_size()) + SLACK);
        for (size_t index = 0; index < count; index++) free(blocks[index]);
    }
}

static void *allocate_zeroed(void) {
    char *block = calloc(1, size_argument());
    CHECK(block != NULL && all_bytes_are(block, 100, 0));
    return memset(block, 'z', 100);
}

static void zeroed_blocks_stay_unbacked(void) {
    check_stays_unbacked(allocate_zeroed, 64 * MiB / size_argument(), page_size());
}

#define ALIGNED_SIZE (8 * KiB)

static void *allocate_aligned(void) {
    void *block = memalign(size_argument(), ALIGNED_SIZE);
    CHECK(is_aligned(block, size_argument()));
    return memset(block, 'a', ALIGNED_SIZE);
}

static void the_gaps_between_aligned_blocks_stay_unbacked(void) {
    check_stays_unbacked(allocate_aligned, 64 * MiB / size_argument(), ALIGNED_SIZE);
}

/* The memory has held blocks that were used in full, in one place, or not at all. */
static void zeroed_blocks_read_as_zeros(void) {
    char *blocks[64] = {0};
    uint64_t random = 1;
    for (int step = 0; step < 2000; step++) {
        size_t slot = random_below(&random, COUNT(blocks));
        size_t least = 16 * KiB << random_below(&random, 6);
        size_t size = least + random_below(&random, least);
        free(blocks[slot]);
        if (random_below(&random, 4) == 0) {
            blocks[slot] = memalign(page_size() << random_below(&random, 8), size);
            CHECK(blocks[slot] != NULL);
        } else {
            blocks[slot] = calloc(1, size);
            CHECK(blocks[slot] != NULL && all_bytes_are(blocks[slot], size, 0));
        }
        size_t use = random_below(&random, 8);
        if (use == 0) {
            memset(blocks[slot], 'f', size);
        } else if (use < 6) {
            blocks[slot][random_below(&random, size)] = 'o';
        }
        if (step % 500 == 499) malloc_trim(0);
    }
}

/* Limits */

/* The program needs under 120 MiB at any time, and would have over 200 if weir kept all that is spare.
 * The argument is the limit, in KiB. */
static void spare_memory_makes_way(void) {
    const size_t heap_size = 96 * MiB;
    run_threads_until_idle(16, take_a_turn);
    struct node *survivors = leave_survivors(heap_size);
    struct node *larger_blocks = make_list(heap_size, 100 * KiB, 'w');
    CHECK_AT_MOST(status_field("VmHWM:"), size_argument());
    check_list(survivors, SMALL_SIZE, 's');
    check_list(larger_blocks, 100 * KiB, 'w');
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(free_small_blocks_go_back),
        CASE(a_free_large_block_goes_back),
        CASE(the_caches_of_idle_threads_go_back),
        CASE(what_a_consumer_freed_goes_back),
        CASE(large_blocks_freed_after_a_rest_go_back),
        CASE(the_sum_of_caches_is_bounded),
        CASE(free_pages_between_live_blocks_go_back),
        CASE(holes_are_closed_to_huge_pages),
        CASE(a_very_large_block_goes_back_at_once),
        CASE(a_very_large_block_that_is_reused_stays),
        CASE(what_is_kept_is_lazily_freed),
        CASE(the_kernel_may_take_what_is_lazily_freed),
        CASE(zeroed_blocks_stay_unbacked),
        CASE(the_gaps_between_aligned_blocks_stay_unbacked),
        CASE(zeroed_blocks_read_as_zeros),
        CASE(spare_memory_makes_way),
    };
    /* `has_argument` needs this before `run_case` has set it. */
    case_arguments = argv + 1;
    if (has_argument("threaded")) start_sleeper();
    resident_at_start = resident();
    run_case(cases, COUNT(cases), argv);
}
