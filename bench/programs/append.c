/* Buffers grow in turn by realloc, a small step at a time, as when a program appends to them and
   keeps no spare capacity. An allocator that moves a buffer too often spends its time copying. */
#include <string.h>

#include "common.h"

struct plan {
    size_t buffers;
    /* The bytes that each realloc adds. */
    size_t step_size;
    /* How many times each buffer grows. */
    size_t steps;
};

/* The byte with which a step fills its part of a buffer. */
static unsigned char filling(size_t buffer, size_t step) {
    return buffer * 31 + step;
}

static void grow_all(const struct plan *plan, unsigned char **buffers) {
    for (size_t step = 0; step < plan->steps; step++) {
        size_t old_size = step * plan->step_size;
        for (size_t index = 0; index < plan->buffers; index++) {
            buffers[index] = allocated(realloc(buffers[index], old_size + plan->step_size));
            memset(buffers[index] + old_size, filling(index, step), plan->step_size);
        }
    }
}

static void check_and_free_all(const struct plan *plan, unsigned char **buffers) {
    for (size_t index = 0; index < plan->buffers; index++) {
        for (size_t step = 0; step < plan->steps; step++) {
            unsigned char found = buffers[index][step * plan->step_size];
            if (found != filling(index, step)) fail("realloc lost a buffer's contents");
        }
        free(buffers[index]);
        buffers[index] = NULL;
    }
}

int main(int count, char **arguments) {
    if (count != 5) fail("usage: append BUFFERS STEP_BYTES STEPS ROUNDS");
    struct plan plan = {
        .buffers = read_count(arguments[1], UINT32_MAX),
        .step_size = read_count(arguments[2], UINT32_MAX),
        .steps = read_count(arguments[3], UINT32_MAX),
    };
    size_t rounds = read_count(arguments[4], SIZE_MAX);

    unsigned char **buffers = allocated(calloc(plan.buffers, sizeof *buffers));
    for (size_t round = 0; round < rounds; round++) {
        grow_all(&plan, buffers);
        check_and_free_all(&plan, buffers);
    }
    free(buffers);
    return 0;
}
