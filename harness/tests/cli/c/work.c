/* A small program to be measured: work MODE

   malloc    makes two million allocations, and prints `done`
   compute   takes about as long with none
   spin      uses two seconds of processor time, with none
   segv      dies of a fault at once
   stopper   stops one child with SIGABRT and one with SIGKILL, and lets a third die of SIGPIPE
   exec …    runs the rest of its words
   untraced … does so with ptrace forbidden, as some containers have it */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static void stop_a_child(int signal) {
    pid_t child = fork();
    if (child == 0)
        for (;;) pause();
    kill(child, signal);
    waitpid(child, NULL, 0);
}

static void forbid_ptrace(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_ptrace, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0) exit(2);
    if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0) exit(2);
}

int main(int count, char **words) {
    const char *mode = count > 1 ? words[1] : "";
    if (!strcmp(mode, "malloc")) {
        for (int turn = 0; turn < 2000000; turn++) free(malloc(16 + turn % 256));
        puts("done");
    } else if (!strcmp(mode, "compute")) {
        for (int turn = 0; turn < 50000000; turn++) __asm__ volatile("");
    } else if (!strcmp(mode, "spin")) {
        while (clock() < 2 * CLOCKS_PER_SEC)
            for (int turn = 0; turn < 100000; turn++) __asm__ volatile("");
    } else if (!strcmp(mode, "segv")) {
        *(volatile int *)(size_t)(count - 2) = 0;
    } else if (!strcmp(mode, "stopper")) {
        stop_a_child(SIGABRT);
        stop_a_child(SIGKILL);
        if (fork() == 0) raise(SIGPIPE);
        wait(NULL);
    } else {
        if (!strcmp(mode, "untraced")) forbid_ptrace();
        execvp(words[2], words + 2);
        return 2;
    }
    return 0;
}
