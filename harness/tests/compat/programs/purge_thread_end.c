/* How weir's purge thread ends: with the process, or with its library. */
#include "purge_thread.h"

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

/* Exit handlers. The last thread runs them, and with memory left to purge that is the purge thread. */

static void check_this_is_the_purge_thread(void) {
    CHECK(find_purge_thread() == gettid());
}

static void exit_on_the_purge_thread(void (*handler)(void)) {
    CHECK(atexit(handler) == 0);
    CHECK(atexit(check_this_is_the_purge_thread) == 0);
    the_last_thread_never_allocated();
}

/* It goes down page by page, so that it cannot step over the stack's guard. */
static void use_much_stack(void) {
    volatile char frame[1 * MiB];
    for (size_t end = sizeof frame; end > 0; end -= page_size()) frame[end - 1] = 1;
}

static void exit_handlers_have_a_full_stack(void) {
    exit_on_the_purge_thread(use_much_stack);
}

static volatile sig_atomic_t has_got_signal;

static void note_signal(int number) {
    (void)number;
    has_got_signal = true;
}

static void check_a_signal_arrives(void) {
    CHECK(signal(SIGTERM, note_signal) != SIG_ERR);
    CHECK(raise(SIGTERM) == 0);
    CHECK(has_got_signal);
}

static void exit_handlers_get_signals(void) {
    exit_on_the_purge_thread(check_a_signal_arrives);
}

/* Several copies of weir. The arguments are the paths of copies of libweir.so. */

static void start_a_thread_in_each_copy(void) {
    for (char **path = case_arguments; *path != NULL; path++) {
        void *library = dlopen(*path, RTLD_NOW);
        CHECK(library != NULL);
        void *(*allocate)(size_t) = dlsym(library, "malloc");
        CHECK(allocate != NULL);
        size_t threads_before = thread_count();
        CHECK(allocate(LARGE_HEAP) != NULL);
        CHECK(thread_count() == threads_before + 1);
    }
}

/* It hangs if each purge thread takes the others for threads of the program. */
static void copies_do_not_keep_each_other_alive(void) {
    with_a_second_thread(start_a_thread_in_each_copy);
    pthread_exit(NULL);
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
        CASE(the_main_thread_exits_first),
        CASE(the_main_thread_exits_last),
        CASE(the_last_thread_never_allocated),
        CASE(main_returns),
        CASE(exit_handlers_have_a_full_stack),
        CASE(exit_handlers_get_signals),
        CASE(copies_do_not_keep_each_other_alive),
        CASE(it_ends_with_its_library),
    };
    run_case(cases, COUNT(cases), argv);
}
