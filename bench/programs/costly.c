/* A planted allocator: it passes each malloc on to the next library, after SPIN turns of a loop. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>

static void *(*next_malloc)(size_t);
static long spin;

__attribute__((constructor)) static void start(void) {
    if (getenv("SPIN")) spin = atol(getenv("SPIN"));
}

void *malloc(size_t size) {
    if (!next_malloc) next_malloc = (void *(*)(size_t))dlsym(RTLD_NEXT, "malloc");
    /* Each turn waits for the last, so the loop's speed does not depend on where it lies in memory. */
    size_t value = size;
    for (long turn = 0; turn < spin; turn++) {
        value *= value | 3;
        __asm__ volatile("" : "+r"(value));
    }
    return next_malloc(size);
}
