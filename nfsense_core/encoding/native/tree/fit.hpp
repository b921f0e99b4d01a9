// Fits interpolation weights to the phase histories that a level's tiles can have.
//
// A voxel at some offset from its tile's centre has the history exp(2πi · temporal[sample] · offset). A stencil
// predicts the histories of all offsets in a box from nearby nodes, by least squares. Nothing is assumed of the
// trajectory.
#pragma once

#include "bisection.hpp"

namespace nfsense {

struct Accuracy {
    std::vector<double> extent;  // (terms,): half the widths of a box that holds every tile
    double error;                // the RMS over that box that an output may have
    double node_error;           // what the nodes themselves are taken to have, which keeps weights small
};

class Fitter {
  public:
    Fitter(const Kernels& kernels, Matrix temporal, const Accuracy& accuracy, Index decay_term);

    // Both lists hold rows of `temporal`, and so do the taps that come back.
    Fit fit(const std::int64_t* candidates, Index candidate_count, const std::int64_t* outputs, Index output_count);

  private:
    void move_window(const std::int64_t* candidates, Index count);
    void drop_decayed(std::int64_t output);
    void covariances(std::int64_t sample, double* out) const;

    const Kernels& kernels_;
    Matrix temporal_;
    const Accuracy& accuracy_;
    Index decay_term_;  // or -1
    // Successive stencils share most of their candidates, which keep their places.
    Window window_{};
    std::int64_t samples_[kCandidates];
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
