/* Does a fixed amount of work, and then starts itself anew in the way that its first argument names,
 * with the arguments after that. So N arguments make N + 1 programs do the work. */
#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

extern char **environ;

int main(int count, char **words) {
    for (volatile long step = 0; step < 1000000; step++) {}
    if (count == 1) return 0;

    const char *way = words[1];
    char *self = words[0];
    char **rest = words + 1;
    rest[0] = self;
    if (!strcmp(way, "exec")) return execv(self, rest);
    if (!strcmp(way, "fexec")) return fexecve(open(self, O_RDONLY), rest, environ);

    pid_t child = -1;
    if (!strcmp(way, "spawn")) posix_spawn(&child, self, NULL, NULL, rest, environ);
    if (!strcmp(way, "fork")) child = fork();
    if (!strcmp(way, "vfork")) child = vfork();
    if (child == 0) _exit(execv(self, rest));
    int status = 1;
    return waitpid(child, &status, 0) != child || status != 0;
}
