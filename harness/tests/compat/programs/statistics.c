/* The functions that report on the heap or steer it, as mallinfo(3), malloc_info(3),
 * malloc_stats(3), malloc_trim(3), mallopt(3) and glibc's manual describe them. Where glibc's code
 * differs, the code decides. */
#include "common.h"

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

struct mallinfo __libc_mallinfo(void);
int __libc_mallopt(int parameter, int value);

/* What most cases keep live. */
#define LIVE (64 * MiB)
/* Blocks in a cache count as in use, so a count may be off by what caches hold. */
#define CACHED (8 * MiB)

static void *blocks[LIVE / 256];
static size_t block_count;

static void allocate_live(size_t size) {
    block_count = LIVE / size;
    for (size_t index = 0; index < block_count; index++) blocks[index] = allocate_filled(size, 1);
}

static void free_live(void) {
    for (size_t index = 0; index < block_count; index++) free(blocks[index]);
}

/* mallinfo and mallinfo2 */

static void check_fields_agree(void) {
    struct mallinfo2 info = mallinfo2();
    CHECK(info.arena == info.uordblks + info.fordblks);
    CHECK(info.usmblks == 0);
    CHECK((info.hblks == 0) == (info.hblkhd == 0));
    CHECK_AT_MOST(info.fsmblks, info.fordblks);
    CHECK_AT_MOST(info.keepcost, info.fordblks);
    CHECK_AT_MOST(info.arena + info.hblkhd, address_space());
}

static void mallinfo2_follows_live_bytes(void) {
    check_fields_agree();
    const size_t sizes[] = {256, 4 * KiB, 64 * KiB, MiB, 32 * MiB};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        size_t before = bytes_in_use();
        allocate_live(sizes[index]);
        check_fields_agree();
        CHECK_AT_LEAST(bytes_in_use(), LIVE);
        CHECK_AT_MOST(bytes_in_use(), before + LIVE * 3 / 2);
        free_live();
        check_fields_agree();
        CHECK_AT_MOST(bytes_in_use(), before + CACHED);
    }
}

static void mallinfo2_follows_realloc(void) {
    void *block = NULL;
    const size_t sizes[] = {MiB, 40 * MiB, 400 * MiB, 100 * MiB, 100};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        block = realloc(block, sizes[index]);
        CHECK(block != NULL);
        CHECK_AT_LEAST(bytes_in_use(), sizes[index]);
        CHECK_AT_MOST(bytes_in_use(), sizes[index] * 3 / 2 + CACHED);
    }
}

static void *allocate_live_in_thread(void *unused) {
    allocate_live(4 * KiB);
    return unused;
}

/* The man page says that only the main arena is counted, but the code counts them all. */
static void mallinfo2_counts_other_threads(void) {
    join_thread(start_thread(allocate_live_in_thread, NULL));
    CHECK_AT_LEAST(bytes_in_use(), LIVE);
    free_live();
    CHECK_AT_MOST(bytes_in_use(), CACHED);
}

static void check_truncates(struct mallinfo (*function)(void)) {
    struct mallinfo2 wide = mallinfo2();
    struct mallinfo narrow = function();
    CHECK(narrow.arena == (int)wide.arena);
    CHECK(narrow.ordblks == (int)wide.ordblks);
    CHECK(narrow.smblks == (int)wide.smblks);
    CHECK(narrow.hblks == (int)wide.hblks);
    CHECK(narrow.hblkhd == (int)wide.hblkhd);
    CHECK(narrow.usmblks == 0);
    CHECK(narrow.fsmblks == (int)wide.fsmblks);
    CHECK(narrow.uordblks == (int)wide.uordblks);
    CHECK(narrow.fordblks == (int)wide.fordblks);
    CHECK(narrow.keepcost == (int)wide.keepcost);
}

static void mallinfo_is_mallinfo2_in_ints(void) {
    allocate_live(4 * KiB);
    for (int round = 0; round < 10; round++) {
        check_truncates(mallinfo);
        check_truncates(__libc_mallinfo);
        CHECK(malloc(GiB / 2) != NULL);
    }
    CHECK_AT_LEAST(bytes_in_use(), 5 * GiB);
}

