// Replaces the forms of new and delete whose bits are in the macro REPLACED. Each notes its call.
// They use the malloc family, so that their blocks can be mixed with those of the default forms.
#include <cstdlib>

#include "forms.h"

using std::align_val_t;
using std::nothrow_t;

const unsigned replaced_forms = REPLACED;
Record record;
bool should_refuse;

static void note_call(unsigned form, align_val_t alignment) {
    record.calls++;
    record.form = form;
    record.alignment = size_t(alignment);
}

[[maybe_unused]] static void *allocate_or_null(unsigned form, size_t size,
                                               align_val_t alignment = DEFAULT_ALIGNMENT) {
    note_call(form, alignment);
    record.size = size;
    record.block = should_refuse ? nullptr : aligned_alloc(size_t(alignment), size);
    return record.block;
}

[[maybe_unused]] static void *allocate(unsigned form, size_t size,
                                       align_val_t alignment = DEFAULT_ALIGNMENT) {
    void *block = allocate_or_null(form, size, alignment);
    if (block == nullptr) throw std::bad_alloc();
    return block;
}

[[maybe_unused]] static void release(unsigned form, void *block,
                                     align_val_t alignment = DEFAULT_ALIGNMENT) {
    note_call(form, alignment);
    record.block = block;
    free(block);
}

#if REPLACED & NEW
void *operator new(size_t size) {
    return allocate(NEW, size);
}
#endif

#if REPLACED & NEW_ARRAY
void *operator new[](size_t size) {
    return allocate(NEW_ARRAY, size);
}
#endif

#if REPLACED & NEW_NOTHROW
void *operator new(size_t size, const nothrow_t &) noexcept {
    return allocate_or_null(NEW_NOTHROW, size);
}
#endif

#if REPLACED & NEW_ARRAY_NOTHROW
void *operator new[](size_t size, const nothrow_t &) noexcept {
    return allocate_or_null(NEW_ARRAY_NOTHROW, size);
}
#endif

#if REPLACED & DELETE
void operator delete(void *block) noexcept {
    release(DELETE, block);
}
#endif

#if REPLACED & DELETE_ARRAY
void operator delete[](void *block) noexcept {
    release(DELETE_ARRAY, block);
}
#endif

#if REPLACED & DELETE_SIZED
void operator delete(void *block, size_t size) noexcept {
    record.size = size;
    release(DELETE_SIZED, block);
}
#endif

#if REPLACED & DELETE_ARRAY_SIZED
void operator delete[](void *block, size_t size) noexcept {
    record.size = size;
    release(DELETE_ARRAY_SIZED, block);
}
#endif

#if REPLACED & DELETE_NOTHROW
void operator delete(void *block, const nothrow_t &) noexcept {
    release(DELETE_NOTHROW, block);
}
#endif

#if REPLACED & DELETE_ARRAY_NOTHROW
void operator delete[](void *block, const nothrow_t &) noexcept {
    release(DELETE_ARRAY_NOTHROW, block);
}
#endif

#if REPLACED & ALIGNED_NEW
void *operator new(size_t size, align_val_t alignment) {
    return allocate(ALIGNED_NEW, size, alignment);
}
#endif

#if REPLACED & ALIGNED_NEW_ARRAY
void *operator new[](size_t size, align_val_t alignment) {
    return allocate(ALIGNED_NEW_ARRAY, size, alignment);
}
#endif

#if REPLACED & ALIGNED_NEW_NOTHROW
void *operator new(size_t size, align_val_t alignment, const nothrow_t &) noexcept {
    return allocate_or_null(ALIGNED_NEW_NOTHROW, size, alignment);
}
#endif

#if REPLACED & ALIGNED_NEW_ARRAY_NOTHROW
void *operator new[](size_t size, align_val_t alignment, const nothrow_t &) noexcept {
    return allocate_or_null(ALIGNED_NEW_ARRAY_NOTHROW, size, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE
void operator delete(void *block, align_val_t alignment) noexcept {
    release(ALIGNED_DELETE, block, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE_ARRAY
void operator delete[](void *block, align_val_t alignment) noexcept {
    release(ALIGNED_DELETE_ARRAY, block, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE_SIZED
void operator delete(void *block, size_t size, align_val_t alignment) noexcept {
    record.size = size;
    release(ALIGNED_DELETE_SIZED, block, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE_ARRAY_SIZED
void operator delete[](void *block, size_t size, align_val_t alignment) noexcept {
    record.size = size;
    release(ALIGNED_DELETE_ARRAY_SIZED, block, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE_NOTHROW
void operator delete(void *block, align_val_t alignment, const nothrow_t &) noexcept {
    release(ALIGNED_DELETE_NOTHROW, block, alignment);
}
#endif

#if REPLACED & ALIGNED_DELETE_ARRAY_NOTHROW
void operator delete[](void *block, align_val_t alignment, const nothrow_t &) noexcept {
    release(ALIGNED_DELETE_ARRAY_NOTHROW, block, alignment);
}
#endif
