/* glibc's malloc behind one lock. The first time that a thread takes the lock for a block of 777
   bytes, it adds a digit to the file `users`: 1 if it is the first such thread of its process, 2 if
   it is the second, and so on. So the file shows how many threads shared each lock.

   If CRASH_AT is set, the thread that makes the file that long aborts. */
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void __libc_free(void *);

enum { WATCHED_SIZE = 777 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static char users;
static __thread __attribute__((tls_model("initial-exec"))) int is_user;

static void sign(void) {
    is_user = 1;
    users++;
    char digit = '0' + users;
    int file = open("users", O_WRONLY | O_CREAT | O_APPEND, 0600);
    if (write(file, &digit, 1) < 1) abort();
    const char *crash_at = getenv("CRASH_AT");
    if (crash_at && lseek(file, 0, SEEK_CUR) == atol(crash_at)) abort();
    close(file);
}

void *malloc(size_t size) {
    pthread_mutex_lock(&lock);
    if (size == WATCHED_SIZE && !is_user) sign();
    void *block = __libc_malloc(size);
    pthread_mutex_unlock(&lock);
    return block;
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