/* malloc_info and malloc_stats */

/* Moves the cursor past the next occurrence of the words. */
static void skip_past(const char **cursor, const char *words) {
    const char *found = strstr(*cursor, words);
    if (found == NULL) fprintf(stderr, "no `%s` in:\n%s\n", words, *cursor);
    CHECK(found != NULL);
    *cursor = found + strlen(words);
}

static size_t number_after(const char **cursor, const char *words) {
    skip_past(cursor, words);
    char *end;
    size_t number = strtoul(*cursor, &end, 10);
    CHECK(end != *cursor);
    return number;
}

/* The stream allocates as it is written to, as in the man page's own suggestion. */
static void malloc_info_has_the_outline_of_glibc(void) {
    allocate_live(4 * KiB);
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    CHECK(malloc_info(0, stream) == 0);
    CHECK(fclose(stream) == 0);

    const char *cursor = text;
    CHECK(strstr(text, "<malloc version=\"1\">\n") == text);
    skip_past(&cursor, "<heap nr=\"0\">\n<sizes>\n");
    skip_past(&cursor, "</sizes>\n");
    number_after(&cursor, "<total type=\"fast\" count=\"");
    number_after(&cursor, "<total type=\"rest\" count=\"");
    number_after(&cursor, "<system type=\"current\" size=\"");
    skip_past(&cursor, "</heap>\n");

    number_after(&cursor, "<total type=\"fast\" count=\"");
    number_after(&cursor, "<total type=\"rest\" count=\"");
    size_t free_bytes = number_after(&cursor, "size=\"");
    number_after(&cursor, "<total type=\"mmap\" count=\"");
    size_t mapped = number_after(&cursor, "size=\"");
    size_t current = number_after(&cursor, "<system type=\"current\" size=\"");
    size_t most = number_after(&cursor, "<system type=\"max\" size=\"");
    number_after(&cursor, "<aspace type=\"total\" size=\"");
    number_after(&cursor, "<aspace type=\"mprotect\" size=\"");
    skip_past(&cursor, "</malloc>\n");
    CHECK(*cursor == '\0');

    CHECK_AT_LEAST(most, current);
    CHECK_AT_LEAST(current + mapped, LIVE + free_bytes);
    CHECK_AT_MOST(current + mapped, LIVE * 3 / 2 + free_bytes);
}

/* The man page says -1 and errno, but the code returns the error number. */
static void malloc_info_rejects_options(void) {
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    errno = 0;
    CHECK(malloc_info(1, stream) == EINVAL && malloc_info(-1, stream) == EINVAL);
    CHECK(errno == 0);
    CHECK(fclose(stream) == 0 && length == 0);
}

static ssize_t write_by_allocating(void *total, const char *bytes, size_t count) {
    (void)bytes;
    use_heap();
    *(size_t *)total += count;
    return count;
}

static void reports_hold_no_lock_while_they_write(void) {
    size_t total = 0;
    FILE *stream = fopencookie(&total, "w", (cookie_io_functions_t){.write = write_by_allocating});
    CHECK(setvbuf(stream, NULL, _IONBF, 0) == 0);
    CHECK(malloc_info(0, stream) == 0);
    CHECK(total > 0);
    fclose(stream);
}

