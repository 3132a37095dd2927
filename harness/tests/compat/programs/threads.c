/* Threads at their edges: the smallest stack, the last moments of a thread, cancellation, and the
 * exit of the process. */
#include "common.h"

/* The smallest stack */

/* Blocks that the main thread made, for a call that needs some. */
static void *inherited_small[5000];
static void *inherited_large;
static FILE *discard;

static void call_malloc_small(void) {
    CHECK(malloc(100) != NULL);
}

static void call_malloc_large(void) {
    CHECK(malloc(100 * MiB) != NULL);
}

static void call_calloc(void) {
    CHECK(calloc(3, MiB) != NULL);
}

static void call_memalign(void) {
    CHECK(memalign(4 * MiB, 100) != NULL);
}

static void call_realloc(void) {
    CHECK(realloc(inherited_large, 200 * MiB) != NULL);
}

static void call_free_small(void) {
    for (size_t index = 0; index < COUNT(inherited_small); index++) free(inherited_small[index]);
}

static void call_free_large(void) {
    free(inherited_large);
}

/* Before a refusal, an allocator takes back all that it can, which is its deepest path. */
static void call_malloc_until_refused(void) {
    set_limit(RLIMIT_AS, address_space() + 16 * MiB);
    while (malloc(30000) != NULL) continue;
}

static void call_malloc_trim(void) {
    malloc_trim(0);
}

static void call_mallinfo2(void) {
    mallinfo2();
}

static void call_malloc_info(void) {
    CHECK(malloc_info(0, discard) == 0);
}

static void call_mallopt(void) {
    CHECK(mallopt(M_PERTURB, 1) == 1);
}

static void call_fork(void) {
    run_in_child(use_heap);
}

static void (*first_call)(void);

static void *make_first_call(void *unused) {
    first_call();
    return unused;
}

static void make_first_call_on_the_smallest_stack(void) {
    for (size_t index = 0; index < COUNT(inherited_small); index++) {
        inherited_small[index] = allocate_filled(1 + index % 2000, 1);
    }
    inherited_large = allocate_filled(8 * MiB, 1);
    use_heap();

    pthread_attr_t attributes;
    pthread_t thread;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setstacksize(&attributes, PTHREAD_STACK_MIN) == 0);
    CHECK(pthread_create(&thread, &attributes, make_first_call, NULL) == 0);
    join_thread(thread);
}

static void any_first_call_fits_the_smallest_stack(void) {
    const struct test_case calls[] = {
        CASE(call_malloc_small), CASE(call_malloc_large), CASE(call_calloc),
        CASE(call_memalign),     CASE(call_realloc),      CASE(call_free_small),
        CASE(call_free_large),   CASE(call_malloc_trim),  CASE(call_malloc_until_refused),
        CASE(call_mallinfo2),    CASE(call_malloc_info),  CASE(malloc_stats),
        CASE(call_mallopt),      CASE(call_fork),         CASE(use_heap),
    };
    /* For a stream without a buffer, fprintf puts one on the stack, where there is no room. */
    CHECK(setvbuf(stderr, NULL, _IOLBF, BUFSIZ) == 0);
    discard = fopen("/dev/null", "w");
    CHECK(discard != NULL);
    for (size_t index = 0; index < COUNT(calls); index++) {
        fprintf(stderr, "%s\n", calls[index].name);
        first_call = calls[index].run;
        run_in_child(make_first_call_on_the_smallest_stack);
    }
}

/* Thread exit */

/* Runs thousands of threads, a few at a time. Each leaves over 80 KiB of freed blocks in its
 * cache, so that lost caches add up to hundreds of MiB. */
static void check_threads_leave_nothing(void *(*body)(void *)) {
    const int warm_up_batches = 100;
    const int batches = 800;
    size_t warm_resident = 0;
    size_t warm_space = 0;
    for (int batch = 0; batch < batches; batch++) {
        if (batch == warm_up_batches) {
            warm_resident = resident();
            warm_space = address_space();
        }
        pthread_t threads[4];
        for (size_t at = 0; at < COUNT(threads); at++) {
            threads[at] = start_thread(body, allocate_filled(3000, 1));
        }
        for (size_t at = 0; at < COUNT(threads); at++) join_thread(threads[at]);
    }
    CHECK_AT_MOST(resident(), warm_resident + 16 * MiB);
    /* Each thread of a batch may still map addresses: an arena of 64 MiB on glibc, and a chunk of 32 on
     * weir, if they run out at the same time. A trim unmaps the chunks that were not needed. */
    CHECK_AT_MOST(address_space(), warm_space + (is_on_weir() ? 160 : 256) * MiB);
    malloc_trim(0);
    CHECK_AT_MOST(resident(), warm_resident + 4 * MiB);
    if (is_on_weir()) CHECK_AT_MOST(address_space(), warm_space + 64 * MiB);
}

static pthread_key_t key;
/* The destructor leaves the heap alone before this round. The first is 1. */
static int first_busy_round;
static _Thread_local int current_round;
static atomic_int last_rounds;

/* The key's value is a block from the main thread, which is freed in the last round. */
static void destroy_key(void *block) {
    current_round++;
    if (current_round >= first_busy_round) use_small_blocks();
    if (current_round < PTHREAD_DESTRUCTOR_ITERATIONS) {
        CHECK(pthread_setspecific(key, block) == 0);
    } else {
        free(block);
        last_rounds++;
    }
}

static void *set_key(void *block) {
    CHECK(pthread_setspecific(key, block) == 0);
    return NULL;
}

