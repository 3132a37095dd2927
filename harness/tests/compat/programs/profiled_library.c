/* A library that allocates, for profiled.c. */
#include <stdlib.h>

void *allocate(size_t size) {
    char *block = malloc(size);
    block[0] = 1;
    return block;
}
