/* fork beside everything that can hold a lock.
 *
 * The second argument says when the case registers its fork handlers, which decides whether they
 * run inside or outside any of the allocator's:
 *   constructor   in a shared library's constructor, before the allocator's constructors
 *   first         in main, before the program's first allocation
 *   late          after the heap has been used */
#include "common.h"

#include <grp.h>
#include <pwd.h>
#include <semaphore.h>

#define FORKS 12

/* What each child does: it must find the heap unlocked and whole. */
static void carry_on_in_child(void) {
    use_heap();
    pthread_t thread = start_thread(use_heap_once, NULL);
    malloc_trim(0);
    mallinfo2();
    join_thread(thread);
}

static void fork_repeatedly(void) {
    for (int count = 0; count < FORKS; count++) run_in_child(carry_on_in_child);
    use_heap();
}

static void fork_beside(void (*step)(void)) {
    struct background background;
    start_background(&background, step);
    fork_repeatedly();
    stop_background(&background);
}

static void do_nothing(void) {}

/* Handlers that allocate */

static _Thread_local void *from_prepare;
static atomic_int prepare_calls;

static void allocate_in_prepare(void) {
    use_heap();
    from_prepare = allocate_filled(100 * KiB, 'p');
    prepare_calls++;
}

static void free_after_fork(void) {
    CHECK(all_bytes_are(from_prepare, 100 * KiB, 'p'));
    free(from_prepare);
    use_heap();
    malloc_trim(0);
}

static void register_allocating_handlers(void) {
    CHECK(pthread_atfork(allocate_in_prepare, free_after_fork, free_after_fork) == 0);
}

static void fork_alone_and_beside_threads(void) {
    fork_repeatedly();
    fork_beside(use_heap);
    CHECK(prepare_calls == 2 * FORKS);
}

/* glibc has room for 48 handlers. For more it calls malloc, with its list of handlers locked. */
static void register_many_handlers(void) {
    for (int count = 0; count < 100; count++) {
        CHECK(pthread_atfork(use_small_blocks, do_nothing, use_small_blocks) == 0);
    }
    register_allocating_handlers();
}

/* Handlers that take a mutex */

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void lock_mutex(void) {
    CHECK(pthread_mutex_lock(&mutex) == 0);
}

static void unlock_mutex(void) {
    CHECK(pthread_mutex_unlock(&mutex) == 0);
}

static void register_locking_handlers(void) {
    CHECK(pthread_atfork(lock_mutex, unlock_mutex, unlock_mutex) == 0);
}

/* Sleeps first, so that a fork is likely to be waiting for the mutex when the work begins. Sleeps
 * afterwards too, since the mutex is not fair. */
static void run_under_mutex(void (*work)(void), long hold_microseconds) {
    lock_mutex();
    sleep_microseconds(hold_microseconds);
    work();
    unlock_mutex();
    sleep_microseconds(1000);
}

static void allocate_under_mutex(void) {
    run_under_mutex(use_heap, 500);
}

static void fork_beside_allocation_under_mutex(void) {
    fork_beside(allocate_under_mutex);
}

static void inspect_and_trim(void) {
    free(allocate_filled(MiB, 1));
    mallinfo2();
    malloc_trim(0);
}

static void inspect_under_mutex(void) {
    run_under_mutex(inspect_and_trim, 500);
}

static void fork_beside_inspection_under_mutex(void) {
    fork_beside(inspect_under_mutex);
}

static void run_a_thread(void) {
    join_thread(start_thread(use_heap_once, NULL));
}

static void run_a_thread_under_mutex(void) {
    run_under_mutex(run_a_thread, 500);
}

static void fork_beside_thread_starts_under_mutex(void) {
    fork_beside(run_a_thread_under_mutex);
}

static atomic_bool is_mutex_held;

/* Goes on for longer than an allocator is likely to wait for anything, and checks that what it
 * allocates meanwhile is reused. */
static void *hold_mutex_for_long(void *unused) {
    lock_mutex();
    is_mutex_held = true;
    use_heap();
    size_t before = address_space();
    for (int round = 0; round < 20; round++) {
        sleep_microseconds(50000);
        use_heap();
    }
    CHECK_AT_MOST(address_space(), before + 128 * MiB);
    unlock_mutex();
    return unused;
}

static void fork_beside_a_long_hold(void) {
    pthread_t thread = start_thread(hold_mutex_for_long, NULL);
    while (!is_mutex_held) sleep_microseconds(100);
    run_in_child(carry_on_in_child);
    join_thread(thread);
}

