#include "parts.hpp"

namespace nfsense {
namespace {

constexpr Index kMostParts = 16;
constexpr Index kTilesInPart = 8;       // on the level that is dealt out, so that parts are about equal
constexpr double kRepeatedWork = 0.04;  // of a job, for each further part: all of them merge up to the root

Index best_count(Index jobs, Index threads, Index most) {
    auto time = [&](Index parts) {
        const Index rounds = (jobs * parts + threads - 1) / threads;
        return rounds * (1 + kRepeatedWork * (parts - 1)) / parts;
    };
    Index best = 1;
    for (Index parts = 2; parts <= most; ++parts)
        if (time(parts) < time(best)) best = parts;
    return best;
}

Span parents_of(const Span& children, const Level& level, bool last_part) {
    const auto begin = level.child_starts.begin(), end = level.child_starts.end() - 1;
    const Index first_owned = std::lower_bound(begin, end, children.first_owned) - begin;
    const Index holder = std::upper_bound(begin, end, children.first) - begin - 1;
    return {std::min(holder, first_owned), first_owned,
            last_part ? level.tiles() : std::lower_bound(begin, end, children.end) - begin};
}

}  // namespace

std::vector<Part> parts_of(const Tree& tree, Index jobs, Index threads) {
    const Index levels = tree.levels.size();
    const Index count = best_count(jobs, threads, std::min(kMostParts, tree.levels[0].tiles()));
    Index dealt = levels - 1;
    while (dealt > 0 && tree.levels[dealt].tiles() < kTilesInPart * count) --dealt;

    std::vector<Part> parts(count);
    for (Index p = 0; p < count; ++p)
        for (Index l = 0; l < levels; ++l) {
            const Index tiles = tree.levels[l].tiles(), first = tiles * p / count;
            // Below the level that is dealt out, a part has whatever it reaches.
            parts[p].push_back(l < dealt    ? Span{0, 0, tiles}
                               : l == dealt ? Span{first, first, tiles * (p + 1) / count}
                                            : parents_of(parts[p].back(), tree.levels[l], p + 1 == count));
        }
    return parts;
}

}  // namespace nfsense
