/* Address space and mappings: they level off, a refusal costs none, and under a limit the program
 * can use what it has freed.
 *
 * Arguments that some cases take:
 *   trim         call malloc_trim after freeing
 *   data         limit RLIMIT_DATA, and not RLIMIT_AS
 *   late-limit   use the heap before the limit is set */
#include "common.h"

static void trim_if_asked(void) {
    if (has_argument("trim")) malloc_trim(0);
}

/* Sets the limit so that the process can map this much more than it had at the call. */
static void leave_room(size_t room) {
    int resource = has_argument("data") ? RLIMIT_DATA : RLIMIT_AS;
    size_t used = status_field(resource == RLIMIT_DATA ? "VmData:" : "VmSize:");
    if (has_argument("late-limit")) use_heap();
    set_limit(resource, used + room);
}

/* Marks let a case check a large block's contents, and touch little of it. */
#define MARK_DISTANCE (16 * MiB)

static char *mark(char *block, size_t size) {
    CHECK(block != NULL);
    for (size_t at = 0; at < size; at += MARK_DISTANCE) block[at] = 1 + at / MARK_DISTANCE;
    return block;
}

static char *grow_marked(char *block, size_t old_size, size_t size) {
    block = realloc(block, size);
    if (block == NULL) fprintf(stderr, "no growth from %zu to %zu\n", old_size, size);
    CHECK(block != NULL);
    for (size_t at = 0; at < old_size; at += MARK_DISTANCE) {
        CHECK(block[at] == (char)(1 + at / MARK_DISTANCE));
    }
    return mark(block, size);
}

/* Steady loops */

/* The most that a round of the loops below has live. */
#define PEAK (72 * MiB)

/* Compares the highest readings of the first and the second half of the rounds. */
static void check_levels_off(void (*run_round)(void)) {
    const int rounds_in_half = 40;
    size_t start = address_space();
    size_t most_space[2] = {0};
    size_t most_mappings[2] = {0};
    for (int round = 0; round < 2 * rounds_in_half; round++) {
        run_round();
        trim_if_asked();
        int half = round / rounds_in_half;
        if (address_space() > most_space[half]) most_space[half] = address_space();
        if (mappings() > most_mappings[half]) most_mappings[half] = mappings();
    }
    CHECK_AT_MOST(most_space[1], most_space[0] + PEAK);
    CHECK_AT_MOST(most_space[1], start + 6 * PEAK);
    CHECK_AT_MOST(most_mappings[1], most_mappings[0] + 16);
}

/* The neighbour keeps the block from growing where it is. */
static void grow_past_a_neighbour(void) {
    char *block = mark(malloc(6 * MiB), 6 * MiB);
    char *neighbour = mark(malloc(6 * MiB), 6 * MiB);
    free(grow_marked(block, 6 * MiB, 60 * MiB));
    free(neighbour);
}

static void growth_levels_off(void) {
    check_levels_off(grow_past_a_neighbour);
}

/* As two vectors do that are filled side by side. */
static void double_two_blocks(void) {
    char *first = mark(malloc(16), 16);
    char *second = mark(malloc(16), 16);
    for (size_t size = 16; size < 32 * MiB; size *= 2) {
        first = grow_marked(first, size, 2 * size);
        second = grow_marked(second, size, 2 * size);
    }
    free(first);
    free(second);
}

static void doubling_levels_off(void) {
    check_levels_off(double_two_blocks);
}

/* Each round leaves a small block behind for a while, which may pin the space around it. */
static void grow_and_shrink_to_fit(void) {
    static void *survivors[20];
    static size_t rounds;
    void **survivor = &survivors[rounds++ % COUNT(survivors)];
    free(*survivor);
    char *block = grow_marked(mark(malloc(5 * MiB), 5 * MiB), 5 * MiB, 64 * MiB);
    *survivor = realloc(block, 100 * KiB);
    CHECK(*survivor != NULL);
}

static void growing_and_shrinking_levels_off(void) {
    check_levels_off(grow_and_shrink_to_fit);
}

static void allocate_with_a_large_alignment(void) {
    char *first = mark(memalign(32 * MiB, 100), 100);
    char *second = mark(memalign(8 * MiB, 20 * MiB), 20 * MiB);
    free(first);
    free(second);
}

static void large_alignments_level_off(void) {
    check_levels_off(allocate_with_a_large_alignment);
}

