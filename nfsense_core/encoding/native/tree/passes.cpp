// The forward and adjoint passes. What is added to what never depends on timing, so results repeat to the bit.
#include "../parallel.hpp"
#include "parts.hpp"

namespace nfsense {
namespace {

// One segment, for as many coils as a kernel takes.
struct Job {
    const Segment* segment;
    Index first_float, width;  // of a row of coils
};

std::vector<Job> jobs_of(const Tree& tree, Index coils) {
    const Index vectors = 2 * coils / tree.kernels.lanes, groups = (vectors + kMostWidth - 1) / kMostWidth;
    std::vector<Job> jobs;
    for (const Segment& segment : tree.segments)
        for (Index group = 0; group < groups; ++group) {
            const Index first = vectors * group / groups, end = vectors * (group + 1) / groups;
            jobs.push_back({&segment, first * tree.kernels.lanes, end - first});
        }
    return jobs;
}

// One thread's walk through the tree, depth first.
class Walk {
  public:
    Walk(const Tree& tree, const Operands& operands) : tree_(tree), kernels_(tree.kernels), operands_(operands) {
        const Index width = std::min<Index>(kMostWidth, 2 * operands.coils / kernels_.lanes);
        Index table_floats = 0;
        for (std::size_t l = 0; l < tree.levels.size(); ++l) {
            const Index items = std::clamp<Index>(tree.levels[l].voxels(), kMostChildren, kMostVoxels);
            Index nodes = 0;
            for (const Segment& segment : tree.segments) nodes = std::max(nodes, segment.levels[l].padded);
            table_floats = std::max(table_floats, 2 * items * nodes);
            if (l + 1 < tree.levels.size()) signals_.emplace_back(nodes * stride(kMostChildren, width));
        }
        table_ = Buffer(table_floats);
    }

    void forward(const Job& job, const Part& part, const float* image, float* signal) {
        job_ = job, part_ = part.data();
        gather(tree_.levels.size() - 1, 0, image, root_signal(signal));
    }

    void adjoint(const Job& job, const Part& part, const float* signal, float* image) {
        job_ = job, part_ = part.data();
        spread(tree_.levels.size() - 1, 0, root_signal(const_cast<float*>(signal)), image);
    }

  private:
    void gather(Index l, Index tile, const float* image, Signal out) {
        const Level& level = tree_.levels[l];
        bool written = false;
        level.for_children(tile, [&](Index first, Index count) {
            if (!reaches(l, tile, 1) || !reaches(l - 1, first, count)) return;
            for (Index child = 0; child < count; ++child)
                gather(l - 1, first + child, image, child_signal(l, count, child));
            kernels_.merge_children(children(l, first, count), out, written);
            written = true;
        });
        level.for_voxels(tile, [&](Index first, Index count) {
            if (!has_voxels(l, tile)) return;
            kernels_.sum_voxels(voxels(l, first, count), image + 2 * (level.first_voxel + first), out, written);
            written = true;
        });
        if (written) return;
        for (Index node = 0; node < job_.segment->levels[l].count; ++node)
            std::fill_n(out.rows + node * out.stride, job_.width * kernels_.lanes, 0.0f);
    }

    void spread(Index l, Index tile, Signal in, float* image) {
        const Level& level = tree_.levels[l];
        level.for_children(tile, [&](Index first, Index count) {
            if (!reaches(l, tile, 1) || !reaches(l - 1, first, count)) return;
            kernels_.spread_to_children(children(l, first, count), in);
            for (Index child = 0; child < count; ++child)
                spread(l - 1, first + child, child_signal(l, count, child), image);
        });
        level.for_voxels(tile, [&](Index first, Index count) {
            if (!has_voxels(l, tile)) return;
            kernels_.spread_to_voxels(voxels(l, first, count), in, image + 2 * (level.first_voxel + first));
        });
    }

    bool reaches(Index l, Index first, Index count) const {
        return first < part_[l].end && first + count > part_[l].first;
    }

    bool has_voxels(Index l, Index tile) const {
        return tile >= part_[l].first_owned && tile < part_[l].end && !has_gains(l);
    }

    bool has_gains(Index l) const { return operands_.gains && l + 1 == Index(tree_.levels.size()); }

    Voxels voxels(Index l, Index first, Index count) {
        const Nodes& nodes = job_.segment->levels[l];
        const float* table = tree_.table(*job_.segment, l, first, count, table_.data());
        const float* upcoming = nodes.table ? table + 2 * count * nodes.padded : table;
        const Index row = 2 * operands_.coils;
        const float* weights = operands_.weights + (tree_.levels[l].first_voxel + first) * row + job_.first_float;
        return {count, nodes.count, job_.width, table, upcoming, weights, row};
    }

