/* What the stress tests share: reading their arguments, and cheap random numbers. */
#ifndef WEIR_BENCH_COMMON_H
#define WEIR_BENCH_COMMON_H

#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* Ends the program with a message. */
static inline _Noreturn void fail(const char *message) {
    fprintf(stderr, "%s\n", message);
    exit(2);
}

/* The value of an argument that must be a whole number from 1 to `most`. */
static inline size_t read_count(const char *text, size_t most) {
    char *end;
    errno = 0;
    long long count = strtoll(text, &end, 10);
    if (errno != 0 || *end != '\0' || count < 1 || (size_t)count > most) {
        fprintf(stderr, "'%s' is not a whole number from 1 to %zu\n", text, most);
        exit(2);
    }
    return count;
}

/* Returns `block`, or ends the program if it is null. */
static inline void *allocated(void *block) {
    if (block == NULL) fail("out of memory");
    return block;
}

/* A random number below `limit`, from a linear congruential generator with Knuth's constants. It
   multiplies to get the range, since a division would cost as much as a fast malloc. */
static inline uint32_t random_below(uint64_t *state, uint32_t limit) {
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (*state >> 32) * limit >> 32;
}

#endif
