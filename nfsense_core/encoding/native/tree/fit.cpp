#include "fit.hpp"

#include <algorithm>
#include <cmath>

namespace nfsense {
namespace {

constexpr Index kWidestSpan = 8;  // nodes between the outputs of one stencil

// A Cholesky factorisation of the candidates' Gram matrix that grows by one tap at a time.
struct Regression {
    double unexplained[kCandidates];               // of each candidate, by the taps so far
    double overlap[kStencilOutputs][kCandidates];  // between what is left of an output and of a candidate
    double residual[kStencilOutputs];              // squared
    double factor[kCandidates][kCandidates];       // (taps, candidates)
    double projection[kCandidates][kStencilOutputs];
    Index chosen[kCandidates];
    Index candidates, outputs, taps = 0;

    // The candidate that does the most for the outputs that are still wrong, or -1.
    Index best_candidate(double allowed) const {
        double gain[kCandidates] = {};
        for (Index o = 0; o < outputs; ++o) {
            if (residual[o] <= allowed) continue;
            const double share = 1 / residual[o];
            for (Index i = 0; i < candidates; ++i) gain[i] += overlap[o][i] * overlap[o][i] * share;
        }
        Index best = -1;
        double most = 0;
        for (Index i = 0; i < candidates; ++i)
            if (unexplained[i] > 0 && gain[i] > most * unexplained[i]) best = i, most = gain[i] / unexplained[i];
        return best;
    }

    // `column` holds the candidate's inner products with all candidates.
    void add_tap(Index candidate, double* column) {
        for (Index t = 0; t < taps; ++t) {
            const double known = factor[t][candidate];
            for (Index i = 0; i < kCandidates; ++i) column[i] -= known * factor[t][i];
        }
        column[candidate] = unexplained[candidate];
        const double scale = 1 / std::sqrt(unexplained[candidate]);
        double* row = factor[taps];
        for (Index i = 0; i < kCandidates; ++i) {
            row[i] = column[i] * scale;
            unexplained[i] -= row[i] * row[i];
        }
        unexplained[candidate] = 0;
        for (Index o = 0; o < outputs; ++o) {
            const double along = projection[taps][o] = overlap[o][candidate] * scale;
            residual[o] -= along * along;
            for (Index i = 0; i < kCandidates; ++i) overlap[o][i] -= along * row[i];
        }
        chosen[taps++] = candidate;
    }

    void solve(Tap* out) {
        for (Index t = taps - 1; t >= 0; --t) {
            out[t] = {{}, std::int32_t(chosen[t])};
            for (Index o = 0; o < outputs; ++o) {
                double weight = projection[t][o];
                for (Index later = t + 1; later < taps; ++later)
                    weight -= factor[t][chosen[later]] * projection[later][o];
                out[t].weights[o] = float(projection[t][o] = weight / factor[t][chosen[t]]);
            }
        }
    }
};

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
            tap->node = number[tap->node];
            reached = std::max(reached, tap->node + 1);
        }
        stencil.shared_end = reached;
    }
}

}  // namespace

Fitter::Fitter(const Kernels& kernels, Matrix temporal, const Accuracy& accuracy)
    : kernels_(kernels), temporal_(temporal), accuracy_(accuracy), slots_(kSlots) {
    std::fill_n(samples_, kSlots, -1);
}

void Fitter::load(const std::int64_t* samples, Index count, const double** rows, double* norms) {
    Index slot_of[kSlots];
    bool taken[kSlots + 1] = {};
    for (Index i = 0; i < count; ++i) {
        slot_of[i] = std::find(samples_, samples_ + kSlots, samples[i]) - samples_;
        taken[slot_of[i]] = true;
    }
    for (Index i = 0, free = 0; i < count; ++i) {
        if (slot_of[i] == kSlots) {
            while (taken[free]) ++free;
            alignas(64) float table[kLength];
            kernels_.wide_table({temporal_.columns, kProbes, 1, accuracy_.probes.data(), temporal_[samples[i]]}, table);
            double* values = slots_[free].values;
            std::copy_n(table, kLength, values);
            const double* itself[4] = {values, values, values, values};
            double products[4];
            kernels_.dot_products(values, itself, 4, kLength, products);
            samples_[free] = samples[i], norms_[free] = products[0];
            slot_of[i] = free++;
        }
        rows[i] = slots_[slot_of[i]].values, norms[i] = norms_[slot_of[i]];
    }
}

Fit Fitter::fit(const std::int64_t* candidates, Index candidate_count, const std::int64_t* outputs,
                Index output_count) {
    std::int64_t samples[kSlots];
    std::copy_n(outputs, output_count, samples);
    std::copy_n(candidates, candidate_count, samples + output_count);
    const double* all_rows[kSlots];
    double norms[kSlots] = {};
    load(samples, output_count + candidate_count, all_rows, norms);
    const double** rows = all_rows + output_count;
    std::fill(rows + candidate_count, rows + kCandidates, all_rows[0]);

    const double allowed = kProbes * accuracy_.error * accuracy_.error;
    const double ridge = kProbes * accuracy_.node_error * accuracy_.node_error;
    Regression regression;
    regression.candidates = candidate_count, regression.outputs = output_count;
    for (Index i = 0; i < kCandidates; ++i) regression.unexplained[i] = norms[output_count + i] + ridge;
    Fit found;
    for (Index o = 0; o < output_count; ++o) {
        kernels_.dot_products(all_rows[o], rows, kCandidates, kLength, regression.overlap[o]);
        regression.residual[o] = norms[o];
        found.taps_needed[o] = kCandidates + 1;
    }

    for (Index best; (best = regression.best_candidate(allowed)) >= 0;) {
        double column[kCandidates];
        kernels_.dot_products(rows[best], rows, kCandidates, kLength, column);
        regression.add_tap(best, column);
        for (Index o = 0; o < output_count; ++o)
            if (regression.residual[o] <= allowed)
                found.taps_needed[o] = std::min(found.taps_needed[o], regression.taps);
    }
    const double* worst = std::max_element(regression.residual, regression.residual + output_count);
    if (*worst > allowed) found.worst_output = worst - regression.residual;
    found.tap_count = regression.taps;
    regression.solve(found.taps);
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
        const std::int64_t* window = nodes.data() + std::clamp<Index>(middle - candidates / 2, 0, nodes.size() - candidates);
        const Fit fit = fitter.fit(window, candidates, outputs, count);
        if (fit.worst_output >= 0) {
            nodes.insert(nodes.begin() + rank_in(nodes, outputs[fit.worst_output]), outputs[fit.worst_output]);
            continue;
        }
        for (Index t = 0; t < fit.tap_count; ++t) {
            found.taps.push_back(fit.taps[t]);
            found.taps.back().node = std::int32_t(window[fit.taps[t].node] - samples.front());
        }
        stencil.output_count = std::int32_t(count), stencil.tap_count = std::int32_t(fit.tap_count);
        found.stencils.push_back(stencil);
        next = stencil.outputs[count - 1] + 1;
    }
    number_nodes(found, samples, nodes);
    return found;
}

}  // namespace nfsense
