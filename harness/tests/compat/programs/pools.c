/* Arenas, manual pools, points and frames, through weir.h.
 *
 * It is linked with --wrap for the two slow paths, so that it can count their calls. */
#include "common.h"

#include <weir.h>

#include "refusals.h"

static _Thread_local size_t slow_calls;

void *__real_weir_reserve_slow_(weir_point *point, size_t size);
int __real_weir_commit_slow_(weir_point *point, void *block, size_t size);

void *__wrap_weir_reserve_slow_(weir_point *point, size_t size) {
    slow_calls++;
    return __real_weir_reserve_slow_(point, size);
}

int __wrap_weir_commit_slow_(weir_point *point, void *block, size_t size) {
    slow_calls++;
    return __real_weir_commit_slow_(point, block, size);
}

/* The cases that run on each class get its configuration as their argument. In mfs, the unit is
 * no power of two. */
#define UNIT 48

static bool class_is(const char *name) {
    return strstr(case_arguments[0], name) != NULL;
}

static weir_pool *pool_with(weir_arena *arena, const char *more_config) {
    char config[200];
    snprintf(config, sizeof config, "%s,%s", case_arguments[0], more_config);
    return created(weir_pool_create_in(arena, config));
}

static struct weir_pool_stats stats_of(weir_pool *pool) {
    struct weir_pool_stats stats;
    weir_pool_get_stats(pool, &stats, sizeof stats);
    return stats;
}

static struct weir_arena_stats stats_of_arena(weir_arena *arena) {
    struct weir_arena_stats stats;
    weir_arena_get_stats(arena, &stats, sizeof stats);
    return stats;
}

static void *reserve_and_commit(weir_point *point, size_t size) {
    void *block = weir_reserve(point, size);
    if (block != NULL) CHECK(weir_commit(point, block, size));
    return block;
}

/* Random work against a record of the live blocks */

#define SLOTS 300

struct live_block {
    unsigned char *start;
    size_t size;
    size_t alignment;
    unsigned char pattern;
};

static size_t random_size(unsigned *seed) {
    if (class_is("mfs")) return rand_r(seed) % (UNIT + 1);
    return rand_r(seed) % 200 == 0 ? rand_r(seed) % 100000 : rand_r(seed) % 300;
}

static void allocate_somehow(weir_pool *pool, weir_point *point, struct live_block *block,
                             unsigned *seed) {
    *block = (struct live_block){.size = random_size(seed), .pattern = rand_r(seed)};
    switch (rand_r(seed) % 5) {
    case 0: block->start = weir_pool_alloc(pool, block->size); break;
    case 1: block->start = weir_point_alloc(point, block->size, 0); break;
    case 2:
        block->alignment = (size_t)1 << rand_r(seed) % (class_is("mfs") ? 5 : 10);
        block->start = weir_point_alloc(point, block->size, block->alignment);
        CHECK((uintptr_t)block->start % block->alignment == 0);
        break;
    default: block->start = reserve_and_commit(point, block->size);
    }
    CHECK(block->start != NULL);
    bool is_aligned_by_size = class_is("msc") && (block->size % 16 != 0 || block->size == 0);
    CHECK((uintptr_t)block->start % (is_aligned_by_size ? 8 : 16) == 0);
    memset(block->start, block->pattern, block->size);
}

static void check_and_free(weir_pool *pool, weir_point *point, struct live_block *block,
                           unsigned *seed) {
    for (size_t at = 0; at < block->size; at++) CHECK(block->start[at] == block->pattern);
    if (block->alignment == 0 && rand_r(seed) % 3 == 0) {
        weir_pool_free(pool, block->start, block->size);
    } else {
        weir_point_free(point, block->start, block->size, block->alignment);
    }
    block->start = NULL;
}

static void *work_at_random(void *pool) {
    static atomic_uint next_seed;
    unsigned seed = next_seed++;
    struct live_block blocks[SLOTS] = {0};
    weir_point *point = created(weir_point_create(pool));
    for (int step = 0; step < 30000; step++) {
        if (rand_r(&seed) % 10 == 0) {
            /* A reservation that is written to and never committed. */
            size_t size = random_size(&seed);
            memset(created(weir_reserve(point, size)), 0xee, size);
        }
        struct live_block *block = &blocks[rand_r(&seed) % SLOTS];
        if (block->start == NULL) {
            allocate_somehow(pool, point, block, &seed);
        } else {
            check_and_free(pool, point, block, &seed);
        }
    }
    for (int slot = 0; slot < SLOTS; slot++) {
        if (blocks[slot].start != NULL) check_and_free(pool, point, &blocks[slot], &seed);
    }
    created(weir_reserve(point, 8));
    weir_point_destroy(point);
    return NULL;
}

