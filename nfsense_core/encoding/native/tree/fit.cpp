#include "fit.hpp"

#include <algorithm>
#include <cmath>

namespace nfsense {
namespace {

constexpr Index kWidestSpan = 8;  // nodes between the outputs of one stencil
constexpr double kMostDecayTurns = 0.2;  // between a tap and an output: a factor of 3.5

Index rank_in(const std::vector<std::int64_t>& sorted, std::int64_t value) {
    return std::lower_bound(sorted.begin(), sorted.end(), value) - sorted.begin();
}

// The next samples from `first` on that are not nodes, as far as they can share a stencil.
Index next_outputs(const std::vector<std::int64_t>& samples, const std::vector<std::int64_t>& nodes, Index first,
                   std::int32_t* places) {
    Index count = 0, passed = 0, node = rank_in(nodes, samples[first]);
    for (Index at = first; at < Index(samples.size()) && count < kStencilOutputs && passed <= kWidestSpan; ++at) {
        if (node < Index(nodes.size()) && nodes[node] == samples[at]) {
            ++node;
            passed += count > 0;
        } else {
            places[count++] = std::int32_t(at);
        }
    }
    return count;
}

// Until now taps have named samples, because the nodes were still growing.
void number_nodes(Stencils& found, const std::vector<std::int64_t>& samples, const std::vector<std::int64_t>& nodes) {
    std::vector<std::int32_t> number(samples.back() - samples.front() + 1);
    for (Index node = 0, at = 0; node < Index(nodes.size()); ++node) {
        while (samples[at] < nodes[node]) ++at;
        found.shared.push_back(std::int32_t(at));
        number[nodes[node] - samples.front()] = std::int32_t(node);
    }
    Tap* tap = found.taps.data();
    std::int32_t reached = 0;
    for (Stencil& stencil : found.stencils) {
        for (Index t = 0; t < stencil.tap_count; ++t, ++tap) {
            tap->node = number[tap->node - samples.front()];
            reached = std::max(reached, tap->node + 1);
        }
        stencil.shared_end = reached;
    }
}

}  // namespace

Fitter::Fitter(const Kernels& kernels, Matrix temporal, const Accuracy& accuracy, Index decay_term)
    : kernels_(kernels), temporal_(temporal), accuracy_(accuracy), decay_term_(decay_term) {
    window_.terms = temporal.columns;
    std::fill_n(samples_, kCandidates, -1);
}

void Fitter::covariances(std::int64_t sample, double* out) const {
    double point[kMostTerms];
    for (Index p = 0; p < window_.terms; ++p) point[p] = temporal_[sample][p] * accuracy_.extent[p];
    kernels_.covariances(window_, point, out);
}

// The candidates rise, and may repeat.
void Fitter::move_window(const std::int64_t* candidates, Index count) {
    bool present[kCandidates] = {};
    for (int place = 0; place < kCandidates; ++place) {
        Index found = 0;
        for (Index i = 0; i < count; ++i) found += candidates[i] < samples_[place];
        window_.usable[place] = found < count && candidates[found] == samples_[place];
        if (window_.usable[place]) {
            present[found] = true;
        } else {
            samples_[place] = -1;
        }
    }
    int fresh[kCandidates], fresh_count = 0;
    for (int i = 0, place = 0; i < count; ++i) {
        if (present[i] || (i && candidates[i] == candidates[i - 1])) continue;
        while (window_.usable[place]) ++place;
        window_.usable[place] = true, samples_[place] = candidates[i], fresh[fresh_count++] = place;
        for (Index p = 0; p < window_.terms; ++p)
            window_.points[p][place] = temporal_[candidates[i]][p] * accuracy_.extent[p];
    }
    std::fill_n(window_.least, window_.terms, kInfinity);
    std::fill_n(window_.greatest, window_.terms, -kInfinity);
    for (int place = 0; place < kCandidates; ++place)
        for (Index p = 0; p < window_.terms; ++p) {
            window_.least[p] = std::min(window_.least[p], window_.points[p][place]);
            window_.greatest[p] = std::max(window_.greatest[p], window_.points[p][place]);
        }
    for (int i = 0; i < fresh_count; ++i) {
        double* row = window_.covariance[fresh[i]];
        covariances(samples_[fresh[i]], row);
        for (int place = 0; place < kCandidates; ++place) window_.covariance[place][fresh[i]] = row[place];
    }
}

// The fit takes decay for a phase, which holds only nearby. A node of another shot may lie close in k-space but far off
// in time, and would bring errors that have not decayed.
void Fitter::drop_decayed(std::int64_t output) {
    const double own = temporal_[output][decay_term_] * accuracy_.extent[decay_term_];
    for (int place = 0; place < kCandidates; ++place)
        if (std::abs(window_.points[decay_term_][place] - own) > kMostDecayTurns) window_.usable[place] = false;
}

Fit Fitter::fit(const std::int64_t* candidates, Index candidate_count, const std::int64_t* outputs,
                Index output_count) {
    move_window(candidates, candidate_count);
    for (Index o = 0; o < output_count && decay_term_ >= 0; ++o) drop_decayed(outputs[o]);
    Request request{output_count, {}, accuracy_.error * accuracy_.error, accuracy_.node_error * accuracy_.node_error};
    for (Index o = 0; o < output_count; ++o) covariances(outputs[o], request.covariance[o]);
    Fit found;
    kernels_.regress(window_, request, found);
    for (Index t = 0; t < found.tap_count; ++t) found.taps[t].node = std::int32_t(samples_[found.taps[t].node]);
    return found;
}

Stencils fit_stencils(Fitter& fitter, const std::vector<std::int64_t>& samples, std::vector<std::int64_t>& nodes) {
    Stencils found;
    for (Index next = 0; next < Index(samples.size());) {
        Stencil stencil{};
        const Index count = next_outputs(samples, nodes, next, stencil.outputs);
        if (count == 0) break;
        std::int64_t outputs[kStencilOutputs];
        for (Index o = 0; o < kStencilOutputs; ++o) {
            stencil.outputs[o] = stencil.outputs[std::min(o, count - 1)];
            outputs[o] = samples[stencil.outputs[o]];
        }
        const Index candidates = std::min<Index>(kCandidates, nodes.size());
        const Index middle = (rank_in(nodes, outputs[0]) + rank_in(nodes, outputs[count - 1])) / 2;
        const std::int64_t* window =
            nodes.data() + std::clamp<Index>(middle - candidates / 2, 0, nodes.size() - candidates);
        const Fit fit = fitter.fit(window, candidates, outputs, count);
        if (fit.worst_output >= 0) {
            nodes.insert(nodes.begin() + rank_in(nodes, outputs[fit.worst_output]), outputs[fit.worst_output]);
            continue;
        }
        found.taps.insert(found.taps.end(), fit.taps, fit.taps + fit.tap_count);
        stencil.output_count = std::int32_t(count), stencil.tap_count = std::int32_t(fit.tap_count);
        found.stencils.push_back(stencil);
        next = stencil.outputs[count - 1] + 1;
    }
    number_nodes(found, samples, nodes);
    return found;
}

}  // namespace nfsense
