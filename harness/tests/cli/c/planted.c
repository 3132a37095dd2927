/* glibc's allocator with faults that the environment chooses. They start at the 2000th block, so
   that the process itself gets going.

   FAULT  crash, hang, refuse, overlap, misalign, hoard (64 MiB), stall (1 ms in 500 calls)
          or sign (adds the first letter of NAME to the file `signed`)
   SPIN   turns of a loop to add to each call
   GROW   bytes to add to each block
   A, B   two knobs from 0 to 63, which add the least work at 41 and 17 */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void __libc_free(void *);

static const char *fault = "";
static long calls, spin, grow;
static void *last;

static long number(const char *name, long otherwise) {
    return getenv(name) ? atol(getenv(name)) : otherwise;
}

__attribute__((constructor)) static void start(void) {
    if (getenv("FAULT")) fault = getenv("FAULT");
    spin = number("SPIN", 0) + 4 * (labs(number("A", 41) - 41) + labs(number("B", 17) - 17));
    grow = number("GROW", 0);
}

static void *faulty(size_t size) {
    if (!strcmp(fault, "crash")) abort();
    if (!strcmp(fault, "hang")) for (;;) pause();
    if (!strcmp(fault, "refuse")) return NULL;
    if (!strcmp(fault, "overlap")) return last;
    if (!strcmp(fault, "misalign")) return (char *)__libc_malloc(size + 4) + 4;
    if (!strcmp(fault, "hoard") && calls == 2000) memset(__libc_malloc(64 << 20), 1, 64 << 20);
    if (!strcmp(fault, "stall") && calls % 500 == 0) usleep(1000);
    if (!strcmp(fault, "sign") && calls == 2000)
        if (write(open("signed", O_WRONLY | O_CREAT | O_APPEND, 0600), getenv("NAME"), 1) < 1) abort();
    return __libc_malloc(size);
}

void *malloc(size_t size) {
    for (long turn = 0; turn < spin; turn++) __asm__ volatile("");
    if (!*fault) return __libc_malloc(size + grow);
    return ++calls >= 2000 ? faulty(size) : (last = __libc_malloc(size));
}

void free(void *block) {
    __libc_free(block);
}

void *calloc(size_t count, size_t size) {
    return __libc_calloc(count, size);
}

void *realloc(void *block, size_t size) {
    return __libc_realloc(block, size);
}
