// The memory resources of weir.hpp.
#include <cstring>
#include <map>
#include <random>
#include <thread>
#include <weir.hpp>

#include "check.h"

template <class Exception, class Work>
static std::string message_thrown_by(Work work) {
    try {
        work();
    } catch (const Exception &exception) {
        return exception.what();
    }
    CHECK(!"it throws");
    return "";
}

// An ordinary map is the oracle.
static void churn_a_map(std::pmr::memory_resource *resource) {
    std::pmr::map<int, std::pmr::string> map(resource);
    std::map<int, std::string> expected;
    std::minstd_rand random;
    for (int step = 0; step < 5000; step++) {
        int key = random() % 300;
        if (random() % 3 == 0) {
            CHECK(map.erase(key) == expected.erase(key));
        } else {
            std::string text(random() % 100, 'a' + step % 26);
            map[key] += text;
            expected[key] += text;
        }
    }
    CHECK(map.size() == expected.size());
    for (const auto &[key, text] : map) CHECK(expected.at(key) == text.c_str());
}

static void check_alignments(std::pmr::memory_resource *resource) {
    for (std::size_t alignment = 1; alignment <= 8192; alignment *= 2) {
        for (std::size_t size : {0, 1, 24, 100000}) {
            void *block = resource->allocate(size, alignment);
            char *next = static_cast<char *>(resource->allocate(1, 1));
            CHECK(reinterpret_cast<std::uintptr_t>(block) % alignment == 0);
            *next = 1;
            std::memset(block, 2, size);
            CHECK(*next == 1);
            resource->deallocate(block, size, alignment);
        }
    }
    volatile std::size_t too_large = SIZE_MAX - 8;
    message_thrown_by<std::bad_alloc>([&] { CHECK(resource->allocate(too_large, 64)); });
}

static void every_class_holds_containers() {
    for (const char *config : {"", "pool.class:mvff", "pool.class:mvt", "pool.class:mbr"}) {
        weir::pool_resource resource(config);
        churn_a_map(&resource);
        check_alignments(&resource);
    }
    weir::monotonic_resource resource;
    churn_a_map(&resource);
    check_alignments(&resource);
}

static void memory_is_used_again() {
    weir::pool_resource pool("commit_limit:4MiB");
    weir::monotonic_resource monotonic("commit_limit:4MiB");
    for (int round = 0; round < 20; round++) {
        pool.deallocate(pool.allocate(1 << 20), 1 << 20);
        CHECK(monotonic.allocate(1 << 20));
        monotonic.release();
    }
    message_thrown_by<std::bad_alloc>([&] { CHECK(pool.allocate(5 << 20)); });
    message_thrown_by<std::bad_alloc>([&] { CHECK(monotonic.allocate(5 << 20)); });
    CHECK(pool == pool && pool != monotonic);
}

static void threads_share_a_pool_and_leave_nothing() {
    weir_arena *arena = weir_arena_create("");
    {
        weir::monotonic_resource monotonic("", arena);
        CHECK(monotonic.allocate(100));
        weir::pool_resource owner("", arena);
        std::thread other([&] {
            weir::pool_resource borrower(owner.pool());
            churn_a_map(&borrower);
        });
        churn_a_map(&owner);
        other.join();
    }
    weir_arena_stats stats;
    weir_arena_get_stats(arena, &stats, sizeof stats);
    CHECK(stats.in_use == 0);
    weir_arena_destroy(arena);
}

static void a_bad_configuration_throws_its_cause() {
    auto message = message_thrown_by<std::system_error>([] { weir::pool_resource("colour:blue"); });
    CHECK(message.find("`colour` is no parameter") != std::string::npos);
    message = message_thrown_by<std::system_error>([] { weir::monotonic_resource("reservoir"); });
    CHECK(message.find("not name:value") != std::string::npos);
}

int main() {
    every_class_holds_containers();
    memory_is_used_again();
    threads_share_a_pool_and_leave_nothing();
    a_bad_configuration_throws_its_cause();
}
