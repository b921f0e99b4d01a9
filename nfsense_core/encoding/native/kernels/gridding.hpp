// Between voxels and a Fourier grid, and between that grid and samples. One point of the grid is one cache line.
#pragma once

#include "vector.hpp"

namespace nfsense {
namespace {

constexpr int kPointFloats = 2 * kBatch, kParts = kPointFloats / kLanes;
constexpr int kSamplesAtOnce = 128;
constexpr int kLinesAtOnce = kParts > 1 ? 12 / kParts : kWidestKernel;  // whose points fit the registers

// The vectors of a point, which holds `Coils` coils for each of its factors.
template <int Coils>
struct Batch {
    static constexpr int kCoilFloats = 2 * Coils, kFactorFloats = 2 * kBatch / Coils;
    static constexpr int kSlot = kCoilFloats < kLanes ? kCoilFloats : kLanes;

    // The lanes `z` of a part, each times its factor, or with a `Sign` of −1 times the conjugate.
    template <int Part, int Sign = 1>
    static NFSENSE_INLINE Floats times_factors(Floats z, const float* factors) {
        constexpr auto lanes = std::make_integer_sequence<int, kLanes>{};
        const Floats real = z * by_factor<Part>(factors, lanes);
        const Floats imaginary = times_i(z) * by_factor<Part>(factors + 1, lanes);
        return Sign > 0 ? real + imaginary : real - imaginary;
    }

    template <int Part, int Sign = 1>
    static NFSENSE_INLINE Floats products(const float* coils, const float* factors) {
        return times_factors<Part, Sign>(by_coil<Part>(coils, std::make_integer_sequence<int, kLanes>{}), factors);
    }

    // Sums over the factors.
    template <int Part>
    static NFSENSE_INLINE void add_to_coils(Floats z, float* coils) {
        using Slot = Slots<kSlot>;
        const Floats sums = folded<kCoilFloats>(z);
        float* out = coils + Part * kLanes % kCoilFloats;
        Slot::store(out, Slot::load(out) + Slot::load(reinterpret_cast<const float*>(&sums)));
    }

  private:
    template <int Part, int... Lane>
    static NFSENSE_INLINE Floats by_coil(const float* coils, std::integer_sequence<int, Lane...>) {
        const auto slot = Slots<kSlot>::load(coils + Part * kLanes % kCoilFloats);
        return Floats{slot[Lane % kSlot]...};
    }

    template <int Part, int... Lane>
    static NFSENSE_INLINE Floats by_factor(const float* factors, std::integer_sequence<int, Lane...>) {
        return Floats{factors[(Part * kLanes + Lane) / kCoilFloats * 2]...};
    }
};

template <int Part = 0, class Work>
NFSENSE_INLINE void for_parts(Work work) {
    work(Constant<Part>{});
    if constexpr (Part + 1 < kParts) for_parts<Part + 1>(work);
}

template <int Coils = kBatch, class Work>
NFSENSE_INLINE void with_batch(Index coils, Work work) {
    if constexpr (Coils > 1)
        if (coils < Coils) return with_batch<Coils / 2>(coils, work);
    work(Batch<Coils>{});
}

template <int Width = kWidestKernel, class Work>
NFSENSE_INLINE void with_width(Index width, Work work) {
    if constexpr (Width > 1)
        if (width < Width) return with_width<Width - 1>(width, work);
    work(Constant<Width>{});
}

void place_voxels(const GridVoxels& given, const float* image, float* grid) {
    with_batch(given.coils, [=, voxels = given](auto batch) {
        using B = decltype(batch);
        for (Index v = voxels.first; v < voxels.end; ++v) {
            float* point = grid + Index(voxels.points[v]) * kPointFloats;
            const float real = image[2 * v], imaginary = image[2 * v + 1];
            for_parts([&](auto part) {
                const Floats z = B::template products<part.value>(voxels.sensitivities + v * B::kCoilFloats,
                                                                  voxels.factors + v * B::kFactorFloats);
                float* at = point + part.value * kLanes;
                store(at, load(at) + z * real + times_i(z) * imaginary);
            });
        }
    });
}

void collect_voxels(const GridVoxels& given, const float* grid, float* image) {
    with_batch(given.coils, [=, voxels = given](auto batch) {
        using B = decltype(batch);
        for (Index v = voxels.first; v < voxels.end; ++v) {
            const float* point = grid + Index(voxels.points[v]) * kPointFloats;
            Floats real{}, imaginary{};
            for_parts([&](auto part) {
                const Floats z = B::template products<part.value>(voxels.sensitivities + v * B::kCoilFloats,
                                                                  voxels.factors + v * B::kFactorFloats);
                real += load(point + part.value * kLanes) * z;
                imaginary += load(point + part.value * kLanes) * times_i(z);
            });
            add_lanes(real, imaginary, image + 2 * v);
        }
    });
}

NFSENSE_INLINE Index wrapped(Index index, Index size) { return index < size ? index : index - size; }

// The points around one sample, as lines of `Width` along the last axis.
template <int Width>
struct Neighbours {
    const std::int32_t* first;
    const float *outer, *middle, *inner;  // weights

