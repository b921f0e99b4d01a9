// Compiled once for each instruction set, whose name is NFSENSE_KERNELS.
#include "children.hpp"
#include "direct.hpp"
#include "gridding.hpp"
#include "mixing.hpp"
#include "regression.hpp"
#include "table.hpp"
#include "voxels.hpp"

#define NFSENSE_QUOTE(name) #name
#define NFSENSE_NAME(name) NFSENSE_QUOTE(name)

namespace nfsense {

extern const Kernels NFSENSE_KERNELS{
    NFSENSE_NAME(NFSENSE_KERNELS),
    kLanes,
    kStrip,
    direct_sum_strip,
    fill_table<float>,
    fill_table<double>,
    pack_table,
    sum_voxels,
    spread_to_voxels,
    merge_children,
    spread_to_children,
    mix,
    place_voxels,
    collect_voxels,
    interpolate_samples,
    spread_samples,
    covariances,
    regress,
};

}  // namespace nfsense
