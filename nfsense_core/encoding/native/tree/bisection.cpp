#include "bisection.hpp"

#include <algorithm>
#include <cmath>

namespace nfsense {
namespace {

constexpr Index kAxes = 7;  // the leading columns; the others are too small to decide a cut

struct Point {
    float at[kAxes];  // in turns a sample
    std::int32_t voxel;
};

struct Extent {
    float least[kAxes], greatest[kAxes];

    Extent(const Point* first, const Point* end) {
        std::copy_n(first->at, kAxes, least);
        std::copy_n(first->at, kAxes, greatest);
        for (const Point* point = first; point < end; ++point)
            for (Index a = 0; a < kAxes; ++a) {
                least[a] = std::min(least[a], point->at[a]);
                greatest[a] = std::max(greatest[a], point->at[a]);
            }
    }

    double width(Index axis) const { return double(greatest[axis]) - least[axis]; }

    Index widest() const {
        Index axis = 0;
        for (Index a = 1; a < kAxes; ++a)
            if (width(a) > width(axis)) axis = a;
        return axis;
    }
};

class Bisection {
  public:
    Bisection(Matrix spatial, const double* rates, const double* pitches, Index least_voxels)
        : spatial_(spatial), least_voxels_(least_voxels), points_(spatial.rows) {
        const Index axes = std::min(kAxes, spatial.columns);
        for (Index a = 0; a < axes; ++a) pitches_[a] = pitches[a] * rates[a];
        for (Index voxel = 0; voxel < spatial.rows; ++voxel) {
            points_[voxel].voxel = std::int32_t(voxel);
            for (Index a = 0; a < axes; ++a) points_[voxel].at[a] = float(spatial[voxel][a] * rates[a]);
        }
    }

    Boxes run() && {
        if (spatial_.rows >= least_voxels_) add_box(points_.data(), points_.data() + points_.size(), 0);
        for (const Point& point : points_) boxes_.order.push_back(point.voxel);
        return std::move(boxes_);
    }

  private:
    Index add_box(Point* first, Point* end, Index parent) {
        const Index box = boxes_.parents.size(), terms = spatial_.columns;
        const Extent extent(first, end);
        boxes_.ranges.insert(boxes_.ranges.end(), {first - points_.data(), end - points_.data()});
        boxes_.parents.push_back(parent);
        boxes_.bounds.insert(boxes_.bounds.end(), terms, kInfinity);
        boxes_.bounds.insert(boxes_.bounds.end(), terms, -kInfinity);

        const Index axis = extent.widest();
        const double cut = cut_at(extent, axis, first, end);
        Point* middle = std::partition(first, end, [&](const Point& point) { return point.at[axis] < cut; });
        for (auto [from, to] : {std::pair{first, middle}, std::pair{middle, end}}) {
            if (to - from >= least_voxels_ && to - from < end - first) {
                const Index inner = add_box(from, to, box);
                include(box, &boxes_.bounds[2 * inner * terms]);
                include(box, &boxes_.bounds[(2 * inner + 1) * terms]);
            } else {
                for (const Point* point = from; point < to; ++point) include(box, spatial_[point->voxel]);
            }
        }
        return box;
    }

    double cut_at(const Extent& extent, Index axis, const Point* first, const Point* end) const {
        const double least = extent.least[axis], greatest = extent.greatest[axis], pitch = pitches_[axis];
        if (pitch > 0 && extent.width(axis) > 0.75 * pitch)
            return least + pitch * (std::exp2(std::floor(std::log2(extent.width(axis) / pitch + 0.25))) - 0.5);
        // Halfway from the mean to the farther end, which peels outliers off and leaves the bulk whole.
        double mean = 0;
        for (const Point* point = first; point < end; ++point) mean += point->at[axis];
        mean /= double(end - first);
        return (mean + (greatest - mean > mean - least ? greatest : least)) / 2;
    }

    void include(Index box, const double* row) {
        double *least = &boxes_.bounds[2 * box * spatial_.columns], *greatest = least + spatial_.columns;
        for (Index p = 0; p < spatial_.columns; ++p) {
            least[p] = std::min(least[p], row[p]);
            greatest[p] = std::max(greatest[p], row[p]);
        }
    }

    Matrix spatial_;
    Index least_voxels_;
    double pitches_[kAxes] = {};
    std::vector<Point> points_;
    Boxes boxes_;
};

}  // namespace

Boxes bisect(Matrix spatial, const double* rates, const double* pitches, Index least_voxels) {
    return Bisection(spatial, rates, pitches, least_voxels).run();
}

}  // namespace nfsense
