/* A service with a slow leak. For each line of input it serves 100,000 requests, and then answers.
 * Its table and its cache hold far more than ever leaks, and each request allocates far more. */
#include <stdio.h>
#include <stdlib.h>

enum { REQUESTS = 100000, CACHE_SLOTS = 2048, REQUESTS_PER_LEAK = 50 };

static void *volatile last;
static void *cache[CACHE_SLOTS];

static __attribute__((noinline)) void cache_reply(int request) {
    free(cache[request % CACHE_SLOTS]);
    cache[request % CACHE_SLOTS] = malloc(2048);
}

static __attribute__((noinline)) void log_error(void) { last = malloc(1024); }

static __attribute__((noinline)) void serve(int request) {
    void *buffer = malloc(512);
    cache_reply(request);
    if (request % REQUESTS_PER_LEAK == 0) log_error();
    free(buffer);
}

int main(void) {
    last = malloc(64 << 20);
    char line[16];
    while (fgets(line, sizeof line, stdin)) {
        for (int request = 0; request < REQUESTS; request++) serve(request);
        puts("served");
        fflush(stdout);
    }
}
