// Something for a compiler to chew on.
#include <algorithm>
#include <map>
#include <sstream>
#include <string>
#include <vector>

std::string summary(const std::vector<std::string> &words) {
    std::map<std::string, std::vector<size_t>> places;
    for (size_t at = 0; at < words.size(); at++) places[words[at]].push_back(at);
    std::vector<std::pair<size_t, std::string>> ranked;
    for (const auto &[word, list] : places) ranked.emplace_back(list.size(), word);
    std::sort(ranked.rbegin(), ranked.rend());
    std::ostringstream out;
    for (const auto &[count, word] : ranked) out << word << ' ' << count << '\n';
    return out.str();
}
