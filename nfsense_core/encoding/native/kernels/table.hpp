// Tables of phasors, with the nodes across the lanes.
#pragma once

#include "phasor.hpp"

namespace nfsense {
namespace {

template <bool Decays, int Items>
NFSENSE_INLINE void item_turns(const Phases<float>& phases, Index node, Index item, Floats (&turns)[Items]) {
    const float* offsets = phases.offsets + item * phases.terms;
    NFSENSE_UNROLL for (int i = 0; i < Items; ++i) turns[i] = Floats{};
    // The smallest terms come last, and are added first.
    for (Index p = phases.terms - 1; p >= 0; --p) {
        if (Decays && p == phases.decay_term) continue;
        const Floats temporal = load(phases.temporal + p * phases.stride + node);
        NFSENSE_UNROLL for (int i = 0; i < Items; ++i) turns[i] += temporal * offsets[i * phases.terms + p];
    }
}

template <bool Decays, int Items>
NFSENSE_INLINE void item_turns(const Phases<double>& phases, Index node, Index item, Floats (&turns)[Items]) {
    const double* offsets = phases.offsets + item * phases.terms;
    Doubles low[Items], high[Items];
    NFSENSE_UNROLL for (int i = 0; i < Items; ++i) low[i] = high[i] = Doubles{};
    for (Index p = 0; p < phases.terms; ++p) {
        if (Decays && p == phases.decay_term) continue;
        const double* temporal = phases.temporal + p * phases.stride + node;
        NFSENSE_UNROLL for (int i = 0; i < Items; ++i) {
            low[i] += load(temporal) * offsets[i * phases.terms + p];
            high[i] += load(temporal + kLanes / 2) * offsets[i * phases.terms + p];
        }
    }
    NFSENSE_UNROLL for (int i = 0; i < Items; ++i) turns[i] =
        fraction(low[i] + kFractionOrigin, high[i] + kFractionOrigin);
}

NFSENSE_INLINE Floats as_floats(const float* values) { return load(values); }

NFSENSE_INLINE Floats as_floats(const double* values) {
    Floats found;
    for (int lane = 0; lane < kLanes; ++lane) found[lane] = float(values[lane]);
    return found;
}

// The items from `item` on, `Items` at a time and then ever fewer.
template <bool Decays, int Items, class Real>
NFSENSE_INLINE void fill_items(const Phases<Real>& phases, Index item, float* table) {
    for (; item + Items <= phases.items; item += Items)
        for (Index node = 0; node < phases.padded_nodes; node += kLanes) {
            Floats turns[Items];
            item_turns<Decays>(phases, node, item, turns);
            Floats elapsed{};
            if constexpr (Decays)
                elapsed = as_floats(phases.temporal + phases.decay_term * phases.stride + node) * 6.28318531f;
            float* out = table + 2 * (node * phases.items + item * kLanes);
            NFSENSE_UNROLL for (int i = 0; i < Items; ++i) {
                Phasor z = phasor(turns[i]);
                if constexpr (Decays) {
                    const float rate = float(phases.offsets[(item + i) * phases.terms + phases.decay_term]);
                    const Floats size = remaining(elapsed * rate);
                    z.cos *= size, z.sin *= size;
                }
                store(out + 2 * i * kLanes, z.cos);
                store(out + (2 * i + 1) * kLanes, z.sin);
            }
        }
    if constexpr (Items > 1) fill_items<Decays, Items / 2>(phases, item, table);
}

template <class Real>
void fill_table(const Phases<Real>& given, float* table) {
    const Phases<Real> phases = given;  // a copy, which the stores cannot alias
    constexpr int kItems = 32 / sizeof(Real);
    phases.decay_term < 0 ? fill_items<false, kItems>(phases, 0, table) : fill_items<true, kItems>(phases, 0, table);
}

constexpr float kPackedOne = 32766, kPackedUnit = 0x1p-16f / kPackedOne;

// A cosine and a sine of 16 bits each share a word. Read as a whole, the word is the cosine.
NFSENSE_INLINE Phasor unpacked(Floats word) {
    return {__builtin_convertvector((Ints)word, Floats), __builtin_convertvector((Ints)((Bits)word << 16), Floats)};
}

// It may work in place.
void pack_table(const float* table, Index floats, float* packed) {
    constexpr float kRounder = 0x1.8p23f;  // adding it leaves the nearest whole number in the lowest bits
    for (Index at = 0; at < floats; at += 2 * kLanes) {
        const Bits sin = (Bits)(load(table + at + kLanes) * kPackedOne + kRounder) & 0xffff;
        const Floats cos = load(table + at) * kPackedOne - __builtin_convertvector((Ints)sin, Floats) * 0x1p-16f;
        store(packed + at / 2, (Floats)((Bits)(cos + kRounder) << 16 | sin));
    }
}

}  // namespace
}  // namespace nfsense
