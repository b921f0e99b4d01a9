// P and its adjoint times a matrix, with each phasor made in registers and never written.
//
// Both directions are one sum:  sums[target, coil] += exp(SIGN * i * phase(target, source)) * values[source, coil].
// Forward, the targets are samples and the sources voxels. In the adjoint they swap.

#include "phasor.cuh"

constexpr int COILS = 16;      // that one thread accumulates
constexpr int SEGMENT = 1024;  // sources that one block sums

struct alignas(16) Values {
    float2 coil[COILS];
};

// The work is cut into patches of THREADS targets, SEGMENT sources and COILS coils: one block each, one thread a target.
// A launch takes the patches from `first_patch` on. `sums` starts at zero.
template <int SIGN>
__device__ inline void sum_patch(const float2* target_factors, const float2* source_factors, const float2* values,
                                 float2* sums, long long targets, long long sources, int coils, long long first_patch) {
    __shared__ Factors factor_tile[TILE];
    __shared__ Values value_tile[TILE];

    const long long target_groups = (targets + THREADS - 1) / THREADS;
    const long long segments = (sources + SEGMENT - 1) / SEGMENT;
    const long long patch = first_patch + blockIdx.x;
    const long long target = patch % target_groups * THREADS + threadIdx.x;
    const long long begin = patch / target_groups % segments * SEGMENT;
    const long long end = begin + SEGMENT < sources ? begin + SEGMENT : sources;
    const int first_coil = static_cast<int>(patch / target_groups / segments) * COILS;

    // Threads past the last target must still stage tiles and reach the barriers.
    const Factors own = row_of(target_factors, target < targets ? target : targets - 1);
    Values total = {};

    for (long long first = begin; first < end; first += TILE) {
        const int count = tile_rows(first, end);
        stage_factors(factor_tile, source_factors, first, count);
        for (int i = threadIdx.x; i < count * COILS; i += THREADS) {
            const int row = i / COILS, coil = first_coil + i % COILS;
            value_tile[row].coil[i % COILS] = coil < coils ? values[(first + row) * coils + coil] : float2{0.0f, 0.0f};
        }
        __syncthreads();

        for (int row = 0; row < count; ++row) {
            const float2 entry = phasor(own, factor_tile[row]);
            const float cosine = entry.x, sine = SIGN > 0 ? entry.y : -entry.y;
#pragma unroll
            for (int c = 0; c < COILS; ++c) {
                const float2 value = value_tile[row].coil[c];
                total.coil[c].x = total.coil[c].x + cosine * value.x - sine * value.y;
                total.coil[c].y = total.coil[c].y + cosine * value.y + sine * value.x;
            }
        }
        __syncthreads();
    }

#pragma unroll
    for (int c = 0; c < COILS; ++c) {
        if (target < targets && first_coil + c < coils) {
            float2* sum = sums + target * coils + first_coil + c;
            atomicAdd(&sum->x, total.coil[c].x);
            atomicAdd(&sum->y, total.coil[c].y);
        }
    }
}

// signal (samples, coils) += P * images (voxels, coils)
extern "C" __global__ void __launch_bounds__(THREADS)
    fused_forward(const float2* temporal, const float2* spatial, const float2* images, float2* signal,
                  long long samples, long long voxels, int coils, long long first_patch) {
    sum_patch<+1>(temporal, spatial, images, signal, samples, voxels, coils, first_patch);
}

// images (voxels, coils) += adjoint(P) * signal (samples, coils)
extern "C" __global__ void __launch_bounds__(THREADS)
    fused_adjoint(const float2* spatial, const float2* temporal, const float2* signal, float2* images,
                  long long voxels, long long samples, int coils, long long first_patch) {
    sum_patch<-1>(spatial, temporal, signal, images, voxels, samples, coils, first_patch);
}
