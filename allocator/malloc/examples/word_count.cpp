// Standard containers in weir's pools: the counts in one that uses freed blocks again, and each
// line's words in one that frees them all at once.
//
//     c++ -std=c++17 word_count.cpp $(pkg-config --cflags --libs weir-pools)
#include <iostream>
#include <map>
#include <sstream>
#include <string>
#include <vector>
#include <weir.hpp>

using Words = std::pmr::vector<std::pmr::string>;

static Words split(const char *line, std::pmr::memory_resource *resource) {
    Words words(resource);
    std::istringstream stream(line);
    for (std::string word; stream >> word;) words.emplace_back(word);
    return words;
}

int main() {
    weir::pool_resource lasting("commit_limit:8MiB");
    weir::monotonic_resource scratch;

    std::pmr::map<std::pmr::string, int> counts(&lasting);
    for (const char *line : {"the river feeds the pool", "the pool feeds the mill"}) {
        for (const auto &word : split(line, &scratch)) counts[word]++;
        scratch.release();
    }
    for (const auto &[word, count] : counts) std::cout << word << ' ' << count << '\n';

    try {
        std::pmr::vector<char> too_large(16 << 20, &lasting);
    } catch (const std::bad_alloc &) {
        std::cout << "16 MiB: " << weir_last_error() << '\n';
    }
}
