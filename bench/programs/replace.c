/* One thread replaces random blocks of 8 to 256 bytes. Nearly every call takes an allocator's fast
   path, so this shows what that path costs through C's malloc and free. */
#include "common.h"

enum { MIN_SIZE = 8, MAX_SIZE = 256 };

/* Allocates a block of a random size, and writes `mark` at its start. */
static uint64_t *new_block(uint64_t *random, uint64_t mark) {
    size_t size = MIN_SIZE + random_below(random, MAX_SIZE - MIN_SIZE + 1);
    uint64_t *block = allocated(malloc(size));
    *block = mark;
    return block;
}

int main(int count, char **arguments) {
    if (count != 3) fail("usage: replace LIVE_BLOCKS REPLACEMENTS");
    size_t live = read_count(arguments[1], UINT32_MAX);
    size_t replacements = read_count(arguments[2], SIZE_MAX);

    uint64_t random = 1;
    uint64_t **blocks = allocated(calloc(live, sizeof *blocks));
    for (size_t slot = 0; slot < live; slot++) blocks[slot] = new_block(&random, slot);

    /* The sum of the marks is the same under every correct allocator. */
    uint64_t checksum = 0;
    for (size_t done = 0; done < replacements; done++) {
        size_t slot = random_below(&random, live);
        checksum += *blocks[slot];
        free(blocks[slot]);
        blocks[slot] = new_block(&random, done);
    }

    for (size_t slot = 0; slot < live; slot++) free(blocks[slot]);
    free(blocks);
    printf("%ju\n", (uintmax_t)checksum);
    return 0;
}
