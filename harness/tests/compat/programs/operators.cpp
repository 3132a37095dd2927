// Every form of new and delete, with and without memory, in a program that replaces none.
#include <cstdint>
#include <new>

#include "check.h"

// Volatile, so that the compiler does not reject the calls that it is given to.
static volatile size_t huge = SIZE_MAX / 4;
static int handler_calls;

static void give_up_at_the_third_call() {
    handler_calls++;
    if (handler_calls == 3) std::set_new_handler(nullptr);
}

template <typename Allocate> static void check_calls_the_handler_and_throws(Allocate allocate) {
    handler_calls = 0;
    std::set_new_handler(give_up_at_the_third_call);
    bool has_thrown = false;
    try {
        allocate();
    } catch (const std::bad_alloc &) {
        has_thrown = true;
    }
    CHECK(has_thrown && handler_calls == 3);
}

// `tag` is empty for the plain forms, and a std::align_val_t for the aligned ones.
template <typename... Tag> static void check_forms(uintptr_t alignment, Tag... tag) {
    auto checked = [=](void *block) {
        CHECK(block != nullptr && uintptr_t(block) % alignment == 0);
        return block;
    };
    operator delete(checked(operator new(0, tag...)), tag...);
    operator delete[](checked(operator new[](100, tag...)), tag...);
    operator delete(checked(operator new(100, tag...)), size_t(100), tag...);
    operator delete[](checked(operator new[](1 << 20, tag...)), size_t(1 << 20), tag...);
    operator delete(checked(operator new(24, tag..., std::nothrow)), tag..., std::nothrow);
    operator delete[](checked(operator new[](24, tag..., std::nothrow)), tag..., std::nothrow);

    check_calls_the_handler_and_throws([=] { return operator new(huge, tag...); });
    check_calls_the_handler_and_throws([=] { return operator new[](huge, tag...); });

    std::set_new_handler([] { throw std::bad_alloc(); });
    CHECK(operator new(huge, tag..., std::nothrow) == nullptr);
    CHECK(operator new[](huge, tag..., std::nothrow) == nullptr);
}

int main() {
    check_forms(16);
    check_forms(4096, std::align_val_t(4096));
}
