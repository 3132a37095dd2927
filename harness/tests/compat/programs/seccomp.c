/* Reaches every slow path of the heap under a seccomp filter. The arguments are the numbers of the
 * system calls to allow. Any other call ends the program, which prints its number. */
#include "common.h"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>

#define MAX_ALLOWED 100

static void report_forbidden_call(int number, siginfo_t *info, void *context) {
    (void)number;
    (void)context;
    fprintf(stderr, "forbidden system call %d\n", info->si_syscall);
    _exit(1);
}

static void install_filter(int argc, char **argv, char **environment) {
    (void)environment;
    CHECK_AT_MOST(argc, MAX_ALLOWED);
    struct sigaction action = {.sa_sigaction = report_forbidden_call, .sa_flags = SA_SIGINFO};
    CHECK(sigaction(SIGSYS, &action, NULL) == 0);

    struct sock_filter code[2 * MAX_ALLOWED + 2];
    size_t length = 0;
    code[length++] =
        (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr));
    for (int index = 1; index < argc; index++) {
        unsigned allowed = atoi(argv[index]);
        code[length++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, allowed, 0, 1);
        code[length++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    }
    code[length++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP);

    struct sock_fprog filter = {.len = length, .filter = code};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
}

/* This runs before the constructors of every library, so the filter sees the heap start. */
__attribute__((used, section(".preinit_array"))) static void (*const before_libraries)(
    int, char **, char **) = install_filter;

/* glibc makes a thread's guard page with mprotect, which the filter should not have to allow. */
static void start_threads_without_guard_pages(void) {
    pthread_attr_t attributes;
    CHECK(pthread_attr_init(&attributes) == 0);
    CHECK(pthread_attr_setguardsize(&attributes, 0) == 0);
    CHECK(pthread_setattr_default_np(&attributes) == 0);
}

/* Dense enough for huge pages. One page is locked, so that a purge fails. */
static void grow_and_shrink_the_heap(void) {
    static void *blocks[4000];
    for (size_t index = 0; index < COUNT(blocks); index++) {
        blocks[index] = allocate_filled(index % 2 == 0 ? 32 * KiB : 500, 1);
    }
    CHECK(mlock(blocks[COUNT(blocks) / 2], 1) == 0);
    for (size_t index = 0; index < COUNT(blocks); index++) free(blocks[index]);
}

static void use_large_blocks(void) {
    char *block = allocate_filled(8 * MiB, 1);
    char *neighbour = calloc(8, MiB);
    for (size_t size = 16 * MiB; size <= 256 * MiB; size *= 2) {
        block = realloc(block, size);
        CHECK(block != NULL);
    }
    free(realloc(block, MiB));
    free(neighbour);
    free(calloc(100, MiB));
    free(memalign(32 * MiB, 100));
}

/* For several of the short purge delays that the test gives weir. */
static void use_heap_lightly(void) {
    for (int round = 0; round < 20; round++) {
        sleep_microseconds(20000);
        use_heap();
    }
}

static void inspect_the_heap(void) {
    char *text;
    size_t length;
    FILE *stream = open_memstream(&text, &length);
    CHECK(malloc_info(0, stream) == 0);
    fclose(stream);
    free(text);
    malloc_stats();
    mallinfo2();
    malloc_trim(0);
}

static pthread_key_t key;

/* The value counts the rounds. A thread that first allocates in the last one cannot be told of its
 * own exit, so the heap has to find out in some other way. */
static void allocate_in_the_last_round(void *round) {
    if ((uintptr_t)round < PTHREAD_DESTRUCTOR_ITERATIONS) {
        pthread_setspecific(key, (char *)round + 1);
    } else {
        use_heap();
    }
}

static void *set_key(void *unused) {
    pthread_setspecific(key, (void *)1);
    return unused;
}

static void use_heap_and_trim(void) {
    use_heap();
    malloc_trim(0);
}

static void use_threads_and_fork(void) {
    struct background background;
    start_background(&background, use_heap_and_trim);
    CHECK(pthread_key_create(&key, allocate_in_the_last_round) == 0);
    for (int count = 0; count < 100; count++) {
        join_thread(start_thread(set_key, NULL));
        if (count % 10 == 0) run_in_child(use_heap_and_trim);
    }
    stop_background(&background);
}

static void run_out_of_memory(void) {
    void *volatile block = malloc(8 * MiB);
    CHECK(realloc(block, (size_t)1 << 60) == NULL);
    set_limit(RLIMIT_AS, GiB);
    CHECK(realloc(block, 2 * GiB) == NULL);
    for (size_t size = 256 * MiB; size >= MiB; size /= 4) {
        while (malloc(size) != NULL) continue;
    }
    free(block);
}

int main(void) {
    start_threads_without_guard_pages();
    use_heap();
    use_large_blocks();
    grow_and_shrink_the_heap();
    use_heap_lightly();
    inspect_the_heap();
    use_threads_and_fork();
    CHECK(mallopt(M_PERTURB, 1) == 1);
    use_heap();
    CHECK(mallopt(M_PERTURB, 0) == 1);
    run_out_of_memory();
}