    NFSENSE_INLINE Neighbours(const GridSamples& samples, Index s)
        : first(samples.firsts + 3 * s),
          outer(samples.weights + s * (samples.widths[0] + samples.widths[1] + Width)),
          middle(outer + samples.widths[0]),
          inner(middle + samples.widths[1]) {}

    // Calls work(point, weight) for each line, where point(k) gives the address of its k-th point.
    template <class Float, class Work>
    NFSENSE_INLINE void for_lines(const GridSamples& samples, Float* grid, Work work) const {
        const Index *size = samples.shape, line_floats = size[2] * kPointFloats;
        const Index unwrapped_lines = least(samples.widths[1], size[1] - first[1]), unwrapped = size[2] - first[2];
        for (Index i = samples.first_tap; i < samples.end_tap; ++i) {
            Float* line = grid + (wrapped(first[0] + i, size[0]) * size[1] + first[1]) * line_floats;
            line += first[2] * kPointFloats;
            for (Index j = 0; j < samples.widths[1]; ++j, line += line_floats) {
                if (j == unwrapped_lines) line -= size[1] * line_floats;
                if (__builtin_expect(unwrapped >= Width, 1)) {
                    work([=](int k) { return line + k * kPointFloats; }, outer[i] * middle[j]);
                } else {
                    work([=](int k) { return line + k * kPointFloats - (k >= unwrapped) * line_floats; },
                         outer[i] * middle[j]);
                }
            }
        }
    }
};

using Point = Floats[kParts];
using Values = Point[kSamplesAtOnce];

template <int Width>
void interpolate_run(const GridSamples samples, Index first, Index count, const float* grid, Values& values) {
    for (Index n = 0; n < count; ++n) {
        const Neighbours<Width> near(samples, first + n);
        Floats sums[Width][kParts] = {};
        near.for_lines(samples, grid, [&](auto point, float weight) __attribute__((always_inline)) {
            NFSENSE_UNROLL for (int k = 0; k < Width; ++k) NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
                sums[k][part] += load(point(k) + part * kLanes) * weight;
        });
        NFSENSE_UNROLL for (int part = 0; part < kParts; ++part) {
            Floats sum = sums[0][part] * near.inner[0];
            NFSENSE_UNROLL for (int k = 1; k < Width; ++k) sum += sums[k][part] * near.inner[k];
            values[n][part] = sum;
        }
    }
}

template <int Width>
void spread_run(const GridSamples& samples, Index first, Index count, const Point* values, float* grid) {
    for (Index n = 0; n < count; ++n) {
        const Neighbours<Width> near(samples, first + n);
        Floats along[Width][kParts];
        NFSENSE_UNROLL for (int k = 0; k < Width; ++k) NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
            along[k][part] = values[n][part] * near.inner[k];
        near.for_lines(samples, grid, [&](auto point, float weight) __attribute__((always_inline)) {
            NFSENSE_UNROLL for (int k = 0; k < Width; ++k) NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
                store(point(k) + part * kLanes, load(point(k) + part * kLanes) + along[k][part] * weight);
        });
    }
}

// Samples that start on one line of the grid, in order and with no gap between the points that they reach.
struct Row {
    Index first, count, columns;

    NFSENSE_INLINE Row(const GridSamples& samples, Index first, Index end) : first(first), count(1) {
        const std::int32_t *start = samples.firsts + 3 * first, *at = start;
        for (; first + count < end; ++count, at += 3)
            if (at[3] != at[0] || at[4] != at[1] || at[5] < at[2] || at[5] >= at[2] + samples.widths[2]) break;
        columns = at[2] - start[2] + samples.widths[2];
    }

