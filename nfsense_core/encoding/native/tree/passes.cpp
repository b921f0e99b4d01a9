// The forward and adjoint passes. What is added to what never depends on timing, so results repeat to the bit.
#include <optional>

#include "../parallel.hpp"
#include "parts.hpp"

namespace nfsense {
namespace {

// One thread's walk through the tree, depth first.
class Walk {
  public:
    Walk(const Tree& tree, const Coils& coils) : tree_(tree), kernels_(tree.kernels), coils_(coils) {
        Index table_floats = 0;
        for (std::size_t l = 0; l < tree.levels.size(); ++l) {
            const Index items = std::clamp<Index>(tree.levels[l].voxels(), kMostChildren, kMostVoxels);
            Index nodes = 0;
            for (const Segment& segment : tree.segments) nodes = std::max(nodes, segment.levels[l].padded);
            table_floats = std::max(table_floats, 2 * items * nodes);
            own_.emplace_back(nodes * stride(1, widest(l)));
            if (l + 1 == tree.levels.size()) break;
            const Index floats = nodes * stride(kMostChildren, widest(l + 1));
            // Narrow rows leave lanes unused, which must not hold numbers that are slow to compute with.
            std::fill_n(siblings_.emplace_back(floats).data(), floats, 0.0f);
        }
        table_ = Buffer(table_floats);
    }

    // For a root's signal that need not leave the cache.
    Signal root_scratch() const { return {own_.back().data(), stride(1, coils_.back()[0].floats)}; }

    void forward(const Segment& segment, const Part& part, const float* image, Signal root) {
        segment_ = &segment, part_ = part.data();
        gather(tree_.levels.size() - 1, 0, image, root);
    }

    void adjoint(const Segment& segment, const Part& part, Signal root, float* image) {
        segment_ = &segment, part_ = part.data();
        spread(tree_.levels.size() - 1, 0, root, image);
    }

  private:
    void gather(Index l, Index tile, const float* image, Signal out) {
        const Level& level = tree_.levels[l];
        const Index floats = coils_[l][tile].floats;
        bool written = false;
        level.for_children(tile, [&](Index first, Index count) {
            if (!reaches(l, tile, 1) || !reaches(l - 1, first, count)) return;
            for (Index child = 0; child < count; ++child) {
                const TileCoils& coils = coils_[l - 1][first + child];
                const Signal place = among_siblings(l - 1, floats, count, child), own = own_signal(l - 1, coils, place);
                gather(l - 1, first + child, image, own);
                const Mixing mixing{nodes(l - 1), coils.floats, floats - coils.shared, coils.to_parent};
                kernels_.mix(mixing, own, {place.rows + coils.shared, place.stride}, false);
            }
            kernels_.merge_children(children(l, floats, first, count), out, written);
            written = true;
        });
        level.for_voxels(tile, [&](Index first, Index count) {
            if (!has_voxels(l, tile)) return;
            kernels_.sum_voxels(voxels(l, tile, first, count), image + 2 * (level.first_voxel + first), out, written);
            written = true;
        });
        if (written) return;
        for (Index node = 0; node < nodes(l); ++node) std::fill_n(out.rows + node * out.stride, floats, 0.0f);
    }

    void spread(Index l, Index tile, Signal in, float* image) {
        const Level& level = tree_.levels[l];
        const Index floats = coils_[l][tile].floats;
        level.for_children(tile, [&](Index first, Index count) {
            if (!reaches(l, tile, 1) || !reaches(l - 1, first, count)) return;
            kernels_.spread_to_children(children(l, floats, first, count), in);
            for (Index child = 0; child < count; ++child) {
                const TileCoils& coils = coils_[l - 1][first + child];
                const Signal place = among_siblings(l - 1, floats, count, child), own = own_signal(l - 1, coils, place);
                const Mixing mixing{nodes(l - 1), floats - coils.shared, coils.floats, coils.back};
                kernels_.mix(mixing, {place.rows + coils.shared, place.stride}, own, coils.shared > 0);
                spread(l - 1, first + child, own, image);
            }
        });
        level.for_voxels(tile, [&](Index first, Index count) {
            if (!has_voxels(l, tile)) return;
            kernels_.spread_to_voxels(voxels(l, tile, first, count), in, image + 2 * (level.first_voxel + first));
        });
    }

    bool reaches(Index l, Index first, Index count) const {
        return first < part_[l].end && first + count > part_[l].first;
    }

    bool has_voxels(Index l, Index tile) const { return tile >= part_[l].first_owned && tile < part_[l].end; }

    Index nodes(Index l) const { return segment_->levels[l].count; }

    Voxels voxels(Index l, Index tile, Index first, Index count) {
        const Nodes& nodes = segment_->levels[l];
        const Level& level = tree_.levels[l];
        const float* table = tree_.voxel_table(nodes, level, first, count, table_.data());
        const float* upcoming = nodes.voxel_table ? table + level.voxel_floats() * count * nodes.padded : table;
        const TileCoils& coils = coils_[l][tile];
        const float* weights = coils.weights + (first - level.voxel_starts[tile]) * coils.floats;
        return {count, nodes.count, coils.floats, level.packed, table, upcoming, weights};
    }

    Children children(Index l, Index floats, Index first, Index count) {
        const float* table = tree_.child_table(segment_->levels[l], tree_.levels[l], first, count, table_.data());
        return {count, floats, segment_->levels[l].from_below.view(), table, among_siblings(l - 1, floats, count, 0)};
    }

