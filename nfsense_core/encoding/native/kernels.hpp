// What each instruction set offers. Kernels work on plain memory in one thread; their callers allocate and schedule.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace nfsense {

using Index = std::ptrdiff_t;

constexpr Index kMostTerms = 24;  // 20 field terms, B0, and room for offsets
constexpr Index kMostLanes = 16;

// One side of a phase in turns, which is the dot product of two rows. Large terms need float64; small ones do not.
struct Factors {
    Index rows, wide_terms, narrow_terms;
    const double* wide;   // (rows, wide_terms)
    const float* narrow;  // (rows, narrow_terms)
};

// out[i, c] = Σ_j exp(2πi · outputs[i]·inputs[j]) · values[j, c]
struct DirectSum {
    Factors outputs, inputs;
    Index coils;
    const float* values;  // (inputs, coils, 2): real and imaginary part
    const float* sums;    // (inputs, coils): real plus imaginary part
    float* out;           // (outputs, coils, 2)
};

struct Kernels {
    const char* name;
    Index lanes;

    // Computes `strip` outputs from `first` on, with 3 · coils · strip floats of scratch.
    Index strip;
    void (*direct_sum)(const DirectSum& sum, Index first, float* scratch);
};

// The instruction sets that this machine runs, fastest first.
std::vector<std::string> instruction_sets();
const Kernels& kernels_for(const std::string& instruction_set);

}  // namespace nfsense