static void blocks_never_overlap_and_all_come_back(void) {
    weir_arena *arena = created(weir_arena_create(NULL));
    weir_pool *pool = pool_with(arena, "");
    pthread_t other;
    CHECK(pthread_create(&other, NULL, work_at_random, pool) == 0);
    work_at_random(pool);
    CHECK(pthread_join(other, NULL) == 0);

    weir_pool_trim(pool);
    if (!class_is("mbr")) CHECK(stats_of(pool).total_size == 0);
    weir_pool_destroy(pool);
    CHECK(stats_of_arena(arena).in_use == 0);
    weir_arena_destroy(arena);
    CHECK(strcmp(weir_last_error(), "") == 0);
}

/* The other cases for each class */

static void the_fast_path_makes_no_call(void) {
    weir_point *point = created(weir_point_create(pool_with(NULL, "")));
    for (int count = 0; count < 10000; count++) created(reserve_and_commit(point, 40));
    CHECK_AT_LEAST(slow_calls, 1);
    /* A bin of msc is filled most often: with up to 128 blocks, at a call in each of the two steps. */
    CHECK_AT_MOST(slow_calls, 300);
}

static void a_size_of_zero_gets_a_block_of_its_own(void) {
    weir_pool *pool = pool_with(NULL, "");
    weir_point *point = created(weir_point_create(pool));
    CHECK(created(weir_pool_alloc(pool, 0)) != created(weir_pool_alloc(pool, 0)));
    void *previous = NULL;
    for (int count = 0; count < 3; count++) {
        void *block = created(reserve_and_commit(point, 0));
        CHECK(block != previous);
        previous = block;
    }
}

static void impossible_sizes_are_refused(void) {
    weir_pool *pool = pool_with(NULL, "");
    weir_point *point = created(weir_point_create(pool));
    const size_t sizes[] = {SIZE_MAX, SIZE_MAX - 15, SIZE_MAX - 4096, SIZE_MAX / 2, (size_t)1 << 56};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        /* The buffer has room, so a sum that wrapped would pass the inline test. */
        created(reserve_and_commit(point, 8));
        CHECK(weir_reserve(point, sizes[index]) == NULL);
        CHECK(weir_point_alloc(point, sizes[index], 0) == NULL);
        CHECK(weir_pool_alloc(pool, sizes[index]) == NULL);
    }
    CHECK_REFUSED(weir_point_alloc(point, 8, 24), EINVAL, "power of two");
}

static size_t exhaust(weir_point *point) {
    size_t size = 0;
    while (reserve_and_commit(point, UNIT) != NULL) size += UNIT;
    return size;
}

static void a_commit_limit_in_the_configuration_holds(void) {
    weir_pool *pool = pool_with(NULL, "commit_limit:4MiB");
    weir_point *point = created(weir_point_create(pool));
    size_t size = exhaust(point);
    CHECK_AT_LEAST(size, 3 * MiB);
    CHECK_AT_MOST(size, 4 * MiB);
    CHECK_REFUSED(weir_reserve(point, UNIT), ENOMEM, "commit limit");
    CHECK(malloc(8 * MiB) != NULL);
}

static void reserve_with_permit(void *point) {
    for (int count = 0; count < 1000; count++) created(reserve_and_commit(point, UNIT));
}

