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

// The part of a row that is taken at once: a vector, or all of a narrow row.
template <int Size>
struct VectorOf {
    typedef float Type __attribute__((vector_size(4 * Size)));
};

template <int Size>
struct Slots {
    using Type = typename VectorOf<Size>::Type;

    static NFSENSE_INLINE Type load(const float* from) {
        Type value;
        __builtin_memcpy(&value, from, sizeof value);
        return value;
    }

    static NFSENSE_INLINE void store(float* to, Type value) { __builtin_memcpy(to, &value, sizeof value); }

    static NFSENSE_INLINE Type times_i(Type z) { return turned(z, std::make_integer_sequence<int, Size>{}); }

  private:
    template <int... Lane>
    static NFSENSE_INLINE Type turned(Type z, std::integer_sequence<int, Lane...>) {
        return Type{z[Lane ^ 1]...} * Type{(Lane % 2 ? 1.0f : -1.0f)...};
    }
};

template <int Value>
struct Constant {
    static constexpr int value = Value;
};

// Calls work(Constant<floats>, first) for a narrow row, or for each run of up to `Most` vectors of a wide one.
template <int Most, int Size = Most * kLanes, class Work>
NFSENSE_INLINE void with_run(Index floats, Index first, Work work) {
    if constexpr (Size > 2)
        if (floats < Size) return with_run<Most, (Size > kLanes ? Size - kLanes : Size / 2)>(floats, first, work);
    work(Constant<Size>{}, first);
}

template <int Most, class Work>
NFSENSE_INLINE void for_runs(Index floats, Work work) {
    const Index vectors = (floats + kLanes - 1) / kLanes, runs = (vectors + Most - 1) / Most;
    for (Index run = 0; run < runs; ++run) {
        const Index first = vectors * run / runs * kLanes, end = vectors * (run + 1) / runs * kLanes;
        with_run<Most>(least(end, floats) - first, first, work);
    }
}

// Every lane becomes the sum of all that lie a multiple of `Run` from it.
template <int Run>
NFSENSE_INLINE Floats folded(Floats value) {
    if constexpr (Run < kLanes) return folded<2 * Run>(value + shuffle<Swapped<Run>>(value, value));
    return value;
}

// Adds the sums of their lanes to a complex number.
NFSENSE_INLINE void add_lanes(Floats real, Floats imaginary, float* number) {
    const Floats crossed = shuffle<Alternating>(imaginary, real);
    const Floats sum = folded<2>(shuffle<Alternating>(real, imaginary) + shuffle<Swapped<1>>(crossed, crossed));
    number[0] += sum[0];
    number[1] += sum[1];
}

}  // namespace
}  // namespace nfsense