static void *fork_repeatedly_in_thread(void *unused) {
    fork_repeatedly();
    return unused;
}

static void register_locking_and_allocating_handlers(void) {
    register_allocating_handlers();
    register_locking_handlers();
}

static void fork_from_several_threads(void) {
    pthread_t threads[3];
    for (size_t at = 0; at < COUNT(threads); at++) {
        threads[at] = start_thread(fork_repeatedly_in_thread, NULL);
    }
    fork_beside(allocate_under_mutex);
    for (size_t at = 0; at < COUNT(threads); at++) join_thread(threads[at]);
}

/* Handlers that stop a thread pool before the fork, and start it again on both sides */

static struct background pool;

static void start_pool(void) {
    start_background(&pool, use_heap);
}

static void stop_pool(void) {
    stop_background(&pool);
}

static void register_pool_handlers(void) {
    CHECK(pthread_atfork(stop_pool, start_pool, start_pool) == 0);
}

static void fork_with_a_pool(void) {
    start_pool();
    fork_repeatedly();
    stop_pool();
}

/* Locks of the C library, under which it allocates */

/* getline allocates with its stream locked. */
static void read_a_long_line(void) {
    static char text[300 * KiB];
    FILE *stream = fmemopen(text, sizeof text, "r");
    char *line = NULL;
    size_t capacity = 0;
    CHECK(getline(&line, &capacity, stream) == sizeof text);
    (free)(line); /* the C library's free, also with RUST_HEAP */

    flockfile(stream);
    use_heap();
    funlockfile(stream);
    fclose(stream);
}

/* This waits for each stream's lock with the list of streams locked, which fork locks too. */
static void flush_all_streams(void) {
    fflush(NULL);
    sleep_microseconds(50);
}

static void fork_beside_stdio(void) {
    struct background flushers;
    start_background(&flushers, flush_all_streams);
    for (int round = 0; round < 4; round++) fork_beside(read_a_long_line);
    stop_background(&flushers);
}

static void look_up_names(void) {
    char buffer[16 * KiB];
    struct passwd user;
    struct passwd *found_user;
    struct group group;
    struct group *found_group;
    CHECK(getpwnam_r("root", &user, buffer, sizeof buffer, &found_user) == 0);
    CHECK(getgrgid_r(0, &group, buffer, sizeof buffer, &found_group) == 0);
}

static void fork_beside_name_service(void) {
    fork_beside(look_up_names);
}

static void load_and_unload(void) {
    void *library = dlopen("libresolv.so.2", RTLD_NOW);
    CHECK(library != NULL && dlclose(library) == 0);
}

static void fork_beside_dlopen(void) {
    fork_beside(load_and_unload);
}

#define BATCHES 20
#define HANDLERS_IN_A_BATCH 250

static sem_t batch_is_wanted;
static sem_t batch_is_done;
static int batches_left;

/* The list of handlers grows by realloc, under the lock that fork takes between handlers. */
static void *register_thousands(void *unused) {
    for (int batch = 0; batch < BATCHES; batch++) {
        CHECK(sem_wait(&batch_is_wanted) == 0);
        for (int count = 0; count < HANDLERS_IN_A_BATCH; count++) {
            CHECK(pthread_atfork(do_nothing, do_nothing, do_nothing) == 0);
        }
        CHECK(sem_post(&batch_is_done) == 0);
    }
    return unused;
}

/* Has the fork sleep until the other thread's registrations are through, as it would on that lock.
 *
 * The list may grow only while the fork is inside a handler. glibc 2.36 reads each handler's address
 * after it has unlocked the list, so at any other time it might read a list that has been freed. */
static void wait_for_a_batch(void) {
    if (batches_left == 0) return;
    batches_left--;
    CHECK(sem_post(&batch_is_wanted) == 0);
    CHECK(sem_wait(&batch_is_done) == 0);
}

static void register_waiting_handlers(void) {
    CHECK(pthread_atfork(wait_for_a_batch, wait_for_a_batch, NULL) == 0);
}

static void fork_until_registered(void) {
    CHECK(sem_init(&batch_is_wanted, 0, 0) == 0 && sem_init(&batch_is_done, 0, 0) == 0);
    batches_left = BATCHES;
    pthread_t thread = start_thread(register_thousands, NULL);
    while (batches_left > 0) run_in_child(use_small_blocks);
    join_thread(thread);
}

static void fork_beside_registration(void) {
    for (int round = 0; round < FORKS; round++) run_in_child(fork_until_registered);
}

/* fork from a signal handler, which glibc allows while the program has one thread */

