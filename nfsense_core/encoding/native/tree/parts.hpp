// Shares of the tree in space, for when there are more threads than segments can keep busy.
#pragma once

#include "tree.hpp"

namespace nfsense {

// One level's tiles, as a part sees them. It owns those from `first_owned` on, with their voxels. An earlier one is on
// its way only because it holds some of the part's smaller tiles.
struct Span {
    Index first, first_owned, end;
};

using Part = std::vector<Span>;  // by level

// As many parts as finish `jobs` soonest. Every tile has one owner.
std::vector<Part> parts_of(const Tree& tree, Index jobs, Index threads);

}  // namespace nfsense
