/* Collected pools, through weir.h. */
#include "common.h"

#include <weir.h>

#include "refusals.h"

/* Two formats, whose sizes and references lie in different words. */

struct node {
    size_t size;
    struct node *next;
    size_t number;
};

static size_t size_of_node(void *object) {
    return ((struct node *)object)->size;
}

static void scan_node(void *object, weir_fix_function *fix, void *state) {
    fix(state, &((struct node *)object)->next);
}

struct link {
    struct link *next;
    size_t number;
};

static size_t size_of_link(void *object) {
    (void)object;
    return sizeof(struct link);
}

static void scan_link(void *object, weir_fix_function *fix, void *state) {
    fix(state, &((struct link *)object)->next);
}

static weir_pool *pool_of_nodes(const char *config) {
    return created(weir_pool_create_collected(NULL, config, size_of_node, scan_node));
}

static struct node *new_node(weir_point *point, size_t size, struct node *next, size_t number) {
    struct node *node;
    do {
        node = created(weir_reserve(point, size));
        *node = (struct node){size, next, number};
    } while (!weir_commit(point, node, size));
    return node;
}

static struct weir_pool_stats stats_of(weir_pool *pool) {
    struct weir_pool_stats stats;
    weir_pool_get_stats(pool, &stats, sizeof stats);
    return stats;
}

static size_t kept_by_a_collection(weir_pool *pool) {
    weir_pool_collect(pool);
    return stats_of(pool).kept_size;
}

/* Makes one node of 32 bytes, and leaves no point that would count as kept. */
static struct node *lone_node(weir_pool *pool, weir_rank rank, struct node *next) {
    weir_point *point = created(weir_point_create_ranked(pool, rank));
    struct node *node = new_node(point, 32, next, 0);
    weir_point_destroy(point);
    return node;
}

static void each_rank_keeps_what_it_should(void) {
    weir_pool *pool = pool_of_nodes(NULL);
    created(weir_root_create_for_thread(pool, WEIR_RANK_NONE));
    static struct node *exact[1];
    static struct node *weak[1];
    static char *ambiguous[1];
    weir_root *root = created(weir_root_create(pool, exact, 1, WEIR_RANK_EXACT));
    created(weir_root_create(pool, weak, 1, WEIR_RANK_WEAK));
    created(weir_root_create(pool, ambiguous, 1, WEIR_RANK_AMBIGUOUS));

    const size_t kept_by_rank[] = {[WEIR_RANK_NONE] = 32, [WEIR_RANK_AMBIGUOUS] = 64,
                                   [WEIR_RANK_EXACT] = 64, [WEIR_RANK_WEAK] = 32};
    for (weir_rank rank = WEIR_RANK_NONE; rank <= WEIR_RANK_WEAK; rank++) {
        weak[0] = lone_node(pool, WEIR_RANK_NONE, NULL);
        exact[0] = lone_node(pool, rank, weak[0]);
        CHECK(kept_by_a_collection(pool) == kept_by_rank[rank]);
        CHECK((weak[0] != NULL) == (kept_by_rank[rank] == 64));
        CHECK((exact[0]->next == NULL) == (rank == WEIR_RANK_WEAK));
    }

    ambiguous[0] = (char *)exact[0] + 9;
    weir_root_destroy(root);
    CHECK(kept_by_a_collection(pool) == 32);
    ambiguous[0] = NULL;
    CHECK(kept_by_a_collection(pool) == 0);
    CHECK(stats_of(pool).collections == 6);
}

static void a_collection_before_the_commit_makes_it_fail(void) {
    weir_pool *pool = pool_of_nodes(NULL);
    created(weir_root_create_for_thread(pool, WEIR_RANK_NONE));
    weir_point *point = created(weir_point_create(pool));
    /* A reserve by the slow path, one by the inline path, and an object with its own segment. */
    const size_t sizes[] = {24, 24, 200000};
    for (size_t index = 0; index < COUNT(sizes); index++) {
        struct node *node = created(weir_reserve(point, sizes[index]));
        *node = (struct node){sizes[index], NULL, 0};
        weir_pool_collect(pool);
        CHECK(!weir_commit(point, node, sizes[index]));
        new_node(point, sizes[index], NULL, 0);
        CHECK(stats_of(pool).failed_commits == index + 1);
    }
}

/* Lists that only local variables keep alive, among much garbage. */

#define LIST_LENGTH 500
#define ROUNDS 300

