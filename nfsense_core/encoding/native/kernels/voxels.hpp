// Between voxels and their tile's signal.
//
// A phasor times z is cos · z + sin · iz. So with two rows for each voxel, both directions are real matrix products.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

// How many of a row's vectors are summed at once, and beside them how many nodes or rows of the table.
constexpr int vectors_at_once(int width) { return kManyRegisters || width < 4 ? width : 2; }
constexpr int lines_at_once(int width) {
    if (kManyRegisters) return width == 1 ? 16 : width < 4 ? 8 : 4;
    return width == 1 ? kLanes : 4;
}

template <int Width>
void sum_voxels_of_width(const Voxels voxels, const float* image, const Signal tile, bool add) {
    constexpr int kVectors = vectors_at_once(Width), kNodes = lines_at_once(Width);
    Floats sources[2 * kMostVoxels][Width];
    for (Index voxel = 0; voxel < voxels.count; ++voxel) {
        NFSENSE_UNROLL for (int v = 0; v < Width; ++v) {
            const float* weights = voxels.weights + voxel * voxels.floats + v * kLanes;
            __builtin_prefetch(weights + voxels.count * voxels.floats, 0, 2);
            const Floats source = load(weights) * image[2 * voxel] + times_i(load(weights)) * image[2 * voxel + 1];
            sources[2 * voxel][v] = source;
            sources[2 * voxel + 1][v] = times_i(source);
        }
    }
    const Index rows = 2 * voxels.count;
    for (Index node = 0; node < voxels.nodes; node += kNodes)
        for (int first = 0; first < Width; first += kVectors) {
            const float* table = voxels.table + node / kLanes * rows * kLanes + node % kLanes;
            const float* upcoming = voxels.upcoming + node * rows;
            Floats sums[kNodes][kVectors] = {};
            for (Index row = 0; row < rows; row += 2, table += 2 * kLanes, upcoming += 2 * kNodes) {
                NFSENSE_UNROLL for (int at = 0; at < 2 * kNodes; at += 16) __builtin_prefetch(upcoming + at, 0, 2);
                NFSENSE_UNROLL for (int part = 0; part < 2; ++part) NFSENSE_UNROLL for (int n = 0; n < kNodes; ++n)
                    NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) sums[n][v] +=
                    sources[row + part][first + v] * table[part * kLanes + n];
            }
            float* out = tile.rows + node * tile.stride + first * kLanes;
            NFSENSE_UNROLL for (int n = 0; n < kNodes; ++n) {
                if (node + n >= voxels.nodes) break;
                NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) {
                    float* at = out + n * tile.stride + v * kLanes;
                    store(at, add ? load(at) + sums[n][v] : sums[n][v]);
                }
            }
        }
}

NFSENSE_INLINE void add_lanes(Floats real, Floats imaginary, float* voxel) {
    const Floats crossed = shuffle<Alternating>(imaginary, real);
    const Floats sum = folded<2>(shuffle<Alternating>(real, imaginary) + shuffle<Swapped<1>>(crossed, crossed));
    voxel[0] += sum[0];
    voxel[1] += sum[1];
}

// image += Σ conj(weights) · (by_cos − i · by_sin) over the coils
template <int Vectors>
NFSENSE_INLINE void combine_coils(const Floats (&by_cos)[Vectors], const Floats (&by_sin)[Vectors],
                                  const float* weights, float* image) {
    Floats real{}, imaginary{};
    NFSENSE_UNROLL for (int v = 0; v < Vectors; ++v) {
        const Floats z = by_cos[v] - times_i(by_sin[v]), weight = load(weights + v * kLanes);
        real += z * weight;
        imaginary += z * times_i(weight);
    }
    add_lanes(real, imaginary, image);
}

// The voxels from `voxel` on, `Count` at a time and then ever fewer.
template <int Width, int Count>
NFSENSE_INLINE void spread_from(Index voxel, const Voxels& voxels, const Signal& tile, float* image) {
    constexpr int kVectors = vectors_at_once(Width), kRows = 2 * Count;
    for (; voxel + Count <= voxels.count; voxel += Count)
        for (int first = 0; first < Width; first += kVectors) {
            const float* weights = voxels.weights + voxel * voxels.floats + first * kLanes;
            NFSENSE_UNROLL for (int i = 0; i < Count; ++i) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                __builtin_prefetch(weights + i * voxels.floats + v * kLanes);
            const float* signal = tile.rows + first * kLanes;
            const float* upcoming = voxels.upcoming + 2 * voxel * ((voxels.nodes + kLanes - 1) / kLanes * kLanes);
            Floats sums[kRows][kVectors] = {};
            for (Index node = 0; node < voxels.nodes; node += kLanes) {
                const float* table = voxels.table + 2 * (node * voxels.count + voxel * kLanes);
                const float* end = table + least(kLanes, voxels.nodes - node);
                for (; table < end; ++table, signal += tile.stride, upcoming += kRows) {
                    __builtin_prefetch(upcoming, 0, 2);
                    NFSENSE_UNROLL for (int row = 0; row < kRows; ++row)
                        NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v) sums[row][v] +=
                        load(signal + v * kLanes) * table[row * kLanes];
                }
            }
            NFSENSE_UNROLL for (int i = 0; i < Count; ++i)
                combine_coils(sums[2 * i], sums[2 * i + 1], weights + i * voxels.floats, image + 2 * (voxel + i));
        }
    if constexpr (Count > 1) spread_from<Width, Count / 2>(voxel, voxels, tile, image);
}

