/* What the programs about giving memory back share: waits, readings, and heaps of a given size.
 * The waits and the readings do not allocate, so a program that waits is idle as weir sees it. */
#pragma once

#include "common.h"

/* Waits */

/* weir needs a fraction of a second, so only a fault uses up these 20 seconds. */
enum { MOST_POLLS = 2000, POLL_MICROSECONDS = 10000 };

#define POLL_UNTIL(holds) \
    for (int poll = 0; poll < MOST_POLLS && !(holds); poll++) sleep_microseconds(POLL_MICROSECONDS)

#define CHECK_EVENTUALLY(holds) \
    do { \
        POLL_UNTIL(holds); \
        CHECK(holds); \
    } while (0)

#define CHECK_EVENTUALLY_AT_MOST(value, limit) \
    do { \
        POLL_UNTIL((value) <= (limit)); \
        CHECK_AT_MOST(value, limit); \
    } while (0)

/* Readings */

/* Returns false if the file is gone, as those of a thread are once it has exited. */
static inline bool read_text(const char *path, char *text, size_t capacity) {
    int file = open(path, O_RDONLY);
    if (file < 0) return false;
    ssize_t length = read(file, text, capacity - 1);
    close(file);
    if (length <= 0) return false;
    text[length] = '\0';
    return true;
}

/* The number that follows `name` in a file of /proc. */
static inline unsigned long long read_field(const char *path, const char *name, int base) {
    char text[4096];
    CHECK(read_text(path, text, sizeof text));
    const char *line = strstr(text, name);
    CHECK(line != NULL);
    return strtoull(line + strlen(name), NULL, base);
}

/* Heaps */

enum { SMALL_SIZE = 1000 };

/* A list that runs through its blocks, so that no table of them stays resident. */
struct node {
    struct node *next;
    unsigned char filling[];
};

/* Each block is filled with `value`. */
static inline struct node *make_list(size_t total_size, size_t block_size, unsigned char value) {
    struct node *list = NULL;
    for (size_t count = total_size / block_size; count > 0; count--) {
        struct node *node = allocate_filled(block_size, value);
        node->next = list;
        list = node;
    }
    return list;
}

static inline void check_list(const struct node *list, size_t block_size, unsigned char value) {
    for (; list != NULL; list = list->next) {
        CHECK(all_bytes_are(list->filling, block_size - sizeof *list, value));
    }
}

static inline void free_list(struct node *list) {
    while (list != NULL) {
        struct node *next = list->next;
        free(list);
        list = next;
    }
}

/* Leaves the heap with that much free memory. */
static inline void make_peak(size_t size) {
    free_list(make_list(size, SMALL_SIZE, 'p'));
}

/* Threads */

static inline void *sleep_forever(void *unused) {
    for (;;) pause();
    return unused;
}

/* Makes this a program with threads. */
static inline void start_sleeper(void) {
    start_thread(sleep_forever, NULL);
}