    // Whether a point is reached by three samples or more, on average.
    bool is_crowded(const GridSamples& samples) const { return count * samples.widths[2] >= 3 * columns; }
};

// Stores are what limits spreading. So each point is stored once, after all the row's samples have been added to it.
template <int Lines>
void spread_row(const GridSamples& samples, const Row row, Index first_line, const Point* values, float* grid) {
    const Index *size = samples.shape, *widths = samples.widths, stride = widths[0] + widths[1] + widths[2];
    const std::int32_t* start = samples.firsts + 3 * row.first;
    const float* weights = samples.weights + row.first * stride;
    float *lines[Lines], across[kSamplesAtOnce][Lines];
    for (int line = 0; line < Lines; ++line) {
        const Index i = (first_line + line) / widths[1], j = (first_line + line) % widths[1];
        const Index number = wrapped(start[0] + i, size[0]) * size[1] + wrapped(start[1] + j, size[1]);
        lines[line] = grid + number * size[2] * kPointFloats;
        for (Index n = 0; n < row.count; ++n)
            across[n][line] = weights[n * stride + i] * weights[n * stride + widths[0] + j];
    }
    Index along[kSamplesAtOnce];                               // where a sample's weight for column 0 would be
    std::int32_t begun[(kSamplesAtOnce + 1) * kWidestKernel];  // samples, by a kernel's width before each column
    __builtin_memset(begun, 0, (row.columns + widths[2]) * sizeof *begun);
    for (Index n = 0; n < row.count; ++n) {
        const Index column = start[3 * n + 2] - start[2];
        along[n] = n * stride + widths[0] + widths[1] - column;
        begun[column + widths[2]] = n + 1;
    }
    std::int32_t end = 0;
    for (Index column = 0; column < row.columns; ++column) {
        end = begun[column + widths[2]] = end > begun[column + widths[2]] ? end : begun[column + widths[2]];
        const Index at = wrapped(start[2] + column, size[2]) * kPointFloats;
        Floats sums[Lines][kParts] = {};
        for (Index n = begun[column]; n < end; ++n) {
            Point value;
            NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
                value[part] = values[n][part] * weights[along[n] + column];
            NFSENSE_UNROLL for (int k = 0; k < Lines; ++k) NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
                sums[k][part] += value[part] * across[n][k];
        }
        NFSENSE_UNROLL for (int k = 0; k < Lines; ++k) NFSENSE_UNROLL for (int part = 0; part < kParts; ++part)
            store(lines[k] + at + part * kLanes, load(lines[k] + at + part * kLanes) + sums[k][part]);
    }
}

template <int Width>
void spread_rows(const GridSamples samples, Index first, Index end, const Point* values, float* grid) {
    const Index end_line = samples.end_tap * samples.widths[1];
    while (first < end) {
        const Row row(samples, first, end);
        if (!row.is_crowded(samples)) {
            spread_run<Width>(samples, first, row.count, values, grid);
        } else {
            for (Index line = samples.first_tap * samples.widths[1], lines; line < end_line; line += lines) {
                lines = (end_line - line) / ((end_line - line + kLinesAtOnce - 1) / kLinesAtOnce);  // in even parts
                with_width<kLinesAtOnce>(
                    lines, [&](auto count) { spread_row<count.value>(samples, row, line, values, grid); });
            }
        }
        first += row.count, values += row.count;
    }
}

void interpolate_samples(const GridSamples& samples, const float* grid, float* signal) {
    Values values;
    for (Index first = samples.first; first < samples.end; first += kSamplesAtOnce) {
        const Index count = least(kSamplesAtOnce, samples.end - first);
        with_width(samples.widths[2],
                   [&](auto width) { interpolate_run<width.value>(samples, first, count, grid, values); });
        with_batch(samples.coils, [&, factors = samples.factors](auto batch) {
            using B = decltype(batch);
            for (Index n = 0, s = first; n < count; ++n, ++s)
                for_parts([&](auto part) {
                    const Floats z =
                        B::template times_factors<part.value>(values[n][part.value], factors + s * B::kFactorFloats);
                    B::template add_to_coils<part.value>(z, signal + s * B::kCoilFloats);
                });
        });
    }
}

void spread_samples(const GridSamples& samples, const float* signal, float* grid) {
    Values values;
    for (Index first = samples.first; first < samples.end; first += kSamplesAtOnce) {
        const Index count = least(kSamplesAtOnce, samples.end - first);
        with_batch(samples.coils, [&, factors = samples.factors](auto batch) {
            using B = decltype(batch);
            for (Index n = 0, s = first; n < count; ++n, ++s) {
                __builtin_prefetch(samples.weights + s * (samples.widths[0] + samples.widths[1] + samples.widths[2]));
                __builtin_prefetch(samples.firsts + 3 * s);
                for_parts([&](auto part) {
                    values[n][part.value] = B::template products<part.value, -1>(signal + s * B::kCoilFloats,
                                                                                 factors + s * B::kFactorFloats);
                });
            }
        });
        with_width(samples.widths[2],
                   [&](auto width) { spread_rows<width.value>(samples, first, first + count, values, grid); });
    }
}

}  // namespace
}  // namespace nfsense
