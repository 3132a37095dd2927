/* When weir's purge thread exists, and what it must not do. WEIR_CONF sets `purge_thread`. */
#include "purge_thread.h"

/* Allocates over several purge delays. The count would show a thread that has no name yet, too. */
static void check_no_thread_is_added(size_t heap_size, size_t own_threads) {
    for (int round = 0; round < 4; round++) {
        struct node *list = make_list(heap_size, SMALL_SIZE, 'n');
        CHECK_AT_MOST(thread_count(), own_threads);
        free_list(list);
        sleep_microseconds(60000);
        CHECK_AT_MOST(thread_count(), own_threads);
    }
}

/* Programs that get no thread */

static void one_thread_gets_no_second(void) {
    check_no_thread_is_added(LARGE_HEAP, 1);
}

static void a_small_heap_gets_no_thread(void) {
    start_sleeper();
    check_no_thread_is_added(1 * MiB, 2);
}

static void a_thread_that_has_exited_does_not_count(void) {
    with_a_second_thread(use_small_blocks);
    /* The exited thread may still be counted. A purge thread is left for the next step to find. */
    CHECK_EVENTUALLY(thread_count() == 1 || find_purge_thread() != 0);
    one_thread_gets_no_second();
}

static void two_threads_get_no_third(void) {
    start_sleeper();
    check_no_thread_is_added(LARGE_HEAP, 2);
}

/* Programs that get one */

static void two_threads_and_a_large_heap_get_one(void) {
    start_sleeper();
    await_purge_thread();
    check_no_thread_is_added(LARGE_HEAP, 3);
}

static void it_comes_and_goes_with_the_second_thread(void) {
    for (int round = 0; round < 3; round++) {
        with_a_second_thread(await_purge_thread);
        CHECK_EVENTUALLY(thread_count() == 1);
    }
}

static void let_the_thread_finish_its_work(void) {
    await_a_working_thread();
    sleep_microseconds(500000);
}

static void it_ends_with_the_second_thread_when_idle(void) {
    with_a_second_thread(let_the_thread_finish_its_work);
    CHECK_EVENTUALLY(thread_count() == 1);
}

/* It takes many purge delays, in which the purge thread runs out of work. */
static void destroy_slowly(void *unused) {
    (void)unused;
    sleep_microseconds(1000000);
}

/* Its key is made after weir's, so its destructor runs after weir's. */
static void *wait_and_exit_slowly(void *unused) {
    pthread_key_t key;
    use_small_blocks();
    CHECK(pthread_key_create(&key, destroy_slowly) == 0);
    CHECK(pthread_setspecific(key, &barrier) == 0);
    return allocate_and_wait(unused);
}

static void it_ends_with_a_thread_that_exits_slowly(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    pthread_t thread = start_thread(wait_and_exit_slowly, NULL);
    let_the_thread_finish_its_work();
    pthread_barrier_wait(&barrier);
    /* This thread begins to exit later, and is gone sooner. */
    sleep_microseconds(200000);
    join_thread(start_thread(use_heap_once, NULL));
    join_thread(thread);
    CHECK_EVENTUALLY(thread_count() == 1);
}

static void a_small_program_gets_one(void) {
    use_small_blocks();
    CHECK_EVENTUALLY(find_purge_thread() != 0);
    check_a_peak_goes_back();
}

/* Calls that start it, and calls that must not */

static void *free_and_sleep(void *list) {
    free_list(list);
    return sleep_forever(NULL);
}

static void a_thread_that_only_frees_starts_it(void) {
    struct node *list = make_list(LARGE_HEAP, SMALL_SIZE, 'f');
    size_t peak = resident();
    start_thread(free_and_sleep, list);
    CHECK_EVENTUALLY(find_purge_thread() != 0);
    CHECK_EVENTUALLY_AT_MOST(resident(), peak - LARGE_HEAP * 3 / 4);
}

/* The program's last allocation comes too soon after a count that found one thread. */
static void a_free_makes_up_for_a_missed_start(void) {
    with_a_second_thread(use_small_blocks);
    CHECK_EVENTUALLY(thread_count() == 1);
    CHECK(malloc(LARGE_HEAP) != NULL);
    start_sleeper();
    void *block = allocate_filled(1 * MiB, 'm');
    /* Longer than weir waits between two counts of the program's threads. */
    sleep_microseconds(50000);
    free(block);
    CHECK_EVENTUALLY(find_purge_thread() != 0);
}

/* `pthread_create` can abort within a call from the loader, whose lists may be half changed.
 * The argument is the path of thread_local_library.c, built. */
static void the_loader_does_not_start_it(void) {
    start_sleeper();
    void *library = dlopen(case_arguments[0], RTLD_NOW);
    CHECK(library != NULL);
    char *(*thread_local_data)(void) = dlsym(library, "thread_local_data");
    CHECK(thread_local_data != NULL);
    CHECK_AT_MOST(bytes_in_use(), 1 * MiB);

    CHECK(thread_local_data() != NULL);
    CHECK_AT_MOST(thread_count(), 2);
    CHECK_AT_LEAST(bytes_in_use(), LARGE_HEAP);

    /* The heap is large enough: the program's own call starts the thread. */
    CHECK(malloc(1 * MiB) != NULL);
    CHECK(thread_count() == 3);
}

static atomic_int ticks;

static void count_tick(union sigval unused) {
    (void)unused;
    ticks++;
}

/* glibc's timer thread allocates at each tick. It keeps the timers' signal blocked and waits for it,
 * and the process dies of that signal if starting the purge thread has unblocked it. */
