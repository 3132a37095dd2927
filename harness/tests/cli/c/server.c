/* A server on loopback, and its load.

   server serve PORT [QUIRK]  For each connection it makes 20,000 allocations, holds 32 MiB, and
                              answers with the value of RATE. 300 ms later it gives the 32 MiB back.
   server load PORT           Makes one request, and prints `rate` and the answer.

   QUIRK  deaf     ignores SIGTERM
          daemon   forks, and its first process exits
          workers  serves from a child, which it replaces if that dies
          once     exits after the first request
          fragile  aborts on SIGTERM

   If the variable PIDS names a file, each process that serves adds its id to it. */
#include <arpa/inet.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define HELD (32 << 20)
/* However a test goes wrong, no server outlives it by much. */
#define LIFETIME_SECONDS 120

static const char *quirk = "";

static int has(const char *name) {
    return strcmp(quirk, name) == 0;
}

static void abort_on_signal(int signal) {
    (void)signal;
    abort();
}

static void answer(int client, char *held) {
    for (int turn = 0; turn < 20000; turn++) free(malloc(16 + turn % 256));
    memset(held, 1, HELD);
    dprintf(client, "%s", getenv("RATE") ? getenv("RATE") : "100");
}

static void serve(int listener) {
    alarm(LIFETIME_SECONDS);
    FILE *pids = getenv("PIDS") ? fopen(getenv("PIDS"), "a") : NULL;
    if (pids) {
        fprintf(pids, "%d\n", getpid());
        fclose(pids);
    }
    char *held = mmap(NULL, HELD, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    puts("ready to serve");
    fflush(stdout);
    for (;;) {
        struct pollfd waiting = {listener, POLLIN, 0};
        if (poll(&waiting, 1, 300) == 0) madvise(held, HELD, MADV_DONTNEED);
        if (!waiting.revents) continue;
        int client = accept(listener, NULL, NULL);
        answer(client, held);
        if (has("once")) exit(0);
        close(client);
    }
}

static int load(int client, struct sockaddr_in *address) {
    char text[64] = "";
    if (connect(client, (struct sockaddr *)address, sizeof *address) != 0) {
        perror("connect");
        return 1;
    }
    char rest;
    if (read(client, text, sizeof text - 1) < 0 || read(client, &rest, 1) < 0) return 1;
    printf("rate %s\n", text);
    return 0;
}

int main(int count, char **words) {
    if (count < 3) return 2;
    if (count > 3) quirk = words[3];
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(words[2]))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int descriptor = socket(AF_INET, SOCK_STREAM, 0);
    if (!strcmp(words[1], "load")) return load(descriptor, &address);

    if (has("deaf")) signal(SIGTERM, SIG_IGN);
    if (has("fragile")) signal(SIGTERM, abort_on_signal);
    if (bind(descriptor, (struct sockaddr *)&address, sizeof address) || listen(descriptor, 8)) {
        perror("bind");
        return 1;
    }
    if (has("daemon") && daemon(1, 1) != 0) return 1;
    alarm(LIFETIME_SECONDS);
    while (has("workers") && fork() != 0) wait(NULL);
    serve(descriptor);
}
