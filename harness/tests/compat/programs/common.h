/* What the C programs share: named cases, readings of the process, and work for the heap.
 * The readings do not allocate, so that a case decides which call is the heap's first. */
#pragma once

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <malloc.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#define KiB ((size_t)1 << 10)
#define MiB ((size_t)1 << 20)
#define GiB ((size_t)1 << 30)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* With RUST_HEAP, the program's own calls go to the global allocator of rust_library.rs.
 * The C library's calls do not, as in any Rust program. */
#ifdef RUST_HEAP
void *rust_malloc(size_t size);
void *rust_realloc(void *block, size_t size);
void rust_free(void *block);
void rust_trim(void);
void rust_read_statistics(void);
#define malloc(size) rust_malloc(size)
#define realloc(block, size) rust_realloc(block, size)
#define free(block) rust_free(block)
#define malloc_trim(pad) rust_trim()
#define mallinfo2() rust_read_statistics()
#endif

/* Cases */

/* A program runs one case, which its first argument names. */
struct test_case {
    const char *name;
    void (*run)(void);
};

#define CASE(function) {#function, function}

/* The words after the name of the case, up to a null pointer. */
static char **case_arguments;

static inline bool has_argument(const char *word) {
    for (char **argument = case_arguments; *argument; argument++) {
        if (strcmp(*argument, word) == 0) return true;
    }
    return false;
}

static inline void run_case(const struct test_case *cases, size_t count, char **argv) {
    CHECK(argv[1] != NULL);
    case_arguments = argv + 2;
    for (size_t index = 0; index < count; index++) {
        if (strcmp(cases[index].name, argv[1]) == 0) {
            cases[index].run();
            return;
        }
    }
    CHECK(!"the case exists");
}

/* Readings */

static inline size_t page_size(void) {
    return sysconf(_SC_PAGESIZE);
}

/* A field of /proc/self/status, in bytes. */
static inline size_t status_field(const char *name) {
    char text[4096] = {0};
    int file = open("/proc/self/status", O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0);
    close(file);
    const char *line = strstr(text, name);
    CHECK(line != NULL);
    return strtoul(line + strlen(name), NULL, 10) * KiB;
}

static inline size_t address_space(void) {
    return status_field("VmSize:");
}

static inline size_t resident(void) {
    return status_field("VmRSS:");
}

static inline size_t mappings(void) {
    char text[4096];
    size_t lines = 0;
    ssize_t length;
    int file = open("/proc/self/maps", O_RDONLY);
    while ((length = read(file, text, sizeof text)) > 0) {
        for (ssize_t at = 0; at < length; at++) lines += text[at] == '\n';
    }
    close(file);
    CHECK(lines > 0);
    return lines;
}

/* The bytes in live blocks, as the heap counts them. */
#ifndef RUST_HEAP
static inline size_t bytes_in_use(void) {
    struct mallinfo2 info = mallinfo2();
    return info.uordblks + info.hblkhd;
}
#endif

static inline bool is_on_weir(void) {
    return dlsym(RTLD_DEFAULT, "weir_get_stats") != NULL;
}

/* Under weir, glibc's heap must be empty. Without weir it must not be, which proves the check. */
static inline void check_which_heap_served(void) {
    void *libc = dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD);
    CHECK(libc != NULL);
    typedef struct mallinfo2 info_function(void);
    info_function *glibc_mallinfo2 = dlsym(libc, "mallinfo2");
    CHECK(glibc_mallinfo2 != NULL);
    struct mallinfo2 info = glibc_mallinfo2();
    bool is_empty = info.arena == 0 && info.hblkhd == 0;
    CHECK(is_empty == is_on_weir());
}

/* Limits, threads and processes */

/* Sets the soft limit only, so that it can be raised again. */
static inline void set_limit(int resource, size_t value) {
    struct rlimit limit;
    CHECK(getrlimit(resource, &limit) == 0);
    limit.rlim_cur = value;
    CHECK(setrlimit(resource, &limit) == 0);
}

