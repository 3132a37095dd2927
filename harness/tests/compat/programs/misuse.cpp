// Plants one misuse of a pointer. The arguments name the fault, the size of the block, the call that
// gets the bad pointer, and how much the thread has used the heap before.
// It prints that pointer first, and "survived" if it is not stopped by the time that it should be.
#include <dlfcn.h>
#include <malloc.h>
#include <sys/mman.h>

#include <cstdint>
#include <cstring>
#include <functional>
#include <map>
#include <string>
#include <thread>
#include <vector>

#include "check.h"

namespace {

size_t size;
std::function<void(void *)> call;

template <typename Function>
Function *symbol(const char *name) {
    void *address = dlsym(RTLD_DEFAULT, name);
    CHECK(address != nullptr);
    return reinterpret_cast<Function *>(address);
}

// These hide from the compiler that a pointer is bad.
void (*volatile release)(void *) = free;
void *(*volatile resize)(void *, size_t) = realloc;

const std::map<std::string, void (*)(void *)> CALLS = {
    {"free", [](void *block) { release(block); }},
    {"realloc", [](void *block) { resize(block, size); }},
    {"realloc_to_0", [](void *block) { resize(block, 0); }},
    {"delete", [](void *block) { operator delete(block); }},
    {"sized_delete", [](void *block) { operator delete[](block, size); }},
    {"free_sized", [](void *block) { symbol<void(void *, size_t)>("free_sized")(block, size); }},
    {"free_aligned_sized",
     [](void *block) {
         symbol<void(void *, size_t, size_t)>("free_aligned_sized")(block, 16, size);
     }},
};

template <typename Pointer>
Pointer *announced(Pointer *pointer) {
    fprintf(stderr, "planted %p\n", static_cast<void *>(pointer));
    return pointer;
}

char *new_block() {
    void *block = malloc(size);
    CHECK(block != nullptr);
    return static_cast<char *>(block);
}

// Allocates and frees blocks, so that the thread's cache is in use.
void warm_up(int count) {
    for (int done = 0; done < count; done++) release(new_block());
}

void twice_in_a_row() {
    char *block = announced(new_block());
    release(block);
    call(block);
}

void twice_around_a_trim() {
    new_block();
    char *block = announced(new_block());
    release(block);
    malloc_trim(0);
    call(block);
}

void twice_around_another() {
    char *block = announced(new_block());
    char *other = new_block();
    release(block);
    release(other);
    call(block);
    malloc_trim(0);
}

void twice_in_two_threads() {
    char *block = announced(new_block());
    release(block);
    std::thread([block] {
        warm_up(100);
        call(block);
    }).join();
    malloc_trim(0);
}

// The second free comes when the block's span has been emptied, and its memory given back.
void twice_around_its_span() {
    std::vector<char *> blocks(64 + (4 << 20) / size);
    for (char *&block : blocks) block = new_block();
    char *middle = announced(blocks[blocks.size() / 2]);
    for (char *block : blocks) release(block);
    malloc_trim(0);
    call(middle);
}

void on_the_stack() {
    alignas(64) char bytes[64];
    call(announced(bytes));
}

void in_static_data() {
    alignas(64) static char bytes[64];
    call(announced(bytes));
}

void in_a_mapping() {
    call(announced(mmap(nullptr, 1 << 20, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)));
}

void at_address(uintptr_t address) {
    call(announced(reinterpret_cast<void *>(address)));
}

void with_a_high_bit() {
    at_address(reinterpret_cast<uintptr_t>(new_block()) | uintptr_t{1} << 50);
}

void of_a_pool() {
    void *pool = symbol<void *(const char *)>("weir_pool_create")("");
    call(announced(symbol<void *(void *, size_t)>("weir_pool_alloc")(pool, size)));
    malloc_trim(0);
}

const std::map<std::string, void (*)()> FAULTS = {
    {"none", [] { call(announced(new_block())); }},
    {"twice_in_a_row", twice_in_a_row},
    {"twice_around_a_trim", twice_around_a_trim},
    {"twice_around_another", twice_around_another},
    {"twice_in_two_threads", twice_in_two_threads},
    {"twice_around_its_span", twice_around_its_span},
    {"on_the_stack", on_the_stack},
    {"in_static_data", in_static_data},
    {"in_a_mapping", in_a_mapping},
    {"near_null", [] { at_address(16); }},
    {"far_from_all", [] { at_address(uintptr_t{1} << 37); }},
    {"above_all", [] { at_address(~uintptr_t{15}); }},
    {"with_a_high_bit", with_a_high_bit},
    {"misaligned", [] { call(announced(new_block() + 1)); }},
    {"near_the_start", [] { call(announced(new_block() + 16)); }},
    {"near_the_end", [] { call(announced(new_block() + size - 16)); }},
    {"of_a_pool", of_a_pool},
};

}  // namespace

int main(int count, char **arguments) {
    CHECK(count == 5);
    size = std::stoul(arguments[2]);
    call = CALLS.at(arguments[3]);
    void (*plant)() = FAULTS.at(arguments[1]);
    warm_up(std::stoi(arguments[4]));
    plant();
    fputs("survived\n", stderr);
}
