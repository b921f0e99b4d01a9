// Between a tile's own few virtual coils and its parent's.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

template <int Size, int Nodes>
NFSENSE_INLINE void mix_nodes(const Mixing& mixing, const float* matrix, const Signal in, const Signal out, bool add) {
    constexpr int kSlot = Size < kLanes ? Size : kLanes, kSlots = Size / kSlot;
    using Slot = Slots<kSlot>;
    typename Slot::Type sums[Nodes][kSlots] = {};
    if (add)
        NFSENSE_UNROLL for (int n = 0; n < Nodes; ++n) NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s) sums[n][s] =
            Slot::load(out.rows + n * out.stride + s * kSlot);
    for (Index j = 0; j < mixing.inputs; j += 2) NFSENSE_UNROLL for (int part = 0; part < 2; ++part) {
            NFSENSE_UNROLL for (int n = 0; n < Nodes; ++n) NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s) sums[n][s] +=
                Slot::load(matrix + s * kSlot) * in.rows[n * in.stride + j + part];
            matrix += mixing.outputs;
        }
    NFSENSE_UNROLL for (int n = 0; n < Nodes; ++n) NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s)
        Slot::store(out.rows + n * out.stride + s * kSlot, sums[n][s]);
}

// The matrix of few coils stays in registers, and the nodes overlap by themselves.
template <int Size, int Inputs>
void mix_few(const Mixing mixing, const float* matrix, Signal in, Signal out, bool add) {
    using Slot = Slots<Size>;
    typename Slot::Type rows[Inputs];
    NFSENSE_UNROLL for (int j = 0; j < Inputs; ++j) rows[j] = Slot::load(matrix + j * mixing.outputs);
    for (Index node = 0; node < mixing.nodes; ++node, in.rows += in.stride, out.rows += out.stride) {
        typename Slot::Type sum = rows[0] * in.rows[0];
        if (add) sum += Slot::load(out.rows);
        NFSENSE_UNROLL for (int j = 1; j < Inputs; ++j) sum += rows[j] * in.rows[j];
        Slot::store(out.rows, sum);
    }
}

template <int Size>
void mix_run(const Mixing mixing, Index first, Signal in, Signal out, bool add) {
    constexpr int kNodes = Size <= kLanes ? 8 : 12 * kLanes / Size;
    const float* matrix = mixing.matrix + first;
    out.rows += first;
    if constexpr (Size <= kLanes)
        if (mixing.inputs == 8) return mix_few<Size, 8>(mixing, matrix, in, out, add);
    Index node = 0;
    for (; node + kNodes <= mixing.nodes;
         node += kNodes, in.rows += kNodes * in.stride, out.rows += kNodes * out.stride)
        mix_nodes<Size, kNodes>(mixing, matrix, in, out, add);
    for (; node < mixing.nodes; ++node, in.rows += in.stride, out.rows += out.stride)
        mix_nodes<Size, 1>(mixing, matrix, in, out, add);
}

void mix(const Mixing& mixing, Signal in, Signal out, bool add) {
    if (!mixing.inputs) return;
    const Index whole = mixing.outputs / kLanes * kLanes;
    for_runs<3>(whole, [&](auto size, Index first) { mix_run<size.value>(mixing, first, in, out, add); });
    for (Index first = whole; first < mixing.outputs;)
        with_run<1>(mixing.outputs - first, first, [&](auto size, Index) {
            mix_run<size.value>(mixing, first, in, out, add);
            first += size.value;
        });
}

}  // namespace
}  // namespace nfsense