/* Root is exempt from the limits on locked memory and on processes. */
static inline void drop_privileges(void) {
    const uid_t nobody = 65534;
    if (geteuid() == 0) CHECK(setuid(nobody) == 0);
}

/* Makes the system call itself, so that it is no cancellation point, and has a known number. */
static inline void sleep_microseconds(long count) {
    struct timespec time = {.tv_sec = count / 1000000, .tv_nsec = count % 1000000 * 1000};
    syscall(SYS_nanosleep, &time, NULL);
}

static inline pthread_t start_thread(void *(*run)(void *), void *argument) {
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, argument) == 0);
    return thread;
}

static inline void *join_thread(pthread_t thread) {
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return result;
}

static inline void wait_for_success(pid_t child) {
    int status;
    CHECK(child > 0);
    CHECK(waitpid(child, &status, 0) == child);
    CHECK_AT_MOST(status, 0);
}

static inline void run_in_child(void (*work)(void)) {
    pid_t child = fork();
    if (child == 0) {
        work();
        _exit(0);
    }
    wait_for_success(child);
}

/* Work for the heap */

/* A linear congruential generator, with Knuth's MMIX constants. The bound is at most 2^32. */
static inline size_t random_below(uint64_t *state, size_t bound) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state >> 32) % bound;
}

static inline bool is_aligned(const void *block, size_t alignment) {
    return block != NULL && (uintptr_t)block % alignment == 0;
}

static inline bool all_bytes_are(const void *block, size_t size, unsigned char value) {
    const unsigned char *bytes = block;
    return size == 0 || (bytes[0] == value && memcmp(bytes, bytes + 1, size - 1) == 0);
}

static inline void *allocate_filled(size_t size, unsigned char value) {
    void *block = malloc(size);
    CHECK(block != NULL);
    return memset(block, value, size);
}

/* Allocates and frees blocks of many small sizes, which leaves the thread's cache well filled. */
static inline void use_small_blocks(void) {
    void *blocks[64];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = allocate_filled(1 + index * index, index);
    }
    for (size_t index = 0; index < COUNT(blocks); index++) {
        CHECK(all_bytes_are(blocks[index], 1 + index * index, index));
        free(blocks[index]);
    }
}

/* Goes beyond what a thread's cache can serve, so that the heap has to take its locks. */
static inline void use_heap(void) {
    use_small_blocks();

    void **list = NULL;
    for (int count = 0; count < 2000; count++) {
        void **node = malloc(200);
        CHECK(node != NULL);
        *node = list;
        list = node;
    }
    while (list != NULL) {
        void **next = *list;
        free(list);
        list = next;
    }

    char *growing = allocate_filled(100, 'g');
    for (size_t size = 20 * KiB; size <= 5 * MiB; size *= 4) {
        growing = realloc(growing, size);
        CHECK(growing != NULL && all_bytes_are(growing, 100, 'g'));
    }
    free(growing);
}

/* A thread's body. */
static inline void *use_heap_once(void *unused) {
    use_heap();
    return unused;
}

/* Threads that repeat a step until they are told to stop. */
struct background {
    void (*step)(void);
    atomic_bool should_stop;
    atomic_int steps_done;
    pthread_t threads[2];
};

static inline void *repeat_step(void *argument) {
    struct background *background = argument;
    while (!background->should_stop) {
        background->step();
        background->steps_done++;
    }
    return NULL;
}

/* Returns when the work is under way. */
static inline void start_background(struct background *background, void (*step)(void)) {
    *background = (struct background){.step = step};
    for (size_t index = 0; index < COUNT(background->threads); index++) {
        background->threads[index] = start_thread(repeat_step, background);
    }
    while (background->steps_done == 0) sleep_microseconds(100);
}

static inline void stop_background(struct background *background) {
    background->should_stop = true;
    for (size_t index = 0; index < COUNT(background->threads); index++) {
        join_thread(background->threads[index]);
    }
}
