/* A C program loads a plug-in that replaces new, and unloads it. weir's new, which serves all other
 * plug-ins, must not have come to depend on it. */
#include "common.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    void *(*operator_new)(size_t) = dlsym(RTLD_DEFAULT, "_Znwm");
    CHECK(operator_new != NULL);

    void *plug_in = dlopen(argv[1], RTLD_NOW | RTLD_LOCAL);
    CHECK(plug_in != NULL);
    /* The first field of the record. */
    const int *calls = dlsym(plug_in, "record");
    CHECK(operator_new(64) != NULL && *calls == 0);

    CHECK(dlclose(plug_in) == 0);
    CHECK(operator_new(64) != NULL);
}