    Children children(Index l, Index first, Index count) {
        const float* table = tree_.table(*job_.segment, l, tree_.levels[l].voxels() + first, count, table_.data());
        if (has_gains(l)) {
            Phases<float> gains = *operands_.gains;
            gains.padded_nodes = job_.segment->levels[l].padded, gains.items = count;
            gains.temporal += job_.segment->first_sample, gains.offsets += first * gains.terms;
            kernels_.scale_table(gains, table, table_.data());
            table = table_.data();
        }
        return {count, job_.width, job_.segment->levels[l].from_below.view(), table, child_signal(l, count, 0)};
    }

    // An odd number of vectors, so that one child's rows spread over all sets of the cache.
    Index stride(Index children, Index width) const { return (children * width | 1) * kernels_.lanes; }

    Signal child_signal(Index l, Index count, Index child) const {
        return {signals_[l - 1].data() + child * job_.width * kernels_.lanes, stride(count, job_.width)};
    }

    Signal root_signal(float* signal) const {
        const Index row = 2 * operands_.coils;
        return {signal + job_.segment->first_sample * row + job_.first_float, row};
    }

    const Tree& tree_;
    const Kernels& kernels_;
    const Operands& operands_;
    Job job_{};
    const Span* part_ = nullptr;
    std::vector<Buffer> signals_;  // on each level, of the children being merged
    Buffer table_;
};

// Calls work(walk, task) for each task, with a Walk that no other thread uses meanwhile.
template <class Work>
void walk_in_parallel(const Tree& tree, const Operands& operands, Index tasks, Work work) {
    const Index threads = std::clamp<Index>(operands.threads, 1, tasks);
    std::vector<Walk> walks;
    walks.reserve(threads);
    for (Index worker = 0; worker < threads; ++worker) walks.emplace_back(tree, operands);
    parallel_for(tasks, threads, [&](Index task, Index worker) { work(walks[worker], task); });
}

// Copies of an output that several tasks would write. The first is the output itself.
class Copies {
  public:
    Copies(float* output, Index floats, Index count)
        : output_(output), floats_(floats), count_(count), others_((count - 1) * floats) {}

    float* operator[](Index copy) const { return copy ? others_.data() + (copy - 1) * floats_ : output_; }

    void add_up(Index threads) const {
        constexpr Index kRun = 1 << 17;
        if (count_ == 1) return;
        parallel_for((floats_ + kRun - 1) / kRun, threads, [&](Index run, Index) {
            const Index first = run * kRun, end = std::min(floats_, first + kRun);
            for (Index copy = 1; copy < count_; ++copy) {
                const float* other = (*this)[copy];
                for (Index at = first; at < end; ++at) output_[at] += other[at];
            }
        });
    }

  private:
    float* output_;
    Index floats_, count_;
    Buffer others_;
};

}  // namespace

void Tree::forward(const Operands& operands, const float* image, float* signal) const {
    const std::vector<Job> jobs = jobs_of(*this, operands.coils);
    const std::vector<Part> shares = parts_of(*this, jobs.size(), operands.threads);
    const Index parts = shares.size();
    const Copies signals(signal, 2 * samples * operands.coils, parts);
    walk_in_parallel(*this, operands, jobs.size() * parts, [&](Walk& walk, Index task) {
        walk.forward(jobs[task / parts], shares[task % parts], image, signals[task % parts]);
    });
    signals.add_up(operands.threads);
}

// Every job adds to every voxel. So jobs are dealt into piles, each with an image of its own.
void Tree::adjoint(const Operands& operands, const float* signal, float* image) const {
    constexpr Index kLeastPiles = 8;
    const std::vector<Job> jobs = jobs_of(*this, operands.coils);
    const std::vector<Part> shares = parts_of(*this, jobs.size(), operands.threads);
    const Index parts = shares.size();
    const Index piles = std::min<Index>(jobs.size(), std::max(kLeastPiles, operands.threads));
    const Copies images(image, 2 * voxels(), piles);
    for (Index pile = 0; pile < piles; ++pile) std::fill_n(images[pile], 2 * voxels(), 0.0f);
    walk_in_parallel(*this, operands, piles * parts, [&](Walk& walk, Index task) {
        for (Index job = task / parts; job < Index(jobs.size()); job += piles)
            walk.adjoint(jobs[job], shares[task % parts], signal, images[task / parts]);
    });
    images.add_up(operands.threads);
}

}  // namespace nfsense
