/* Workers whose heaps swell and shrink: each allocates a number of blocks, frees them all from the
   oldest on, and starts again. The workers share no block, and are either threads or processes.
   Whatever the threads lose to the processes is the cost of sharing an allocator and an address
   space. */
#include <pthread.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common.h"

enum { MAX_WORKERS = 1024 };

/* What each worker does. It is not changed once they have started. */
static struct {
    size_t min_size;
    size_t max_size;
    /* The blocks at each peak. */
    size_t live;
    size_t rounds;
} plan;

/* One worker's work. Only a block's first byte is touched, so the time is mostly the allocator's. */
static void work(size_t worker) {
    uint64_t random = worker + 1;
    uint32_t size_count = plan.max_size - plan.min_size + 1;
    unsigned char **blocks = allocated(calloc(plan.live, sizeof *blocks));
    for (size_t round = 0; round < plan.rounds; round++) {
        for (size_t index = 0; index < plan.live; index++) {
            blocks[index] = allocated(malloc(plan.min_size + random_below(&random, size_count)));
            *blocks[index] = (unsigned char)index;
        }
        for (size_t index = 0; index < plan.live; index++) {
            if (*blocks[index] != (unsigned char)index) fail("a live block was overwritten");
            free(blocks[index]);
        }
    }
    free(blocks);
}

static void *thread_main(void *worker) {
    work((uintptr_t)worker);
    return NULL;
}

static void run_threads(size_t workers) {
    pthread_t threads[MAX_WORKERS];
    for (uintptr_t worker = 0; worker < workers; worker++) {
        int error = pthread_create(&threads[worker], NULL, thread_main, (void *)worker);
        if (error != 0) fail("cannot start a thread");
    }
    for (size_t worker = 0; worker < workers; worker++) pthread_join(threads[worker], NULL);
}

static void run_processes(size_t workers) {
    for (size_t worker = 0; worker < workers; worker++) {
        pid_t child = fork();
        if (child < 0) fail("cannot start a process");
        if (child == 0) {
            work(worker);
            _exit(0);
        }
    }
    size_t successes = 0;
    int status;
    while (wait(&status) > 0) {
        if (WIFEXITED(status) && WEXITSTATUS(status) == 0) successes++;
    }
    if (successes != workers) fail("a process failed");
}

int main(int count, char **arguments) {
    const char *usage = "usage: swell threads|processes WORKERS MIN_SIZE MAX_SIZE LIVE_BLOCKS ROUNDS";
    if (count != 7) fail(usage);
    size_t workers = read_count(arguments[2], MAX_WORKERS);
    plan.max_size = read_count(arguments[4], UINT32_MAX);
    plan.min_size = read_count(arguments[3], plan.max_size);
    plan.live = read_count(arguments[5], UINT32_MAX);
    plan.rounds = read_count(arguments[6], SIZE_MAX);

    if (strcmp(arguments[1], "threads") == 0) {
        run_threads(workers);
    } else if (strcmp(arguments[1], "processes") == 0) {
        run_processes(workers);
    } else {
        fail(usage);
    }
    return 0;
}
