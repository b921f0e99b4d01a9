// Between a tile's own few virtual coils and its parent's.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

template <int Size>
void mix_run(const Mixing mixing, Index first, const Signal in, const Signal out) {
    constexpr int kSlot = Size < kLanes ? Size : kLanes, kSlots = Size / kSlot, kNodes = kSlots == 1 ? 8 : 12 / kSlots;
    using Slot = Slots<kSlot>;
    for (Index node = 0; node < mixing.nodes; node += kNodes) {
        const float* rows[kNodes];  // those past the end repeat the last
        NFSENSE_UNROLL for (int n = 0; n < kNodes; ++n) rows[n] =
            in.rows + least(node + n, mixing.nodes - 1) * in.stride;
        typename Slot::Type sums[kNodes][kSlots] = {};
        const float* matrix = mixing.matrix + first;
        for (Index j = 0; j < mixing.inputs; ++j, matrix += mixing.outputs)
            NFSENSE_UNROLL for (int n = 0; n < kNodes; ++n) NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s)
                sums[n][s] += Slot::load(matrix + s * kSlot) * rows[n][j];
        NFSENSE_UNROLL for (int n = 0; n < kNodes; ++n) {
            if (node + n >= mixing.nodes) break;
            NFSENSE_UNROLL for (int s = 0; s < kSlots; ++s)
                Slot::store(out.rows + (node + n) * out.stride + first + s * kSlot, sums[n][s]);
        }
    }
}

void mix(const Mixing& mixing, Signal in, Signal out) {
    for_runs<3>(mixing.outputs, [&](auto size, Index first) { mix_run<size.value>(mixing, first, in, out); });
}

}  // namespace
}  // namespace nfsense
