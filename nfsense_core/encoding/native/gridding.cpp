// The Fourier engine's steps beside its FFT. Threads own whole planes of the grid, so their number changes no result.
#include "gridding.hpp"

#include <array>

#include "parallel.hpp"

namespace nfsense {
namespace {

using Triple = std::array<Index, 3>;
using Rows = Array<const Complex, 2>;

// Indices are checked once, here, so that no later call can reach outside an array.
class Gridding {
  public:
    // `points` (voxels,) are flat indices into the grid, and `firsts` (samples, 3) each sample's first point along each
    // axis. Both are sorted by plane. `weights` (samples, all widths) are those of each axis in turn.
    Gridding(const std::string& instruction_set, Triple shape, Triple widths, Array<const std::int32_t, 1> points,
             Array<const std::int32_t, 2> firsts, Array<const float, 2> weights, Index threads)
        : kernels_(kernels_for(instruction_set)),
          shape_(shape),
          widths_(widths),
          points_(points),
          firsts_(firsts),
          weights_(weights),
          threads_(std::max<Index>(threads, 1)) {
        for (int axis = 0; axis < 3; ++axis)
            require(widths[axis] > 0 && widths[axis] <= std::min<Index>(kWidestKernel, shape[axis]) &&
                    shape[axis] < (1 << 20));
        require(firsts.shape(1) == 3 && firsts.shape(0) == weights.shape(0));
        require(Index(weights.shape(1)) == widths[0] + widths[1] + widths[2]);
        for (std::size_t at = 0; at < firsts.size(); ++at)
            require(firsts.data()[at] >= 0 && firsts.data()[at] < shape[at % 3]);
        voxel_starts_ = starts(voxels(), [&](Index v) { return points(v) < 0 ? -1 : points(v) / plane_points(); });
        sample_starts_ = starts(samples(), [&](Index s) { return Index(firsts(s, 0)); });
    }

    void place(Array<const Complex, 1> image, Rows sensitivities, Rows factors, Array<Complex, 4> grid) const {
        const GridVoxels all = checked_voxels(image.size(), sensitivities, factors, grid);
        for_planes([&](Index first, Index end) {
            for (Index plane = first; plane < end; ++plane) {
                clear(grid, plane, plane + 1);
                kernels_.place_voxels(in_planes(all, plane, plane + 1), floats_of(image.data()),
                                      floats_of(grid.data()));
            }
        });
    }

    void collect(Array<const Complex, 4> grid, Rows sensitivities, Rows factors, Array<Complex, 1> image) const {
        const GridVoxels all = checked_voxels(image.size(), sensitivities, factors, grid);
        for_planes([&](Index first, Index end) {
            kernels_.collect_voxels(in_planes(all, first, end), floats_of(grid.data()), floats_of(image.data()));
        });
    }

    void interpolate(Array<const Complex, 4> grid, Rows factors, Array<Complex, 2> signal) const {
        const GridSamples all = checked_samples(signal, factors, grid);
        for_planes([&](Index first, Index end) {
            GridSamples some = all;
            some.first = sample_starts_[first], some.end = sample_starts_[end];
            kernels_.interpolate_samples(some, floats_of(grid.data()), floats_of(signal.data()));
        });
    }

    void spread(Rows signal, Rows factors, Array<Complex, 4> grid) const {
        const GridSamples all = checked_samples(signal, factors, grid);
        for_planes([&](Index first, Index end) {
            for (Index from = first - widths_[0] + 1; from < end; ++from) {
                GridSamples some = all;
                const Index plane = from < 0 ? from + shape_[0] : from, last = from + widths_[0] - 1;
                some.first = sample_starts_[plane], some.end = sample_starts_[plane + 1];
                some.first_tap = std::max<Index>(0, first - from), some.end_tap = std::min(widths_[0], end - from);
                if (last < end) clear(grid, last, last + 1);  // no earlier sample reaches it
                kernels_.spread_samples(some, floats_of(signal.data()), floats_of(grid.data()));
            }
        });
    }

  private:
    Index voxels() const { return points_.size(); }
    Index samples() const { return firsts_.shape(0); }
    Index plane_points() const { return shape_[1] * shape_[2]; }

