/* Notes in the file "cpus" the CPUs on which it may run.
 *
 * As a library, it is a malloc that passes each call on to glibc's, and notes them at the first
 * request for 777 bytes. With BUILD, it is a program that notes them and then becomes that one. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <unistd.h>

static void note_cpus(void) {
    cpu_set_t cpus;
    sched_getaffinity(0, sizeof cpus, &cpus);
    int file = open("cpus", O_WRONLY | O_CREAT | O_TRUNC, 0644);
    for (int cpu = 0; cpu < CPU_SETSIZE; cpu++) {
        if (CPU_ISSET(cpu, &cpus)) dprintf(file, "%d ", cpu);
    }
    close(file);
}

#ifdef BUILD
int main(int count, char **words) {
    (void)count;
    note_cpus();
    return execv(BUILD, words);
}
#else
void *__libc_malloc(size_t size);

void *malloc(size_t size) {
    static int has_noted;
    if (size == 777 && !has_noted) {
        has_noted = 1;
        note_cpus();
    }
    return __libc_malloc(size);
}
#endif
