// The tile tree for Python. Shapes and indices are checked, so that no call can reach outside an array.
#include "bindings.hpp"

#include <limits>

#include "tree.hpp"

namespace nfsense {
namespace {

using Doubles = Array<const double, 2>;
using Indices = Array<const std::int64_t, 1>;
using AccuracyArrays = std::tuple<Array<const double, 1>, double, double>;
using LevelArrays = std::tuple<Indices, Indices, Doubles, bool, bool, AccuracyArrays>;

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
    for (const auto& [voxel_starts, child_starts, offsets, wide, packed, accuracy] : arrays) {
        Level level{starts_of(voxel_starts),     starts_of(child_starts), voxels, wide, packed, {},
                    accuracy_of(accuracy, terms)};
        require(level.voxel_starts.size() == level.child_starts.size());
        require(level.child_starts.back() == (levels.empty() ? 0 : levels.back().tiles()));
        require(Index(offsets.shape(0)) == level.voxels() + level.children() && Index(offsets.shape(1)) == terms);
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
                 Array<const std::int64_t, 2> trials, Index decay_column) {
    const Matrix matrix = matrix_of(temporal);
    const Accuracy accuracy = accuracy_of(accuracy_arrays, matrix.columns);
    const Index candidates = trials.shape(1) - kStencilOutputs;
    require(candidates > 0 && candidates <= kCandidates && decay_column < matrix.columns);
    require(std::all_of(trials.data(), trials.data() + trials.size(),
                        [&](std::int64_t sample) { return sample >= 0 && sample < matrix.rows; }));
    std::vector<std::int64_t> needed;
    {
        nb::gil_scoped_release unlocked;
        Fitter fitter(kernels_for(instruction_set), matrix, accuracy, decay_column);
        for (std::size_t trial = 0; trial < trials.shape(0); ++trial) {
            const std::int64_t* outputs = trials.data() + trial * trials.shape(1);
            const Fit fit = fitter.fit(outputs + kStencilOutputs, candidates, outputs, kStencilOutputs);
            needed.insert(needed.end(), fit.taps_needed, fit.taps_needed + kStencilOutputs);
        }
    }
    return to_numpy(std::move(needed), {trials.shape(0), kStencilOutputs});
}

void make_tree(Tree* tree, const std::string& instruction_set, Doubles temporal, const std::vector<LevelArrays>& levels,
               Array<const std::uint8_t, 1> lowest_levels, Indices cut_array, Index threads, Index decay_column) {
    const Matrix matrix = matrix_of(temporal);
    const std::vector<std::int64_t> cuts = starts_of(cut_array);
    require(Index(lowest_levels.size()) == matrix.rows && cuts.back() == matrix.rows);
    require(std::adjacent_find(cuts.begin(), cuts.end()) == cuts.end() && decay_column < matrix.columns);
    nb::gil_scoped_release unlocked;
    new (tree) Tree(kernels_for(instruction_set), matrix, levels_of(levels, matrix.columns), lowest_levels.data(), cuts,
                    threads, decay_column);
}

// A level's `counts` (tiles,) of coils, its tiles' weights, how many coils they share with their parents, and their
// matrices.
using CoilArrays = std::tuple<Indices, Array<const Complex, 1>, Indices, Array<const Complex, 1>>;

// Coils that have been checked against their tree, with the memory that they point into.
struct BoundCoils {
    const Tree& tree;
    std::vector<CoilArrays> arrays;
    std::vector<Buffer> matrices;
    Coils coils;

    BoundCoils(const Tree& tree, std::vector<CoilArrays> given)
        : tree(tree), arrays(std::move(given)), coils(tree.levels.size()) {
        require(arrays.size() == coils.size());
        for (Index l = coils.size() - 1; l >= 0; --l) bind_level(l);
    }

    BoundCoils(const BoundCoils&) = delete;

    Index count() const { return coils.back()[0].floats / 2; }

