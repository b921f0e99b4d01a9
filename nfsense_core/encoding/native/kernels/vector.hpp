// The vector types that all kernels are written over, from the extension that GCC and Clang share.
//
// Everything under kernels/ has internal linkage and calls no template of the standard library. Otherwise the linker
// could hand one instruction set's copy of a function to a machine that lacks it.
#pragma once

#include <cstdint>
#include <utility>

#include "../kernels.hpp"

#define NFSENSE_INLINE inline __attribute__((always_inline))
#define NFSENSE_UNROLL _Pragma("GCC unroll 16")

namespace nfsense {
namespace {

constexpr int kLanes = NFSENSE_LANES;
constexpr bool kManyRegisters = kLanes == 16;  // 32 rather than 16

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Doubles = double __attribute__((vector_size(4 * kLanes)));  // half as many lanes
using Ints = std::int32_t __attribute__((vector_size(4 * kLanes)));
using Bits = std::uint32_t __attribute__((vector_size(4 * kLanes)));

NFSENSE_INLINE Index least(Index a, Index b) { return a < b ? a : b; }

NFSENSE_INLINE Floats load(const float* from) {
    Floats value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
}

NFSENSE_INLINE Doubles load(const double* from) {
    Doubles value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
}

NFSENSE_INLINE void store(float* to, Floats value) { __builtin_memcpy(to, &value, sizeof value); }

// Lane i of the result is lane Pattern::at(i) of `a` followed by `b`.
template <class Pattern, class Vector, int... Lane>
NFSENSE_INLINE Vector shuffle(Vector a, Vector b, std::integer_sequence<int, Lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Pattern::at(Lane)...);
#else
    return __builtin_shuffle(a, b, Ints{Pattern::at(Lane)...});
#endif
}

template <class Pattern, class Vector>
NFSENSE_INLINE Vector shuffle(Vector a, Vector b) {
    return shuffle<Pattern>(a, b, std::make_integer_sequence<int, kLanes>{});
}

struct EvenLanes {
    static constexpr int at(int lane) { return 2 * lane; }
};

// Exchanges neighbouring runs of `Run` lanes.
template <int Run>
struct Swapped {
    static constexpr int at(int lane) { return lane ^ Run; }
};

// Even lanes from `a` and odd ones from `b`.
struct Alternating {
    static constexpr int at(int lane) { return lane + lane % 2 * kLanes; }
};

// For vectors in which real and imaginary parts alternate.
NFSENSE_INLINE Floats times_i(Floats z) {
    return shuffle<Swapped<1>>(z, z) * shuffle<Alternating>(Floats{} - 1.0f, Floats{} + 1.0f);
}

// Every lane becomes the sum of all that lie a multiple of `Run` from it.
template <int Run>
NFSENSE_INLINE Floats folded(Floats value) {
    if constexpr (Run < kLanes) return folded<2 * Run>(value + shuffle<Swapped<Run>>(value, value));
    return value;
}

}  // namespace
}  // namespace nfsense
