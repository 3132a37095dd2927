/* Cases for `guard_every`. They run with a rate at which every block is guarded while there is room.
 * The test looks for the functions `allocate`, `release` and `touch` in the stacks of a report. */
#include "common.h"

#include <setjmp.h>

#define NOT_INLINED __attribute__((noinline))

/* The bounds that the manual gives. */
#define MAX_LIVE 256
#define MAX_SIZE (64 * KiB)

static NOT_INLINED char *allocate(size_t size) {
    char *block = malloc(size);
    CHECK(block != NULL);
    return block;
}

static NOT_INLINED void release(void *block) {
    free(block);
}

static NOT_INLINED void touch(volatile char *byte) {
    *byte = 1;
}

static NOT_INLINED char look(volatile char *byte) {
    return *byte;
}

static void say(const char *line) {
    CHECK(write(STDERR_FILENO, line, strlen(line)) > 0);
}

/* No other block has an odd size. */
static bool is_guarded(void *block) {
    return malloc_usable_size(block) % 2 == 1;
}

/* Faults */

static void overrun(void) {
    touch(allocate(48) + 48);
}

static void overrun_of_the_largest(void) {
    touch(allocate(MAX_SIZE) + MAX_SIZE);
}

static void overrun_by_reading(void) {
    look(allocate(5000) + 5100);
}

static void overrun_within_the_alignment(void) {
    char *block = allocate(41);
    touch(block + 41);
    release(block);
}

static void underrun(void) {
    touch(allocate(MAX_SIZE) - 1);
}

static void underrun_within_the_page(void) {
    char *block = allocate(48);
    touch(block - 8);
    release(block);
}

static void use_after_free(void) {
    char *block = allocate(48);
    release(block);
    touch(block + 8);
}

static void use_long_after_free(void) {
    for (int count = 0; count < 3 * MAX_LIVE; count++) free(malloc(1));
    char *block = allocate(48);
    release(block);
    for (int count = 0; count < MAX_LIVE; count++) free(malloc(1));
    touch(block + 8);
}

static NOT_INLINED void *resize(void *block) {
    void *resized = realloc(block, 47);
    CHECK(resized != NULL);
    return resized;
}

static void use_after_realloc(void) {
    char *block = allocate(48);
    resize(block);
    touch(block);
}

static void realloc_after_free(void) {
    char *block = allocate(48);
    release(block);
    resize(block);
}

static NOT_INLINED void release_again(void *block) {
    free(block);
    say("not stopped\n");
}

static void double_free(void) {
    char *block = allocate(48);
    release(block);
    free(malloc(48));
    release_again(block);
}

static void interior_free(void) {
    release(allocate(48) + 16);
}

static void *release_in_thread(void *block) {
    release(block);
    return NULL;
}

static void use_after_free_by_a_thread(void) {
    char *block = allocate(48);
    join_thread(start_thread(release_in_thread, block));
    touch(block + 8);
}

/* The parent ends as its child did. */
static void use_after_free_in_a_child(void) {
    char *block = allocate(48);
    pid_t child = fork();
    if (child == 0) {
        release(block);
        touch(block + 8);
        _exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status));
    touch(block);
    raise(WTERMSIG(status));
}

/* The program's own handlers */

static char *own_page;
static struct sigaction replaced;
static sigjmp_buf recovery;
static volatile int calls;

static void set_handler(void (*handler)(int, siginfo_t *, void *), int flags) {
    struct sigaction action = {.sa_sigaction = handler, .sa_flags = SA_SIGINFO | flags};
    sigaddset(&action.sa_mask, SIGUSR1);
    CHECK(sigaction(SIGSEGV, &action, &replaced) == 0);
}

/* Sets a handler, and then lets weir put its own in front. */
static void set_handler_behind_weirs(void (*handler)(int, siginfo_t *, void *), int flags) {
    set_handler(handler, flags);
    free(malloc(1));
    struct sigaction present;
    CHECK(sigaction(SIGSEGV, NULL, &present) == 0 && present.sa_sigaction != handler);
}

