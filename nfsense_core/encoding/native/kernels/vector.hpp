// The vector types that all kernels are written over, from the extension that GCC and Clang share.
//
// Everything under kernels/ has internal linkage and calls no template of the standard library. Otherwise the linker
// could hand one instruction set's copy of a function to a machine that lacks it.
#pragma once

#include <cstdint>
#include <utility>

#include "../kernels.hpp"

#define NFSENSE_INLINE inline __attribute__((always_inline))

namespace nfsense {
namespace {

constexpr int kLanes = NFSENSE_LANES;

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

}  // namespace
}  // namespace nfsense
