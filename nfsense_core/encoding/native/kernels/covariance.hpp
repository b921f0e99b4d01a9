// How alike a tile's signal is at two samples: the mean of cos(2π · Δtemporal · offset) over the offsets in a box.
//
// The mean is a product over the box's axes. On each, part of the weight lies evenly and the rest on the two faces,
// where interpolation is hardest. Squared errors are differences of these means, so they need all of float64.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

constexpr int kHalfLanes = kLanes / 2;
constexpr int kCandidateVectors = kCandidates / kHalfLanes;
constexpr double kOnFaces = 0.4;
constexpr double kPi = 3.14159265358979323846;

// The series of faces · cos(x) + even · sin(x) / x, in x².
template <int Terms>
struct Series {
    double coefficients[Terms] = {};

    constexpr Series(double faces, double even) {
        double term = 1;
        for (int n = 0; n < Terms; ++n) {
            coefficients[n] = term * (faces + even / (2 * n + 1));
            term /= -(2.0 * n + 1) * (2 * n + 2);
        }
    }

    NFSENSE_INLINE Doubles at(Doubles squared) const {
        Doubles sum = Doubles{} + coefficients[Terms - 1];
        NFSENSE_UNROLL for (int n = Terms - 2; n >= 0; --n) sum = sum * squared + coefficients[n];
        return sum;
    }
};

constexpr double kNearTurns = 0.1;

NFSENSE_INLINE Doubles near_mean(Doubles turns) {
    static constexpr Series<8> kMean(kOnFaces, 1 - kOnFaces);
    return kMean.at(turns * turns * (4 * kPi * kPi));
}

NFSENSE_INLINE Doubles far_mean(Doubles turns) {
    static constexpr Series<11> kCos(1, 0), kSinc(0, 1);
    constexpr double kRounder = 0x1.8p52;
    turns += 1e-100;  // the limit at zero
    const Doubles half = (turns - ((turns + kRounder) - kRounder)) * kPi;
    const Doubles cos = kCos.at(half * half), sin = kSinc.at(half * half) * half;
    return kOnFaces * (1 - 2 * sin * sin) + (1 - kOnFaces) / kPi * sin * cos / turns;
}

void covariances(const Window& window, const double* point, double* out) {
    Doubles products[kCandidateVectors];
    for (Doubles& product : products) product = Doubles{} + 1.0;
    for (Index p = 0; p < window.terms; ++p) {
        const bool near = point[p] - window.least[p] < kNearTurns && window.greatest[p] - point[p] < kNearTurns;
        if (near) {
            NFSENSE_UNROLL for (int v = 0; v < kCandidateVectors; ++v) products[v] *=
                near_mean(load(window.points[p] + v * kHalfLanes) - point[p]);
        } else {
#pragma GCC unroll 4
            for (int v = 0; v < kCandidateVectors; ++v)
                products[v] *= far_mean(load(window.points[p] + v * kHalfLanes) - point[p]);
        }
    }
    __builtin_memcpy(out, products, sizeof products);
}

}  // namespace
}  // namespace nfsense
