/* The core of a language runtime: pairs that are never freed by hand.

   It builds 32 MB of lists under a limit of 8 MiB, and keeps only the last.

       cc collected.c $(pkg-config --cflags --libs weir-pools) */
#include <stdio.h>
#include <stdlib.h>
#include <weir.h>

struct pair {
    long number;
    struct pair *rest;
};

/* The format: how large an object is, and where its references are. */
static size_t size_of_pair(void *object) {
    (void)object;
    return sizeof(struct pair);
}

static void scan_pair(void *object, weir_fix_function *fix, void *state) {
    struct pair *pair = object;
    fix(state, &pair->rest);
}

static void *or_exit(void *result) {
    if (result == NULL) {
        fprintf(stderr, "collected: %s\n", weir_last_error());
        exit(EXIT_FAILURE);
    }
    return result;
}

static struct pair *cons(weir_point *point, long number, struct pair *rest) {
    struct pair *pair;
    do {
        pair = or_exit(weir_reserve(point, sizeof *pair));
        pair->number = number;
        pair->rest = rest;
    } while (!weir_commit(point, pair, sizeof *pair));
    return pair;
}

int main(void) {
    weir_pool *pool =
        or_exit(weir_pool_create_collected(NULL, "commit_limit:8MiB", size_of_pair, scan_pair));
    /* This makes the thread's local variables roots. */
    weir_root *thread = or_exit(weir_root_create_for_thread(pool, WEIR_RANK_AMBIGUOUS));
    weir_point *point = or_exit(weir_point_create(pool));

    struct pair *list = NULL;
    for (int round = 0; round < 2000; round++) {
        list = NULL;
        for (long number = 1; number <= 1000; number++) list = cons(point, number, list);
    }
    weir_pool_collect(pool);

    long sum = 0;
    for (struct pair *pair = list; pair != NULL; pair = pair->rest) sum += pair->number;
    printf("the last list adds up to %ld\n", sum);

    weir_point_destroy(point);
    weir_root_destroy(thread);
    weir_pool_destroy(pool);
    return 0;
}
