/* A planted allocator whose cost can be set finely: glibc's, but one malloc in 256 first runs TURNS
   turns of a loop. A single turn in every call, as in costly.c, could already cost several percent. */
#include <stdlib.h>

void *__libc_malloc(size_t size);

static long turns;
static __thread unsigned char calls __attribute__((tls_model("initial-exec")));

__attribute__((constructor)) static void start(void) {
    if (getenv("TURNS")) turns = atol(getenv("TURNS"));
}

void *malloc(size_t size) {
    if (++calls == 0) {
        /* Each turn waits for the last, so the loop's speed does not depend on where it lies. */
        size_t value = size;
        for (long turn = 0; turn < turns; turn++) {
            value *= value | 3;
            __asm__ volatile("" : "+r"(value));
        }
    }
    return __libc_malloc(size);
}