static void malloc_stats_has_the_outline_of_glibc(void) {
    allocate_live(4 * KiB);
    int capture = memfd_create("stderr", 0);
    int saved = dup(STDERR_FILENO);
    CHECK(dup2(capture, STDERR_FILENO) == STDERR_FILENO);
    struct mallinfo2 info = mallinfo2();
    malloc_stats();
    CHECK(dup2(saved, STDERR_FILENO) == STDERR_FILENO);
    char text[4096] = {0};
    CHECK(pread(capture, text, sizeof text - 1, 0) > 0);

    const char *cursor = text;
    CHECK(strstr(text, "Arena 0:\n") == text);
    CHECK(number_after(&cursor, "system bytes     = ") == info.arena);
    CHECK(number_after(&cursor, "in use bytes     = ") == info.uordblks);
    skip_past(&cursor, "Total (incl. mmap):\n");
    CHECK(number_after(&cursor, "system bytes     = ") == info.arena + info.hblkhd);
    size_t in_use = number_after(&cursor, "in use bytes     = ");
    CHECK(in_use == info.uordblks + info.hblkhd);
    CHECK_AT_LEAST(in_use, LIVE);
    CHECK_AT_LEAST(number_after(&cursor, "max mmap regions = "), info.hblks);
    CHECK_AT_LEAST(number_after(&cursor, "max mmap bytes   = "), info.hblkhd);
}

/* malloc_trim */

/* The last block survives, so the free memory is not at the top of the heap. */
static void malloc_trim_releases_free_pages(void) {
    const size_t sizes[] = {256, 4 * KiB, 64 * KiB};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        allocate_live(sizes[index]);
        size_t full = resident();
        block_count--;
        free_live();
        size_t untrimmed = resident();
        int has_released = malloc_trim(0);
        CHECK(has_released == 1 || (has_released == 0 && resident() + MiB > untrimmed));
        CHECK_AT_MOST(resident(), full - LIVE * 3 / 4);
        CHECK(all_bytes_are(blocks[block_count], sizes[index], 1));
        free(blocks[block_count]);
    }
}

static void malloc_trim_says_when_nothing_is_left(void) {
    free(allocate_filled(100 * KiB, 1));
    malloc_trim(0);
    CHECK(malloc_trim(0) == 0);
    CHECK(malloc_trim(MiB) == 0);
    CHECK(malloc_trim(SIZE_MAX) == 0);
    use_heap();
}

/* mallopt */

static void mallopt_accepts_what_glibc_accepts(void) {
    const int largest_fast_size = 80 * sizeof(size_t) / 4;
    const int unknown = 12345;
    const struct {
        int parameter;
        int value;
        int result;
    } calls[] = {
        {M_MXFAST, 0, 1},
        {M_MXFAST, largest_fast_size, 1},
        {M_MXFAST, largest_fast_size + 1, 0},
        {M_MXFAST, -1, 0},
        {M_TRIM_THRESHOLD, -1, 1},
        {M_TRIM_THRESHOLD, 0, 1},
        {M_TRIM_THRESHOLD, 128 * KiB, 1},
        {M_TOP_PAD, 0, 1},
        {M_TOP_PAD, MiB, 1},
        {M_MMAP_THRESHOLD, 0, 1},
        {M_MMAP_THRESHOLD, 32 * MiB, 1},
        {M_MMAP_MAX, 0, 1},
        {M_MMAP_MAX, 65536, 1},
        {M_CHECK_ACTION, 3, 1},
        {M_PERTURB, 1, 1},
        {M_PERTURB, 0, 1},
        {M_ARENA_TEST, 8, 1},
        {M_ARENA_TEST, -1, 1},
        {M_ARENA_MAX, 0, 1},
        {M_ARENA_MAX, 1, 1},
        {M_NLBLKS, 1, 1},
        {M_GRAIN, 1, 1},
        {M_KEEP, 1, 1},
        {unknown, 1, 1},
    };
    for (size_t index = 0; index < COUNT(calls); index++) {
        errno = 0;
        CHECK(mallopt(calls[index].parameter, calls[index].value) == calls[index].result);
        CHECK(__libc_mallopt(calls[index].parameter, calls[index].value) == calls[index].result);
        CHECK(errno == 0);
        use_heap();
    }
}

/* The `checked` build fills freed blocks with this byte too, so one case suits both builds. */
#define FREED_BYTE 0xdf
#define FRESH_BYTE 0x20

