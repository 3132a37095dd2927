/* Programs with known heaps, for the heap profile. The first argument names the case. */
#define _GNU_SOURCE
#include <assert.h>
#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)

static int write_profile(const char *path) {
    int (*write)(const char *) = dlsym(RTLD_DEFAULT, "weir_write_profile");
    return write(path);
}

static void wait_for(pid_t child) {
    int status;
    assert(waitpid(child, &status, 0) == child && status == 0);
}

/* Keeps `total` bytes in blocks of the last size. Each has had the other sizes before. */
static void hold(size_t total, char **sizes) {
    size_t size = 0;
    for (size_t held = 0; held < total; held += size) {
        char *block = NULL;
        for (char **word = sizes; *word; word++) {
            size = atol(*word);
            /* These take turns with the kept blocks in their bin. */
            free(calloc(size < 5000 ? size : 1, 1));
            int is_new = !block;
            block = realloc(block, size);
            assert(malloc_usable_size(block) >= size);
            assert(size > 5000 || malloc_usable_size(block) < 2 * size + 16);
            if (is_new) block[0] = 7;
            assert(block[0] == 7);
        }
    }
}

static void peak(void) {
    free(malloc(5 * MIB));
    void *kept = malloc(3 * MIB);
    free(malloc(4 * MIB));
    assert(kept && malloc(2 * MIB));
}

/* The first process holds 1 MiB, a forked one 2 more, and a new program 4. */
static void family(char *program) {
    assert(malloc(MIB) && chdir("/") == 0);
    pid_t forked = fork();
    if (forked == 0) exit(!malloc(2 * MIB));
    pid_t started = fork();
    if (started == 0) execl(program, program, "hold", "1", "4194304", NULL);
    wait_for(forked);
    wait_for(started);
    printf("%d %d", forked, started);
}

/* Each library allocates 1 MiB, and is unloaded before the next is loaded. */
static void libraries(char **paths) {
    for (; *paths; paths++) {
        void *library = dlopen(*paths, RTLD_NOW);
        void *(*allocate)(size_t) = dlsym(library, "allocate");
        assert(allocate(MIB));
        dlclose(library);
    }
}

static void requests(void) {
    assert(malloc(MIB));
    errno = EDOM;
    raise(SIGUSR2);
    assert(errno == EDOM && malloc(2 * MIB));
    raise(SIGUSR2);
    assert(write_profile("called.pb") == 0 && write_profile("called.pb.gz") == 0);
}

static void faults(void) {
    assert(malloc(MIB) && symlink("nowhere", "link") == 0);
    assert(write_profile("missing/heap.pb") == ENOENT);
    assert(write_profile("link") == EEXIST);
    char long_path[2000] = {0};
    assert(write_profile(memset(long_path, 'x', sizeof long_path - 1)) == ENAMETOOLONG);
    assert(write_profile("whole.pb") == 0);
    /* Standard error is a file too, so the limit must not reach it. */
    assert(close(STDERR_FILENO) == 0);
    assert(setrlimit(RLIMIT_FSIZE, &(struct rlimit){100, 100}) == 0);
    assert(write_profile("whole.pb") == EFBIG && write_profile("absent.pb") == EFBIG);
}

static atomic_int stage;

static int hold_loader_lock(struct dl_phdr_info *info, size_t size, void *data) {
    (void)info, (void)size, (void)data;
    stage = 1;
    while (stage != 2) usleep(1000);
    return 1;
}

static void *enter_loader(void *unused) {
    dl_iterate_phdr(hold_loader_lock, NULL);
    return unused;
}

static void allocate_in_handler(int signal) {
    (void)signal;
    free(malloc(MIB));
}

static void *churn(void *unused) {
    while (stage != 2) free(malloc(40000));
    return unused;
}

/* Samples are taken while another thread holds the loader's lock, in forked children, and in a signal
   handler. One thread has the smallest stack, which has no room for nested signals. */