static void *build_lists_of_nodes(void *pool) {
    weir_root *thread = created(weir_root_create_for_thread(pool, WEIR_RANK_AMBIGUOUS));
    weir_point *point = created(weir_point_create(pool));
    for (int round = 0; round < ROUNDS; round++) {
        struct node *list = NULL;
        for (size_t number = 1; number <= LIST_LENGTH; number++) {
            list = new_node(point, sizeof *list + number % 50, list, number);
        }
        for (size_t number = LIST_LENGTH; number > 0; number--) {
            CHECK(list->number == number);
            list = list->next;
        }
        CHECK(list == NULL);
    }
    weir_point_destroy(point);
    weir_root_destroy(thread);
    return NULL;
}

static void build_lists_of_links(weir_pool *pool) {
    weir_root *thread = created(weir_root_create_for_thread(pool, WEIR_RANK_AMBIGUOUS));
    weir_point *point = created(weir_point_create(pool));
    for (int round = 0; round < ROUNDS; round++) {
        struct link *list = NULL;
        size_t length = 0;
        while (length < LIST_LENGTH) {
            struct link *link = created(weir_reserve(point, sizeof *link));
            *link = (struct link){list, length + 1};
            if (!weir_commit(point, link, sizeof *link)) continue;
            list = link;
            length++;
        }
        for (; list != NULL; list = list->next) CHECK(list->number == length--);
        CHECK(length == 0);
    }
    weir_point_destroy(point);
    weir_root_destroy(thread);
}

static void threads_and_formats_work_side_by_side(void) {
    const char *config = "commit_limit:4MiB,pool.min_volume:128KiB";
    weir_pool *nodes = pool_of_nodes(config);
    weir_pool *links = created(weir_pool_create_collected(NULL, config, size_of_link, scan_link));
    pthread_t threads[2];
    for (size_t index = 0; index < COUNT(threads); index++) {
        CHECK(pthread_create(&threads[index], NULL, build_lists_of_nodes, nodes) == 0);
    }
    build_lists_of_links(links);
    for (size_t index = 0; index < COUNT(threads); index++) {
        CHECK(pthread_join(threads[index], NULL) == 0);
    }
    CHECK_AT_LEAST(stats_of(nodes).collections, 10);
    CHECK_AT_LEAST(stats_of(links).collections, 5);
    weir_pool_destroy(nodes);
    weir_pool_destroy(links);
}

static void bad_arguments_are_refused(void) {
    CHECK_REFUSED(weir_pool_create_collected(NULL, "", NULL, scan_node), EINVAL, "format");
    CHECK_REFUSED(weir_pool_create_collected(NULL, "pool.class:mbr", size_of_node, scan_node),
                  EINVAL, "must be ams");
    weir_pool *pool = pool_of_nodes("pool.class:ams,pool.growth:50");
    static void *table[2];
    CHECK_REFUSED(weir_pool_alloc(pool, 32), EINVAL, "weir_reserve");
    CHECK_REFUSED(weir_point_create_ranked(pool, (weir_rank)4), EINVAL, "no such rank");
    CHECK_REFUSED(weir_root_create(pool, table, 2, WEIR_RANK_NONE), EINVAL, "needs a rank");
    CHECK_REFUSED(weir_root_create(pool, NULL, 2, WEIR_RANK_EXACT), EINVAL, "NULL");
    CHECK_REFUSED(weir_root_create(pool, (char *)table + 1, 1, WEIR_RANK_EXACT), EINVAL, "aligned");
    CHECK_REFUSED(weir_root_create(pool, table, SIZE_MAX, WEIR_RANK_EXACT), EINVAL, "longer");
    CHECK_REFUSED(weir_root_create_for_thread(pool, WEIR_RANK_EXACT), EINVAL, "stack");

    weir_root *thread = created(weir_root_create_for_thread(pool, WEIR_RANK_NONE));
    CHECK_REFUSED(weir_root_create_for_thread(pool, WEIR_RANK_NONE), EINVAL, "already");
    weir_point *point = created(weir_point_create(pool));
    CHECK_REFUSED(weir_point_alloc(point, 32, 0), EINVAL, "weir_reserve");
    CHECK_REPORTED(weir_pool_free(pool, new_node(point, 32, NULL, 0), 32), EINVAL, "no free");
    weir_point_destroy(point);
    CHECK_REPORTED(weir_pool_destroy(pool), EBUSY, "roots");
    weir_root_destroy(thread);
    weir_pool_destroy(pool);
}

int main(int argc, char **argv) {
    static const struct test_case cases[] = {
        CASE(each_rank_keeps_what_it_should),
        CASE(a_collection_before_the_commit_makes_it_fail),
        CASE(threads_and_formats_work_side_by_side),
        CASE(bad_arguments_are_refused),
    };
    (void)argc;
    run_case(cases, COUNT(cases), argv);
}
