// The direct sum for a strip of outputs, which lie across the lanes, so that any number of coils fills them.
//
// Phasors are made a block at a time and never leave the first cache. A complex product takes three real ones:
// with A = Σ cos·re, B = Σ sin·im and C = Σ (cos + sin)·(re + im), the sum is (A − B) + i·(C − A − B).
#pragma once

#include "phasor.hpp"

namespace nfsense {
namespace {

constexpr int kStripVectors = 3;
constexpr int kStrip = kStripVectors * kLanes;
constexpr int kBlock = 512 / kLanes;  // inputs whose phasors are kept at once
constexpr int kCoilsAtOnce = 4;       // 12 running sums fit the registers of every instruction set

using StripVectors = Floats[kStripVectors];

// The strip's rows of the phase factors, transposed. Lanes past the last output repeat it.
struct StripFactors {
    Doubles wide[kMostTerms][2 * kStripVectors];
    StripVectors narrow[kMostTerms];
    StripVectors decay;

    StripFactors(const Factors& outputs, Index first) {
        for (int lane = 0; lane < kStrip; ++lane) {
            const Index row = least(first + lane, outputs.rows - 1);
            for (Index p = 0; p < outputs.wide_terms; ++p)
                wide[p][lane / (kLanes / 2)][lane % (kLanes / 2)] = outputs.wide[row * outputs.wide_terms + p];
            for (Index p = 0; p < outputs.narrow_terms; ++p)
                narrow[p][lane / kLanes][lane % kLanes] = outputs.narrow[row * outputs.narrow_terms + p];
            decay[lane / kLanes][lane % kLanes] = outputs.decay ? outputs.decay[row] : 0;
        }
    }
};

NFSENSE_INLINE void strip_turns(const StripFactors& strip, const Factors& inputs, Index row, StripVectors& out) {
    Doubles large[2 * kStripVectors];
    for (Doubles& sum : large) sum = Doubles{} + kFractionOrigin;
    for (Index p = 0; p < inputs.wide_terms; ++p)
        for (int v = 0; v < 2 * kStripVectors; ++v)
            large[v] += strip.wide[p][v] * inputs.wide[row * inputs.wide_terms + p];
    StripVectors turns;
    for (int v = 0; v < kStripVectors; ++v) turns[v] = fraction(large[2 * v], large[2 * v + 1]);
    for (Index p = 0; p < inputs.narrow_terms; ++p)
        for (int v = 0; v < kStripVectors; ++v)
            turns[v] += strip.narrow[p][v] * inputs.narrow[row * inputs.narrow_terms + p];
    for (int v = 0; v < kStripVectors; ++v) out[v] = turns[v];
}

// totals[c] += Σ_j block[j] · values[j · row_step + c · Step]
template <int Coils, int Step>
NFSENSE_INLINE void add_products(const StripVectors* block, Index count, const float* values, Index row_step,
                                 float* totals) {
    Floats sums[Coils][kStripVectors] = {};
#pragma GCC unroll 4
    for (Index j = 0; j < count; ++j, values += row_step)
        for (int c = 0; c < Coils; ++c)
            for (int v = 0; v < kStripVectors; ++v) sums[c][v] += block[j][v] * values[c * Step];
    for (int c = 0; c < Coils; ++c)
        for (int v = 0; v < kStripVectors; ++v) {
            float* total = totals + c * kStrip + v * kLanes;
            store(total, load(total) + sums[c][v]);
        }
}

template <int Step>
void add_coils(const StripVectors* block, Index count, const float* values, Index coils, float* totals) {
    const Index row_step = coils * Step;
    Index left = coils;
    for (; left >= kCoilsAtOnce; left -= kCoilsAtOnce, values += kCoilsAtOnce * Step, totals += kCoilsAtOnce * kStrip)
        add_products<kCoilsAtOnce, Step>(block, count, values, row_step, totals);
    if (left == 3) add_products<3, Step>(block, count, values, row_step, totals);
    if (left == 2) add_products<2, Step>(block, count, values, row_step, totals);
    if (left == 1) add_products<1, Step>(block, count, values, row_step, totals);
}

void direct_sum_strip(const DirectSum& sum, Index first, float* scratch) {
    const Index coils = sum.coils;
    const StripFactors strip(sum.outputs, first);
    float *a = scratch, *b = a + coils * kStrip, *c = b + coils * kStrip;
    __builtin_memset(scratch, 0, 3 * coils * kStrip * sizeof(float));

    StripVectors cos[kBlock], sin[kBlock], both[kBlock];
    for (Index start = 0; start < sum.inputs.rows; start += kBlock) {
        const Index count = least(kBlock, sum.inputs.rows - start);
        const float *values = sum.values + 2 * start * coils, *sums = sum.sums + start * coils;
        for (Index j = 0; j < count; ++j) {
            for (Index coil = 0; coil < coils; coil += 8) {
                __builtin_prefetch(values + 2 * (j * coils + coil));
                __builtin_prefetch(sums + j * coils + coil);
            }
            strip_turns(strip, sum.inputs, start + j, both[j]);
        }
        for (Index j = 0; j < count; ++j)
            for (int v = 0; v < kStripVectors; ++v) {
                const Phasor z = phasor(both[j][v]);
                cos[j][v] = z.cos, sin[j][v] = z.sin, both[j][v] = z.cos + z.sin;
            }
        if (sum.inputs.decay)
            for (Index j = 0; j < count; ++j)
                for (int v = 0; v < kStripVectors; ++v) {
                    const Floats size = remaining(strip.decay[v] * sum.inputs.decay[start + j]);
                    cos[j][v] *= size, sin[j][v] *= size, both[j][v] *= size;
                }
        add_coils<2>(cos, count, values, coils, a);
        add_coils<2>(sin, count, values + 1, coils, b);
        add_coils<1>(both, count, sums, coils, c);
    }

    for (Index lane = 0; lane < least(kStrip, sum.outputs.rows - first); ++lane)
        for (Index coil = 0; coil < coils; ++coil) {
            const Index at = coil * kStrip + lane;
            float* out = sum.out + 2 * ((first + lane) * coils + coil);
            out[0] = a[at] - b[at];
            out[1] = c[at] - a[at] - b[at];
        }
}

}  // namespace
}  // namespace nfsense
