/* Assertions. One that fails prints its place and its values, and aborts. */
#pragma once

#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(holds) check((holds), __FILE__, __LINE__, #holds)
#define CHECK_AT_MOST(value, limit) \
    check_order((value), (limit), __FILE__, __LINE__, #value " <= " #limit)
#define CHECK_AT_LEAST(value, limit) \
    check_order((limit), (value), __FILE__, __LINE__, #limit " <= " #value)

static inline void check(bool holds, const char *file, int line, const char *text) {
    if (!holds) {
        fprintf(stderr, "%s:%d: failed: %s\n", file, line, text);
        abort();
    }
}

static inline void check_order(size_t low, size_t high, const char *file, int line,
                               const char *text) {
    if (low > high) {
        fprintf(stderr, "%s:%d: failed: %s, with %zu and %zu\n", file, line, text, low, high);
        abort();
    }
}
