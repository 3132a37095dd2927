/* A planted fault for soak.c to find. Preloaded, it loses 12 MiB in 12 mappings at each fork. */
#include "common.h"

/* The kernel does not merge shared mappings. */
static void leak(void) {
    for (int count = 0; count < 12; count++) {
        int flags = MAP_SHARED | MAP_ANONYMOUS | MAP_POPULATE;
        CHECK(mmap(NULL, MiB, PROT_READ | PROT_WRITE, flags, -1, 0) != MAP_FAILED);
    }
}

__attribute__((constructor)) static void leak_at_each_fork(void) {
    CHECK(pthread_atfork(NULL, leak, NULL) == 0);
}
