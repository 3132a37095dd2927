// Holds the same shares as holders.c, through `new` and the standard library's containers.
#include <array>
#include <memory>
#include <string>
#include <vector>

constexpr int TENTH = (64 << 20) / 10;
constexpr int STATUS = 7;

void *volatile last;

namespace app {

[[gnu::always_inline]] inline void hold_tiny() {
    for (int i = 0; i < 2 * TENTH / 32; i++) last = new std::array<char, 32>; /* tiny */
}

[[gnu::noinline]] void hold_middle() {
    for (int i = 0; i < 3 * TENTH / 4096; i++) last = new std::string(4063, 'x');
}

[[gnu::noinline]] void hold_large() {
    static auto &vectors = *new std::array<std::vector<char>, 5>;
    for (auto &vector : vectors) vector.reserve(TENTH);
    last = &vectors;
}

[[gnu::noinline]] void frees_all() {
    std::array<std::vector<char>, 4096> vectors;
    for (auto &vector : vectors) vector.reserve(16384);
    for (auto &vector : vectors) last = vector.data();
}

}  // namespace app

int main() {
    app::hold_tiny();
    app::hold_middle();
    app::hold_large();
    app::frees_all();
    return STATUS;
}
