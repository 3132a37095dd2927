/* A library that leaves a file behind when anything loads it. */
#include <fcntl.h>
#include <stddef.h>
#include <unistd.h>

void *__libc_malloc(size_t);

void *malloc(size_t size) {
    return __libc_malloc(size);
}

__attribute__((constructor)) static void start(void) {
    close(creat("loaded", 0600));
}
