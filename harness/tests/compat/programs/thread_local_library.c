/* A library that makes the loader allocate a large block, for purge_thread.c. */
#include "purge_thread.h"

static __thread char data[LARGE_HEAP];

/* The loader allocates the data at a thread's first call. */
char *thread_local_data(void) {
    return data;
}
