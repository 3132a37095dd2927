/* Memory that the program has locked, which the kernel refuses to purge. A free leaves a page
 * locked, as programs that keep secrets often do. */
#include "common.h"

/* mlock */

static char *blocks[2400];

/* A row of blocks, of which some stay live and some have a locked page. */
struct row {
    size_t block_size;
    size_t count;
    size_t survivor_every;
    size_t lock_every;
    size_t first_locked;
};

static bool is_locked(struct row row, size_t index) {
    return index % row.lock_every == row.first_locked;
}

/* Checks that a trim releases most of the blocks that are neither live nor locked. */
static void check_trim_passes_locked_pages(struct row row) {
    for (size_t index = 0; index < row.count; index++) {
        blocks[index] = allocate_filled(row.block_size, 1);
        if (is_locked(row, index)) CHECK(mlock(blocks[index] + row.block_size / 2, 1) == 0);
    }
    size_t full = resident();
    size_t releasable = 0;
    for (size_t index = 0; index < row.count; index++) {
        if ((index + 1) % row.survivor_every == 0) continue;
        if (!is_locked(row, index)) releasable += row.block_size;
        free(blocks[index]);
    }
    malloc_trim(0);
    CHECK_AT_MOST(resident(), full - releasable * 4 / 5);
}

static size_t locked_index;

static void check_one_locked_page(void) {
    check_trim_passes_locked_pages((struct row){
        .block_size = 2 * MiB,
        .count = 40,
        .survivor_every = 10,
        .lock_every = 40,
        .first_locked = locked_index,
    });
}

/* An allocator may purge in any order, so the page is tried in several places. */
static void one_locked_page_keeps_only_its_block(void) {
    for (locked_index = 0; locked_index < 40; locked_index += 12) {
        run_in_child(check_one_locked_page);
    }
}

static void locked_pages_keep_only_their_large_blocks(void) {
    check_trim_passes_locked_pages(
        (struct row){.block_size = MiB, .count = 160, .survivor_every = 160, .lock_every = 4});
}

static void locked_pages_keep_only_their_small_blocks(void) {
    check_trim_passes_locked_pages((struct row){
        .block_size = 64 * KiB,
        .count = COUNT(blocks),
        .survivor_every = 8,
        .lock_every = 64,
    });
}

/* A purge that failed has not cleared the memory. */
static void calloc_clears_memory_that_was_locked(void) {
    const size_t sizes[] = {20 * KiB, 300 * KiB, 6 * MiB};
    for (size_t at = 0; at < COUNT(sizes); at++) {
        size_t size = sizes[at];
        for (size_t index = 0; index < 10; index++) {
            blocks[index] = allocate_filled(size, 0xff);
            CHECK(mlock(blocks[index] + size / 2, 1) == 0);
        }
        for (size_t index = 0; index < 10; index++) free(blocks[index]);
        malloc_trim(0);
        for (size_t index = 0; index < 20; index++) {
            void *block = calloc(size, 1);
            CHECK(block != NULL && all_bytes_are(block, size, 0));
        }
    }
}

static void a_block_with_a_locked_page_can_grow(void) {
    char *block = allocate_filled(8 * MiB, 1);
    CHECK(malloc(8 * MiB) != NULL);
    CHECK(mlock(block + 4 * MiB, 1) == 0);
    block = realloc(block, 80 * MiB);
    CHECK(block != NULL && all_bytes_are(block, 8 * MiB, 1));
}

/* mlockall, under the limit that most systems give a user */

#define LOCK_LIMIT (8 * MiB)
/* Code and stack take about 3 MiB of the limit. This is most of the rest. */
#define USABLE (3 * MiB + MiB / 4)

/* weir's address map takes half a MiB for each aligned 2 GiB that the heap touches. In one run of 400,
 * address space randomization lays a heap of this size across two of those. */
#define LEAF_REACH (2 * GiB)

/* Starts the program again, with other addresses, if its mappings lie near such a boundary. */
static void restart_if_near_a_boundary(char **argv) {
    const size_t margin = 4 * LOCK_LIMIT;
    void *next_mapping = mmap(NULL, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(next_mapping != MAP_FAILED && munmap(next_mapping, 1) == 0);
    bool is_near = ((uintptr_t)next_mapping + margin) % LEAF_REACH < 2 * margin;
    if (is_near) CHECK(execv(argv[0], argv) == 0);
}

/* With the argument `heap-first`, the heap has started by then. */
static void lock_all_memory(void) {
    CHECK(setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){LOCK_LIMIT, LOCK_LIMIT}) == 0);
    drop_privileges();
    if (has_argument("heap-first")) CHECK(malloc(10) != NULL);
    CHECK(mlockall(MCL_CURRENT | MCL_FUTURE) == 0);
}

static void mlockall_leaves_room_for_small_blocks(void) {
    lock_all_memory();
    size_t total = 0;
    while (total <= LOCK_LIMIT && malloc(1000) != NULL) total += 1000;
    CHECK(errno == ENOMEM);
    CHECK_AT_MOST(total, LOCK_LIMIT);
    CHECK_AT_LEAST(total, USABLE);
}

static void mlockall_leaves_room_for_a_large_block(void) {
    lock_all_memory();
    for (int round = 0; round < 5; round++) {
        void *block = calloc(USABLE, 1);
        CHECK(block != NULL && all_bytes_are(block, USABLE, 0));
        memset(block, 0xff, USABLE);
        free(block);
        malloc_trim(0);
    }
}

static void mlockall_leaves_room_for_the_programs_mappings(void) {
    lock_all_memory();
    CHECK(malloc(100) != NULL);
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    CHECK(mmap(NULL, USABLE, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(one_locked_page_keeps_only_its_block),
        CASE(locked_pages_keep_only_their_large_blocks),
        CASE(locked_pages_keep_only_their_small_blocks),
        CASE(calloc_clears_memory_that_was_locked),
        CASE(a_block_with_a_locked_page_can_grow),
        CASE(mlockall_leaves_room_for_small_blocks),
        CASE(mlockall_leaves_room_for_a_large_block),
        CASE(mlockall_leaves_room_for_the_programs_mappings),
    };
    restart_if_near_a_boundary(argv);
    run_case(cases, COUNT(cases), argv);
}
