/* Holds 64 MiB at exit: 20% in tiny blocks, 30% in middle ones and 50% in large ones. At its peak
 * it holds 64 MiB more, from `frees_all`. With an argument, it forks a child that holds 8 MiB. */
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

enum { TENTH = (64 << 20) / 10, STATUS = 7 };

static void *volatile last;

static inline __attribute__((always_inline)) void hold_tiny(void) {
    for (int i = 0; i < 2 * TENTH / 32; i++) last = malloc(32); /* tiny */
}

static __attribute__((noinline)) void hold_middle(void) {
    static char text[4096];
    memset(text, 'x', sizeof text - 1);
    for (int i = 0; i < 3 * TENTH / 4096; i++) last = strdup(text);
}

static __attribute__((noinline)) void hold_large(void) {
    for (int i = 0; i < 5; i++) last = calloc(1, TENTH);
}

static __attribute__((noinline)) void frees_all(void) {
    static void *blocks[4096];
    for (int i = 0; i < 4096; i++) blocks[i] = malloc(16384);
    for (int i = 0; i < 4096; i++) free(blocks[i]);
}

int main(int argc, char **argv) {
    (void)argv;
    if (argc > 1 && fork() == 0) {
        last = malloc(8 << 20);
        return 0;
    }
    wait(NULL);
    hold_tiny();
    hold_middle();
    hold_large();
    frees_all();
    return STATUS;
}
