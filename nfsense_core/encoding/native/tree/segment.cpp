// Builds each segment's nodes, stencils and tables.
#include <numeric>

#include "../parallel.hpp"
#include "tree.hpp"

namespace nfsense {
namespace {

template <class Real>
std::vector<Real> transposed(Matrix temporal, const std::vector<std::int64_t>& samples, Index padded) {
    std::vector<Real> columns(temporal.columns * padded);
    for (Index node = 0; node < Index(samples.size()); ++node)
        for (Index p = 0; p < temporal.columns; ++p) columns[p * padded + node] = Real(temporal[samples[node]][p]);
    return columns;
}

}  // namespace

Tree::Tree(const Kernels& kernels, Matrix temporal, std::vector<Level> levels, const std::uint8_t* lowest_levels,
           const std::vector<std::int64_t>& cuts, Index threads, Index decay_term)
    : kernels(kernels),
      samples(temporal.rows),
      terms(temporal.columns),
      decay_term(decay_term),
      levels(std::move(levels)),
      segments(cuts.size() - 1) {
    parallel_for(segments.size(), threads,
                 [&](Index s, Index) { segments[s] = fit_segment(temporal, lowest_levels, cuts[s], cuts[s + 1]); });
}

// From the root down, because the nodes that one level gains are samples that the next must reach.
Segment Tree::fit_segment(Matrix temporal, const std::uint8_t* lowest_levels, Index first, Index end) const {
    Segment segment{first, std::vector<Nodes>(levels.size()), Buffer()};
    std::vector<std::int64_t> own(end - first);
    std::iota(own.begin(), own.end(), first);
    for (Index level = levels.size() - 1;; --level) {
        Nodes& nodes = segment.levels[level];
        nodes.count = own.size();
        nodes.padded = (nodes.count + kernels.lanes - 1) / kernels.lanes * kernels.lanes;
        if (levels[level].wide) {
            nodes.temporal.wide = transposed<double>(temporal, own, nodes.padded);
        } else {
            nodes.temporal.narrow = transposed<float>(temporal, own, nodes.padded);
        }
        if (level == 0) return segment;

        std::vector<std::int64_t> below;
        for (std::int64_t sample : own)
            if (lowest_levels[sample] < level) below.push_back(sample);
        Fitter fitter(kernels, temporal, levels[level - 1].accuracy, decay_term);
        nodes.from_below = fit_stencils(fitter, own, below);
        own = std::move(below);
    }
}

void Tree::fill_table(const Nodes& nodes, const Level& level, Index first, Index count, float* table) const {
    if (level.wide) {
        const double *temporal = nodes.temporal.wide.data(), *offsets = &level.offsets.wide[first * terms];
        kernels.wide_table({terms, nodes.padded, nodes.padded, count, temporal, offsets, decay_term}, table);
    } else {
        const float *temporal = nodes.temporal.narrow.data(), *offsets = &level.offsets.narrow[first * terms];
        kernels.narrow_table({terms, nodes.padded, nodes.padded, count, temporal, offsets, decay_term}, table);
    }
}

const float* Tree::voxel_table(const Nodes& nodes, const Level& level, Index first, Index count, float* scratch) const {
    if (nodes.voxel_table) return nodes.voxel_table + level.voxel_floats() * first * nodes.padded;
    fill_table(nodes, level, first, count, scratch);
    if (level.packed)
        kernels.pack_table(scratch, 2 * count * nodes.padded, scratch);  // so that storing changes no result
    return scratch;
}

const float* Tree::child_table(const Nodes& nodes, const Level& level, Index first, Index count, float* scratch) const {
    if (nodes.child_table) return nodes.child_table + 2 * first * nodes.padded;
    fill_table(nodes, level, level.voxels() + first, count, scratch);
    return scratch;
}

Index Tree::table_floats(const Segment& segment) const {
    Index floats = 0;
    for (std::size_t l = 0; l < levels.size(); ++l)
        floats += (levels[l].voxel_floats() * levels[l].voxels() + 2 * levels[l].children()) * segment.levels[l].padded;
    return floats;
}

Index Tree::store_tables(Index most_bytes, Index threads) {
    Index stored = 0, bytes = 0;
    for (; stored < Index(segments.size()); ++stored) {
        const Index more = table_floats(segments[stored]) * sizeof(float);
        if (bytes + more > most_bytes) break;
        bytes += more;
    }
    parallel_for(stored, threads, [&](Index s, Index) {
        Segment& segment = segments[s];
        segment.tables = Buffer(table_floats(segment));
        float* table = segment.tables.data();
        for (std::size_t l = 0; l < levels.size(); ++l) {
            const Level& level = levels[l];
            Nodes& nodes = segment.levels[l];
            const Buffer scratch(level.packed ? 2 * std::min<Index>(level.voxels(), kMostVoxels) * nodes.padded : 0);
            const Index each_voxel = level.voxel_floats() * nodes.padded;
            nodes.voxel_table = table;
            nodes.child_table = table + level.voxels() * each_voxel;
            for (Index tile = 0; tile < level.tiles(); ++tile) {
                level.for_voxels(tile, [&](Index first, Index count) {
                    float* place = nodes.voxel_table + first * each_voxel;
                    fill_table(nodes, level, first, count, level.packed ? scratch.data() : place);
                    if (level.packed) kernels.pack_table(scratch.data(), 2 * count * nodes.padded, place);
                });
                level.for_children(tile, [&](Index first, Index count) {
                    fill_table(nodes, level, level.voxels() + first, count,
                               nodes.child_table + 2 * first * nodes.padded);
                });
            }
            table = nodes.child_table + 2 * level.children() * nodes.padded;
        }
    });
    return bytes;
}

}  // namespace nfsense