static void the_timer_thread_of_glibc_may_start_it(void) {
    enum { TIMERS = 2, TICKS = 6, PERIOD_NANOSECONDS = 120000000 };
    const struct timespec period = {.tv_nsec = PERIOD_NANOSECONDS};
    const struct itimerspec schedule = {.it_value = period, .it_interval = period};
    struct sigevent event = {.sigev_notify = SIGEV_THREAD, .sigev_notify_function = count_tick};
    timer_t timers[TIMERS];
    CHECK(malloc(LARGE_HEAP) != NULL);

    /* `timer_create` allocates too, but must leave the start to the timer thread. While weir cannot
     * open /proc, it counts only the threads that have allocated. */
    size_t most_files = sysconf(_SC_OPEN_MAX);
    set_limit(RLIMIT_NOFILE, 0);
    for (int index = 0; index < TIMERS; index++) {
        CHECK(timer_create(CLOCK_MONOTONIC, &event, &timers[index]) == 0);
    }
    set_limit(RLIMIT_NOFILE, most_files);
    CHECK(thread_count() == 2);

    for (int index = 0; index < TIMERS; index++) {
        CHECK(timer_settime(timers[index], 0, &schedule, NULL) == 0);
    }
    CHECK_EVENTUALLY(ticks >= TICKS);
    CHECK_EVENTUALLY(find_purge_thread() != 0);
}

/* Its manners */

static unsigned long long purge_thread_field(const char *name, int base) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/status", find_purge_thread());
    return read_field(path, name, base);
}

static void it_blocks_all_signals(void) {
    const char *field = "\nSigBlk:";
    unsigned long long own_mask = read_field("/proc/self/status", field, 16);
    two_threads_and_a_large_heap_get_one();
    CHECK(read_field("/proc/self/status", field, 16) == own_mask);

    unsigned long long mask = purge_thread_field(field, 16);
    for (int signal = 1; signal <= SIGRTMAX; signal++) {
        /* glibc needs those between the standard and the real-time signals, as for `setuid`. */
        bool is_glibcs = signal > SIGSYS && signal < SIGRTMIN;
        if (signal == SIGKILL || signal == SIGSTOP || is_glibcs) continue;
        CHECK(mask >> (signal - 1) & 1);
    }
}

static size_t purge_thread_switches(void) {
    return purge_thread_field("\nvoluntary_ctxt_switches:", 10) +
           purge_thread_field("\nnonvoluntary_ctxt_switches:", 10);
}

static void it_does_not_wake_when_idle(void) {
    enum { MOST_SECONDS = 20 };
    start_sleeper();
    await_a_working_thread();
    for (int second = 0; second < MOST_SECONDS; second++) {
        size_t before = purge_thread_switches();
        sleep_microseconds(1000000);
        if (purge_thread_switches() == before) {
            /* It must not have gone to sleep for good. */
            check_a_peak_goes_back();
            return;
        }
    }
    CHECK(!"it sleeps through a whole second");
}

/* For `setgid`, glibc runs a signal handler on each thread's stack. */
static void it_has_stack_for_a_signal(void) {
    use_small_blocks();
    CHECK_EVENTUALLY(find_purge_thread() != 0);
    CHECK(setgid(getgid()) == 0);
}

/* fork */

static void fork_beside_the_thread(void (*child_work)(void)) {
    start_sleeper();
    await_purge_thread();
    run_in_child(child_work);
    check_a_peak_goes_back();
}

static void a_child_with_one_thread_gets_no_second(void) {
    fork_beside_the_thread(one_thread_gets_no_second);
}

static void start_a_sleeper_and_await_a_working_thread(void) {
    start_sleeper();
    await_a_working_thread();
}

static void a_child_with_two_threads_gets_its_own(void) {
    fork_beside_the_thread(start_a_sleeper_and_await_a_working_thread);
}

static void a_child_with_one_thread_gets_its_own(void) {
    fork_beside_the_thread(await_a_working_thread);
}

/* `exit` runs weir's destructor, which must not wait for the parent's thread. */
static void use_heap_and_exit(void) {
    use_heap();
    exit(0);
}

/* With a very short purge delay, many of these forks find the thread at work. */
static void forks_while_it_purges(void) {
    start_sleeper();
    await_purge_thread();
    for (int round = 0; round < 20; round++) {
        make_peak(4 * MiB);
        sleep_microseconds(200 * round);
        run_in_child(use_heap_and_exit);
    }
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(one_thread_gets_no_second),
        CASE(a_small_heap_gets_no_thread),
        CASE(a_thread_that_has_exited_does_not_count),
        CASE(two_threads_get_no_third),
        CASE(two_threads_and_a_large_heap_get_one),
        CASE(it_comes_and_goes_with_the_second_thread),
        CASE(it_ends_with_the_second_thread_when_idle),
        CASE(it_ends_with_a_thread_that_exits_slowly),
        CASE(a_small_program_gets_one),
        CASE(a_thread_that_only_frees_starts_it),
        CASE(a_free_makes_up_for_a_missed_start),
        CASE(the_loader_does_not_start_it),
        CASE(the_timer_thread_of_glibc_may_start_it),
        CASE(it_blocks_all_signals),
        CASE(it_does_not_wake_when_idle),
        CASE(it_has_stack_for_a_signal),
        CASE(a_child_with_one_thread_gets_no_second),
        CASE(a_child_with_two_threads_gets_its_own),
        CASE(a_child_with_one_thread_gets_its_own),
        CASE(forks_while_it_purges),
    };
    run_case(cases, COUNT(cases), argv);
}