static void map_own_page(void) {
    own_page = mmap(NULL, page_size(), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

static void mend_or_chain(int signal, siginfo_t *info, void *context) {
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    CHECK(sigismember(&blocked, SIGUSR1));
    calls++;
    if (info->si_addr == own_page) {
        mprotect(own_page, page_size(), PROT_READ | PROT_WRITE);
    } else {
        say("own handler\n");
        replaced.sa_sigaction(signal, info, context);
    }
}

static void a_handler_mends_its_own_faults(void) {
    free(malloc(1));
    map_own_page();
    set_handler(mend_or_chain, 0);
    touch(own_page);
    map_own_page();
    set_handler_behind_weirs(mend_or_chain, 0);
    touch(own_page);
    CHECK(calls == 2);
}

static void recover(int signal) {
    siglongjmp(recovery, signal);
}

static void a_plain_handler_jumps_out(void) {
    map_own_page();
    /* This is more often than weir puts its handler in front. */
    for (volatile int round = 0; round < 20; round++) {
        signal(SIGSEGV, recover);
        free(malloc(1));
        if (sigsetjmp(recovery, 1) == 0) {
            touch(own_page);
            CHECK(!"the page is closed");
        }
    }
}

static void leave(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info, (void)context;
    _exit(0);
}

static NOT_INLINED int recurse(volatile int depth) {
    volatile char frame[1000] = {0};
    return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

static void a_handler_gets_a_stack_overflow(void) {
    static char memory[64 * KiB];
    CHECK(sigaltstack(&(stack_t){.ss_sp = memory, .ss_size = sizeof memory}, NULL) == 0);
    set_handler_behind_weirs(leave, SA_ONSTACK);
    set_limit(RLIMIT_STACK, MiB);
    recurse(0);
    CHECK(!"the stack has an end");
}

/* The signal stack has 2 KiB beyond what the kernel needs, and ends at a closed page. */
static void overrun_with_a_small_signal_stack(void) {
    size_t size = sysconf(_SC_MINSIGSTKSZ) + 2 * KiB;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS;
    char *memory = mmap(NULL, page_size() + size, PROT_READ | PROT_WRITE, flags, -1, 0);
    CHECK(memory != MAP_FAILED && mprotect(memory, page_size(), PROT_NONE) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = memory + page_size(), .ss_size = size}, NULL) == 0);
    overrun();
}

static void an_ignored_signal_stays_so(void) {
    signal(SIGSEGV, SIG_IGN);
    free(malloc(1));
    raise(SIGSEGV);
}

static void only_say(int signal, siginfo_t *info, void *context) {
    (void)signal, (void)info, (void)context;
    say("own handler\n");
}

static void before_a_handler_that_returns(void) {
    set_handler_behind_weirs(only_say, 0);
    overrun();
}

static void behind_a_handler_that_chains(void) {
    char *block = allocate(48);
    set_handler(mend_or_chain, 0);
    touch(block + 48);
}

static void around_a_handler_that_chains(void) {
    free(malloc(1));
    set_handler_behind_weirs(mend_or_chain, 0);
    overrun();
}

static void another_fault(void) {
    free(malloc(1));
    map_own_page();
    touch(own_page);
}

static void a_sent_signal(void) {
    free(malloc(1));
    raise(SIGSEGV);
}

/* Reports that wait for a reader */

static int error_pipe[2];

/* Makes standard error a pipe that is full. */
static void stall_reports(void) {
    CHECK(pipe2(error_pipe, O_NONBLOCK) == 0);
    while (write(error_pipe[1], "x", 1) == 1) continue;
    CHECK(fcntl(error_pipe[1], F_SETFL, 0) == 0);
    CHECK(dup2(error_pipe[1], STDERR_FILENO) >= 0);
}

static void *overrun_on_a_signal_stack(void *unused) {
    static char memory[64 * KiB];
    CHECK(sigaltstack(&(stack_t){.ss_sp = memory, .ss_size = sizeof memory}, NULL) == 0);
    overrun();
    return unused;
}

/* The report has most likely begun when this returns. If not, the case only proves less. */
static void start_a_stalled_report(void) {
    stall_reports();
    start_thread(overrun_on_a_signal_stack, NULL);
    sleep_microseconds(300000);
}

static void a_stalled_report_is_ended_by_a_signal(void) {
    stall_reports();
    alarm(1);
    overrun();
}

static void leave_if_the_details_are_intact(int signal, siginfo_t *info, void *context) {
    (void)context;
    _exit(signal == SIGSEGV && info->si_code == SEGV_ACCERR ? 0 : 1);
}

/* glibc sends every thread a signal for `setuid`, and handles that on the signal stack. */
static void a_signal_during_a_report_spares_the_handlers_frames(void) {
    static char text[1 * MiB];
    set_handler_behind_weirs(leave_if_the_details_are_intact, SA_ONSTACK);
    start_a_stalled_report();
    CHECK(setuid(getuid()) == 0);
    CHECK(read(error_pipe[0], text, sizeof text) > 0);
    for (;;) pause();
}

static void a_child_of_a_reporting_process_gets_its_own_report(void) {
    start_a_stalled_report();
    pid_t child = fork();
    if (child == 0) {
        CHECK(dup2(STDOUT_FILENO, STDERR_FILENO) >= 0);
        overrun();
    }
    CHECK(waitpid(child, NULL, 0) == child);
    _exit(0);
}

/* Sound programs */

static void blocks_keep_their_promises(void) {
    for (size_t size = 1; size < MAX_SIZE; size = 2 * size + 1) {
        for (size_t alignment = 16; alignment <= 2 * page_size(); alignment *= 2) {
            char *block = memalign(alignment, size);
            CHECK(is_aligned(block, alignment) && malloc_usable_size(block) >= size);
            CHECK(is_guarded(block) == (alignment <= page_size()));
            memset(block, 1, malloc_usable_size(block));
            free(block);
        }
        char *block = calloc(size, 1);
        CHECK(malloc_usable_size(block) == size && all_bytes_are(block, size, 0));
        block = realloc(memset(block, 2, size), 3 * size);
        CHECK(all_bytes_are(block, size, 2));
        block = realloc(block, 1);
        CHECK(*block == 2 && is_guarded(block));
        free(block);
    }
}

static size_t count_guarded_among(size_t count, size_t size) {
    static char *blocks[4000];
    size_t guarded = 0;
    size_t mappings_before = mappings();
    for (size_t index = 0; index < count; index++) {
        blocks[index] = malloc(size);
        guarded += blocks[index] != NULL && is_guarded(blocks[index]);
    }
    CHECK_AT_MOST(mappings(), mappings_before + 2 * MAX_LIVE + 32);
    for (size_t index = 0; index < count; index++) free(blocks[index]);
    return guarded;
}

/* The C library may hold a few blocks. */
static void their_number_is_bounded(void) {
    for (int round = 0; round < 3; round++) {
        size_t guarded = count_guarded_among(4000, 99);
        CHECK(guarded > MAX_LIVE - 8 && guarded <= MAX_LIVE);
    }
}

/* It runs under a limit of 8 MiB. */
static void they_count_toward_the_commit_limit(void) {
    for (int round = 0; round < 3; round++) {
        size_t guarded = count_guarded_among(MAX_LIVE, MAX_SIZE - 1);
        CHECK(guarded > 4 * MiB / MAX_SIZE && guarded < 8 * MiB / MAX_SIZE);
    }
}

/* It runs with a mean of 64 KiB, so 1,000 are expected, give or take 32. */
static void the_rate_is_kept(void) {
    size_t guarded = 0;
    for (int round = 0; round < 128; round++) guarded += count_guarded_among(4000, 127);
    CHECK(guarded > 800 && guarded < 1200);
}

static _Atomic(char *) shared;

static void trade_blocks(void) {
    char *block = atomic_exchange(&shared, allocate_filled(99, 's'));
    CHECK(block == NULL || all_bytes_are(block, 99, 's'));
    free(block);
}

static void threads_trade_blocks_during_forks(void) {
    struct background background;
    start_background(&background, trade_blocks);
    for (int round = 0; round < 20; round++) run_in_child(use_small_blocks);
    stop_background(&background);
}

int main(int argc, char **argv) {
    (void)argc;
    const struct test_case cases[] = {
        CASE(overrun),
        CASE(overrun_of_the_largest),
        CASE(overrun_by_reading),
        CASE(overrun_within_the_alignment),
        CASE(underrun),
        CASE(underrun_within_the_page),
        CASE(use_after_free),
        CASE(use_long_after_free),
        CASE(use_after_realloc),
        CASE(realloc_after_free),
        CASE(double_free),
        CASE(interior_free),
        CASE(use_after_free_by_a_thread),
        CASE(use_after_free_in_a_child),
        CASE(a_handler_mends_its_own_faults),
        CASE(a_plain_handler_jumps_out),
        CASE(a_handler_gets_a_stack_overflow),
        CASE(overrun_with_a_small_signal_stack),
        CASE(a_stalled_report_is_ended_by_a_signal),
        CASE(a_signal_during_a_report_spares_the_handlers_frames),
        CASE(a_child_of_a_reporting_process_gets_its_own_report),
        CASE(an_ignored_signal_stays_so),
        CASE(before_a_handler_that_returns),
        CASE(behind_a_handler_that_chains),
        CASE(around_a_handler_that_chains),
        CASE(another_fault),
        CASE(a_sent_signal),
        CASE(blocks_keep_their_promises),
        CASE(their_number_is_bounded),
        CASE(they_count_toward_the_commit_limit),
        CASE(the_rate_is_kept),
        CASE(threads_trade_blocks_during_forks),
    };
    run_case(cases, COUNT(cases), argv);
}
