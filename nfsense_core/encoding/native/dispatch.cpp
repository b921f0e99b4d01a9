// Chooses among the instruction sets at run time.
#include <stdexcept>

#include "kernels.hpp"

namespace nfsense {

extern const Kernels avx512, avx2, baseline;

namespace {

std::vector<const Kernels*> supported() {
    std::vector<const Kernels*> found;
#ifdef NFSENSE_X86_64
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        found.push_back(&avx512);
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) found.push_back(&avx2);
#endif
    found.push_back(&baseline);
    return found;
}

}  // namespace

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const Kernels* kernels : supported()) names.emplace_back(kernels->name);
    return names;
}

const Kernels& kernels_for(const std::string& instruction_set) {
    for (const Kernels* kernels : supported())
        if (instruction_set == kernels->name) return *kernels;
    throw std::invalid_argument("This machine does not run the instruction set " + instruction_set);
}

}  // namespace nfsense
