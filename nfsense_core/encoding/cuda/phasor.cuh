// One entry of P from the factors of a sample and of a voxel. factors.py says how they are split.
// Keep the kernel sources in ASCII: CuPy writes them to a file in the locale's encoding.

#ifndef TERMS
#define TERMS 21  // columns of K: time and the field terms
#endif
#ifndef DECAYS
#define DECAYS 0  // if 1, the last term is no phase: its x is the time since the first sample, or R2*
#endif

constexpr int THREADS = 128;  // per block
constexpr int TILE = 64;      // rows that shared memory holds at a time

// The factors of one sample or voxel: x is the coarse part of each term and y the fine part.
// The alignment lets a thread load two terms at once.
struct alignas(16) Factors {
    float2 term[TERMS];
};

// The given row of a table (rows, TERMS).
__device__ inline Factors row_of(const float2* table, long long row) {
    Factors factors;
#pragma unroll
    for (int p = 0; p < TERMS; ++p) factors.term[p] = table[row * TERMS + p];
    return factors;
}

// The whole block copies `count` rows of a table, from `first` on, into a tile.
__device__ inline void stage_factors(Factors* tile, const float2* table, long long first, int count) {
    for (int i = threadIdx.x; i < count * TERMS; i += THREADS) {
        tile[i / TERMS].term[i % TERMS] = table[first * TERMS + i];
    }
}

// How many rows of a tile that starts at `first` lie before `end`.
__device__ inline int tile_rows(long long first, long long end) {
    return end - first < TILE ? static_cast<int>(end - first) : TILE;
}

// exp(+i * phase - decay), as (cos, sin).
__device__ inline float2 phasor(const Factors& own, const Factors& other) {
    float coarse = 0.0f, fine = 0.0f;  // turns
#pragma unroll
    for (int p = 0; p < TERMS - DECAYS; ++p) {
        const float2 a = own.term[p], b = other.term[p];
        coarse += a.x * b.x;  // never rounds
        fine += (a.x + a.y) * b.y;
        fine += a.y * b.x;
    }
    float turns = (coarse - rintf(coarse)) + fine;
    turns -= rintf(turns);  // the hardware's sine is good to 4e-7 only within half a turn
    float2 result;
    __sincosf(6.283185307f * turns, &result.y, &result.x);
    if (DECAYS) {
        const float size = __expf(-own.term[TERMS - 1].x * other.term[TERMS - 1].x);
        result.x *= size;
        result.y *= size;
    }
    return result;
}