static void only_a_permit_opens_the_reservoir(void) {
    weir_arena *arena = created(weir_arena_create("commit_limit:4MiB,reservoir:1MiB"));
    weir_point *point = created(weir_point_create(pool_with(arena, "")));
    CHECK_AT_MOST(exhaust(point), 3 * MiB);
    struct weir_arena_stats full = stats_of_arena(arena);
    CHECK(full.reservoir_withdrawals == 0);
    CHECK(full.reservoir_size == full.reservoir_limit);
    CHECK_AT_LEAST(full.reservoir_size, MiB);
    CHECK(full.committed == full.in_use + full.spare + full.metadata + full.reservoir_size);
    CHECK_AT_MOST(full.committed, 4 * MiB);
    CHECK_AT_LEAST(full.mapped, full.in_use);

    weir_with_permit(reserve_with_permit, point);
    CHECK_AT_LEAST(stats_of_arena(arena).reservoir_withdrawals, 1);
    /* The buffer has room left, but that came from the reservoir. */
    CHECK_REFUSED(weir_reserve(point, UNIT), ENOMEM, "commit limit");
}

static void *reserved_before_the_trap;

static void check_that_it_is_not_given_again(void *point) {
    for (int count = 0; count < 100; count++) {
        CHECK(created(reserve_and_commit(point, UNIT)) != reserved_before_the_trap);
    }
}

/* A withdrawal from the reservoir sends the pool's other points to their slow paths. */
static void a_commit_survives_a_trap(void) {
    weir_pool *pool = pool_with(NULL, "commit_limit:4MiB,reservoir:1MiB");
    weir_point *point = created(weir_point_create(pool));
    weir_point *other = created(weir_point_create(pool));
    for (int count = 0; count < 2; count++) created(reserve_and_commit(point, UNIT));
    slow_calls = 0;
    reserved_before_the_trap = created(weir_reserve(point, UNIT));
    CHECK(slow_calls == 0);

    exhaust(other);
    weir_with_permit(reserve_with_permit, other);
    slow_calls = 0;
    CHECK(weir_commit(point, reserved_before_the_trap, UNIT));
    if (class_is("msc")) CHECK(slow_calls == 1);
    weir_with_permit(check_that_it_is_not_given_again, point);
}

static void statistics_follow_the_blocks(void) {
    weir_pool *pool = pool_with(NULL, "");
    CHECK(stats_of(pool).total_size == 0);
    weir_point *point = created(weir_point_create(pool));
    for (int count = 0; count < 1000; count++) created(reserve_and_commit(point, UNIT));
    weir_point_destroy(point);
    struct weir_pool_stats stats = stats_of(pool);
    CHECK(stats.bytes_filled - stats.bytes_emptied == 1000 * UNIT);
    CHECK_AT_LEAST(stats.total_size - stats.free_size, 1000 * UNIT);
    CHECK_AT_LEAST(stats.buffer_fills, 1);
    CHECK(stats.collections == 0);
}

/* Cases that choose their own class */

static void a_pool_shares_the_limit_of_the_process(void) {
    /* WEIR_CONF has a limit of 8 MiB. */
    weir_pool *pool = created(weir_pool_create(NULL));
    CHECK_REFUSED(weir_pool_alloc(pool, 9 * MiB), ENOMEM, "commit limit");
    created(weir_pool_alloc(pool, 4 * MiB));
    struct weir_stats stats;
    weir_get_stats(&stats, sizeof stats);
    CHECK_AT_LEAST(stats.committed, 4 * MiB);
}

static void creating_a_pool_without_memory_is_refused(void) {
    /* WEIR_CONF has a limit of 8 MiB, which the handles use up. */
    while (weir_pool_create(NULL) != NULL) continue;
    CHECK_REFUSED(weir_pool_create(NULL), ENOMEM, "memory");
}

static void the_alignment_can_be_chosen(void) {
    for (size_t alignment = 8; alignment <= 4096; alignment *= 8) {
        char config[100];
        snprintf(config, sizeof config, "pool.class:mbr,pool.alignment:%zu", alignment);
        weir_point *point = created(weir_point_create(created(weir_pool_create(config))));
        char *first = created(reserve_and_commit(point, 1));
        char *second = created(reserve_and_commit(point, alignment + 1));
        char *third = created(reserve_and_commit(point, alignment));
        CHECK((uintptr_t)first % alignment == 0);
        CHECK(second == first + alignment);
        CHECK(third == second + 2 * alignment);
    }
}

