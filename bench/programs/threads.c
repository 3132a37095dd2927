/* Two threads swap blocks through a shared table, so that each frees the other's. The arguments are
   the number of blocks for each, and log2 of the largest size. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { SLOTS = 256, OWN = 512 };
static _Atomic(char *) shared[SLOTS];
static long blocks, doublings;

static void *work(void *seed) {
    uint64_t state = (uintptr_t)seed, total = 0;
    char *own[OWN] = {0};
    for (long done = 0; done < blocks; done++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        /* Each doubling is a little rarer than the one before. */
        long a = (long)(state >> 33) % (doublings - 3), b = (long)(state >> 45) % (doublings - 3);
        size_t size = (size_t)8 << (a < b ? a : b);
        size += (state >> 12) % size;
        char *block = malloc(size);
        if (!block) abort();
        memset(block, 1, size < 64 ? size : 64);
        for (size_t at = 4096; at < size; at += 4096) block[at] = 1;
        total += size;
        char **slot = &own[(state >> 24) % OWN];
        if (done % 8 == 0) block = atomic_exchange(&shared[(state >> 54) % SLOTS], block);
        free(*slot);
        *slot = block;
    }
    for (int slot = 0; slot < OWN; slot++) free(own[slot]);
    return (void *)(uintptr_t)total;
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    blocks = atol(arguments[1]), doublings = atol(arguments[2]);
    pthread_t other;
    void *theirs;
    if (pthread_create(&other, NULL, work, (void *)1)) return 1;
    uintptr_t ours = (uintptr_t)work((void *)2);
    pthread_join(other, &theirs);
    printf("%ju\n", (uintmax_t)(ours + (uintptr_t)theirs));
    return 0;
}
