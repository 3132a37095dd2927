// The process's first call of an operator, at which an allocator may look for replacements. This is
// a library, so that with `constructor` the call comes before a preloaded library's constructor.
#include <cerrno>
#include <cstring>
#include <dlfcn.h>
#include <pthread.h>

#include "check.h"
#include "forms.h"

static void *new_and_delete(void *unused) {
    operator delete[](operator new[](64));
    return unused;
}

// The replacements count their calls with no lock, so only one thread can check the count.
static void check_replacements_are_called() {
    record = {};
    new_and_delete(nullptr);
    CHECK(record.calls == 2 && record.form == DELETE);
}

static void call_with_an_error_pending() {
    CHECK(dlopen("libmissing-on-purpose.so", RTLD_NOW) == nullptr);
    errno = EDOM;
    check_replacements_are_called();
    CHECK(errno == EDOM);
    const char *message = dlerror();
    CHECK(message != nullptr && strstr(message, "libmissing-on-purpose.so") != nullptr);
}

// Each thread's block must come from the replacement, which refuses.
static void *expect_a_refusal(void *barrier) {
    pthread_barrier_wait(static_cast<pthread_barrier_t *>(barrier));
    CHECK(operator new[](64, std::nothrow) == nullptr);
    return nullptr;
}

static void call_from_racing_threads() {
    constexpr int THREADS = 8;
    pthread_t threads[THREADS];
    pthread_barrier_t barrier;
    CHECK(pthread_barrier_init(&barrier, nullptr, THREADS) == 0);
    should_refuse = true;
    for (pthread_t &thread : threads) {
        CHECK(pthread_create(&thread, nullptr, expect_a_refusal, &barrier) == 0);
    }
    for (pthread_t thread : threads) CHECK(pthread_join(thread, nullptr) == 0);
    should_refuse = false;
}

// glibc gives a constructor the arguments of main.
[[gnu::constructor]] static void at_start(int, char **argv) {
    if (strcmp(argv[1], "constructor") == 0) check_replacements_are_called();
}

int main(int, char **argv) {
    if (strcmp(argv[1], "dlerror") == 0) call_with_an_error_pending();
    if (strcmp(argv[1], "threads") == 0) call_from_racing_threads();
    check_replacements_are_called();
}
