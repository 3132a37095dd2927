/* Builds a heap whose parts are known, and prints its statistics in the format that it is given. */
#include "common.h"

typedef size_t format_function(char *buffer, size_t size, int format);

static char text[64 * KiB];
static char *blocks[3000];

static void check_buffers(format_function *format_statistics) {
    char small[12];
    memset(small, '-', sizeof small);
    CHECK(format_statistics(small, 11, 1) > 1000);
    CHECK(strcmp(small, "{\"process\"") == 0 && small[11] == '-');
    CHECK(format_statistics(NULL, 0, 1) > 1000);
    errno = 0;
    CHECK(format_statistics(small, 1, 3) == 0 && errno == EINVAL && small[0] == 0);
}

int main(int argc, char **argv) {
    CHECK(argc == 2);
    format_function *format_statistics = dlsym(RTLD_DEFAULT, "weir_format_statistics");
    CHECK(format_statistics != NULL);
    check_buffers(format_statistics);

    /* A third of these stay, and so do the two large blocks. */
    for (size_t index = 0; index < COUNT(blocks); index++) blocks[index] = malloc(3000);
    for (size_t index = 0; index < COUNT(blocks); index++) {
        if (index % 3 != 0) free(blocks[index]);
    }
    CHECK(malloc(MiB) && malloc(2 * MiB));
    /* These go back, with their spans. */
    for (size_t index = 0; index < 100; index++) blocks[index] = malloc(20000);
    for (size_t index = 0; index < 100; index++) free(blocks[index]);

    size_t length = format_statistics(text, sizeof text, atoi(argv[1]));
    CHECK(length == strlen(text));
    CHECK(write(STDOUT_FILENO, text, length) == (ssize_t)length);
}
