// Calls every form of new and delete in a program that replaces some, and checks that each call
// ends where [new.delete] in the C++ standard says.
#include <cstdint>

#include "check.h"
#include "forms.h"

using std::align_val_t;
using std::nothrow_t;

constexpr size_t SIZE = 512;
constexpr align_val_t WIDE_ALIGNMENT{256};

// The form that the default definition of a form calls, or 0 if it does the work itself.
static unsigned called_by_default(unsigned form) {
    switch (form) {
    case NEW_ARRAY:
    case NEW_NOTHROW: return NEW;
    case NEW_ARRAY_NOTHROW: return NEW_ARRAY;
    case DELETE_ARRAY:
    case DELETE_SIZED:
    case DELETE_NOTHROW: return DELETE;
    case DELETE_ARRAY_SIZED:
    case DELETE_ARRAY_NOTHROW: return DELETE_ARRAY;
    case ALIGNED_NEW_ARRAY:
    case ALIGNED_NEW_NOTHROW: return ALIGNED_NEW;
    case ALIGNED_NEW_ARRAY_NOTHROW: return ALIGNED_NEW_ARRAY;
    case ALIGNED_DELETE_ARRAY:
    case ALIGNED_DELETE_SIZED:
    case ALIGNED_DELETE_NOTHROW: return ALIGNED_DELETE;
    case ALIGNED_DELETE_ARRAY_SIZED:
    case ALIGNED_DELETE_ARRAY_NOTHROW: return ALIGNED_DELETE_ARRAY;
    default: return 0;
    }
}

// The replacement that a call of the form must reach, or 0 for none.
static unsigned expected_replacement(unsigned form) {
    while (form != 0 && (replaced_forms & form) == 0) form = called_by_default(form);
    return form;
}

static size_t alignment_of(unsigned form) {
    return size_t(form >= ALIGNED_NEW ? WIDE_ALIGNMENT : DEFAULT_ALIGNMENT);
}

static void check_record(unsigned form, uintptr_t block) {
    unsigned expected = expected_replacement(form);
    if (record.form != expected) {
        fprintf(stderr, "with %#x replaced, form %#x reached %#x and not %#x\n", replaced_forms,
                form, record.form, expected);
    }
    CHECK(record.form == expected);
    CHECK(record.calls == (expected == 0 ? 0 : 1));
    if (expected != 0) {
        CHECK(uintptr_t(record.block) == block);
        CHECK(record.alignment == alignment_of(form));
    }
}

// These pick one overload of an operator, by the arguments that follow the first.
template <typename... Extra> struct Signatures {
    using New = void *(*)(size_t, Extra...);
    using Delete = void (*)(void *, Extra...);
};

// The operators are passed by address. Without PIE, that makes the address of each one that is not
// replaced a stub in the executable, which an allocator may mistake for a replacement.
template <typename... Extra>
static void check_new(unsigned form, typename Signatures<Extra...>::New function, Extra... extra) {
    record = {};
    void *block = function(SIZE, extra...);
    CHECK(block != nullptr && uintptr_t(block) % alignment_of(form) == 0);
    check_record(form, uintptr_t(block));
    if (expected_replacement(form) == 0) return;
    CHECK(record.size == SIZE);

    // A nothrow form catches what the form that it calls throws.
    const unsigned nothrow_forms =
        NEW_NOTHROW | NEW_ARRAY_NOTHROW | ALIGNED_NEW_NOTHROW | ALIGNED_NEW_ARRAY_NOTHROW;
    bool has_thrown = false;
    record = {};
    should_refuse = true;
    try {
        CHECK(function(SIZE, extra...) == nullptr);
    } catch (const std::bad_alloc &) {
        has_thrown = true;
    }
    should_refuse = false;
    CHECK(has_thrown == ((form & nothrow_forms) == 0));
    check_record(form, 0);
}

template <typename... Extra>
static void check_delete(unsigned form, void *block, typename Signatures<Extra...>::Delete function,
                         Extra... extra) {
    const unsigned sized_forms =
        DELETE_SIZED | DELETE_ARRAY_SIZED | ALIGNED_DELETE_SIZED | ALIGNED_DELETE_ARRAY_SIZED;
    uintptr_t address = uintptr_t(block);
    record = {};
    function(block, extra...);
    check_record(form, address);
    if (record.form & sized_forms) CHECK(record.size == SIZE);
}

// `first` is NEW or ALIGNED_NEW. The forms of both families are in the same order.
template <typename... Tag> static void check_family(unsigned first, Tag... tag) {
    using Nothrow = const nothrow_t &;
    auto form = [=](unsigned plain_form) { return plain_form * first; };
    auto object = [=] { return operator new(SIZE, tag...); };
    auto array = [=] { return operator new[](SIZE, tag...); };

    check_new<Tag...>(form(NEW), operator new, tag...);
    check_new<Tag...>(form(NEW_ARRAY), operator new[], tag...);
    check_new<Tag..., Nothrow>(form(NEW_NOTHROW), operator new, tag..., std::nothrow);
    check_new<Tag..., Nothrow>(form(NEW_ARRAY_NOTHROW), operator new[], tag..., std::nothrow);

    check_delete<Tag...>(form(DELETE), object(), operator delete, tag...);
    check_delete<Tag...>(form(DELETE_ARRAY), array(), operator delete[], tag...);
    check_delete<size_t, Tag...>(form(DELETE_SIZED), object(), operator delete, SIZE, tag...);
    check_delete<size_t, Tag...>(form(DELETE_ARRAY_SIZED), array(), operator delete[], SIZE,
                                 tag...);
    check_delete<Tag..., Nothrow>(form(DELETE_NOTHROW), object(), operator delete, tag...,
                                  std::nothrow);
    check_delete<Tag..., Nothrow>(form(DELETE_ARRAY_NOTHROW), array(), operator delete[], tag...,
                                  std::nothrow);
}

// Twice, since an allocator may find out about replacements at a form's first call.
int main() {
    for (int round = 0; round < 2; round++) {
        check_family(NEW);
        check_family(ALIGNED_NEW, WIDE_ALIGNMENT);
    }
}