static void *allocate_and_set_key(void *block) {
    use_small_blocks();
    return set_key(block);
}

/* Destructors run in the order of their keys. So with `heap-first`, that of a key which the heap
 * makes at its start runs before the program's in each round, and otherwise after. */
static void check_destructors_leave_nothing(void *(*body)(void *)) {
    if (has_argument("heap-first")) use_small_blocks();
    CHECK(pthread_key_create(&key, destroy_key) == 0);
    check_threads_leave_nothing(body);
    CHECK(last_rounds > 1000);
}

static void destructors_allocate_in_every_round(void) {
    first_busy_round = 1;
    check_destructors_leave_nothing(allocate_and_set_key);
}

static void first_allocation_is_in_the_first_round(void) {
    first_busy_round = 1;
    check_destructors_leave_nothing(set_key);
}

static void first_allocation_is_in_the_last_round(void) {
    first_busy_round = PTHREAD_DESTRUCTOR_ITERATIONS;
    check_destructors_leave_nothing(set_key);
}

static void only_call_is_a_free_in_the_last_round(void) {
    first_busy_round = INT_MAX;
    check_destructors_leave_nothing(set_key);
}

static void *free_and_allocate(void *block) {
    free(block);
    use_small_blocks();
    return NULL;
}

/* From the 33rd key on, pthread_setspecific calls calloc. That may be the thread's first call, and
 * the heap's own key may be in the block that it is for. */
static void heap_starts_after_many_keys(void) {
    pthread_key_t unused;
    for (int count = 0; count < 40; count++) CHECK(pthread_key_create(&unused, NULL) == 0);
    first_busy_round = 1;
    check_destructors_leave_nothing(set_key);
    check_threads_leave_nothing(free_and_allocate);
}

static void heap_starts_with_no_key_left(void) {
    pthread_key_t unused;
    while (pthread_key_create(&unused, NULL) == 0) continue;
    check_threads_leave_nothing(free_and_allocate);
}

/* glibc frees these texts itself, after the last round of destructors. */
static void *leave_blocks_to_the_c_library(void *block) {
    free_and_allocate(block);
    CHECK(strerror(-1) != NULL);
    CHECK(strsignal(-1) != NULL);
    CHECK(dlsym(RTLD_DEFAULT, "no_such_symbol") == NULL);
    return NULL;
}

static void c_library_frees_after_the_last_round(void) {
    check_threads_leave_nothing(leave_blocks_to_the_c_library);
}

/* Cancellation */

/* With the argument `in-turn`, one thread reports at a time. glibc needs that: its malloc_stats turns
 * cancellation off by a flag of stderr, with no lock, so the first call to end turns it on for all. */
static void report(void) {
    static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;
    bool takes_turn = has_argument("in-turn");
    if (takes_turn) pthread_mutex_lock(&turn);
    malloc_stats();
    if (takes_turn) pthread_mutex_unlock(&turn);
}

static void *use_heap_with_a_pending_cancellation(void *has_finished) {
    CHECK(pthread_cancel(pthread_self()) == 0);
    for (int round = 0; round < 30; round++) {
        use_heap();
        malloc_trim(0);
        mallinfo2();
    }
    if (has_argument("report")) report();
    *(bool *)has_finished = true;
    pthread_testcancel();
    return NULL;
}

/* Sleeping and writing are cancellation points, and an allocator may do both. With the argument
 * `report`, the threads call malloc_stats too, for which glibc turns cancellation off. */
static void no_call_is_a_cancellation_point(void) {
    pthread_t threads[6];
    bool has_finished[COUNT(threads)] = {false};
    for (size_t at = 0; at < COUNT(threads); at++) {
        threads[at] = start_thread(use_heap_with_a_pending_cancellation, &has_finished[at]);
    }
    for (size_t at = 0; at < COUNT(threads); at++) {
        CHECK(join_thread(threads[at]) == PTHREAD_CANCELED);
        CHECK(has_finished[at]);
    }
    use_heap();
}

/* Process exit */

static void exit_beside_busy_threads(void) {
    static struct background background;
    CHECK(atexit(use_heap) == 0);
    start_background(&background, use_heap);
    exit(0);
}

static void process_exits_while_threads_allocate(void) {
    for (int round = 0; round < 20; round++) run_in_child(exit_beside_busy_threads);
}

static pthread_t main_thread;

static void *outlive_main_thread(void *block) {
    join_thread(main_thread);
    CHECK(all_bytes_are(block, 3000, 'm'));
    free(block);
    use_heap();
    join_thread(start_thread(use_heap_once, NULL));
    run_in_child(use_heap);
    return NULL;
}

static void main_thread_exits_first(void) {
    CHECK(atexit(use_heap) == 0);
    use_heap();
    main_thread = pthread_self();
    start_thread(outlive_main_thread, allocate_filled(3000, 'm'));
    pthread_exit(NULL);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(any_first_call_fits_the_smallest_stack),
        CASE(destructors_allocate_in_every_round),
        CASE(first_allocation_is_in_the_first_round),
        CASE(first_allocation_is_in_the_last_round),
        CASE(only_call_is_a_free_in_the_last_round),
        CASE(heap_starts_after_many_keys),
        CASE(heap_starts_with_no_key_left),
        CASE(c_library_frees_after_the_last_round),
        CASE(no_call_is_a_cancellation_point),
        CASE(process_exits_while_threads_allocate),
        CASE(main_thread_exits_first),
    };
    run_case(cases, COUNT(cases), argv);
}
