// exp(2πi · turns), to 1e-6, for phases of up to 2^27 turns.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "fraction() reads the low word of a double");

// A float64 sum that starts from this value keeps the fraction of a turn in its lowest 24 bits.
constexpr double kFractionOrigin = 0x1.8p28;

// What two such sums hold beyond whole turns, in [-1/2, 1/2).
NFSENSE_INLINE Floats fraction(Doubles low, Doubles high) {
    const Bits fixed_point = shuffle<EvenLanes>((Bits)low, (Bits)high) << 8;
    return __builtin_convertvector((Ints)fixed_point, Floats) * 0x1p-32f;
}

struct Phasor {
    Floats cos, sin;
};

NFSENSE_INLINE Phasor phasor(Floats turns) {
    constexpr float kRounder = 0x1.8p23f;  // adding it rounds to a whole number
    const Floats f = turns - ((turns + kRounder) - kRounder);
    const Floats q = f * f;
    // Least-squares fits at Chebyshev nodes on [-1/2, 1/2].
    return {
        ((((-21.0711056f * q + 58.7904921f) * q - 85.2716215f) * q + 64.9286574f) * q - 19.7389804f) * q + 0.999999211f,
        (((((-12.2688599f * q + 41.2037436f) * q - 76.5796879f) * q + 81.5961388f) * q - 41.3414194f) * q +
         6.28318279f) *
            f,
    };
}

// exp(-x) for x >= 0, to 2e-7. It stays above 2^-60, since numbers near underflow are slow to compute with.
NFSENSE_INLINE Floats remaining(Floats x) {
    constexpr float kRounder = 0x1.8p23f, kLeast = -60;
    Floats power = x * -1.44269504f;
    power = power > kLeast ? power : Floats{} + kLeast;
    const Floats rounded = power + kRounder, f = power - (rounded - kRounder);
    // 2^f, by the same kind of fit.
    const Floats part =
        ((((0.00132669704f * f + 0.00967545975f) * f + 0.0555074262f) * f + 0.240221218f) * f + 0.693146949f) * f +
        1.00000007f;
    return (Floats)((Bits)part + ((Bits)rounded << 23));
}

}  // namespace
}  // namespace nfsense
