/* A host that loads rust_library.rs by dlopen, as an interpreter loads an extension. The arguments
 * after the case are paths of copies of that library. */
#include "common.h"

struct library {
    void *handle;
    void *(*allocate)(size_t size);
    void (*release)(void *block);
    void (*work)(void);
};

static struct library load(const char *path) {
    void *handle = dlopen(path, RTLD_NOW);
    if (handle == NULL) fprintf(stderr, "%s\n", dlerror());
    CHECK(handle != NULL);
    return (struct library){
        .handle = handle,
        .allocate = dlsym(handle, "rust_malloc"),
        .release = dlsym(handle, "rust_free"),
        .work = dlsym(handle, "rust_work"),
    };
}

/* The library of the cases that have only one. */
static struct library library;
static pthread_barrier_t barrier;

static void load_library(void) {
    library = load(case_arguments[0]);
}

static void unload_library(void) {
    CHECK(dlclose(library.handle) == 0);
}

static void work(void) {
    library.work();
}

static void *work_once(void *unused) {
    work();
    return unused;
}

/* Loading */

static void *work_after_the_barrier(void *unused) {
    pthread_barrier_wait(&barrier);
    return work_once(unused);
}

static void threads_from_before_and_after_the_load_use_it(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    pthread_t older = start_thread(work_after_the_barrier, NULL);
    load_library();
    pthread_barrier_wait(&barrier);
    work();
    join_thread(start_thread(work_once, NULL));
    join_thread(older);
}

static struct library copies[64];
static size_t copy_count;

static void work_in_every_copy(void) {
    for (size_t index = 0; index < copy_count; index++) copies[index].work();
}

static void *work_in_every_copy_once(void *unused) {
    work_in_every_copy();
    return unused;
}

static void many_copies_work_at_once(void) {
    void *blocks[COUNT(copies)];
    for (; case_arguments[copy_count] != NULL; copy_count++) {
        CHECK(copy_count < COUNT(copies));
        copies[copy_count] = load(case_arguments[copy_count]);
        blocks[copy_count] = memset(copies[copy_count].allocate(1000), copy_count, 1000);
    }
    pthread_t thread = start_thread(work_in_every_copy_once, NULL);
    run_in_child(work_in_every_copy);
    join_thread(thread);
    for (size_t index = 0; index < copy_count; index++) {
        CHECK(all_bytes_are(blocks[index], 1000, index));
        copies[index].release(blocks[index]);
        CHECK(dlclose(copies[index].handle) == 0);
    }
}

/* Unloading */

/* Each round touches several MiB, so that a heap that is lost in each shows at once. */
static void check_reloading_is_level(void (*load_use_and_unload)(void)) {
    for (int round = 0; round < 10; round++) load_use_and_unload();
    size_t warm_space = address_space();
    size_t warm_resident = resident();
    size_t warm_mappings = mappings();
    for (int round = 0; round < 60; round++) load_use_and_unload();
    CHECK_AT_MOST(address_space(), warm_space + 64 * MiB);
    CHECK_AT_MOST(resident(), warm_resident + 24 * MiB);
    CHECK_AT_MOST(mappings(), warm_mappings + 20);
}

static void use_from_an_exited_thread(void) {
    load_library();
    join_thread(start_thread(work_once, NULL));
    unload_library();
    /* No fork handler may be left that points into the library. */
    run_in_child(use_small_blocks);
}

static void reloading_after_threads_exit_is_level(void) {
    check_reloading_is_level(use_from_an_exited_thread);
}

static void *work_and_wait_for_the_unload(void *unused) {
    work();
    pthread_barrier_wait(&barrier);
    pthread_barrier_wait(&barrier);
    return unused;
}

/* The thread exits after the unload, when no destructor may be left in the library. */
static void use_from_a_live_thread(void) {
    load_library();
    pthread_t thread = start_thread(work_and_wait_for_the_unload, NULL);
    pthread_barrier_wait(&barrier);
    work();
    unload_library();
    pthread_barrier_wait(&barrier);
    join_thread(thread);
}