/* No freed block is large enough for the next one. */
static void rising_sizes_reuse_space(void) {
    size_t start = address_space();
    const size_t largest = 256 * MiB;
    for (size_t size = 4 * MiB; size <= largest; size += MiB) {
        char *block = malloc(size);
        CHECK(block != NULL);
        free(block);
        trim_if_asked();
    }
    CHECK_AT_MOST(address_space(), start + 4 * largest);
}

/* Refusals */

/* Asks for the size in every way, and checks that those that are refused leave nothing. A kernel
 * that always overcommits may grant a request. Returns how many were refused. */
static int count_refusals(size_t size) {
    int refusals = 0;
    for (int way = 0; way < 5; way++) {
        char *small = allocate_filled(100, 's');
        char *large = allocate_filled(8 * MiB, 'l');
        size_t space_before = address_space();
        size_t mappings_before = mappings();
        void *granted = NULL;
        switch (way) {
        case 0: granted = malloc(size); break;
        case 1: granted = calloc(size, 1); break;
        case 2: granted = memalign(16 * MiB, size); break;
        case 3: granted = realloc(small, size); break;
        case 4: granted = realloc(large, size); break;
        }
        if (granted != NULL) continue;
        refusals++;
        CHECK_AT_MOST(address_space(), space_before + MiB);
        CHECK_AT_MOST(mappings(), mappings_before + 2);
        CHECK(all_bytes_are(small, 100, 's') && all_bytes_are(large, 8 * MiB, 'l'));
        free(small);
        free(large);
    }
    return refusals;
}

static void refusals_by_the_kernel_leave_nothing(void) {
    int refusals = 0;
    for (size_t size = (size_t)1 << 62; size >= 1024 * GiB; size /= 16) {
        refusals += count_refusals(size);
        run_in_child(use_heap);
    }
    CHECK(refusals > 0);
}

static void refusals_by_a_limit_leave_nothing(void) {
    leave_room(512 * MiB);
    for (size_t size = 520 * MiB; size < 1024 * GiB; size *= 8) CHECK(count_refusals(size) == 5);
    run_in_child(use_heap);
    CHECK(malloc(400 * MiB) != NULL);
}

/* Freed memory under a limit */

#define ROOM (256 * MiB)

static void *return_at_once(void *unused) {
    return unused;
}

static void check_program_can_map(size_t size) {
    void *mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(mapping != MAP_FAILED);
    CHECK(munmap(mapping, size) == 0);
}

/* A thread keeps its stack until it is joined. */
static void check_threads_can_start(void) {
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, 8 * MiB) == 0);
    pthread_t threads[ROOM * 5 / 8 / (8 * MiB)];
    for (size_t at = 0; at < COUNT(threads); at++) {
        CHECK(pthread_create(&threads[at], &attributes, return_at_once, NULL) == 0);
    }
    for (size_t at = 0; at < COUNT(threads); at++) join_thread(threads[at]);
}

/* Allocates until a refusal, and frees the blocks in the order in which they came. */
static void fill_room_and_free(size_t size) {
    void *first = NULL;
    void **last_link = &first;
    size_t total = 0;
    void **block;
    while ((block = malloc(size)) != NULL) {
        *block = NULL;
        *last_link = block;
        last_link = block;
        total += size;
    }
    CHECK_AT_LEAST(total, ROOM * 3 / 4);
    while ((block = first) != NULL) {
        first = *block;
        free(block);
    }
}

static void check_freed_blocks_serve_the_program(size_t size) {
    leave_room(ROOM);
    fill_room_and_free(size);
    trim_if_asked();
    check_program_can_map(ROOM * 5 / 8);
    check_threads_can_start();
}

static void freed_small_blocks_serve_the_program(void) {
    check_freed_blocks_serve_the_program(2000);
}

static void freed_medium_blocks_serve_the_program(void) {
    check_freed_blocks_serve_the_program(500 * KiB);
}

static void a_freed_large_block_serves_the_program(void) {
    check_freed_blocks_serve_the_program(ROOM * 7 / 8);
}

static void a_shrunk_block_serves_the_program(void) {
    leave_room(ROOM);
    char *block = mark(malloc(ROOM * 7 / 8), ROOM * 7 / 8);
    CHECK(realloc(block, 5 * MiB) != NULL);
    trim_if_asked();
    check_program_can_map(ROOM * 5 / 8);
}

