// Least-squares weights for a stencil. Taps are added one by one, each the most useful, until the outputs are right.
#pragma once

#include "covariance.hpp"

namespace nfsense {
namespace {

// A Cholesky factorisation of the candidates' covariance that grows with the taps.
class Regression {
  public:
    Regression(const Window& window, const Request& request) : window_(window), request_(request) {
        for (int i = 0; i < kCandidates; ++i) element(unexplained_, i) = window.usable[i] ? 1 + request.ridge : 0;
        for (int o = 0; o < kStencilOutputs; ++o) {
            residual_[o] = o < request.outputs ? 1 : 0;
            for (int v = 0; v < kCandidateVectors; ++v)
                overlap_[o][v] = load(request.covariance[o] + v * kHalfLanes) * residual_[o];
        }
    }

    void run(Fit& fit) {
        for (Index& needed : fit.taps_needed) needed = kCandidates + 1;
        for (int best; (best = best_candidate()) >= 0;) {
            add_tap(best);
            for (int o = 0; o < kStencilOutputs; ++o)
                if (residual_[o] <= request_.allowed) fit.taps_needed[o] = least(fit.taps_needed[o], taps_);
        }
        int worst = 0;
        for (int o = 1; o < kStencilOutputs; ++o)
            if (residual_[o] > residual_[worst]) worst = o;
        fit.worst_output = residual_[worst] > request_.allowed ? worst : -1;
        fit.tap_count = taps_;
        solve(fit.taps);
    }

  private:
    using Row = Doubles[kCandidateVectors];

    static double& element(Row& row, int candidate) { return reinterpret_cast<double*>(row)[candidate]; }

    // The candidate that does the most for the outputs that are still wrong, or -1.
    int best_candidate() {
        Row gains = {};
        for (int o = 0; o < kStencilOutputs; ++o) {
            const double share = residual_[o] > request_.allowed ? 1 / residual_[o] : 0;
            for (int v = 0; v < kCandidateVectors; ++v) gains[v] += overlap_[o][v] * overlap_[o][v] * share;
        }
        Doubles tops{};
        for (int v = 0; v < kCandidateVectors; ++v) {
            gains[v] = unexplained_[v] > 0 ? gains[v] / unexplained_[v] : Doubles{};
            tops = gains[v] > tops ? gains[v] : tops;
        }
        double top = 0;
        for (int lane = 0; lane < kHalfLanes; ++lane) top = tops[lane] > top ? tops[lane] : top;
        int best = -1;
        for (int i = 0; i < kCandidates; ++i) best = element(gains, i) == top ? i : best;
        return top > 0 ? best : -1;
    }

    void add_tap(int candidate) {
        Row column;
        for (int v = 0; v < kCandidateVectors; ++v) column[v] = load(window_.covariance[candidate] + v * kHalfLanes);
        for (int t = 0; t < taps_; ++t)
            for (int v = 0; v < kCandidateVectors; ++v) column[v] -= factor_[t][v] * element(factor_[t], candidate);
        const double scale = scales_[taps_] = 1 / __builtin_sqrt(element(unexplained_, candidate));
        for (int v = 0; v < kCandidateVectors; ++v) {
            factor_[taps_][v] = column[v] *= scale;
            unexplained_[v] -= column[v] * column[v];
        }
        element(unexplained_, candidate) = 0;
        for (int o = 0; o < kStencilOutputs; ++o) {
            const double along = weights_[taps_][o] = element(overlap_[o], candidate) * scale;
            residual_[o] -= along * along;
            for (int v = 0; v < kCandidateVectors; ++v) overlap_[o][v] -= column[v] * along;
        }
        chosen_[taps_++] = candidate;
    }

    void solve(Tap* taps) {
        for (int t = taps_ - 1; t >= 0; --t) {
            taps[t].node = chosen_[t];
            for (int o = 0; o < kStencilOutputs; ++o) taps[t].weights[o] = float(weights_[t][o] *= scales_[t]);
            for (int earlier = 0; earlier < t; ++earlier) {
                const double factor = element(factor_[earlier], chosen_[t]);
                for (int o = 0; o < kStencilOutputs; ++o) weights_[earlier][o] -= factor * weights_[t][o];
            }
        }
    }

    const Window& window_;
    const Request& request_;
    Row unexplained_;                   // of each candidate, by the taps so far
    Row overlap_[kStencilOutputs];      // between what is left of an output and of each candidate
    double residual_[kStencilOutputs];  // squared
    Row factor_[kCandidates];
    double scales_[kCandidates], weights_[kCandidates][kStencilOutputs];
    int chosen_[kCandidates], taps_ = 0;
};

void regress(const Window& window, const Request& request, Fit& fit) { Regression(window, request).run(fit); }

}  // namespace
}  // namespace nfsense