    template <class PlaneOf>
    std::vector<Index> starts(Index count, PlaneOf plane_of) const {
        std::vector<Index> found{0};
        for (Index at = 0; at < count; ++at) {
            require(plane_of(at) >= Index(found.size()) - 1 && plane_of(at) < shape_[0]);
            found.resize(plane_of(at) + 1, at);
        }
        found.resize(shape_[0] + 1, count);
        return found;
    }

    // Calls work(first, end) for runs of planes. The samples crowd in a few, so there are more runs than threads.
    template <class Work>
    void for_planes(Work work) const {
        const Index most = (widths_[0] == 1 ? 32 : 8) * threads_;  // a sample that reaches two runs is read twice
        const Index runs = threads_ == 1 ? 1 : std::clamp<Index>(shape_[0] / (2 * widths_[0] - 1), 1, most);
        nb::gil_scoped_release unlocked;
        parallel_for(runs, threads_,
                     [&](Index run, Index) { work(shape_[0] * run / runs, shape_[0] * (run + 1) / runs); });
    }

    void clear(const Array<Complex, 4>& grid, Index first, Index end) const {
        const Index floats = 2 * kBatch * plane_points();
        std::fill(floats_of(grid.data()) + first * floats, floats_of(grid.data()) + end * floats, 0.0f);
    }

    GridVoxels in_planes(GridVoxels voxels, Index first, Index end) const {
        voxels.first = voxel_starts_[first], voxels.end = voxel_starts_[end];
        return voxels;
    }

    template <class ByCoil, class Grid>
    void check(Index rows, const ByCoil& by_coil, const Rows& factors, const Grid& grid) const {
        require(Index(by_coil.shape(0)) == rows && Index(factors.shape(0)) == rows);
        require(by_coil.shape(1) * factors.shape(1) == kBatch && grid.shape(3) == kBatch);
        for (int axis = 0; axis < 3; ++axis) require(Index(grid.shape(axis)) == shape_[axis]);
    }

    template <class Grid>
    GridVoxels checked_voxels(Index count, const Rows& sensitivities, const Rows& factors, const Grid& grid) const {
        require(count == voxels());
        check(count, sensitivities, factors, grid);
        return {0,
                count,
                Index(sensitivities.shape(1)),
                points_.data(),
                floats_of(sensitivities.data()),
                floats_of(factors.data())};
    }

    template <class ByCoil, class Grid>
    GridSamples checked_samples(const ByCoil& signal, const Rows& factors, const Grid& grid) const {
        check(samples(), signal, factors, grid);
        return {0,
                samples(),
                Index(signal.shape(1)),
                0,
                widths_[0],
                {shape_[0], shape_[1], shape_[2]},
                {widths_[0], widths_[1], widths_[2]},
                firsts_.data(),
                weights_.data(),
                floats_of(factors.data())};
    }

    const Kernels& kernels_;
    const Triple shape_, widths_;
    const Array<const std::int32_t, 1> points_;
    const Array<const std::int32_t, 2> firsts_;
    const Array<const float, 2> weights_;
    const Index threads_;
    std::vector<Index> voxel_starts_, sample_starts_;  // (planes + 1,)
};

}  // namespace

void bind_gridding(nb::module_& module) {
    using namespace nb::literals;
    module.attr("BATCH") = kBatch;
    module.attr("WIDEST_KERNEL") = kWidestKernel;
    nb::class_<Gridding>(module, "Gridding")
        .def(nb::init<const std::string&, Triple, Triple, Array<const std::int32_t, 1>, Array<const std::int32_t, 2>,
                      Array<const float, 2>, Index>())
        .def("place", &Gridding::place, "image"_a, "sensitivities"_a, "factors"_a, "grid"_a.noconvert())
        .def("collect", &Gridding::collect, "grid"_a, "sensitivities"_a, "factors"_a, "image"_a.noconvert())
        .def("interpolate", &Gridding::interpolate, "grid"_a, "factors"_a, "signal"_a.noconvert())
        .def("spread", &Gridding::spread, "signal"_a, "factors"_a, "grid"_a.noconvert());
}

}  // namespace nfsense