/* No hole is large enough, so the heap has to give the holes back to get one range. */
static void holes_serve_a_larger_block(void) {
    leave_room(ROOM);
    char *holes[5];
    for (size_t at = 0; at < COUNT(holes); at++) {
        holes[at] = mark(malloc(40 * MiB), 40 * MiB);
        CHECK(malloc(2 * MiB) != NULL);
    }
    for (size_t at = 0; at < COUNT(holes); at++) free(holes[at]);
    CHECK(malloc(ROOM * 3 / 4) != NULL);
}

/* Growth under a limit */

/* Advice on one page splits the block's mapping in three, which mremap refuses to grow. */
static void block_grows_with_room_for_a_copy(void) {
    leave_room(ROOM);
    /* These leave free space that the heap may still have mapped. */
    for (int round = 0; round < 3; round++) grow_past_a_neighbour();
    char *block = mark(malloc(70 * MiB), 70 * MiB);
    CHECK(malloc(5 * MiB) != NULL);
    uintptr_t inner_page = ((uintptr_t)block + 30 * MiB) / page_size() * page_size();
    CHECK(madvise((void *)inner_page, page_size(), MADV_DONTDUMP) == 0);
    grow_marked(block, 70 * MiB, 150 * MiB);
}

static void block_grows_with_room_only_for_the_growth(void) {
    leave_room(ROOM);
    char *block = mark(malloc(150 * MiB), 150 * MiB);
    CHECK(malloc(5 * MiB) != NULL);
    grow_marked(block, 150 * MiB, 220 * MiB);
}

static void block_grows_in_steps_to_fill_the_room(void) {
    leave_room(ROOM);
    for (int round = 0; round < 3; round++) {
        size_t size = MiB;
        char *block = mark(malloc(size), size);
        while (size < ROOM * 3 / 4) {
            block = grow_marked(block, size, size + size / 8);
            size += size / 8;
            CHECK(malloc(40 * KiB) != NULL);
        }
        free(block);
    }
}

/* Mappings */

/* The default of vm.max_map_count. */
#define MAX_MAPPINGS 65530

static void many_large_blocks_need_few_mappings(void) {
    static void *blocks[30000];
    uint64_t random = 1;
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = malloc(4 * MiB + random_below(&random, 16 * MiB));
        CHECK(blocks[index] != NULL);
    }
    CHECK_AT_MOST(mappings(), MAX_MAPPINGS / 16);

    /* glibc unmaps each of these, and so has a mapping for each block that is left. */
    for (size_t index = 0; index < COUNT(blocks); index += 2) free(blocks[index]);
    trim_if_asked();
    CHECK_AT_MOST(mappings(), MAX_MAPPINGS / 4);

    for (size_t index = 1; index < COUNT(blocks); index += 2) free(blocks[index]);
    trim_if_asked();
    CHECK_AT_MOST(mappings(), MAX_MAPPINGS / 64);
}

/* The kernel cannot merge a range that mremap has moved with its new neighbours. */
static void mappings_level_off_under_random_realloc(void) {
    static char *blocks[40];
    uint64_t random = 1;
    size_t start = mappings();
    for (int step = 0; step < 3000; step++) {
        size_t index = random_below(&random, COUNT(blocks));
        size_t size = 1 + random_below(&random, 12 * MiB);
        blocks[index] = mark(realloc(blocks[index], size), size);
        if (step % 100 == 0) {
            trim_if_asked();
            CHECK_AT_MOST(mappings(), start + 8 * COUNT(blocks));
            CHECK_AT_MOST(address_space(), 3 * COUNT(blocks) * 12 * MiB);
        }
    }
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(growth_levels_off),
        CASE(doubling_levels_off),
        CASE(growing_and_shrinking_levels_off),
        CASE(large_alignments_level_off),
        CASE(rising_sizes_reuse_space),
        CASE(refusals_by_the_kernel_leave_nothing),
        CASE(refusals_by_a_limit_leave_nothing),
        CASE(freed_small_blocks_serve_the_program),
        CASE(freed_medium_blocks_serve_the_program),
        CASE(a_freed_large_block_serves_the_program),
        CASE(a_shrunk_block_serves_the_program),
        CASE(holes_serve_a_larger_block),
        CASE(block_grows_with_room_for_a_copy),
        CASE(block_grows_with_room_only_for_the_growth),
        CASE(block_grows_in_steps_to_fill_the_room),
        CASE(many_large_blocks_need_few_mappings),
        CASE(mappings_level_off_under_random_realloc),
    };
    run_case(cases, COUNT(cases), argv);
}
