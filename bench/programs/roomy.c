/* Buffers sized for the worst case, as for connections or coroutines, of which only the start is
   used. The arguments are how many are live, the KiB of each, and the KiB used of each. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { ROUNDS = 8 };

int main(int count, char **arguments) {
    if (count != 4) return 2;
    size_t live = atol(arguments[1]), size = atol(arguments[2]) << 10, used = atol(arguments[3]) << 10;
    char **buffers = calloc(live, sizeof *buffers);
    if (!buffers || !used || used > size) return 2;
    size_t total = 0;
    for (size_t done = 0; done < ROUNDS * live; done++) {
        char **slot = &buffers[done % live];
        if (*slot) total += (*slot)[used - 1];
        free(*slot);
        if (!(*slot = malloc(size))) abort();
        memset(*slot, done % 100, used);
    }
    printf("%zu\n", total);
    return 0;
}
