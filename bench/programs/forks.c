/* Work that is as hard as can be to measure without slowing it: forks PROCESSES

   The processes share 128 MiB, so their page tables must be walked, and each keeps mapping and
   unmapping memory, which a walk holds up. It prints the nanoseconds that it took. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define INHERITED_BYTES (128 << 20)
#define MAPPED_BYTES (16 << 10)
#define ROUNDS 4000

static long now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000L + now.tv_nsec;
}

static char *filled(size_t bytes) {
    char *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) abort();
    return memset(start, 1, bytes);
}

static void work(void) {
    for (int round = 0; round < ROUNDS; round++) {
        munmap(filled(MAPPED_BYTES), MAPPED_BYTES);
        unsigned long value = round;
        for (int turn = 0; turn < 50000; turn++) {
            value *= value | 3;
            __asm__ volatile("" : "+r"(value));
        }
    }
}

int main(int count, char **words) {
    if (count != 2) return 2;
    filled(INHERITED_BYTES);
    long start = now_ns();
    for (int index = 0; index < atoi(words[1]); index++) {
        if (fork() == 0) {
            work();
            _exit(0);
        }
    }
    while (wait(NULL) > 0) {}
    printf("%ld\n", now_ns() - start);
    return 0;
}
