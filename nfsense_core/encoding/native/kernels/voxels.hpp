// Between voxels and their tile's signal. Nodes lie across the lanes, so one coil fills them as well as many do.
// A complex product takes three real ones here: of the real parts, of the imaginary parts, and of their sums.
#pragma once

#include "table.hpp"

namespace nfsense {
namespace {

constexpr int kMostCoils = 4;

// Within each four lanes: `Run` of `a`, then of `b`, from their lower or upper half.
template <int Run, int Half>
struct Zipped {
    static constexpr int at(int lane) {
        return lane / 4 * 4 + 2 * Half + (Run == 1 ? lane % 4 / 2 : lane % 2) + lane / Run % 2 * kLanes;
    }
};

// Each four lanes of the four vectors, as a matrix.
NFSENSE_INLINE void transpose_fours(Floats* v) {
    const Floats a = shuffle<Zipped<1, 0>>(v[0], v[1]), b = shuffle<Zipped<1, 1>>(v[0], v[1]);
    const Floats c = shuffle<Zipped<1, 0>>(v[2], v[3]), d = shuffle<Zipped<1, 1>>(v[2], v[3]);
    v[0] = shuffle<Zipped<2, 0>>(a, c), v[1] = shuffle<Zipped<2, 1>>(a, c);
    v[2] = shuffle<Zipped<2, 0>>(b, d), v[3] = shuffle<Zipped<2, 1>>(b, d);
}

// `Planes` floats of the rows of one block of nodes, with the nodes across the lanes.
template <int Planes>
struct Block {
    static constexpr int kSlot = Planes < 4 ? Planes : 4;
    using Slot = Slots<kSlot>;
    Floats planes[Planes < 4 ? 4 : Planes];

    NFSENSE_INLINE void write(Signal rows, Index count, bool add) {
        NFSENSE_UNROLL for (int f = 0; f < Planes; f += 4) transpose_fours(planes + f);
        NFSENSE_UNROLL for (int n = 0; n < kLanes; ++n, rows.rows += rows.stride) {
            if (n == count) break;
            NFSENSE_UNROLL for (int f = 0; f < Planes; f += 4) {
                const auto part = Slot::load(of_node(n, f));
                Slot::store(rows.rows + f, add ? Slot::load(rows.rows + f) + part : part);
            }
        }
    }

    NFSENSE_INLINE void read(Signal rows, Index count) {
        if (count < kLanes || Planes < 4) *this = {};
        NFSENSE_UNROLL for (int n = 0; n < kLanes; ++n, rows.rows += rows.stride) {
            if (n == count) break;
            NFSENSE_UNROLL for (int f = 0; f < Planes; f += 4) Slot::store(of_node(n, f), Slot::load(rows.rows + f));
        }
    }

    NFSENSE_INLINE float* of_node(int n, int f) { return reinterpret_cast<float*>(planes + f + n % 4) + n / 4 * 4; }
};

// One voxel's entries at one block of nodes, in units of `kUnit`.
template <bool Packed>
struct Entries {
    static constexpr int kFloats = Packed ? kLanes : 2 * kLanes;
    static constexpr float kUnit = Packed ? kPackedUnit : 1;

    // Each call also asks for as much of the next table, in the order in which that lies.
    static NFSENSE_INLINE Phasor at(Voxels& voxels, Index block, Index voxel) {
        const Index place = (block * voxels.count + voxel) * kFloats;
        __builtin_prefetch(voxels.upcoming, 0, 2);
        voxels.upcoming += kFloats;
        if constexpr (Packed) return unpacked(load(voxels.table + place));
        return {load(voxels.table + place), load(voxels.table + place + kLanes)};
    }
};

template <int Coils, class Table>
void sum_voxels_of_coils(Voxels voxels, const float* image, const Signal tile, bool add) {
    constexpr int kBlocks = (kManyRegisters && Coils > 1 ? 8 : 4) / Coils;  // enough sums to hide their latency
    using Row = Slots < 2 * Coils<kLanes ? 2 * Coils : kLanes>;
    float sources[kMostVoxels][2][2 * Coils];  // and the sum of each pair
    for (Index voxel = 0; voxel < voxels.count; ++voxel)
        for (int f = 0; f < 2 * Coils; f += kLanes) {
            const auto weights = Row::load(voxels.weights + voxel * voxels.floats + f) * Table::kUnit;
            const auto source = weights * image[2 * voxel] + Row::times_i(weights) * image[2 * voxel + 1];
            Row::store(sources[voxel][0] + f, source);
            Row::store(sources[voxel][1] + f, source - Row::times_i(source));
        }
    const Index last = (voxels.nodes - 1) / kLanes;
    for (Index block = 0; block <= last; block += kBlocks) {
        Floats sums[kBlocks][Coils][3] = {};
        for (Index voxel = 0; voxel < voxels.count; ++voxel) NFSENSE_UNROLL for (int b = 0; b < kBlocks; ++b) {
                const Phasor z = Table::at(voxels, least(block + b, last), voxel);
                NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                    sums[b][c][0] += z.cos * sources[voxel][0][2 * c];
                    sums[b][c][1] += z.sin * sources[voxel][0][2 * c + 1];
                    sums[b][c][2] += (z.cos + z.sin) * sources[voxel][1][2 * c];
                }
            }
        NFSENSE_UNROLL for (int b = 0; b < kBlocks; ++b) {
            const Index node = (block + b) * kLanes;
            if (block + b > last) break;
            Block<2 * Coils> done = {};
            NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                done.planes[2 * c] = sums[b][c][0] - sums[b][c][1];
                done.planes[2 * c + 1] = sums[b][c][2] - sums[b][c][0] - sums[b][c][1];
            }
            done.write({tile.rows + node * tile.stride, tile.stride}, voxels.nodes - node, add);
        }
    }
}

