/* What the benchmarks of memory share: readings of the process, which do not allocate, and sleeps.
   Include it first, since it asks for GNU extensions. */
#ifndef WEIR_BENCH_RESIDENT_H
#define WEIR_BENCH_RESIDENT_H

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdbool.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "common.h"

#define KiB ((size_t)1 << 10)
#define MiB ((size_t)1 << 20)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* A field that a file of /proc gives in kB, in bytes. */
static inline size_t read_field(const char *path, const char *name) {
    char text[4096] = {0};
    int file = open(path, O_RDONLY);
    if (file < 0 || read(file, text, sizeof text - 1) <= 0) fail("cannot read /proc/self");
    close(file);
    const char *line = strstr(text, name);
    if (line == NULL) fail("a file of /proc/self lacks a field");
    return strtoul(line + strlen(name), NULL, 10) * KiB;
}

/* This includes what is lazily freed. */
static inline size_t resident(void) {
    return read_field("/proc/self/smaps_rollup", "\nRss:");
}

/* Memory given up with MADV_FREE, which stays resident until the kernel needs it. */
static inline size_t lazily_freed(void) {
    return read_field("/proc/self/smaps_rollup", "\nLazyFree:");
}

static inline size_t peak_resident(void) {
    return read_field("/proc/self/status", "\nVmHWM:");
}

/* The loader only warns of a library that it cannot preload, and glibc's figures would then appear
   under another allocator's name. */
static inline void check_preloaded(void) {
    const char *library = getenv("LD_PRELOAD");
    if (library == NULL || *library == '\0') return;
    Dl_info owner;
    bool is_found = dladdr(dlsym(RTLD_DEFAULT, "malloc"), &owner) != 0;
    if (!is_found || strstr(owner.dli_fname, library) == NULL) {
        fail("malloc does not come from the library in LD_PRELOAD");
    }
}

static inline double seconds_on(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static inline double now(void) {
    return seconds_on(CLOCK_MONOTONIC);
}

/* Of all threads, the allocator's own too, in the kernel and outside it. */
static inline double processor_seconds(void) {
    return seconds_on(CLOCK_PROCESS_CPUTIME_ID);
}

/* `moment` is on the clock of `now`. */
static inline void sleep_until(double moment) {
    struct timespec time = {.tv_sec = (time_t)moment};
    time.tv_nsec = (moment - time.tv_sec) * 1e9;
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL) == EINTR) continue;
}

static inline void *allocate_filled(size_t size) {
    return memset(allocated(malloc(size)), 1, size);
}

/* The stack is small, so that thousands of threads fit any limit on address space. */
static inline pthread_t start_thread(void *(*run)(void *), uintptr_t number) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 256 * KiB);
    pthread_t thread;
    int error = pthread_create(&thread, &attributes, run, (void *)number);
    if (error != 0) fail("cannot start a thread");
    pthread_attr_destroy(&attributes);
    return thread;
}

/* A size from `least` up to `least << doublings`. Each doubling is equally likely. */
static inline size_t random_size(uint64_t *random, size_t least, unsigned doublings) {
    size_t floor = least << random_below(random, doublings);
    return floor + random_below(random, floor);
}

#endif