static void mfs_refuses_more_than_its_unit(void) {
    weir_pool *pool = created(weir_pool_create("pool.class:mfs,pool.unit_size:24"));
    weir_point *point = created(weir_point_create(pool));
    char *first = created(reserve_and_commit(point, 1));
    CHECK(reserve_and_commit(point, 24) == first + 24);
    CHECK_REFUSED(weir_reserve(point, 25), EINVAL, "unit");
    CHECK_REFUSED(weir_pool_alloc(pool, 25), EINVAL, "unit");

    /* Above 1 KiB, the header rounds by a formula and not by its table. */
    pool = created(weir_pool_create("pool.class:mfs,pool.unit_size:2008"));
    point = created(weir_point_create(pool));
    first = created(reserve_and_commit(point, 1024));
    CHECK(reserve_and_commit(point, 1025) == first + 2008);
    CHECK(reserve_and_commit(point, 2008) == first + 2 * 2008);
    CHECK_REFUSED(weir_reserve(point, 2009), EINVAL, "unit");
}

static void frames_nest_and_free_their_blocks(void) {
    weir_pool *pool = created(weir_pool_create("pool.class:mbr,commit_limit:4MiB"));
    weir_point *point = created(weir_point_create(pool));
    for (int round = 0; round < 20; round++) {
        weir_frame outer = weir_frame_push(point);
        char *kept = strcpy(created(reserve_and_commit(point, 16)), "kept");
        weir_frame inner = weir_frame_push(point);
        void *first = created(reserve_and_commit(point, 16));
        for (int count = 0; count < 1000; count++) {
            memset(created(reserve_and_commit(point, 1000)), 0xee, 1000);
        }
        weir_frame_pop(point, inner);
        CHECK(reserve_and_commit(point, 16) == first);
        CHECK(strcmp(kept, "kept") == 0);
        weir_frame_pop(point, outer);
    }
}

static void a_bad_configuration_is_refused_with_its_cause(void) {
    CHECK_REFUSED(weir_pool_create("colour:blue"), EINVAL, "`colour` is no parameter");
    CHECK_REFUSED(weir_pool_create("pool.class:heap"), EINVAL, "must be one of msc");
    CHECK_REFUSED(weir_pool_create("pool.class"), EINVAL, "is not name:value");
    CHECK_REFUSED(weir_pool_create("pool.unit_size:8"), EINVAL, "`pool.unit_size` is no");
    CHECK_REFUSED(weir_pool_create("pool.class:mvff,pool.alignment:3"), EINVAL, "power of two");
    CHECK_REFUSED(weir_pool_create("buffer_size:99999999999999999999"), EINVAL, "must be a size");
    CHECK_REFUSED(weir_pool_create("pool.class:mvt,pool.min_size:4k,pool.max_size:8"), EINVAL,
                  "size");
    CHECK_REFUSED(weir_pool_create("pool.class:\xff"), EINVAL, "UTF-8");
    CHECK_REFUSED(weir_pool_create("%s%n\n:1"), EINVAL, "`%s%n`");
    CHECK_REFUSED(weir_pool_create("pool.class:ams"), EINVAL, "weir_pool_create_collected");
    CHECK_REFUSED(weir_pool_create("commit_limit:1M,reservoir:2M"), ENOMEM, "commit limit");
    CHECK_REFUSED(weir_arena_create("pool.class:mbr"), EINVAL, "no parameter of an arena");
    weir_arena *arena = created(weir_arena_create(""));
    CHECK_REFUSED(weir_pool_create_in(arena, "reservoir:1M"), EINVAL, "`reservoir` must be set");
    /* No failure has left a pool in it, or this would print. */
    weir_arena_destroy(arena);
}

static void a_long_message_is_cut_between_characters(void) {
    char config[1000] = "x";
    for (int count = 0; count < 300; count++) strcat(config, "\xc3\xa9");
    CHECK_REFUSED(weir_pool_create(config), EINVAL, "`x\xc3\xa9");
    const char *message = weir_last_error();
    CHECK(message[strlen(message) - 1] == '\xa9');
}

static void *fail_otherwise(void *unused) {
    CHECK(strcmp(weir_last_error(), "") == 0);
    CHECK_REFUSED(weir_pool_create("other:1"), EINVAL, "other");
    return unused;
}

static void each_thread_has_its_own_message(void) {
    CHECK_REFUSED(weir_pool_create("mine:1"), EINVAL, "mine");
    pthread_t other;
    CHECK(pthread_create(&other, NULL, fail_otherwise, NULL) == 0);
    CHECK(pthread_join(other, NULL) == 0);
    CHECK(strstr(weir_last_error(), "mine") != NULL);
}

