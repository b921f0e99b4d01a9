// Writes rows of P for cuBLAS.

#include "phasor.cuh"

// block (samples, voxels) = exp(+i * phase), from temporal (samples, TERMS) and spatial (voxels, TERMS).
// A block of threads writes TILE samples of THREADS voxels, and the grid has one for each such patch.
extern "C" __global__ void __launch_bounds__(THREADS)
    write_phasors(const float2* temporal, const float2* spatial, float2* block, long long samples, long long voxels) {
    __shared__ Factors tile[TILE];

    const long long voxel_groups = (voxels + THREADS - 1) / THREADS;
    const long long voxel = blockIdx.x % voxel_groups * THREADS + threadIdx.x;
    const long long first = blockIdx.x / voxel_groups * TILE;
    const int count = tile_rows(first, samples);

    stage_factors(tile, temporal, first, count);
    __syncthreads();
    if (voxel >= voxels) return;

    const Factors own = row_of(spatial, voxel);
    for (int row = 0; row < count; ++row) block[(first + row) * voxels + voxel] = phasor(own, tile[row]);
}
