/* What programs expect of glibc's malloc. It must pass there too. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "check.h"

#define ALIGNED(block, align) ((block) && (uintptr_t)(block) % (align) == 0)

static volatile size_t zero = 0, huge = SIZE_MAX - 100;
static char *early;
static atomic_int stop;

__attribute__((constructor)) static void before_main(void) {
    early = strdup("early");
}

static int all_are(const char *bytes, size_t size, char value) {
    return size == 0 || (bytes[0] == value && !memcmp(bytes, bytes + 1, size - 1));
}

static void sizes(void) {
    char *grown = NULL;
    for (size_t size = 1, before = 0; size < 40 << 20; before = size, size += 1 + size / 5) {
        char *block = malloc(size);
        CHECK(ALIGNED(block, size >= 16 ? 16 : 8) && malloc_usable_size(block) >= size);
        memset(block, 1, malloc_usable_size(block));
        errno = EDOM;
        free(block);
        CHECK(errno == EDOM);
        block = calloc(size, 1);
        CHECK(ALIGNED(block, size >= 16 ? 16 : 8) && all_are(block, size, 0));
        free(block);
        grown = realloc(grown, size);
        CHECK(ALIGNED(grown, size >= 16 ? 16 : 8) && all_are(grown, before, 7));
        memset(grown, 7, size);
    }
    grown = reallocarray(grown, 3, 11);
    CHECK(grown && all_are(grown, 33, 7) && !realloc(grown, zero));
    char *first = malloc(zero), *second = calloc(zero, zero), *third = realloc(NULL, zero);
    CHECK(first && second && third && first != second && second != third && !malloc_usable_size(NULL));
    free(first), free(second), free(third), free(NULL);
}

static void alignments(void) {
    size_t page = sysconf(_SC_PAGESIZE);
    for (size_t align = sizeof(void *); align <= 4 << 20; align *= 2) {
        void *blocks[] = {NULL, aligned_alloc(align, 3 * align), memalign(align, 100), memalign(align, zero)};
        CHECK(!posix_memalign(blocks, align, 1));
        for (int at = 0; at < 4; at++) CHECK(ALIGNED(blocks[at], align));
        for (int at = 0; at < 4; at++) free(realloc(blocks[at], 70000));
    }
    void *kept = &kept, *paged = valloc(1), *whole = pvalloc(page + 1);
    CHECK(posix_memalign(&kept, 24, 8) == EINVAL && posix_memalign(&kept, 4, 8) == EINVAL && kept == &kept);
    CHECK(ALIGNED(paged, page) && ALIGNED(whole, page) && malloc_usable_size(whole) >= 2 * page);
    /* C23 added these two, so an older glibc has neither. */
    void (*sized)(void *, size_t) = dlsym(RTLD_DEFAULT, "free_sized");
    void (*aligned_sized)(void *, size_t, size_t) = dlsym(RTLD_DEFAULT, "free_aligned_sized");
    if (sized) sized(malloc(100), 100), aligned_sized(aligned_alloc(64, 128), 64, 128);
    free(paged), free(whole), malloc_trim(0);
}

#define REFUSED(call) CHECK((errno = 0, !(call) && errno == ENOMEM))

static void refusals(void) {
    void *volatile block = strdup("kept"), *result;
    REFUSED(malloc(huge));
    REFUSED(malloc(huge / 4));
    REFUSED(calloc(huge / 2, 4));
    REFUSED(realloc(block, huge));
    REFUSED(reallocarray(block, huge / 2 + 60, 2));
    REFUSED(memalign(4096, huge));
    REFUSED(pvalloc(huge));
    CHECK(posix_memalign(&result, 64, huge) == ENOMEM && !strcmp(block, "kept"));
}

static pthread_key_t key;

static void churn(void) {
    void *blocks[300];
    for (int at = 0; at < 300; at++) CHECK((blocks[at] = malloc(at * at)));
    for (int at = 0; at < 300; at++) free(blocks[at]);
}

static void at_thread_exit(void *block) {
    churn();
    pthread_setspecific(key, realloc(block, 1000));
}

static void *busy(void *unused) {
    pthread_setspecific(key, malloc(1));
    do churn(); while (!stop);
    return unused;
}

static void in_child(void (*work)(void)) {
    int status;
    pid_t child = fork();
    if (!child) alarm(60), work(), _exit(0);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void thread_and_churn(void) {
    pthread_t thread;
    stop = 1;
    CHECK(!pthread_create(&thread, NULL, busy, NULL));
    churn();
    pthread_join(thread, NULL);
}

/* Memory that was freed in small pieces can be had again as one. */
static void under_a_limit(void) {
    CHECK(!setrlimit(RLIMIT_AS, &(struct rlimit){400 << 20, 400 << 20}));
    void **list = NULL, **block;
    size_t total = 0;
    while ((block = malloc(60000))) *block = list, list = block, total += 60000;
    CHECK(errno == ENOMEM && total > 250 << 20);
    while ((block = list)) list = *block, free(block);
    CHECK(malloc(200 << 20));
}

int main(void) {
    CHECK(!strcmp(early, "early") && !pthread_key_create(&key, at_thread_exit));
    free(early);
    in_child(under_a_limit);
    sizes(), alignments(), refusals();
    pthread_t threads[3];
    for (int at = 0; at < 3; at++) CHECK(!pthread_create(threads + at, NULL, busy, NULL));
    for (int round = 0; round < 20; round++) {
        in_child(thread_and_churn);
        void *library = dlopen("libm.so.6", RTLD_NOW);
        CHECK(library && !dlclose(library));
    }
    stop = 1;
    for (int at = 0; at < 3; at++) pthread_join(threads[at], NULL);
    puts("conforms");
}
