// Stands for an allocator that a program is linked to. weir must hide all of it, so it only aborts.
#include <cstdlib>
#include <new>

extern "C" void *malloc(size_t) noexcept {
    abort();
}

void *operator new(size_t) {
    abort();
}

void *operator new[](size_t, const std::nothrow_t &) noexcept {
    abort();
}

void operator delete(void *) noexcept {
    abort();
}

void operator delete(void *, size_t) noexcept {
    abort();
}