    Index widest(Index l) const {
        Index floats = 0;
        for (const TileCoils& tile : coils_[l]) floats = std::max(floats, tile.floats);
        return floats;
    }

    // An odd number of vectors, so that one tile's rows spread over all sets of the cache.
    Index stride(Index tiles, Index floats) const {
        return ((tiles * floats + kernels_.lanes - 1) / kernels_.lanes | 1) * kernels_.lanes;
    }

    Signal among_siblings(Index l, Index floats, Index count, Index child) const {
        return {siblings_[l].data() + child * floats, stride(count, floats)};
    }

    Signal own_signal(Index l, const TileCoils& coils, Signal place) const {
        return coils.shared ? place : Signal{own_[l].data(), coils.floats};
    }

    const Tree& tree_;
    const Kernels& kernels_;
    const Coils& coils_;
    const Segment* segment_ = nullptr;
    const Span* part_ = nullptr;
    std::vector<Buffer> siblings_;  // on each level, of the tiles being merged
    std::vector<Buffer> own_;       // on each level, of a tile in its own coils
    Buffer table_;
};

// Calls work(walk, task) for each task, with a Walk that no other thread uses meanwhile.
template <class Work>
void walk_in_parallel(const Tree& tree, const Coils& coils, Index tasks, Index threads, Work work) {
    std::vector<std::optional<Walk>> walks(std::clamp<Index>(threads, 1, tasks));
    parallel_for(tasks, walks.size(), [&](Index task, Index worker) {
        work(walks[worker] ? *walks[worker] : walks[worker].emplace(tree, coils), task);
    });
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

// Every segment adds to every voxel. So segments are dealt into piles, each with an image of its own.
// Calls work(walk, segment, part, image) for each segment and part.
template <class Work>
void add_to_image(const Tree& tree, const Coils& coils, const std::vector<Part>& shares, float* image, Index threads,
                  Work work) {
    constexpr Index kLeastPiles = 8;
    const Index segments = tree.segments.size(), parts = shares.size();
    const Index piles = std::min(segments, std::max(kLeastPiles, threads));
    const Copies images(image, 2 * tree.voxels(), piles);
    for (Index pile = 0; pile < piles; ++pile) std::fill_n(images[pile], 2 * tree.voxels(), 0.0f);
    walk_in_parallel(tree, coils, piles * parts, threads, [&](Walk& walk, Index task) {
        for (Index s = task / parts; s < segments; s += piles)
            work(walk, tree.segments[s], shares[task % parts], images[task / parts]);
    });
    images.add_up(threads);
}

Signal rows_of(const float* signal, const Coils& coils, const Segment& segment) {
    const Index floats = coils.back()[0].floats;
    return {const_cast<float*>(signal) + segment.first_sample * floats, floats};
}

}  // namespace

void Tree::forward(const Coils& coils, const float* image, float* signal, Index threads) const {
    const std::vector<Part> shares = parts_of(*this, segments.size(), threads);
    const Index parts = shares.size();
    const Copies signals(signal, samples * coils.back()[0].floats, parts);
    walk_in_parallel(*this, coils, segments.size() * parts, threads, [&](Walk& walk, Index task) {
        const Segment& segment = segments[task / parts];
        walk.forward(segment, shares[task % parts], image, rows_of(signals[task % parts], coils, segment));
    });
    signals.add_up(threads);
}

void Tree::adjoint(const Coils& coils, const float* signal, float* image, Index threads) const {
    add_to_image(*this, coils, parts_of(*this, segments.size(), threads), image, threads,
                 [&](Walk& walk, const Segment& segment, const Part& part, float* pile) {
                     walk.adjoint(segment, part, rows_of(signal, coils, segment), pile);
                 });
}

// A segment that one thread has whole goes up and down at once, while its signal and its tables are in the cache.
void Tree::normal(const Coils& coils, const float* image, float* out, Index threads) const {
    const std::vector<Part> shares = parts_of(*this, segments.size(), threads);
    const Index floats = coils.back()[0].floats;
    if (shares.size() > 1) {
        const Buffer signal(samples * floats);
        forward(coils, image, signal.data(), threads);
        return adjoint(coils, signal.data(), out, threads);
    }
    add_to_image(*this, coils, shares, out, threads,
                 [&](Walk& walk, const Segment& segment, const Part& part, float* pile) {
                     const Signal root = walk.root_scratch();
                     walk.forward(segment, part, image, root);
                     walk.adjoint(segment, part, root, pile);
                 });
}

void Tree::weighted(const Coils& coils, const float* image, const float* weights, float* signal, float* out,
                    Index threads) const {
    const std::vector<Part> shares = parts_of(*this, segments.size(), threads);
    if (shares.size() > 1) forward(coils, image, signal, threads);
    add_to_image(*this, coils, shares, out, threads,
                 [&](Walk& walk, const Segment& segment, const Part& part, float* pile) {
                     const Signal rows = rows_of(signal, coils, segment), root = walk.root_scratch();
                     if (shares.size() == 1) walk.forward(segment, part, image, rows);
                     for (Index node = 0; node < segment.levels.back().count; ++node)
                         for (Index at = 0; at < rows.stride; ++at)
                             root.rows[node * root.stride + at] =
                                 rows.rows[node * rows.stride + at] * weights[segment.first_sample + node];
                     walk.adjoint(segment, part, root, pile);
                 });
}

}  // namespace nfsense
