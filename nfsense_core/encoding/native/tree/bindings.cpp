// The tile tree for Python. Shapes and indices are checked, so that no call can reach outside an array.
#include "bindings.hpp"

#include <limits>

#include "tree.hpp"

namespace nfsense {
namespace {

using Doubles = Array<const double, 2>;
using Indices = Array<const std::int64_t, 1>;
using AccuracyArrays = std::tuple<Array<const double, 1>, double, double>;
using GainArrays = std::optional<std::pair<Array<const float, 2>, Array<const float, 2>>>;
using LevelArrays = std::tuple<Indices, Indices, Doubles, bool, AccuracyArrays>;

Matrix matrix_of(const Doubles& array) {
    require(array.size() > 0 && array.shape(0) < std::size_t(std::numeric_limits<std::int32_t>::max()));
    return {Index(array.shape(0)), Index(array.shape(1)), array.data()};
}

std::vector<std::int64_t> starts_of(const Indices& array) {
    std::vector<std::int64_t> starts(array.data(), array.data() + array.size());
    require(starts.size() > 1 && starts[0] == 0 && std::is_sorted(starts.begin(), starts.end()));
    return starts;
}

Accuracy accuracy_of(const AccuracyArrays& arrays, Index terms) {
    const auto& [extent, error, node_error] = arrays;
    require(Index(extent.size()) == terms && terms <= kMostTerms);
    return {{extent.data(), extent.data() + terms}, error, node_error};
}

std::vector<Level> levels_of(const std::vector<LevelArrays>& arrays, Index terms) {
    std::vector<Level> levels;
    Index voxels = 0;
    for (const auto& [voxel_starts, child_starts, offsets, wide, accuracy] : arrays) {
        Level level{starts_of(voxel_starts), starts_of(child_starts), voxels, wide, {}, accuracy_of(accuracy, terms)};
        require(level.voxel_starts.size() == level.child_starts.size());
        require(level.child_starts.back() == (levels.empty() ? 0 : levels.back().tiles()));
        require(Index(offsets.shape(0)) == level.items() && Index(offsets.shape(1)) == terms);
        for (Index tile = 0; tile < level.tiles(); ++tile)
            require(level.voxel_starts[tile] < level.voxel_starts[tile + 1] ||
                    level.child_starts[tile] < level.child_starts[tile + 1]);
        if (wide) {
            level.offsets.wide.assign(offsets.data(), offsets.data() + offsets.size());
        } else {
            level.offsets.narrow.assign(offsets.data(), offsets.data() + offsets.size());
        }
        voxels += level.voxels();
        levels.push_back(std::move(level));
    }
    require(!levels.empty() && levels.back().tiles() == 1);
    return levels;
}

auto bisect_voxels(Doubles spatial, Array<const double, 1> rates, Array<const double, 1> pitches, Index least_voxels) {
    const Matrix matrix = matrix_of(spatial);
    require(rates.size() == spatial.shape(1) && pitches.size() == spatial.shape(1) && least_voxels > 0);
    Boxes boxes;
    {
        nb::gil_scoped_release unlocked;
        boxes = bisect(matrix, rates.data(), pitches.data(), least_voxels);
    }
    const std::size_t count = boxes.parents.size();
    return std::tuple{to_numpy(std::move(boxes.order), {spatial.shape(0)}),
                      to_numpy(std::move(boxes.ranges), {count, 2}), to_numpy(std::move(boxes.parents), {count}),
                      to_numpy(std::move(boxes.bounds), {count, 2, spatial.shape(1)})};
}

// Each row of `trials` holds a stencil's outputs and then its candidates, rising.
auto taps_needed(const std::string& instruction_set, Doubles temporal, const AccuracyArrays& accuracy_arrays,
                 Array<const std::int64_t, 2> trials) {
    const Matrix matrix = matrix_of(temporal);
    const Accuracy accuracy = accuracy_of(accuracy_arrays, matrix.columns);
    const Index candidates = trials.shape(1) - kStencilOutputs;
    require(candidates > 0 && candidates <= kCandidates);
    require(std::all_of(trials.data(), trials.data() + trials.size(),
                        [&](std::int64_t sample) { return sample >= 0 && sample < matrix.rows; }));
    std::vector<std::int64_t> needed;
    {
        nb::gil_scoped_release unlocked;
        Fitter fitter(kernels_for(instruction_set), matrix, accuracy);
        for (std::size_t trial = 0; trial < trials.shape(0); ++trial) {
            const std::int64_t* outputs = trials.data() + trial * trials.shape(1);
            const Fit fit = fitter.fit(outputs + kStencilOutputs, candidates, outputs, kStencilOutputs);
            needed.insert(needed.end(), fit.taps_needed, fit.taps_needed + kStencilOutputs);
        }
    }
    return to_numpy(std::move(needed), {trials.shape(0), kStencilOutputs});
}

void make_tree(Tree* tree, const std::string& instruction_set, Doubles temporal, Doubles root_temporal,
               const std::vector<LevelArrays>& levels, Array<const std::uint8_t, 1> lowest_levels, Indices cut_array,
               Index threads) {
    const Matrix matrix = matrix_of(temporal);
    const std::vector<std::int64_t> cuts = starts_of(cut_array);
    require(root_temporal.shape(0) == temporal.shape(0) && root_temporal.shape(1) == temporal.shape(1));
    require(Index(lowest_levels.size()) == matrix.rows && cuts.back() == matrix.rows);
    require(std::adjacent_find(cuts.begin(), cuts.end()) == cuts.end());
    nb::gil_scoped_release unlocked;
    new (tree) Tree(kernels_for(instruction_set), matrix, matrix_of(root_temporal), levels_of(levels, matrix.columns),
                    lowest_levels.data(), cuts, threads);
}

std::optional<Phases<float>> gains_of(const Tree& tree, const GainArrays& arrays) {
    if (!arrays) return {};
    const auto& [temporal, offsets] = *arrays;
    require(Index(temporal.shape(1)) >= tree.samples + tree.kernels.lanes && temporal.shape(0) == offsets.shape(1));
    require(Index(offsets.shape(0)) == tree.levels.back().child_starts.back());
    return {{Index(temporal.shape(0)), Index(temporal.shape(1)), 0, 0, temporal.data(), offsets.data()}};
}

template <class Image, class Signal>
Operands operands_of(const Tree& tree, const Array<const Complex, 2>& weights, const Image& image, const Signal& signal,
                     Index threads, const GainArrays& gains) {
    const Index coils = weights.shape(1);
    require(coils > 0 && 2 * coils % tree.kernels.lanes == 0 && Index(signal.shape(1)) == coils && threads > 0);
    require(Index(weights.shape(0)) == tree.voxels() && Index(image.size()) == tree.voxels());
    require(Index(signal.shape(0)) == tree.samples);
    return {coils, reinterpret_cast<const float*>(weights.data()), threads, gains_of(tree, gains)};
}

void forward(const Tree& tree, Array<const Complex, 2> weights, Array<const Complex, 1> image, Array<Complex, 2> out,
             Index threads, const GainArrays& gains) {
    const Operands operands = operands_of(tree, weights, image, out, threads, gains);
    nb::gil_scoped_release unlocked;
    tree.forward(operands, reinterpret_cast<const float*>(image.data()), reinterpret_cast<float*>(out.data()));
}

void adjoint(const Tree& tree, Array<const Complex, 2> weights, Array<const Complex, 2> signal, Array<Complex, 1> out,
             Index threads, const GainArrays& gains) {
    const Operands operands = operands_of(tree, weights, out, signal, threads, gains);
    nb::gil_scoped_release unlocked;
    tree.adjoint(operands, reinterpret_cast<const float*>(signal.data()), reinterpret_cast<float*>(out.data()));
}

// For each level: its nodes, and the taps of the stencils that lead to it.
std::vector<std::pair<Index, Index>> sizes(const Tree& tree) {
    std::vector<std::pair<Index, Index>> found(tree.levels.size());
    for (const Segment& segment : tree.segments)
        for (std::size_t l = 0; l < found.size(); ++l) {
            found[l].first += segment.levels[l].count;
            found[l].second += segment.levels[l].from_below.taps.size();
        }
    return found;
}

}  // namespace

void bind_tree(nb::module_& module) {
    using namespace nb::literals;
    module.attr("CANDIDATES") = kCandidates;
    module.attr("STENCIL_OUTPUTS") = kStencilOutputs;
    module.def("bisect", bisect_voxels, "spatial"_a, "rates"_a, "pitches"_a, "least_voxels"_a);
    module.def("taps_needed", taps_needed, "instruction_set"_a, "temporal"_a, "accuracy"_a, "trials"_a);
    nb::class_<Tree>(module, "Tree")
        .def("__init__", make_tree, "instruction_set"_a, "temporal"_a, "root_temporal"_a, "levels"_a, "lowest_levels"_a,
             "cuts"_a, "threads"_a)
        .def("store_tables", &Tree::store_tables, "most_bytes"_a, "threads"_a, nb::call_guard<nb::gil_scoped_release>())
        .def("forward", forward, "weights"_a, "image"_a, "out"_a.noconvert(), "threads"_a, "gains"_a.none())
        .def("adjoint", adjoint, "weights"_a, "signal"_a, "out"_a.noconvert(), "threads"_a, "gains"_a.none())
        .def("sizes", sizes);
}

}  // namespace nfsense
