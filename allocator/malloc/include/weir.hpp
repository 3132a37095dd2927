// weir's pools as memory resources, for the containers of std::pmr. It needs C++17.
//
// A resource has one allocation point, and so belongs to one thread at a time. A constructor that
// fails throws std::system_error, with weir's message. An allocation throws std::bad_alloc.
#ifndef WEIR_HPP
#define WEIR_HPP

#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <memory_resource>
#include <new>
#include <string>
#include <system_error>

#include "weir.h"

namespace weir {

namespace detail {

struct destroyer {
    void operator()(weir_pool *pool) const noexcept { weir_pool_destroy(pool); }
    void operator()(weir_point *point) const noexcept { weir_point_destroy(point); }
};

template <class Handle>
using owned = std::unique_ptr<Handle, destroyer>;

// Takes the result of a function that creates a handle.
template <class Handle>
owned<Handle> own_or_throw(Handle *handle) {
    if (handle == nullptr) {
        int code = errno;
        throw std::system_error(code, std::generic_category(), weir_last_error());
    }
    return owned<Handle>(handle);
}

}  // namespace detail

// Uses freed blocks again, as std::pmr::unsynchronized_pool_resource does.
class pool_resource final : public std::pmr::memory_resource {
public:
    // On a pool of its own, of any class but ams, whose blocks are all freed with the resource. The
    // arguments are those of weir_pool_create_in.
    explicit pool_resource(const char *config = "", weir_arena *arena = nullptr)
        : own_pool_(detail::own_or_throw(weir_pool_create_in(arena, config))),
          pool_(own_pool_.get()),
          point_(detail::own_or_throw(weir_point_create(pool_))) {}

    // On a pool that outlives the resource. Threads share a pool by having a resource each.
    explicit pool_resource(weir_pool *shared_pool)
        : pool_(shared_pool), point_(detail::own_or_throw(weir_point_create(pool_))) {}

    pool_resource(const pool_resource &) = delete;
    pool_resource &operator=(const pool_resource &) = delete;

    weir_pool *pool() const noexcept { return pool_; }

private:
    void *do_allocate(std::size_t size, std::size_t alignment) override {
        void *block = weir_point_alloc(point_.get(), size, alignment);
        if (block == nullptr) throw std::bad_alloc();
        return block;
    }

    void do_deallocate(void *block, std::size_t size, std::size_t alignment) override {
        weir_point_free(point_.get(), block, size, alignment);
    }

    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override {
        return this == &other;
    }

    // Members are destroyed last first, so the point goes before its pool.
    detail::owned<weir_pool> own_pool_;
    weir_pool *pool_;
    detail::owned<weir_point> point_;
};

// Frees nothing until release() or its end, as std::pmr::monotonic_buffer_resource does.
class monotonic_resource final : public std::pmr::memory_resource {
public:
    // The arguments are those of weir_pool_create_in, but the class is always mbr, and each request
    // decides its own alignment.
    explicit monotonic_resource(const char *config = "", weir_arena *arena = nullptr)
        : pool_(detail::own_or_throw(weir_pool_create_in(arena, whole_config(config).c_str()))),
          point_(detail::own_or_throw(weir_point_create(pool_.get()))),
          frame_(weir_frame_push(point_.get())) {}

    monotonic_resource(const monotonic_resource &) = delete;
    monotonic_resource &operator=(const monotonic_resource &) = delete;

    weir_pool *pool() const noexcept { return pool_.get(); }

    // Frees every block. The pool keeps up to pool.retain bytes for the next ones.
    void release() noexcept {
        weir_frame_pop(point_.get(), frame_);
        frame_ = weir_frame_push(point_.get());
    }

private:
    // The least that a pool can have, so that no more is wasted than a request asks for.
    static constexpr std::size_t pool_alignment = 8;

    static std::string whole_config(const char *config) {
        return std::string(config == nullptr ? "" : config) +
               ",pool.class:mbr,pool.alignment:" + std::to_string(pool_alignment);
    }

    // A reserve and its commit in one, which is enough since no collector watches this pool. It
    // saves their tests for other classes, and leaves a function that needs no stack frame.
    void *do_allocate(std::size_t size, std::size_t alignment) override {
        weir_point *point = point_.get();
        // Both the address and the size are rounded up by setting the low bits of one less.
        std::uintptr_t start = ((point->init - 1) | (alignment - 1)) + 1;
        std::size_t last_byte = size - 1;
        std::uintptr_t end = start + (last_byte | (pool_alignment - 1)) + 1;
        // A size of 0 fails the first test, and a point with no buffer the second.
        if (__builtin_expect(last_byte >= point->max_size || end > point->limit, 0)) {
            return allocate_slowly(size, alignment);
        }
        point->init = end;
        return reinterpret_cast<void *>(start);
    }

    [[gnu::noinline]] void *allocate_slowly(std::size_t size, std::size_t alignment) {
        void *block = weir_point_alloc(point_.get(), size, alignment);
        if (block == nullptr) throw std::bad_alloc();
        return block;
    }

    void do_deallocate(void *, std::size_t, std::size_t) override {}

    bool do_is_equal(const std::pmr::memory_resource &other) const noexcept override {
        return this == &other;
    }

    detail::owned<weir_pool> pool_;
    detail::owned<weir_point> point_;
    weir_frame frame_;
};

}  // namespace weir

#endif
