/* Three threads, one after the other, each make 1000 blocks of 100 bytes, 10 of 64 that they grow to
   200, and one aligned block. The main thread frees the 3000 and leaks the 3. With an argument it
   then forks, executes itself, or is killed. */
#include <mcheck.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static void *blocks[3][1001];

static void *work(void *row) {
    void **own = row;
    for (int at = 0; at < 1000; at++) own[at] = malloc(100);
    for (int at = 0; at < 10; at++) free(realloc(calloc(8, 8), 200));
    return posix_memalign(own + 1000, 256, 512) ? row : NULL;
}

int main(int count, char **arguments) {
    mtrace();
    for (int row = 0; row < 3; row++) {
        pthread_t thread;
        pthread_create(&thread, NULL, work, blocks[row]);
        pthread_join(thread, NULL);
    }
    for (int at = 0; at < 3000; at++) free(blocks[at / 1000][at % 1000]);
    if (count > 1 && !strcmp(arguments[1], "kill")) raise(SIGKILL);
    if (count > 1 && fork()) wait(NULL);
    else if (count > 1) free(malloc(1)), execl(arguments[0], arguments[0], NULL);
    return 7;
}
