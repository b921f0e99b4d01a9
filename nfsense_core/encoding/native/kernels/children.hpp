// Between tiles and their parent: interpolate to the parent's nodes, shift to the parent's centre, and add.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

// `Size` floats of each of `Count` children. Narrow rows share their vectors, so few coils still fill the lanes.
template <int Count, int Size>
struct Family {
    static constexpr int kSlot = Size < kLanes ? Size : kLanes, kSlots = Size / kSlot;  // of a child
    static constexpr int kColumns = (Count * Size + kLanes - 1) / kLanes;               // vectors of all children
    static constexpr int kMostAtOnce = kManyRegisters ? 4 : kColumns % 3 ? 2 : 3;
    using Slot = Slots<kSlot>;
    using Rows = float[kStencilOutputs][kColumns * kLanes];

    // Where a vector lies in a row whose children are `apart` floats apart.
    static NFSENSE_INLINE Index place(int column, Index apart) {
        return Size < kLanes ? column * kLanes : column / kSlots * apart + column % kSlots * kLanes;
    }

    static NFSENSE_INLINE const float* phasors(const float* table, std::uint32_t node) {
        const float* found = table + Index(node / kLanes) * (2 * Count * kLanes) + node % kLanes;
        // Nodes come roughly in order, so together they ask for every line of a later block.
        __builtin_prefetch(found + (4 * 2 * Count + node % (2 * Count)) * kLanes);
        return found;
    }

