// The Fourier engine's steps beside its FFT, as in native/kernels/gridding.hpp. Each adds to its last array.
// A point of the grid holds BATCH transforms: `coils` coils for each of BATCH / coils factors.
// Keep the kernel sources in ASCII: CuPy writes them to a file in the locale's encoding.

constexpr int THREADS = 128;  // per block
constexpr int BATCH = 8;

__device__ inline float2 product(float2 a, float2 b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }

__device__ inline float2 conjugate(float2 a) { return {a.x, -a.y}; }

__device__ inline void add_atomically(float2* sum, float2 value) {
    atomicAdd(&sum->x, value.x);
    atomicAdd(&sum->y, value.y);
}

// One thread's transform, of one voxel or sample. Neighbouring threads share a point, and so a line of memory.
struct Lane {
    long long row;
    int lane;
    long long coil, factor;  // places in arrays of (rows, coils) and (rows, BATCH / coils)
};

__device__ inline Lane lane_of(long long first_row, int coils) {
    const long long thread = static_cast<long long>(blockIdx.x) * THREADS + threadIdx.x;
    const long long row = first_row + thread / BATCH;
    const int lane = static_cast<int>(thread % BATCH);
    return {row, lane, row * coils + lane % coils, row * (BATCH / coils) + lane / coils};
}

__device__ inline int wrapped(int index, int size) { return index < size ? index : index - size; }

// Calls work(point, weight) for the points around a sample. `layout` holds the grid's three sizes, then three widths.
template <class Work>
__device__ inline void for_neighbours(const int* layout, const int* firsts, const float* weights, long long sample,
                                      Work work) {
    const int size_0 = layout[0], size_1 = layout[1], size_2 = layout[2];
    const int width_0 = layout[3], width_1 = layout[4], width_2 = layout[5];
    const int first_0 = firsts[3 * sample], first_1 = firsts[3 * sample + 1], first_2 = firsts[3 * sample + 2];
    const float* outer = weights + sample * (width_0 + width_1 + width_2);
    const float *middle = outer + width_0, *inner = middle + width_1;
    for (int i = 0; i < width_0; ++i)
        for (int j = 0; j < width_1; ++j) {
            const long long line = wrapped(first_0 + i, size_0) * size_1 + wrapped(first_1 + j, size_1);
            const float weight = outer[i] * middle[j];
            for (int k = 0; k < width_2; ++k) work(line * size_2 + wrapped(first_2 + k, size_2), weight * inner[k]);
        }
}

extern "C" __global__ void __launch_bounds__(THREADS)
    place_voxels(const int* points, const float2* image, const float2* sensitivities, const float2* factors,
                 float2* grid, long long first, long long end, int coils) {
    const Lane own = lane_of(first, coils);
    if (own.row >= end) return;
    const float2 value = product(image[own.row], product(sensitivities[own.coil], factors[own.factor]));
    add_atomically(grid + static_cast<long long>(points[own.row]) * BATCH + own.lane, value);
}

extern "C" __global__ void __launch_bounds__(THREADS)
    collect_voxels(const int* points, const float2* grid, const float2* sensitivities, const float2* factors,
                   float2* image, long long first, long long end, int coils) {
    const Lane own = lane_of(first, coils);
    if (own.row >= end) return;
    const float2 value = grid[static_cast<long long>(points[own.row]) * BATCH + own.lane];
    add_atomically(image + own.row, product(value, conjugate(product(sensitivities[own.coil], factors[own.factor]))));
}

extern "C" __global__ void __launch_bounds__(THREADS)
    interpolate_samples(const int* layout, const int* firsts, const float* weights, const float2* grid,
                        const float2* factors, float2* signal, long long first, long long end, int coils) {
    const Lane own = lane_of(first, coils);
    if (own.row >= end) return;
    float2 sum = {0.0f, 0.0f};
    for_neighbours(layout, firsts, weights, own.row, [&](long long point, float weight) {
        const float2 value = grid[point * BATCH + own.lane];
        sum.x += weight * value.x;
        sum.y += weight * value.y;
    });
    add_atomically(signal + own.coil, product(sum, factors[own.factor]));
}

extern "C" __global__ void __launch_bounds__(THREADS)
    spread_samples(const int* layout, const int* firsts, const float* weights, const float2* signal,
                   const float2* factors, float2* grid, long long first, long long end, int coils) {
    const Lane own = lane_of(first, coils);
    if (own.row >= end) return;
    const float2 value = product(signal[own.coil], conjugate(factors[own.factor]));
    for_neighbours(layout, firsts, weights, own.row, [&](long long point, float weight) {
        add_atomically(grid + point * BATCH + own.lane, {weight * value.x, weight * value.y});
    });
}