static void locks(void) {
    pthread_t holder, churner, small_churner;
    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, PTHREAD_STACK_MIN);
    assert(pthread_create(&holder, NULL, enter_loader, NULL) == 0);
    assert(pthread_create(&churner, NULL, churn, NULL) == 0);
    assert(pthread_create(&small_churner, &small, churn, NULL) == 0);
    while (stage != 1) usleep(1000);
    signal(SIGUSR1, allocate_in_handler);
    for (int round = 0; round < 30; round++) {
        pthread_kill(churner, round % 2 ? SIGUSR1 : SIGUSR2);
        raise(SIGUSR1);
        pid_t child = fork();
        if (child == 0) _exit(!malloc(4 * MIB) || write_profile("child.pb"));
        wait_for(child);
    }
    stage = 2;
    pthread_join(holder, NULL);
    pthread_join(churner, NULL);
    pthread_join(small_churner, NULL);
}

static void *resize_during_fork(void *block) {
    while (stage != 1) usleep(1000);
    block = realloc(block, 4 * MIB);
    assert(block);
    stage = 2;
    return block;
}

/* Lets the other thread do its work, and waits for that. */
static void wait_for_thread(void) {
    if (stage != 0) return;
    stage = 1;
    while (stage != 2) usleep(1000);
}

/* This runs before the allocator's constructors. So `fork` calls this handler after the allocator's,
   which has closed the heap to other threads. */
static void register_early(int count, char **words) {
    if (count > 1 && strstr(words[1], "stalled_fork")) pthread_atfork(wait_for_thread, NULL, NULL);
}

__attribute__((used, section(".preinit_array")))
static void (*const PREINIT)(int, char **) = register_early;

/* A sampled block is resized while a fork waits for that, and is then freed. */
static void stalled_fork(void) {
    pthread_t resizer;
    assert(pthread_create(&resizer, NULL, resize_during_fork, malloc(2 * MIB)) == 0);
    pid_t child = fork();
    if (child == 0) _exit(0);
    wait_for(child);
    void *block;
    pthread_join(resizer, &block);
    free(block);
}

static void *signal_during_fork(void *unused) {
    while (stage != 1) usleep(1000);
    raise(SIGUSR2);
    /* This slow call finds the request pending, and must not hold the fork up either. */
    free(malloc(MIB));
    stage = 2;
    while (stage != 3) usleep(1000);
    return unused;
}

/* The profile's signal arrives in a thread that a fork is waiting for. */
static void signal_in_stalled_fork(void) {
    pthread_t thread;
    assert(malloc(2 * MIB) && pthread_create(&thread, NULL, signal_during_fork, NULL) == 0);
    pid_t child = fork();
    if (child == 0) _exit(0);
    assert(access("heap-1.pb", F_OK) == 0);
    stage = 3;
    wait_for(child);
    pthread_join(thread, NULL);
}

static void ask_for_profile(int signal) {
    (void)signal;
    raise(SIGUSR2);
    stage = 1;
}

/* The profile's signal mostly arrives inside the allocator, which cannot write the file then. The next
   allocation must, though the thread's cache could serve it. */
static void signal_in_allocator(void) {
    for (int count = 0; count < 1000; count++) free(malloc(32));
    signal(SIGALRM, ask_for_profile);
    for (int number = 1; number <= 12; number++) {
        char name[32];
        snprintf(name, sizeof name, "heap-%d.pb", number);
        stage = 0;
        assert(setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 1000}, NULL) == 0);
        while (stage == 0) mallinfo2();
        free(malloc(32));
        assert(access(name, F_OK) == 0);
    }
}

int main(int count, char **words) {
    assert(count > 1);
    if (!strcmp(words[1], "hold")) hold(atol(words[2]), words + 3);
    else if (!strcmp(words[1], "peak")) peak();
    else if (!strcmp(words[1], "family")) family(words[0]);
    else if (!strcmp(words[1], "libraries")) libraries(words + 2);
    else if (!strcmp(words[1], "requests")) requests();
    else if (!strcmp(words[1], "faults")) faults();
    else if (!strcmp(words[1], "locks")) locks();
    else if (!strcmp(words[1], "stalled_fork")) stalled_fork();
    else if (!strcmp(words[1], "signal_in_stalled_fork")) signal_in_stalled_fork();
    else if (!strcmp(words[1], "signal_in_allocator")) signal_in_allocator();
    else if (!strcmp(words[1], "off")) assert(write_profile("off.pb") == ENODATA);
    else return 2;
}
