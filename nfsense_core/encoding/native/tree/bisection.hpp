// Halves the voxels again and again. Every tile of the tree is one of the boxes that result.
#pragma once

#include <limits>

#include "../kernels.hpp"

namespace nfsense {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

struct Matrix {
    Index rows, columns;
    const double* data;
    const double* operator[](Index row) const { return data + row * columns; }
};

// Boxes come before those inside them, and otherwise in the order of their voxels.
struct Boxes {
    std::vector<std::int64_t> order;    // (voxels,): each box is a run of these
    std::vector<std::int64_t> ranges;   // (boxes, first | end)
    std::vector<std::int64_t> parents;  // (boxes,): the box that was cut to make each; the first is its own
    std::vector<double> bounds;         // (boxes, least | greatest, terms)
};

// A column of `spatial` counts by its rate. Where it has a pitch, cuts leave a power of two of those on one side.
// Boxes of fewer than `least_voxels` are left out.
Boxes bisect(Matrix spatial, const double* rates, const double* pitches, Index least_voxels);

}  // namespace nfsense
