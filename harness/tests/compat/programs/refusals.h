/* Assertions on how a function of weir.h succeeds or fails. */
#pragma once

#include <errno.h>
#include <string.h>
#include <weir.h>

#include "check.h"

/* The statement sets errno to the code, and leaves a message with these words in it. */
#define CHECK_REPORTED(statement, code, words)           \
    do {                                                 \
        errno = 0;                                       \
        statement;                                       \
        CHECK(errno == (code));                          \
        CHECK(strstr(weir_last_error(), words) != NULL); \
    } while (0)

/* The same, for a call that also returns NULL. */
#define CHECK_REFUSED(call, code, words) CHECK_REPORTED(CHECK((call) == NULL), code, words)

/* Passes on a result that must not be NULL. */
static inline void *created(void *result) {
    check(result != NULL, __FILE__, __LINE__, weir_last_error());
    return result;
}