static void statistics_fit_older_and_newer_headers(void) {
    weir_pool *pool = created(weir_pool_create(NULL));
    created(weir_pool_alloc(pool, 1));
    uint64_t words[40];
    memset(words, 0xff, sizeof words);
    weir_pool_get_stats(pool, (struct weir_pool_stats *)words, sizeof *words);
    CHECK(words[0] == stats_of(pool).total_size && words[1] == UINT64_MAX);
    weir_pool_get_stats(pool, (struct weir_pool_stats *)words, sizeof words);
    CHECK(words[COUNT(words) - 1] == 0);
}

/* Cases that print */

static void destroying_too_early_changes_nothing(void) {
    weir_arena *arena = created(weir_arena_create(NULL));
    weir_pool *pool = created(weir_pool_create_in(arena, "pool.class:mvff"));
    weir_point *point = created(weir_point_create(pool));
    char *block = strcpy(created(reserve_and_commit(point, 16)), "kept");

    CHECK_REPORTED(weir_pool_destroy(pool), EBUSY, "still has allocation points");
    CHECK_REPORTED(weir_arena_destroy(arena), EBUSY, "still has pools");
    for (int count = 0; count < 1000; count++) {
        memset(created(reserve_and_commit(point, 1000)), 0xee, 1000);
    }
    CHECK(strcmp(block, "kept") == 0);

    weir_point_destroy(point);
    weir_pool_destroy(pool);
    CHECK(stats_of_arena(arena).in_use == 0);
    weir_arena_destroy(arena);
}

static void null_and_the_wrong_class_are_reported(void) {
    weir_arena_destroy(NULL);
    weir_pool_destroy(NULL);
    weir_point_destroy(NULL);
    weir_root_destroy(NULL);
    weir_pool *pool = created(weir_pool_create("pool.class:mvff"));
    weir_point *point = created(weir_point_create(pool));
    weir_pool_free(pool, NULL, 8);
    weir_point_free(point, NULL, 8, 0);
    CHECK(strcmp(weir_last_error(), "") == 0);

    CHECK_REFUSED(weir_pool_alloc(NULL, 8), EINVAL, "the pool is NULL");
    CHECK_REFUSED(weir_point_create(NULL), EINVAL, "the pool is NULL");
    CHECK_REFUSED(weir_point_alloc(NULL, 8, 0), EINVAL, "the point is NULL");
    CHECK_REFUSED(weir_point_create_ranked(pool, WEIR_RANK_EXACT), EINVAL, "not collected");
    CHECK_REPORTED(weir_pool_trim(NULL), EINVAL, "the pool is NULL");
    CHECK_REPORTED(weir_pool_collect(pool), EINVAL, "not collected");
    CHECK_REPORTED(weir_pool_free(pool, weir_pool_alloc(pool, 8), SIZE_MAX), EINVAL, "no block");
    CHECK_REPORTED(weir_frame_pop(point, weir_frame_push(point)), EINVAL, "only the class mbr");
}

int main(int argc, char **argv) {
    static const struct test_case cases[] = {
        CASE(blocks_never_overlap_and_all_come_back),
        CASE(the_fast_path_makes_no_call),
        CASE(a_size_of_zero_gets_a_block_of_its_own),
        CASE(impossible_sizes_are_refused),
        CASE(a_commit_limit_in_the_configuration_holds),
        CASE(only_a_permit_opens_the_reservoir),
        CASE(a_commit_survives_a_trap),
        CASE(statistics_follow_the_blocks),
        CASE(a_pool_shares_the_limit_of_the_process),
        CASE(creating_a_pool_without_memory_is_refused),
        CASE(the_alignment_can_be_chosen),
        CASE(mfs_refuses_more_than_its_unit),
        CASE(frames_nest_and_free_their_blocks),
        CASE(a_bad_configuration_is_refused_with_its_cause),
        CASE(a_long_message_is_cut_between_characters),
        CASE(each_thread_has_its_own_message),
        CASE(statistics_fit_older_and_newer_headers),
        CASE(destroying_too_early_changes_nothing),
        CASE(null_and_the_wrong_class_are_reported),
    };
    (void)argc;
    run_case(cases, COUNT(cases), argv);
}