    static NFSENSE_INLINE void shift_and_add(const float* row, Index apart, const float* table, std::uint32_t node,
                                             Signal parent, bool add) {
        const float* phasor = phasors(table, node);
        float* out = parent.rows + node * parent.stride;
        typename Slot::Type by_cos[kSlots], by_sin[kSlots];
        NFSENSE_UNROLL for (int child = 0; child < Count; ++child) NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s) {
            const auto z = Slot::load(row + child * apart + s * kSlot);
            const auto cos = z * phasor[2 * child * kLanes], sin = z * phasor[(2 * child + 1) * kLanes];
            by_cos[s] = child ? by_cos[s] + cos : cos;
            by_sin[s] = child ? by_sin[s] + sin : sin;
        }
        NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s) {
            const auto sum = by_cos[s] + Slot::times_i(by_sin[s]);
            Slot::store(out + s * kSlot, add ? Slot::load(out + s * kSlot) + sum : sum);
        }
    }

    static NFSENSE_INLINE void shift_back(Signal parent, const float* table, std::uint32_t node, float* row,
                                          Index apart) {
        const float* phasor = phasors(table, node);
        typename Slot::Type z[kSlots], turned[kSlots];
        NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s) {
            z[s] = Slot::load(parent.rows + node * parent.stride + s * kSlot);
            turned[s] = Slot::times_i(z[s]);
        }
        NFSENSE_UNROLL for (int child = 0; child < Count; ++child) {
            const float cos = phasor[2 * child * kLanes], sin = phasor[(2 * child + 1) * kLanes];
            NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s)
                Slot::store(row + child * apart + s * kSlot, z[s] * cos - turned[s] * sin);
        }
    }

    template <int First = 0>
    static NFSENSE_INLINE void interpolate(const Tap* begin, const Tap* end, Signal signals, Index apart, Rows& out) {
        constexpr int kVectors = kColumns - First < kMostAtOnce ? kColumns - First : kMostAtOnce;
        Floats sums[kStencilOutputs][kVectors] = {};
        for (const Tap* tap = begin; tap < end; ++tap) {
            const float* row = signals.rows + tap->node * signals.stride;
            NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                sums[o][v] += load(row + place(First + v, apart)) * tap->weights[o];
        }
        NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
            store(out[o] + (First + v) * kLanes, sums[o][v]);
        if constexpr (First + kVectors < kColumns) interpolate<First + kVectors>(begin, end, signals, apart, out);
    }

    template <int First = 0>
    static NFSENSE_INLINE void scatter(const Tap* begin, const Tap* end, const Rows& in, Signal signals, Index apart) {
        constexpr int kAtOnce = kManyRegisters ? 4 : 2;
        constexpr int kVectors = kColumns - First < kAtOnce ? kColumns - First : kAtOnce;
        Floats values[kStencilOutputs][kVectors];
        NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
            values[o][v] = load(in[o] + (First + v) * kLanes);
        for (const Tap* tap = begin; tap < end; ++tap) {
            float* row = signals.rows + tap->node * signals.stride;
            Floats sums[kVectors];
            NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) sums[v] = load(row + place(First + v, apart));
            NFSENSE_UNROLL for (int o = 0; o < kStencilOutputs; ++o) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                sums[v] += values[o][v] * tap->weights[o];
            NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) store(row + place(First + v, apart), sums[v]);
        }
        if constexpr (First + kVectors < kColumns) scatter<First + kVectors>(begin, end, in, signals, apart);
    }

    static void merge(const Children children, const Signal parent, bool add) {
        const Interpolation& plan = children.interpolation;
        const Signal signals = children.signals;
        const Tap* taps = plan.taps;
        const Index apart = Size < kLanes ? Size : children.floats;
        alignas(Floats) Rows between;
        for (Index s = 0, node = 0;; ++s) {
            const Index end = s < plan.stencil_count ? plan.stencils[s].shared_end : plan.child_nodes;
            for (; node < end; ++node)
                shift_and_add(signals.rows + node * signals.stride, apart, children.table, plan.shared[node], parent,
                              add);
            if (s == plan.stencil_count) return;
            const Stencil& stencil = plan.stencils[s];
            interpolate(taps, taps + stencil.tap_count, signals, apart, between);
            taps += stencil.tap_count;
            for (int o = 0; o < stencil.output_count; ++o)
                shift_and_add(between[o], Size, children.table, stencil.outputs[o], parent, add);
        }
    }

    // A child's row is set from the node that it shares with the parent, before any tap adds to it.
    static void spread(const Children children, const Signal parent) {
        const Interpolation& plan = children.interpolation;
        const Signal signals = children.signals;
        const Tap* taps = plan.taps;
        const Index apart = Size < kLanes ? Size : children.floats;
        alignas(Floats) Rows between = {};
        for (Index s = 0, node = 0;; ++s) {
            const Index end = s < plan.stencil_count ? plan.stencils[s].shared_end : plan.child_nodes;
            for (; node < end; ++node)
                shift_back(parent, children.table, plan.shared[node], signals.rows + node * signals.stride, apart);
            if (s == plan.stencil_count) return;
            const Stencil& stencil = plan.stencils[s];
            // Unused outputs repeat the last, with weights of zero.
            for (int o = 0; o < kStencilOutputs; ++o)
                shift_back(parent, children.table, stencil.outputs[o], between[o], Size);
            scatter(taps, taps + stencil.tap_count, between, signals, apart);
            taps += stencil.tap_count;
        }
    }
};

// Calls work(family, children, parent) for each run of the rows.
template <int Count = kMostChildren, class Work>
NFSENSE_INLINE void for_families(const Children& children, Signal parent, Work work) {
    if constexpr (Count > 1)
        if (children.count < Count) return for_families<Count - 1>(children, parent, work);
    for_runs<4>(children.floats, [&](auto size, Index first) {
        Children run = children;
        run.signals.rows += first;
        work(Family<Count, size.value>{}, run, Signal{parent.rows + first, parent.stride});
    });
}

void merge_children(const Children& children, Signal parent, bool add) {
    for_families(children, parent, [&](auto family, const Children& run, Signal out) { family.merge(run, out, add); });
}

void spread_to_children(const Children& children, Signal parent) {
    for_families(children, parent, [&](auto family, const Children& run, Signal in) { family.spread(run, in); });
}

}  // namespace
}  // namespace nfsense
