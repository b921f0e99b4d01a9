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
            const float* weights = voxels.weights + voxel * voxels.weight_stride + v * kLanes;
            __builtin_prefetch(weights + voxels.count * voxels.weight_stride, 0, 2);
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
    const Floats crossed = shuffle<Alternating>(imaginary, real);
    const Floats sum = folded<2>(shuffle<Alternating>(real, imaginary) + shuffle<Swapped<1>>(crossed, crossed));
    image[0] += sum[0];
    image[1] += sum[1];
}

// The voxels from `voxel` on, `Count` at a time and then ever fewer.
template <int Width, int Count>
NFSENSE_INLINE void spread_from(Index voxel, const Voxels& voxels, const Signal& tile, float* image) {
    constexpr int kVectors = vectors_at_once(Width), kRows = 2 * Count;
    for (; voxel + Count <= voxels.count; voxel += Count)
        for (int first = 0; first < Width; first += kVectors) {
            const float* weights = voxels.weights + voxel * voxels.weight_stride + first * kLanes;
            NFSENSE_UNROLL for (int i = 0; i < Count; ++i) NFSENSE_UNROLL for (int v = 0; v < kVectors; ++v)
                __builtin_prefetch(weights + i * voxels.weight_stride + v * kLanes);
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
            NFSENSE_UNROLL for (int i = 0; i < Count; ++i) combine_coils(
                sums[2 * i], sums[2 * i + 1], weights + i * voxels.weight_stride, image + 2 * (voxel + i));
        }
    if constexpr (Count > 1) spread_from<Width, Count / 2>(voxel, voxels, tile, image);
}

template <int Width>
void spread_to_voxels_of_width(const Voxels voxels, const Signal tile, float* image) {
    spread_from<Width, lines_at_once(Width) / 2>(0, voxels, tile, image);
}

void sum_voxels(const Voxels& voxels, const float* image, Signal tile, bool add) {
    static constexpr decltype(&sum_voxels_of_width<1>) kByWidth[kMostWidth] = {
        sum_voxels_of_width<1>, sum_voxels_of_width<2>, sum_voxels_of_width<3>, sum_voxels_of_width<4>};
    kByWidth[voxels.width - 1](voxels, image, tile, add);
}

void spread_to_voxels(const Voxels& voxels, Signal tile, float* image) {
    static constexpr decltype(&spread_to_voxels_of_width<1>) kByWidth[kMostWidth] = {
        spread_to_voxels_of_width<1>, spread_to_voxels_of_width<2>, spread_to_voxels_of_width<3>,
        spread_to_voxels_of_width<4>};
    kByWidth[voxels.width - 1](voxels, tile, image);
}

}  // namespace
}  // namespace nfsense
