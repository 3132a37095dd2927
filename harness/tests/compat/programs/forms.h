// The twenty replaceable forms of new and delete, and the record that replacements.cpp keeps for
// replaced.cpp.
#pragma once

#include <cstddef>
#include <new>

// One bit for each form. They are macros, since the preprocessor chooses the replacements.
#define NEW (1 << 0)
#define NEW_ARRAY (1 << 1)
#define NEW_NOTHROW (1 << 2)
#define NEW_ARRAY_NOTHROW (1 << 3)
#define DELETE (1 << 4)
#define DELETE_ARRAY (1 << 5)
#define DELETE_SIZED (1 << 6)
#define DELETE_ARRAY_SIZED (1 << 7)
#define DELETE_NOTHROW (1 << 8)
#define DELETE_ARRAY_NOTHROW (1 << 9)
#define ALIGNED_NEW (1 << 10)
#define ALIGNED_NEW_ARRAY (1 << 11)
#define ALIGNED_NEW_NOTHROW (1 << 12)
#define ALIGNED_NEW_ARRAY_NOTHROW (1 << 13)
#define ALIGNED_DELETE (1 << 14)
#define ALIGNED_DELETE_ARRAY (1 << 15)
#define ALIGNED_DELETE_SIZED (1 << 16)
#define ALIGNED_DELETE_ARRAY_SIZED (1 << 17)
#define ALIGNED_DELETE_NOTHROW (1 << 18)
#define ALIGNED_DELETE_ARRAY_NOTHROW (1 << 19)

constexpr std::align_val_t DEFAULT_ALIGNMENT{__STDCPP_DEFAULT_NEW_ALIGNMENT__};

// How many replacements were called, and the last one's form and arguments.
struct Record {
    int calls;
    unsigned form;
    void *block;
    size_t size;
    size_t alignment;
};

extern Record record;
extern const unsigned replaced_forms;
// Makes the replacements of new fail.
extern bool should_refuse;
