// Fits interpolation weights to the phase histories that a level's tiles really have.
//
// A probe is an offset from a tile's centre, and its history is exp(2πi · temporal[sample] · probe). A stencil predicts
// all histories at a few samples from those at nearby nodes, by least squares. Nothing is assumed of the trajectory.
#pragma once

#include "bisection.hpp"

namespace nfsense {

constexpr Index kProbes = 64;
constexpr Index kCandidates = 28;  // the nodes that a stencil chooses its taps from

struct Accuracy {
    std::vector<double> probes;  // (terms, kProbes)
    double error;                // the RMS over the probes that an output may have
    double node_error;           // what the nodes themselves are taken to have, which keeps weights small
};

struct Fit {
    Index tap_count = 0;
    Tap taps[kCandidates];               // their nodes count among the candidates
    Index taps_needed[kStencilOutputs];  // more than kCandidates for an output that stays wrong
    Index worst_output = -1;             // of those, if any
};

class Fitter {
  public:
    Fitter(const Kernels& kernels, Matrix temporal, const Accuracy& accuracy);

    // Both lists hold rows of `temporal`.
    Fit fit(const std::int64_t* candidates, Index candidate_count, const std::int64_t* outputs, Index output_count);

  private:
    static constexpr Index kLength = 2 * kProbes, kSlots = kCandidates + kStencilOutputs;
    struct alignas(64) Histories {
        double values[kLength];
    };

    void load(const std::int64_t* samples, Index count, const double** rows, double* norms);

    const Kernels& kernels_;
    Matrix temporal_;
    const Accuracy& accuracy_;
    // Successive stencils share most of their candidates.
    std::vector<Histories> slots_;
    std::int64_t samples_[kSlots];
    double norms_[kSlots];
};

struct Stencils {
    std::vector<std::int32_t> shared;
    std::vector<Stencil> stencils;
    std::vector<Tap> taps;

    Interpolation view() const {
        return {Index(shared.size()), Index(stencils.size()), shared.data(), stencils.data(), taps.data()};
    }
};

// Stencils from `nodes` to `samples`, which include them. A sample that no stencil reaches joins the nodes.
Stencils fit_stencils(Fitter& fitter, const std::vector<std::int64_t>& samples, std::vector<std::int64_t>& nodes);

}  // namespace nfsense
