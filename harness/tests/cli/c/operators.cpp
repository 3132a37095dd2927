// Every form of new and delete, with and without memory.
#include <cstdint>
#include <initializer_list>
#include <new>

#include "check.h"

static volatile size_t huge = SIZE_MAX / 4;
static int calls;

template <typename... Align> static void forms(uintptr_t align, Align... tag) {
    auto fit = [=](void *block) { return CHECK(block && uintptr_t(block) % align == 0), block; };
    operator delete(fit(operator new(0, tag...)), tag...);
    operator delete[](fit(operator new[](100, tag...)), tag...);
    operator delete(fit(operator new(100, tag...)), size_t(100), tag...);
    operator delete[](fit(operator new[](1 << 20, tag...)), size_t(1 << 20), tag...);
    operator delete(fit(operator new(24, tag..., std::nothrow)), tag..., std::nothrow);
    operator delete[](fit(operator new[](24, tag..., std::nothrow)), tag..., std::nothrow);

    for (bool array : {false, true}) {
        calls = 0;
        std::set_new_handler([] { if (++calls == 3) std::set_new_handler(nullptr); });
        try {
            fit(array ? operator new[](huge, tag...) : operator new(huge, tag...));
        } catch (const std::bad_alloc &) {
            calls += 10;
        }
        CHECK(calls == 13);
        std::set_new_handler([] { throw std::bad_alloc(); });
        CHECK(!(array ? operator new[](huge, tag..., std::nothrow) : operator new(huge, tag..., std::nothrow)));
    }
}

int main() {
    forms(16);
    forms(4096, std::align_val_t(4096));
    puts("conforms");
}