  private:
    void bind_level(Index l) {
        const auto& [counts, weights, shared, mixers] = arrays[l];
        const Level& level = tree.levels[l];
        require(Index(counts.size()) == level.tiles() && shared.size() == counts.size());
        float* real = matrices.emplace_back(8 * mixers.size()).data();
        std::size_t weight = 0, mixer = 0;
        for (Index tile = 0, parent = 0; tile < level.tiles(); ++tile) {
            const Index own = counts(tile), lanes = tree.kernels.lanes;
            require(own > 0 && own < (1 << 20) && (2 * own % lanes == 0 || lanes % (2 * own) == 0));
            Index above = own;
            if (l + 1 < Index(coils.size())) {
                while (tree.levels[l + 1].child_starts[parent + 1] <= tile) ++parent;
                above = coils[l + 1][parent].floats / 2;
            }
            const Index others = above - shared(tile);
            require(own <= above && (shared(tile) == own || shared(tile) == 0));
            coils[l].push_back(
                {2 * own, 2 * shared(tile), floats_of(weights.data() + weight), real, real + 4 * own * others});
            weight += own * (level.voxel_starts[tile + 1] - level.voxel_starts[tile]);
            require(weight <= weights.size() && mixer + own * others <= mixers.size());
            write_real(mixers.data() + mixer, own, others, real, real + 4 * own * others);
            mixer += own * others, real += 8 * own * others;
        }
    }

    // A complex matrix as a real one of twice the size, whose transpose is then its adjoint.
    static void write_real(const Complex* matrix, Index rows, Index columns, float* real, float* transposed) {
        for (Index row = 0; row < 2 * rows; ++row)
            for (Index column = 0; column < 2 * columns; ++column) {
                const Complex entry = matrix[row / 2 * columns + column / 2];
                const float part = row % 2 == column % 2 ? entry.real() : row % 2 ? -entry.imag() : entry.imag();
                real[row * 2 * columns + column] = transposed[column * 2 * rows + row] = part;
            }
    }
};

template <class Signal>
void require_fit(const BoundCoils& bound, Index voxels, const Signal& signal) {
    require(voxels == bound.tree.voxels() && Index(signal.shape(0)) == bound.tree.samples);
    require(Index(signal.shape(1)) == bound.count());
}

void forward(const BoundCoils& bound, Array<const Complex, 1> image, Array<Complex, 2> out, Index threads) {
    require_fit(bound, image.size(), out);
    nb::gil_scoped_release unlocked;
    bound.tree.forward(bound.coils, floats_of(image.data()), floats_of(out.data()), std::max<Index>(threads, 1));
}

void adjoint(const BoundCoils& bound, Array<const Complex, 2> signal, Array<Complex, 1> out, Index threads) {
    require_fit(bound, out.size(), signal);
    nb::gil_scoped_release unlocked;
    bound.tree.adjoint(bound.coils, floats_of(signal.data()), floats_of(out.data()), std::max<Index>(threads, 1));
}

void normal(const BoundCoils& bound, Array<const Complex, 1> image, Array<Complex, 1> out, Index threads) {
    require(Index(image.size()) == bound.tree.voxels() && out.size() == image.size());
    nb::gil_scoped_release unlocked;
    bound.tree.normal(bound.coils, floats_of(image.data()), floats_of(out.data()), std::max<Index>(threads, 1));
}

void weighted(const BoundCoils& bound, Array<const Complex, 1> image, Array<const float, 1> weights,
              Array<Complex, 2> signal, Array<Complex, 1> out, Index threads) {
    require_fit(bound, image.size(), signal);
    require(out.size() == image.size() && weights.size() == signal.shape(0));
    nb::gil_scoped_release unlocked;
    bound.tree.weighted(bound.coils, floats_of(image.data()), weights.data(), floats_of(signal.data()),
                        floats_of(out.data()), std::max<Index>(threads, 1));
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
    module.def("taps_needed", taps_needed, "instruction_set"_a, "temporal"_a, "accuracy"_a, "trials"_a,
               "decay_column"_a = -1);
    nb::class_<Tree>(module, "Tree")
        .def("__init__", make_tree, "instruction_set"_a, "temporal"_a, "levels"_a, "lowest_levels"_a, "cuts"_a,
             "threads"_a, "decay_column"_a = -1)
        .def("store_tables", &Tree::store_tables, "most_bytes"_a, "threads"_a, nb::call_guard<nb::gil_scoped_release>())
        .def("sizes", sizes);
    nb::class_<BoundCoils>(module, "Passes")
        .def(nb::init<const Tree&, std::vector<CoilArrays>>(), "tree"_a, "coils"_a, nb::keep_alive<1, 2>())
        .def("forward", forward, "image"_a, "out"_a.noconvert(), "threads"_a)
        .def("adjoint", adjoint, "signal"_a, "out"_a.noconvert(), "threads"_a)
        .def("normal", normal, "image"_a, "out"_a.noconvert(), "threads"_a)
        .def("weighted", weighted, "image"_a, "weights"_a, "signal"_a.noconvert(), "out"_a.noconvert(), "threads"_a);
}

}  // namespace nfsense
