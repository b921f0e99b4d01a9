// The direct sum, threaded. Each output is summed by one thread in a fixed order, so results repeat to the bit.
#pragma once

#include "kernels.hpp"

namespace nfsense {

// `values` is (inputs, coils, 2) and `out` is (outputs, coils, 2).
void direct_sum(const Kernels& kernels, const Factors& outputs, const Factors& inputs, Index coils, const float* values,
                float* out, Index threads);

}  // namespace nfsense
