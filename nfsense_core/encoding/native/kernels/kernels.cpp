// Compiled once for each instruction set, whose name is NFSENSE_KERNELS.
#include "direct.hpp"

#define NFSENSE_QUOTE(name) #name
#define NFSENSE_NAME(name) NFSENSE_QUOTE(name)

namespace nfsense {

extern const Kernels NFSENSE_KERNELS{NFSENSE_NAME(NFSENSE_KERNELS), kLanes, kStrip, direct_sum_strip};

}  // namespace nfsense
