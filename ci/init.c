/* The first process of the emulated machine in ci/aarch64. */
#include <stdio.h>
#include <sys/mount.h>
#include <sys/reboot.h>
#include <sys/wait.h>
#include <unistd.h>

static int passes(int user, char *const *words) {
    int status = 1;
    pid_t child = fork();
    if (!child && !setuid(user)) execv(words[0], words);
    if (!child) _exit(127);
    return waitpid(child, &status, 0) == child && status == 0;
}

int main(void) {
    mount("", "/proc", "proc", 0, NULL), mount("", "/sys", "sysfs", 0, NULL);
    mount("", "/dev", "devtmpfs", 0, NULL), mount("", "/tmp", "tmpfs", 0, NULL);
    /* The usual setting, under which an ordinary user may count only user code. */
    FILE *paranoid = fopen("/proc/sys/kernel/perf_event_paranoid", "w");
    if (paranoid) fputs("2", paranoid), fclose(paranoid);

    char *test[] = {"/weir_harness", "--ignored", "--nocapture", "--color=never", "a_real_unit", NULL};
    char *run[] = {"/weir", "run", "/suite.yaml", "--counters", "hardware", "--full", NULL};
    if (passes(1000, test) && passes(0, run) && passes(1000, run)) puts("every step passed");
    fflush(stdout);
    return reboot(RB_POWER_OFF);
}