static void reloading_beside_live_threads_is_level(void) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    check_reloading_is_level(use_from_a_live_thread);
}

/* A process has only PTHREAD_KEYS_MAX keys, and a load may take one. */
static void reloading_leaves_keys_for_the_host(void) {
    for (int round = 0; round < PTHREAD_KEYS_MAX + 10; round++) {
        load_library();
        library.release(library.allocate(100));
        unload_library();
    }
    pthread_key_t key;
    CHECK(pthread_key_create(&key, NULL) == 0);
}

/* Such as a string that the library leaked on purpose, for the host to keep. */
static void leaked_blocks_outlive_the_library(void) {
    const size_t sizes[] = {24, 5000, 300 * KiB, 20 * MiB};
    void *blocks[COUNT(sizes)];
    load_library();
    for (size_t at = 0; at < COUNT(sizes); at++) {
        blocks[at] = memset(library.allocate(sizes[at]), 'k', sizes[at]);
    }
    unload_library();
    for (int round = 0; round < 3; round++) {
        for (size_t at = 0; at < COUNT(sizes); at++) {
            CHECK(all_bytes_are(blocks[at], sizes[at], 'k'));
        }
        use_from_an_exited_thread();
    }
}

/* exit runs the library's finalizers too, but its code stays in use. */
static void exit_beside_busy_threads(void) {
    static struct background background;
    load_library();
    start_background(&background, work);
    exit(0);
}

/* The host's stream is flushed after every finalizer, which gives the threads time to trip. */
static ssize_t write_slowly(void *cookie, const char *bytes, size_t count) {
    (void)cookie;
    (void)bytes;
    sleep_microseconds(20000);
    work();
    return count;
}

static void exit_slowly_beside_busy_threads(void) {
    FILE *stream = fopencookie(NULL, "w", (cookie_io_functions_t){.write = write_slowly});
    CHECK(fputc('x', stream) == 'x');
    exit_beside_busy_threads();
}

static void process_exits_while_threads_are_in_the_library(void) {
    for (int round = 0; round < 5; round++) {
        run_in_child(exit_beside_busy_threads);
        run_in_child(exit_slowly_beside_busy_threads);
    }
}

/* fork */

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void lock_mutex(void) {
    CHECK(pthread_mutex_lock(&mutex) == 0);
}

static void unlock_mutex(void) {
    CHECK(pthread_mutex_unlock(&mutex) == 0);
}

/* Sleeps afterwards, since the mutex is not fair. */
static void work_under_mutex(void) {
    lock_mutex();
    work();
    unlock_mutex();
    sleep_microseconds(2000);
}

static void fork_beside(void (*step)(void)) {
    struct background background;
    load_library();
    start_background(&background, step);
    for (int count = 0; count < 20; count++) run_in_child(step);
    stop_background(&background);
}

/* As an interpreter's global lock does. The host's handlers are older than any of the library's. */
static void host_fork_handlers_lock_around_the_library(void) {
    CHECK(pthread_atfork(lock_mutex, unlock_mutex, unlock_mutex) == 0);
    fork_beside(work_under_mutex);
}

static void host_fork_handlers_call_the_library(void) {
    CHECK(pthread_atfork(work, work, work) == 0);
    fork_beside(work);
}

int main(int argc, char **argv) {
    (void)argc;
    static const struct test_case cases[] = {
        CASE(threads_from_before_and_after_the_load_use_it),
        CASE(many_copies_work_at_once),
        CASE(reloading_after_threads_exit_is_level),
        CASE(reloading_beside_live_threads_is_level),
        CASE(reloading_leaves_keys_for_the_host),
        CASE(leaked_blocks_outlive_the_library),
        CASE(process_exits_while_threads_are_in_the_library),
        CASE(host_fork_handlers_lock_around_the_library),
        CASE(host_fork_handlers_call_the_library),
    };
    run_case(cases, COUNT(cases), argv);
}
