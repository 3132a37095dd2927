/* What the programs about the purge thread share: finding it, and having weir start it. */
#pragma once

#include "purging.h"

#include <dirent.h>

/* Well above the 4 MiB from which weir wants the thread. */
#define LARGE_HEAP (16 * MiB)

/* Readings */

static inline size_t thread_count(void) {
    return read_field("/proc/self/status", "\nThreads:", 10);
}

static inline bool is_purge_thread(const char *id) {
    char path[PATH_MAX];
    char name[32];
    snprintf(path, sizeof path, "/proc/self/task/%s/comm", id);
    return read_text(path, name, sizeof name) && strcmp(name, "weir-purge\n") == 0;
}

/* Its id, or 0 if there is none. `opendir` would allocate. */
static inline pid_t find_purge_thread(void) {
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

/* Steps */

/* Allocates until the thread is there, since weir counts the program's threads only now and then. */
static inline bool has_thread_after_a_peak(void) {
    if (find_purge_thread() == 0) make_peak(LARGE_HEAP);
    return find_purge_thread() != 0;
}

static inline void await_purge_thread(void) {
    CHECK_EVENTUALLY(has_thread_after_a_peak());
}

static inline void check_a_peak_goes_back(void) {
    struct node *list = make_list(LARGE_HEAP, SMALL_SIZE, 'g');
    size_t peak = resident();
    free_list(list);
    CHECK_EVENTUALLY_AT_MOST(resident(), peak - LARGE_HEAP * 3 / 4);
}

static inline void await_a_working_thread(void) {
    await_purge_thread();
    check_a_peak_goes_back();
}

static pthread_barrier_t barrier;

static inline void *allocate_and_wait(void *unused) {
    use_small_blocks();
    pthread_barrier_wait(&barrier);
    return unused;
}

/* Runs `work` while the program has a second thread, which has exited afterwards. */
static inline void with_a_second_thread(void (*work)(void)) {
    CHECK(pthread_barrier_init(&barrier, NULL, 2) == 0);
    pthread_t thread = start_thread(allocate_and_wait, NULL);
    work();
    pthread_barrier_wait(&barrier);
    join_thread(thread);
    CHECK(pthread_barrier_destroy(&barrier) == 0);
}
