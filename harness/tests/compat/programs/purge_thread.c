/* When weir's purge thread exists, and what it must not do. WEIR_CONF sets `purge_thread`. */
#include "purging.h"

#include <dirent.h>

/* Well above the 4 MiB from which weir wants the thread. */
#define LARGE_HEAP (16 * MiB)

/* Readings */

static size_t thread_count(void) {
    return read_field("/proc/self/status", "\nThreads:", 10);
}

static bool is_purge_thread(const char *id) {
    char path[PATH_MAX];
    char name[32];
    snprintf(path, sizeof path, "/proc/self/task/%s/comm", id);
    return read_text(path, name, sizeof name) && strcmp(name, "weir-purge\n") == 0;
}

/* Its id, or 0 if there is none. `opendir` would allocate. */
static pid_t find_purge_thread(void) {
    _Alignas(struct dirent64) char entries[4096];
    int folder = open("/proc/self/task", O_RDONLY | O_DIRECTORY);
    ssize_t length = getdents64(folder, entries, sizeof entries);
    CHECK(length > 0);
    close(folder);
    for (ssize_t at = 0; at < length;) {
        const struct dirent64 *entry = (struct dirent64 *)(entries + at);
        if (is_purge_thread(entry->d_name)) return atoi(entry->d_name);
        at += entry->d_reclen;
    }
    return 0;
}

static unsigned long long purge_thread_field(const char *name, int base) {
    char path[64];
    snprintf(path, sizeof path, "/proc/self/task/%d/status", find_purge_thread());
    return read_field(path, name, base);
}

/* Steps */

/* Allocates until the thread is there, since weir counts the program's threads only now and then. */
static bool has_thread_after_a_peak(void) {
    if (find_purge_thread() == 0) make_peak(LARGE_HEAP);
    return find_purge_thread() != 0;
}

static void await_purge_thread(void) {
    CHECK_EVENTUALLY(has_thread_after_a_peak());
}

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

static void check_a_peak_goes_back(void) {
    struct node *list = make_list(LARGE_HEAP, SMALL_SIZE, 'g');
    size_t peak = resident();
    free_list(list);
    CHECK_EVENTUALLY_AT_MOST(resident(), peak - LARGE_HEAP * 3 / 4);
}

static void await_a_working_thread(void) {
    await_purge_thread();
    check_a_peak_goes_back();
}

static pthread_barrier_t barrier;

static void *allocate_and_wait(void *unused) {
    use_small_blocks();
    pthread_barrier_wait(&barrier);
    return unused;
}

/* Runs `work` while the program has a second thread, which has exited afterwards. */
static void with_a_second_thread(void (*work)(void)) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    pthread_t thread = start_thread(allocate_and_wait, NULL);
    work();
    pthread_barrier_wait(&barrier);
    join_thread(thread);
    CHECK(pthread_barrier_destroy(&barrier) == 0);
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
    CHECK_EVENTUALLY(thread_count() == 1);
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

static void a_small_program_gets_one(void) {
    use_small_blocks();
    CHECK_EVENTUALLY(find_purge_thread() != 0);
    check_a_peak_goes_back();
}

/* Its manners */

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

/* The end of the process. Each case leaves memory to purge, and hangs if the thread waits for that. */

static void *outlive_the_main_thread(void *main_thread) {
    await_purge_thread();
    pthread_barrier_wait(&barrier);
    join_thread((pthread_t)main_thread);
    make_peak(LARGE_HEAP);
    return NULL;
}

static void the_main_thread_exits_first(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    start_thread(outlive_the_main_thread, (void *)pthread_self());
    pthread_barrier_wait(&barrier);
    pthread_exit(NULL);
}

static void the_main_thread_exits_last(void) {
    with_a_second_thread(await_purge_thread);
    pthread_exit(NULL);
}

static void *wait_without_allocating(void *main_thread) {
    join_thread((pthread_t)main_thread);
    sleep_microseconds(100000);
    return NULL;
}

/* weir gets no word of that thread's exit. */
static void the_last_thread_never_allocated(void) {
    start_thread(wait_without_allocating, (void *)pthread_self());
    await_purge_thread();
    pthread_exit(NULL);
}

static void main_returns(void) {
    start_sleeper();
    await_purge_thread();
}

/* dlclose. The argument is the path of rust_library.rs, built on weir. */

static void use_library_until_it_has_a_thread(void *library) {
    void (*work)(void) = dlsym(library, "rust_work");
    CHECK(work != NULL);
    for (int poll = 0; poll < MOST_POLLS && find_purge_thread() == 0; poll++) {
        work();
        sleep_microseconds(POLL_MICROSECONDS);
    }
    CHECK(find_purge_thread() != 0);
}

static void it_ends_with_its_library(void) {
    start_sleeper();
    for (int round = 0; round < 5; round++) {
        void *library = dlopen(case_arguments[0], RTLD_NOW);
        CHECK(library != NULL);
        use_library_until_it_has_a_thread(library);
        CHECK(dlclose(library) == 0);
        CHECK_EVENTUALLY(thread_count() == 2);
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
        CASE(a_small_program_gets_one),
        CASE(it_blocks_all_signals),
        CASE(it_does_not_wake_when_idle),
        CASE(a_child_with_one_thread_gets_no_second),
        CASE(a_child_with_two_threads_gets_its_own),
        CASE(a_child_with_one_thread_gets_its_own),
        CASE(forks_while_it_purges),
        CASE(the_main_thread_exits_first),
        CASE(the_main_thread_exits_last),
        CASE(the_last_thread_never_allocated),
        CASE(main_returns),
        CASE(it_ends_with_its_library),
    };
    run_case(cases, COUNT(cases), argv);
}