template <int Coils, class Table>
void spread_to_voxels_of_coils(Voxels voxels, const Signal tile, float* image) {
    constexpr Index kBlocks = 256 / kLanes;  // at once
    struct {
        Block<2 * Coils> parts;
        Floats sums[Coils];
    } blocks[kBlocks];
    for (Index first = 0; first * kLanes < voxels.nodes; first += kBlocks) {
        const Index count = least(kBlocks, (voxels.nodes - 1) / kLanes + 1 - first);
        for (Index b = 0, node = first * kLanes; b < count; ++b, node += kLanes)
            blocks[b].parts.read({tile.rows + node * tile.stride, tile.stride}, voxels.nodes - node);
        for (Index b = 0; b < count; ++b) {
            Floats* planes = blocks[b].parts.planes;
            NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; f += 4) transpose_fours(planes + f);
            NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; ++f) planes[f] *= Table::kUnit;
            NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) blocks[b].sums[c] = planes[2 * c] + planes[2 * c + 1];
        }
        for (Index voxel = 0; voxel < voxels.count; ++voxel) {
            Floats sums[Coils][3] = {};
            for (Index b = 0; b < count; ++b) {
                const Phasor z = Table::at(voxels, first + b, voxel);
                NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                    sums[c][0] += z.cos * blocks[b].parts.planes[2 * c];
                    sums[c][1] += z.sin * blocks[b].parts.planes[2 * c + 1];
                    sums[c][2] += (z.cos - z.sin) * blocks[b].sums[c];
                }
            }
            Floats real[2] = {}, imaginary[2] = {};
            const float* weights = voxels.weights + voxel * voxels.floats;
            NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                const Floats by_real = sums[c][0] + sums[c][1], by_imaginary = sums[c][2] - sums[c][0] + sums[c][1];
                real[0] += by_real * weights[2 * c], real[1] += by_imaginary * weights[2 * c + 1];
                imaginary[0] += by_imaginary * weights[2 * c], imaginary[1] += by_real * weights[2 * c + 1];
            }
            add_lanes(real[0] + real[1], imaginary[0] - imaginary[1], image + 2 * voxel);
        }
    }
}

// Calls work(Constant<coils>, Entries, voxels, tile) for each run of the coils.
template <class Work>
NFSENSE_INLINE void for_coils(Voxels voxels, Signal tile, Work work) {
    auto with_table = [&](auto coils) {
        voxels.packed ? work(coils, Entries<true>{}, voxels, tile) : work(coils, Entries<false>{}, voxels, tile);
        voxels.weights += 2 * coils.value, tile.rows += 2 * coils.value;
    };
    for (Index coils = voxels.floats / 2; coils >= kMostCoils; coils -= kCoilsAtOnce)
        with_table(Constant<kMostCoils>{});
    if (voxels.floats & 4) with_table(Constant<2>{});
    if (voxels.floats & 2) with_table(Constant<1>{});
}

void sum_voxels(const Voxels& voxels, const float* image, Signal tile, bool add) {
    for_coils(voxels, tile, [&](auto coils, auto table, const Voxels& some, Signal rows) {
        sum_voxels_of_coils<coils.value, decltype(table)>(some, image, rows, add);
    });
}

void spread_to_voxels(const Voxels& voxels, Signal tile, float* image) {
    for_coils(voxels, tile, [&](auto coils, auto table, const Voxels& some, Signal rows) {
        spread_to_voxels_of_coils<coils.value, decltype(table)>(some, rows, image);
    });
}

}  // namespace
}  // namespace nfsense