static volatile sig_atomic_t signal_forks;
static volatile sig_atomic_t is_child;

static void arm_timer(void) {
    ualarm(100 + signal_forks, 0);
}

/* The child returns too, and finishes the call that the signal interrupted. */
static void fork_in_handler(int number) {
    (void)number;
    pid_t child = fork();
    if (child == 0) {
        is_child = true;
        return;
    }
    wait_for_success(child);
    signal_forks++;
    arm_timer();
}

static void fork_from_signal_handler(void) {
    CHECK(signal(SIGALRM, fork_in_handler) != SIG_ERR);
    arm_timer();
    while (signal_forks < 100) {
        for (size_t size = 16 * KiB; size <= 16 * MiB; size *= 2) free(malloc(size));
        use_small_blocks();
        malloc_trim(0);
        if (is_child) break;
    }
    signal(SIGALRM, SIG_IGN);
    use_heap();
    if (is_child) _exit(0);
}

/* What the child inherits */

static _Atomic(char *) shared_blocks[512];

static size_t size_of_shared_block(size_t index) {
    return 16 + index * index / 4;
}

static void replace_shared_blocks(void) {
    for (size_t index = 0; index < COUNT(shared_blocks); index++) {
        char *fresh = allocate_filled(size_of_shared_block(index), index);
        free(atomic_exchange(&shared_blocks[index], fresh));
    }
}

static void check_and_replace_shared_blocks(void) {
    carry_on_in_child();
    for (size_t index = 0; index < COUNT(shared_blocks); index++) {
        CHECK(all_bytes_are(shared_blocks[index], size_of_shared_block(index), index));
    }
    replace_shared_blocks();
}

static void inherit_and_fork_again(void) {
    check_and_replace_shared_blocks();
    run_in_child(check_and_replace_shared_blocks);
}

static void free_blocks_of_vanished_threads(void) {
    struct background background;
    start_background(&background, replace_shared_blocks);
    for (int count = 0; count < FORKS; count++) run_in_child(inherit_and_fork_again);
    stop_background(&background);
}

static void fail_to_fork(void) {
    struct background background;
    start_background(&background, use_heap);
    drop_privileges();
    set_limit(RLIMIT_NPROC, 0);
    for (int count = 0; count < FORKS; count++) {
        CHECK(fork() == -1 && errno == EAGAIN);
        use_heap();
    }
    stop_background(&background);
}

/* The cases */

struct fork_case {
    const char *name;
    void (*register_handlers)(void);
    void (*run)(void);
};

static const struct fork_case CASES[] = {
    {"handlers_allocate", register_allocating_handlers, fork_alone_and_beside_threads},
    {"registration_allocates", register_many_handlers, fork_alone_and_beside_threads},
    {"mutex_guards_allocation", register_locking_handlers, fork_beside_allocation_under_mutex},
    {"mutex_guards_inspection", register_locking_handlers, fork_beside_inspection_under_mutex},
    {"mutex_guards_thread_starts", register_locking_handlers,
     fork_beside_thread_starts_under_mutex},
    {"mutex_is_held_for_long", register_locking_handlers, fork_beside_a_long_hold},
    {"threads_fork_at_once", register_locking_and_allocating_handlers, fork_from_several_threads},
    {"handlers_join_and_start_threads", register_pool_handlers, fork_with_a_pool},
    {"another_thread_registers", register_waiting_handlers, fork_beside_registration},
    {"fork_fails", register_allocating_handlers, fail_to_fork},
    {"threads_use_stdio", do_nothing, fork_beside_stdio},
    {"threads_look_up_names", do_nothing, fork_beside_name_service},
    {"threads_load_libraries", do_nothing, fork_beside_dlopen},
    {"signal_handler_forks", do_nothing, fork_from_signal_handler},
    {"child_frees_blocks_of_vanished_threads", do_nothing, free_blocks_of_vanished_threads},
};

static const struct fork_case *chosen_case;

/* constructor.c calls this. */
void in_library_constructor(char **argv) {
    CHECK(argv[1] != NULL);
    case_arguments = argv + 2;
    for (size_t index = 0; index < COUNT(CASES); index++) {
        if (strcmp(CASES[index].name, argv[1]) == 0) chosen_case = &CASES[index];
    }
    CHECK(chosen_case != NULL);
    if (has_argument("constructor")) chosen_case->register_handlers();
}

int main(void) {
    CHECK(chosen_case != NULL);
    if (has_argument("first")) chosen_case->register_handlers();
    use_heap();
    if (has_argument("late")) chosen_case->register_handlers();
    chosen_case->run();
}
