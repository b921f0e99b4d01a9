// The inner products from which stencils are fitted.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

void dot_products(const double* row, const double* const* others, Index count, Index length, double* out) {
    constexpr int kHalf = kLanes / 2;
    for (Index first = 0; first < count; first += 4) {
        Doubles sums[4][2] = {};
        for (Index at = 0; at < length; at += kLanes) {
            NFSENSE_UNROLL for (int i = 0; i < 4; ++i) {
                sums[i][0] += load(row + at) * load(others[first + i] + at);
                sums[i][1] += load(row + at + kHalf) * load(others[first + i] + at + kHalf);
            }
        }
        NFSENSE_UNROLL for (int i = 0; i < 4; ++i) {
            Doubles sum = sums[i][0] + sums[i][1];
            if constexpr (kLanes > 8) sum += (Doubles)shuffle<Swapped<8>>((Floats)sum, (Floats)sum);
            if constexpr (kLanes > 4) sum += (Doubles)shuffle<Swapped<4>>((Floats)sum, (Floats)sum);
            out[first + i] = sum[0] + sum[1];
        }
    }
}

}  // namespace
}  // namespace nfsense
