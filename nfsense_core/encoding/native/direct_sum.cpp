#include "direct_sum.hpp"

#include "buffer.hpp"
#include "parallel.hpp"

namespace nfsense {

constexpr Index kPairsPerThread = 1 << 17;  // fewer take less time than starting a thread

void direct_sum(const Kernels& kernels, const Factors& outputs, const Factors& inputs, Index coils, const float* values,
                float* out, Index threads) {
    Buffer sums(inputs.rows * coils);
    for (Index i = 0; i < inputs.rows * coils; ++i) sums.data()[i] = values[2 * i] + values[2 * i + 1];
    const DirectSum sum{outputs, inputs, coils, values, sums.data(), out};

    const Index strips = (outputs.rows + kernels.strip - 1) / kernels.strip;
    const Index floats = 3 * coils * kernels.strip;
    threads = std::max<Index>(1, std::min({threads, strips, outputs.rows * inputs.rows / kPairsPerThread}));
    Buffer scratch(threads * floats);
    parallel_for(strips, threads, [&](Index strip, Index worker) {
        kernels.direct_sum(sum, strip * kernels.strip, scratch.data() + worker * floats);
    });
}

}  // namespace nfsense