/* The sizes are above those of glibc's thread cache, which skips the filling. */
static void check_blocks_are_perturbed(void) {
    const size_t sizes[] = {2000, 20000, 100 * KiB, 5 * MiB};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        size_t size = sizes[index];
        void *fresh[] = {malloc(size), realloc(NULL, size), memalign(256, size), valloc(size)};
        for (size_t at = 0; at < COUNT(fresh); at++) {
            CHECK(all_bytes_are(fresh[at], size, FRESH_BYTE));
        }
        CHECK(all_bytes_are(calloc(size, 1), size, 0));
        CHECK(all_bytes_are(realloc(allocate_filled(size, 1), 2 * size), size, 1));
    }

    /* The neighbours keep the memory mapped. The heap may keep links at each end of the block. */
    char *volatile row[3];
    for (size_t at = 0; at < COUNT(row); at++) row[at] = allocate_filled(2000, 1);
    free(row[1]);
    CHECK(all_bytes_are(row[1] + 64, 2000 - 2 * 64, FREED_BYTE));
}

static void m_perturb_fills_blocks(void) {
    CHECK(mallopt(M_PERTURB, 0x100 | FREED_BYTE) == 1);
    for (size_t size = 1; size <= 1000; size++) {
        CHECK(all_bytes_are(malloc(size), size, FRESH_BYTE));
    }
    check_blocks_are_perturbed();

    CHECK(mallopt(M_PERTURB, 0) == 1);
    CHECK(!all_bytes_are(malloc(50 * MiB), 50 * MiB, FRESH_BYTE));
}

static pthread_barrier_t barrier;

static void *fill_cache_then_check_perturbing(void *unused) {
    use_heap();
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    /* Under weir, another thread follows from its next call that its cache cannot serve, such as
     * one for more than 64 KiB. That block is filled already. */
    const size_t uncached = 64 * KiB + 1;
    CHECK(all_bytes_are(malloc(uncached), uncached, FRESH_BYTE));
    check_blocks_are_perturbed();
    return unused;
}

static void m_perturb_reaches_running_threads(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    pthread_t thread = start_thread(fill_cache_then_check_perturbing, NULL);
    use_heap();
    pthread_barrier_wait(&barrier);
    CHECK(mallopt(M_PERTURB, FREED_BYTE) == 1);
    check_blocks_are_perturbed();
    pthread_barrier_wait(&barrier);
    join_thread(thread);
}

/* Real-time programs set these two, touch their heap once, and count on no page fault after. */
static void m_trim_threshold_keeps_memory(void) {
    CHECK(mallopt(M_TRIM_THRESHOLD, -1) == 1);
    CHECK(mallopt(M_MMAP_MAX, 0) == 1);
    void *large = allocate_filled(4 * LIVE, 1);
    allocate_live(4 * KiB);
    size_t full = resident();
    free(large);
    free_live();

    /* Light use, for several of the short purge delays that the test gives weir. */
    for (int round = 0; round < 20; round++) {
        sleep_microseconds(20000);
        use_heap();
    }
    CHECK_AT_LEAST(resident(), full - 2 * MiB);

    CHECK(malloc_trim(0) == 1);
    CHECK_AT_MOST(resident(), full - 4 * LIVE);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(mallinfo2_follows_live_bytes),
        CASE(mallinfo2_follows_realloc),
        CASE(mallinfo2_counts_other_threads),
        CASE(mallinfo_is_mallinfo2_in_ints),
        CASE(malloc_info_has_the_outline_of_glibc),
        CASE(malloc_info_rejects_options),
        CASE(reports_hold_no_lock_while_they_write),
        CASE(malloc_stats_has_the_outline_of_glibc),
        CASE(malloc_trim_releases_free_pages),
        CASE(malloc_trim_says_when_nothing_is_left),
        CASE(mallopt_accepts_what_glibc_accepts),
        CASE(m_perturb_fills_blocks),
        CASE(m_perturb_reaches_running_threads),
        CASE(m_trim_threshold_keeps_memory),
    };
    run_case(cases, COUNT(cases), argv);
    check_which_heap_served();
}
