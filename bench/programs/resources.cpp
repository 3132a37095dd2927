// weir's memory resources against the standard library's, on a map of strings.
//
// The two of a pair take short turns at the same work, so that a change in the machine's speed
// touches both. It prints the median of the ratios of their times. An argument sets the turns.
#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <map>
#include <random>
#include <vector>
#include <weir.hpp>

using Map = std::pmr::map<std::pmr::string, std::pmr::string>;
using Texts = std::vector<std::pmr::string>;

constexpr std::size_t entries = 2000;

// Each is too long to be stored inside a string object, so an entry takes three blocks.
static Texts random_texts() {
    std::minstd_rand random;
    Texts texts(2 * entries);
    for (auto &text : texts) {
        text.resize(16 + random() % 80);
        for (char &letter : text) letter = static_cast<char>('a' + random() % 26);
    }
    return texts;
}

static const Texts texts = random_texts();

// Fills a map, replaces each entry by another, and destroys the map.
[[gnu::noinline]] static void use_a_map(std::pmr::memory_resource *resource) {
    Map map(resource);
    for (std::size_t index = 0; index < entries; index++) {
        map.emplace(texts[index], texts[entries + index]);
    }
    for (std::size_t index = 0; index < entries; index++) {
        map.erase(texts[index]);
        map.emplace(texts[entries + index], texts[index]);
    }
    if (map.size() != entries) std::abort();
}

// Only allocates, so that nothing hides the resource's own cost.
[[gnu::noinline]] static void allocate_only(std::pmr::memory_resource *resource) {
    // The compiler must not learn which resource this is, as it does not in a container.
    asm volatile("" : "+r"(resource));
    // Many times as long as reading the clock, and less than the 4 MiB that either resource keeps.
    for (std::size_t count = 0; count < 32768; count++) {
        void *block = resource->allocate(16 + count % 80, alignof(void *));
        asm volatile("" : : "r"(block) : "memory");
    }
}

// A turn is long enough to be interrupted, so this leaves out the time that others run.
static double processor_seconds() {
    timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

template <class Turn>
static double seconds_of(Turn turn) {
    double start = processor_seconds();
    turn();
    return processor_seconds() - start;
}

template <class WeirTurn, class StandardTurn>
static void compare(const char *title, int turns, WeirTurn weir_turn, StandardTurn standard_turn) {
    std::vector<double> ratios;
    for (int turn = 0; turn < turns; turn++) {
        double weir = seconds_of(weir_turn);
        double standard = seconds_of(standard_turn);
        ratios.push_back(weir / standard);
    }
    std::sort(ratios.begin(), ratios.end());
    std::printf("%s: %.2f (quartiles %.2f and %.2f)\n", title, ratios[turns / 2], ratios[turns / 4],
                ratios[turns * 3 / 4]);
}

template <class Resource>
static auto then_release(void (*work)(std::pmr::memory_resource *), Resource &resource) {
    return [work, &resource] {
        work(&resource);
        resource.release();
    };
}

int main(int argc, char **argv) {
    int turns = argc > 1 ? std::max(1, std::atoi(argv[1])) : 1000;

    weir::pool_resource pool;
    std::pmr::unsynchronized_pool_resource standard_pool;
    compare("pool_resource / unsynchronized_pool_resource, on a map of strings", turns,
            [&] { use_a_map(&pool); }, [&] { use_a_map(&standard_pool); });

    // The standard one is at its best with a buffer that holds everything: it never calls malloc.
    std::vector<char> buffer(4 << 20);
    std::pmr::monotonic_buffer_resource standard(buffer.data(), buffer.size(),
                                                 std::pmr::null_memory_resource());
    weir::monotonic_resource monotonic;
    compare("monotonic_resource / monotonic_buffer_resource, on a map of strings", turns,
            then_release(use_a_map, monotonic), then_release(use_a_map, standard));
    compare("monotonic_resource / monotonic_buffer_resource, allocation alone", turns,
            then_release(allocate_only, monotonic), then_release(allocate_only, standard));
}
