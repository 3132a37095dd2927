/* Trees of processes whose memory and processor time are known: tree MODE

   Each of four workers holds its memory for 300 ms after all have it. Where only a sample can show
   the total, it holds it for 2 s, which outlasts a stall of the sampler. The totals are in MiB.

   private   each has 40 of its own                                              160
   shared    all touch the same 120 of shared memory                             120
   quarters  each touches its own quarter of 160 of shared memory                160
   inherited they only read the 120 that their parent filled                     120
   rewritten each overwrites the 40 that their parent filled                     200
   daemons   as `private`, but each is a daemon that nobody waits for            160
   spike     beside 60 in the parent, one holds 100 for a moment                 160
   vfork     a parent with 120 waits for a child that borrows its memory         120
   serial    four hold 40 each, one after another                                 40

   These use 100 ms of processor time in each of four workers:

   unwaited  daemons, which are still alive when their ancestor exits
   ignored   children of a parent that ignores SIGCHLD */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MIB ((size_t)1 << 20)
#define WORKERS 4
#define HOLD_US 300000
#define SAMPLED_HOLD_US 2000000

static const char *mode;

static int is(const char *name) {
    return strcmp(mode, name) == 0;
}

static char *map(size_t bytes, int sharing) {
    char *start = mmap(NULL, bytes, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) abort();
    return start;
}

static char *filled(size_t bytes) {
    return memset(map(bytes, MAP_PRIVATE), 1, bytes);
}

static void compute_for_100_ms(void) {
    while (clock() < CLOCKS_PER_SEC / 10)
        for (int turn = 0; turn < 100000; turn++) __asm__ volatile("");
}

static void work(int index, char *common) {
    if (is("private") || is("daemons")) filled(40 * MIB);
    if (is("shared")) memset(common, 1, 120 * MIB);
    if (is("quarters")) memset(common + index * 40 * MIB, 1, 40 * MIB);
    if (is("rewritten")) memset(common, 2, 40 * MIB);
    if (is("unwaited") || is("ignored")) compute_for_100_ms();
    if (is("spike") && index == 0) {
        usleep(HOLD_US / 3);
        munmap(filled(100 * MIB), 100 * MIB);
    }
}

static void run_serially(void) {
    for (int index = 0; index < WORKERS; index++) {
        if (fork() == 0) {
            filled(40 * MIB);
            usleep(HOLD_US / 10);
            _exit(0);
        }
        wait(NULL);
    }
}

static void run_together(char *common) {
    int done[2], release[2];
    char byte = 0;
    if (pipe(done) != 0 || pipe(release) != 0) abort();
    int are_daemons = is("daemons") || is("unwaited");
    for (int index = 0; index < WORKERS; index++) {
        if (fork() != 0) continue;
        if (are_daemons && (setsid() < 0 || fork() != 0)) _exit(0);
        close(release[1]);
        work(index, common);
        if (write(done[1], &byte, 1) != 1) abort();
        if (are_daemons) pause();
        _exit(read(release[0], &byte, 1) != 0);
    }
    for (int index = 0; index < WORKERS; index++)
        if (read(done[0], &byte, 1) != 1) abort();
    int needs_sample = is("private") || is("quarters") || is("rewritten") || is("ignored");
    usleep(needs_sample ? SAMPLED_HOLD_US : HOLD_US);
    close(release[1]);
    while (wait(NULL) > 0) {}
}

int main(int count, char **words) {
    if (count != 2) return 2;
    mode = words[1];
    char *common = NULL;
    if (is("shared") || is("quarters")) common = map(160 * MIB, MAP_SHARED);
    if (is("inherited") || is("vfork")) common = filled(120 * MIB);
    if (is("rewritten")) common = filled(40 * MIB);
    if (is("spike")) common = filled(60 * MIB);
    if (is("ignored")) signal(SIGCHLD, SIG_IGN);

    if (is("serial")) {
        run_serially();
    } else if (!is("vfork")) {
        run_together(common);
    } else if (vfork() == 0) {
        usleep(HOLD_US);
        _exit(0);
    }
    return 0;
}
