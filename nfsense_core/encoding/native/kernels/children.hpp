// Between tiles and their parent: interpolate to the parent's nodes, shift to the parent's centre, and add.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

template <int Count, int Width>
struct Family {
    static constexpr int kColumns = Count * Width;  // vectors in a row of the children's signals
    static constexpr int kMostAtOnce = kManyRegisters ? 4 : kColumns % 3 ? 2 : 3;
    using Rows = float[kStencilOutputs][kColumns * kLanes];

    static NFSENSE_INLINE const float* phasors(const float* table, std::uint32_t node) {
        const float* found = table + Index(node / kLanes) * (2 * Count * kLanes) + node % kLanes;
        // Nodes come roughly in order, so together they ask for every line of a later block.
        __builtin_prefetch(found + (4 * 2 * Count + node % (2 * Count)) * kLanes);
        return found;
    }

    static NFSENSE_INLINE void shift_and_add(const float* row, const float* table, std::uint32_t node, Signal parent,
                                             bool add) {
        const float* phasor = phasors(table, node);
        float* out = parent.rows + node * parent.stride;
        Floats by_cos[Width], by_sin[Width];
        NFSENSE_UNROLL for (int child = 0; child < Count; ++child) NFSENSE_UNROLL for (int v = 0; v < Width; ++v) {
            const Floats z = load(row + (child * Width + v) * kLanes);
            const Floats cos = z * phasor[2 * child * kLanes], sin = z * phasor[(2 * child + 1) * kLanes];
            by_cos[v] = child ? by_cos[v] + cos : cos;
            by_sin[v] = child ? by_sin[v] + sin : sin;
        }
        NFSENSE_UNROLL for (int v = 0; v < Width; ++v) {
            const Floats sum = by_cos[v] + times_i(by_sin[v]);
            store(out + v * kLanes, add ? load(out + v * kLanes) + sum : sum);
        }
    }

    static NFSENSE_INLINE void shift_back(Signal parent, const float* table, std::uint32_t node, float* row) {
        const float* phasor = phasors(table, node);
        Floats z[Width], turned[Width];
        NFSENSE_UNROLL for (int v = 0; v < Width; ++v) {
            z[v] = load(parent.rows + node * parent.stride + v * kLanes);
            turned[v] = times_i(z[v]);
        }
        NFSENSE_UNROLL for (int child = 0; child < Count; ++child) {
            const float cos = phasor[2 * child * kLanes], sin = phasor[(2 * child + 1) * kLanes];
            NFSENSE_UNROLL for (int v = 0; v < Width; ++v)
                store(row + (child * Width + v) * kLanes, z[v] * cos - turned[v] * sin);
        }
    }

    template <int First = 0>
    static NFSENSE_INLINE void interpolate(const Tap* begin, const Tap* end, Signal signals, Rows& out) {
        constexpr int kVectors = kColumns - First < kMostAtOnce ? kColumns - First : kMostAtOnce;
        Floats sums[kStencilOutputs][kVectors] = {};
        for (const Tap* tap = begin; tap < end; ++tap) {
            const float* row = signals.rows + tap->node * signals.stride + First * kLanes;
            NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                sums[o][v] += load(row + v * kLanes) * tap->weights[o];
        }
        NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
            store(out[o] + (First + v) * kLanes, sums[o][v]);
        if constexpr (First + kVectors < kColumns) interpolate<First + kVectors>(begin, end, signals, out);
    }

    template <int First = 0>
    static NFSENSE_INLINE void scatter(const Tap* begin, const Tap* end, const Rows& in, Signal signals) {
        constexpr int kAtOnce = kManyRegisters ? 4 : 2;
        constexpr int kVectors = kColumns - First < kAtOnce ? kColumns - First : kAtOnce;
        Floats values[kStencilOutputs][kVectors];
        NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
            values[o][v] = load(in[o] + (First + v) * kLanes);
        for (const Tap* tap = begin; tap < end; ++tap) {
            float* row = signals.rows + tap->node * signals.stride + First * kLanes;
            Floats sums[kVectors];
            NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) sums[v] = load(row + v * kLanes);
            NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                sums[v] += values[o][v] * tap->weights[o];
            NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) store(row + v * kLanes, sums[v]);
        }
        if constexpr (First + kVectors < kColumns) scatter<First + kVectors>(begin, end, in, signals);
    }

    static void merge(const Children children, const Signal parent, bool add) {
        const Interpolation& plan = children.interpolation;
        const Signal signals = children.signals;
        const Tap* taps = plan.taps;
        alignas(Floats) Rows between;
        for (Index s = 0, node = 0;; ++s) {
            const Index end = s < plan.stencil_count ? plan.stencils[s].shared_end : plan.child_nodes;
            for (; node < end; ++node)
                shift_and_add(signals.rows + node * signals.stride, children.table, plan.shared[node], parent, add);
            if (s == plan.stencil_count) return;
            const Stencil& stencil = plan.stencils[s];
            interpolate(taps, taps + stencil.tap_count, signals, between);
            taps += stencil.tap_count;
            for (int o = 0; o < stencil.output_count; ++o)
                shift_and_add(between[o], children.table, stencil.outputs[o], parent, add);
        }
    }

    // A child's row is set from the node that it shares with the parent, before any tap adds to it.
    static void spread(const Children children, const Signal parent) {
        const Interpolation& plan = children.interpolation;
        const Signal signals = children.signals;
        const Tap* taps = plan.taps;
        alignas(Floats) Rows between;
        for (Index s = 0, node = 0;; ++s) {
            const Index end = s < plan.stencil_count ? plan.stencils[s].shared_end : plan.child_nodes;
            for (; node < end; ++node)
                shift_back(parent, children.table, plan.shared[node], signals.rows + node * signals.stride);
            if (s == plan.stencil_count) return;
            const Stencil& stencil = plan.stencils[s];
            // Unused outputs repeat the last, with weights of zero.
            for (int o = 0; o < kStencilOutputs; ++o)
                shift_back(parent, children.table, stencil.outputs[o], between[o]);
            scatter(taps, taps + stencil.tap_count, between, signals);
            taps += stencil.tap_count;
        }
    }
};

// Calls `work` with the Family of these children.
template <int Count = kMostChildren, int Width = kMostWidth, class Work>
NFSENSE_INLINE void with_family(const Children& children, Work work) {
    if constexpr (Count > 1)
        if (children.count < Count) return with_family<Count - 1, Width>(children, work);
    if constexpr (Width > 1)
        if (children.width < Width) return with_family<Count, Width - 1>(children, work);
    work(Family<Count, Width>{});
}

void merge_children(const Children& children, Signal parent, bool add) {
    with_family(children, [&](auto family) { family.merge(children, parent, add); });
}

void spread_to_children(const Children& children, Signal parent) {
    with_family(children, [&](auto family) { family.spread(children, parent); });
}

}  // namespace
}  // namespace nfsense
