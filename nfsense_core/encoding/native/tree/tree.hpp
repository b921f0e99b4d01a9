// The tile tree: tiles in space, nodes in time, and the passes between voxels and samples.
#pragma once

#include <algorithm>

#include "../buffer.hpp"
#include "fit.hpp"

namespace nfsense {

// Rows of phase factors, in the one precision that their level needs.
struct Reals {
    std::vector<double> wide;
    std::vector<float> narrow;
};

// Tiles of about one size. Level 0 has the smallest, and the last has only the root.
// A tile's items are its own voxels, and its children one level down.
struct Level {
    std::vector<std::int64_t> voxel_starts, child_starts;  // (tiles + 1,)
    Index first_voxel;                                     // voxels are numbered level by level
    bool wide, packed;  // whether the phases need float64, and whether the voxels' table may have 16 bits
    Reals offsets;      // (voxels + children, terms): from the centre of the tile
    Accuracy accuracy;  // of the interpolation to the next level

    Index tiles() const { return voxel_starts.size() - 1; }
    Index voxels() const { return voxel_starts.back(); }
    Index children() const { return child_starts.back(); }
    Index voxel_floats() const { return packed ? 1 : 2; }  // of an entry in the stored table

    // Calls work(first, count) for each run of the tile's voxels, or children, that a kernel takes at once.
    template <class Work>
    void for_voxels(Index tile, Work work) const {
        for (Index first = voxel_starts[tile]; first < voxel_starts[tile + 1]; first += kMostVoxels)
            work(first, std::min<Index>(kMostVoxels, voxel_starts[tile + 1] - first));
    }
    template <class Work>
    void for_children(Index tile, Work work) const {
        for (Index first = child_starts[tile]; first < child_starts[tile + 1]; first += kMostChildren)
            work(first, std::min<Index>(kMostChildren, child_starts[tile + 1] - first));
    }
};

// The samples at which one level computes its signals, in one segment.
struct Nodes {
    Index count, padded;
    Reals temporal;                                        // (terms, padded)
    Stencils from_below;                                   // none on level 0
    float *voxel_table = nullptr, *child_table = nullptr;  // if they are stored
};

// A run of samples that goes through the tree by itself, so that its signals stay in the cache.
struct Segment {
    Index first_sample;
    std::vector<Nodes> levels;
    Buffer tables;
};

// The coils of one tile. They may be its parent's first ones, and a matrix leads to the parent's others.
struct TileCoils {
    Index floats, shared;           // of a row, and of those in the parent's row: all or none
    const float* weights;           // (own voxels, floats)
    const float *to_parent, *back;  // (floats, the parent's other floats) and its transpose
};

using Coils = std::vector<std::vector<TileCoils>>;  // by level and tile

class Tree {
  public:
    // `lowest_levels` (samples,) proposes the nodes, and `cuts` are the segments' first samples and the end.
    Tree(const Kernels& kernels, Matrix temporal, std::vector<Level> levels, const std::uint8_t* lowest_levels,
         const std::vector<std::int64_t>& cuts, Index threads, Index decay_term);
    Tree(const Tree&) = delete;

    // Stores the tables of as many segments as fit, and returns their size.
    Index store_tables(Index most_bytes, Index threads);

    // `image` is (voxels, 2) and `signal` is (samples, the root's floats).
    void forward(const Coils& coils, const float* image, float* signal, Index threads) const;
    void adjoint(const Coils& coils, const float* signal, float* image, Index threads) const;
    void normal(const Coils& coils, const float* image, float* out, Index threads) const;
    // The same with `weights` (samples,) between the two passes. The signal, as it was before them, is written too.
    void weighted(const Coils& coils, const float* image, const float* weights, float* signal, float* out,
                  Index threads) const;

    // The table of some of a level's voxels or children: the stored one, or else made in `scratch`.
    const float* voxel_table(const Nodes& nodes, const Level& level, Index first, Index count, float* scratch) const;
    const float* child_table(const Nodes& nodes, const Level& level, Index first, Index count, float* scratch) const;

    const Kernels& kernels;
    const Index samples, terms;
    const Index decay_term;  // whose turns are imaginary, or -1
    const std::vector<Level> levels;
    std::vector<Segment> segments;

    Index voxels() const { return levels.back().first_voxel + levels.back().voxels(); }

  private:
    Segment fit_segment(Matrix temporal, const std::uint8_t* lowest_levels, Index first, Index end) const;
    void fill_table(const Nodes& nodes, const Level& level, Index first, Index count, float* table) const;
    Index table_floats(const Segment& segment) const;
};

}  // namespace nfsense