template <int Width>
void spread_to_voxels_of_width(const Voxels voxels, const Signal tile, float* image) {
    spread_from<Width, lines_at_once(Width) / 2>(0, voxels, tile, image);
}

// Narrow rows have the nodes across the lanes instead, and are turned on the way in and out.
template <int Coils>
void sum_voxels_of_coils(const Voxels voxels, const float* image, const Signal tile, bool add) {
    constexpr int kBlocks = 4 / Coils;  // of nodes
    float sources[kMostVoxels][Coils][2];
    for (Index voxel = 0; voxel < voxels.count; ++voxel) NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
            const float *weight = voxels.weights + 2 * (voxel * Coils + c), *x = image + 2 * voxel;
            sources[voxel][c][0] = weight[0] * x[0] - weight[1] * x[1];
            sources[voxel][c][1] = weight[0] * x[1] + weight[1] * x[0];
        }
    const Index last = (voxels.nodes - 1) / kLanes, block_floats = 2 * voxels.count * kLanes;
    for (Index block = 0; block <= last; block += kBlocks) {
        Floats sums[kBlocks][2 * Coils] = {};
        for (Index voxel = 0; voxel < voxels.count; ++voxel) NFSENSE_UNROLL for (int b = 0; b < kBlocks; ++b) {
                const Index at = least(block + b, last) * block_floats + 2 * voxel * kLanes;
                __builtin_prefetch(voxels.upcoming + at, 0, 2);
                const Floats cos = load(voxels.table + at), sin = load(voxels.table + at + kLanes);
                NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                    const float real = sources[voxel][c][0], imaginary = sources[voxel][c][1];
                    sums[b][2 * c] = sums[b][2 * c] + cos * real - sin * imaginary;
                    sums[b][2 * c + 1] = sums[b][2 * c + 1] + sin * real + cos * imaginary;
                }
            }
        alignas(Floats) float planes[2 * Coils][kBlocks * kLanes];
        NFSENSE_UNROLL for (int b = 0; b < kBlocks; ++b) NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; ++f)
            store(planes[f] + b * kLanes, sums[b][f]);
        float* out = tile.rows + block * kLanes * tile.stride;
        for (Index n = 0; n < least(kBlocks * kLanes, voxels.nodes - block * kLanes); ++n, out += tile.stride)
            NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; ++f) out[f] = add ? out[f] + planes[f][n] : planes[f][n];
    }
}

template <int Coils>
void spread_to_voxels_of_coils(const Voxels voxels, const Signal tile, float* image) {
    constexpr Index kNodes = 256;  // at once
    alignas(Floats) float planes[2 * Coils][kNodes];
    for (Index first = 0; first < voxels.nodes; first += kNodes) {
        const Index count = least(kNodes, voxels.nodes - first);
        NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; ++f) store(planes[f] + (count - 1) / kLanes * kLanes, Floats{});
        for (Index n = 0; n < count; ++n)
            NFSENSE_UNROLL for (int f = 0; f < 2 * Coils; ++f) planes[f][n] = tile.rows[(first + n) * tile.stride + f];
        for (Index voxel = 0; voxel < voxels.count; ++voxel) {
            Floats sums[Coils][2] = {};
            for (Index n = 0; n < count; n += kLanes) {
                const Index at = 2 * ((first + n) * voxels.count + voxel * kLanes);
                __builtin_prefetch(voxels.upcoming + at, 0, 2);
                const Floats cos = load(voxels.table + at), sin = load(voxels.table + at + kLanes);
                NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                    const Floats real = load(planes[2 * c] + n), imaginary = load(planes[2 * c + 1] + n);
                    sums[c][0] += cos * real + sin * imaginary;
                    sums[c][1] += cos * imaginary - sin * real;
                }
            }
            Floats real{}, imaginary{};
            NFSENSE_UNROLL for (int c = 0; c < Coils; ++c) {
                const float* weight = voxels.weights + 2 * (voxel * Coils + c);
                real += sums[c][0] * weight[0] + sums[c][1] * weight[1];
                imaginary += sums[c][1] * weight[0] - sums[c][0] * weight[1];
            }
            add_lanes(real, imaginary, image + 2 * voxel);
        }
    }
}

NFSENSE_INLINE Voxels from_float(Voxels voxels, Index first) {
    voxels.weights += first;
    return voxels;
}

void sum_voxels(const Voxels& voxels, const float* image, Signal tile, bool add) {
    for_runs<4>(voxels.floats, [&](auto size, Index first) {
        if constexpr (size.value < kLanes) {
            sum_voxels_of_coils<size.value / 2>(voxels, image, tile, add);
        } else {
            sum_voxels_of_width<size.value / kLanes>(from_float(voxels, first), image, {tile.rows + first, tile.stride},
                                                     add);
        }
    });
}

void spread_to_voxels(const Voxels& voxels, Signal tile, float* image) {
    for_runs<4>(voxels.floats, [&](auto size, Index first) {
        if constexpr (size.value < kLanes) {
            spread_to_voxels_of_coils<size.value / 2>(voxels, tile, image);
        } else {
            spread_to_voxels_of_width<size.value / kLanes>(from_float(voxels, first), {tile.rows + first, tile.stride},
                                                           image);
        }
    });
}

}  // namespace
}  // namespace nfsense
