// What each instruction set offers. Kernels work on plain memory in one thread; their callers allocate and schedule.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

namespace nfsense {

using Index = std::ptrdiff_t;

constexpr Index kMostTerms = 24;  // 20 field terms, B0, and the three axes of a grid

// One side of a phase in turns, which is the dot product of two rows. Large terms need float64; small ones do not.
struct Factors {
    Index rows, wide_terms, narrow_terms;
    const double* wide;   // (rows, wide_terms)
    const float* narrow;  // (rows, narrow_terms)
    const float* decay;   // (rows,), none negative; or null, on both sides
};

// out[i, c] = Σ_j exp(2πi · outputs[i]·inputs[j] − outputs.decay[i] · inputs.decay[j]) · values[j, c]
struct DirectSum {
    Factors outputs, inputs;
    Index coils;
    const float* values;  // (inputs, coils, 2): real and imaginary part
    const float* sums;    // (inputs, coils): real plus imaginary part
    float* out;           // (outputs, coils, 2)
};

// The tile tree's signals are rows of floats, in which the coils' real and imaginary parts alternate. A row fills whole
// vectors, or else it is narrow: a power of two that is less than one.
constexpr int kMostVoxels = 48;   // in one call
constexpr int kMostChildren = 4;  // in one call
constexpr int kStencilOutputs = 4;

struct Signal {
    float* rows;  // one for each node
    Index stride;
};

// A table of exp(2πi · temporal[:, node] · offsets[item]), as (nodes / lanes, items, cos | sin, lanes).
// The turns of one term may be imaginary, and never negative. That is decay, so no entry exceeds 1.
template <class Real>
struct Phases {
    Index terms, stride, padded_nodes, items;
    const Real* temporal;  // (terms, stride)
    const Real* offsets;   // (items, terms)
    Index decay_term;      // or -1
};

// Voxels that are summed directly at every node of their tile.
struct Voxels {
    Index count, nodes, floats;
    bool packed;
    const float* table;
    const float* upcoming;  // the table that the next call will read
    const float* weights;   // (count, floats)
};

// A few of a parent's nodes, as sums over some of its children's nodes.
struct Stencil {
    std::int32_t outputs[kStencilOutputs];  // the parent's nodes
    std::int32_t output_count, tap_count;
    std::int32_t shared_end;  // no tap so far has reached this node of the children
};

struct Tap {
    float weights[kStencilOutputs];
    std::int32_t node;
};

// From the children's nodes to their parent's, which include them.
struct Interpolation {
    Index child_nodes, stencil_count;
    const std::int32_t* shared;  // (child_nodes,): which of the parent's nodes each is
    const Stencil* stencils;
    const Tap* taps;  // of all stencils in turn
};

// Tiles whose signals lie side by side in each row.
struct Children {
    Index count, floats;
    Interpolation interpolation;
    const float* table;  // at the parent's nodes
    Signal signals;
};

// A change of coils: each row of a signal times a real matrix.
struct Mixing {
    Index nodes, inputs, outputs;
    const float* matrix;  // (inputs, outputs)
};

// A point of the Fourier engine's grid holds this many transforms: each of a few factors for each of a few coils.
constexpr int kBatch = 8;
constexpr int kWidestKernel = 9;

struct GridVoxels {
    Index first, end, coils;
    const std::int32_t* points;  // (voxels,)
    const float* sensitivities;  // (voxels, coils, 2)
    const float* factors;        // (voxels, kBatch / coils, 2)
};

struct GridSamples {
    Index first, end, coils;
    Index first_tap, end_tap;  // along the first axis
    Index shape[3], widths[3];
    const std::int32_t* firsts;  // (samples, 3)
    const float* weights;        // (samples, all widths)
    const float* factors;        // (samples, kBatch / coils, 2)
};

constexpr int kCandidates = 32;

// The nodes that a stencil chooses its taps from. A point is a sample's temporal factors times a tile's half-widths.
struct Window {
    Index terms;
    double points[kMostTerms][kCandidates];
    double least[kMostTerms], greatest[kMostTerms];
    double covariance[kCandidates][kCandidates];
    bool usable[kCandidates];
};

struct Request {
    Index outputs;
    double covariance[kStencilOutputs][kCandidates];
    double allowed, ridge;  // the squared error that an output may have, and that a node is taken to have
};

struct Fit {
    Index tap_count;
    Tap taps[kCandidates];               // their nodes count among the candidates
    Index taps_needed[kStencilOutputs];  // more than kCandidates for an output that stays wrong
    Index worst_output;                  // of those, or -1
};

struct Kernels {
    const char* name;
    Index lanes;

    // Computes `strip` outputs from `first` on, with 3 · coils · strip floats of scratch.
    Index strip;
    void (*direct_sum)(const DirectSum& sum, Index first, float* scratch);

    void (*narrow_table)(const Phases<float>& phases, float* table);
    void (*wide_table)(const Phases<double>& phases, float* table);
    // To half its size, with an error of 1e-5. Fetching the voxels' tables would otherwise take longer than using them.
    void (*pack_table)(const float* table, Index floats, float* packed);
    // Each pair is a step of the forward pass and its transpose. Images are (voxels, 2), and are added to.
    void (*sum_voxels)(const Voxels& voxels, const float* image, Signal tile, bool add);
    void (*spread_to_voxels)(const Voxels& voxels, Signal tile, float* image);
    void (*merge_children)(const Children& children, Signal parent, bool add);
    void (*spread_to_children)(const Children& children, Signal parent);
    void (*mix)(const Mixing& mixing, Signal in, Signal out, bool add);

    // Each adds to its last argument. Signals are (samples, coils, 2).
    void (*place_voxels)(const GridVoxels& voxels, const float* image, float* grid);
    void (*collect_voxels)(const GridVoxels& voxels, const float* grid, float* image);
    void (*interpolate_samples)(const GridSamples& samples, const float* grid, float* signal);
    void (*spread_samples)(const GridSamples& samples, const float* signal, float* grid);

    void (*covariances)(const Window& window, const double* point, double* out);
    void (*regress)(const Window& window, const Request& request, Fit& fit);
};

// The instruction sets that this machine runs, fastest first.
std::vector<std::string> instruction_sets();
const Kernels& kernels_for(const std::string& instruction_set);

}  // namespace nfsense
