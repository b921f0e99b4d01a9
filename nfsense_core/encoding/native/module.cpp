// The Python module. It checks shapes, so that no call can reach outside an array, and releases the GIL.
#include "arrays.hpp"
#include "direct_sum.hpp"
#include "gridding.hpp"
#include "tree/bindings.hpp"

namespace nfsense {
namespace {

using FactorArrays = std::pair<Array<const double, 2>, Array<const float, 2>>;
using DecayArray = std::optional<Array<const float, 1>>;

Factors factors_of(const FactorArrays& arrays, const DecayArray& decay) {
    const auto& [wide, narrow] = arrays;
    require(wide.shape(0) == narrow.shape(0) && wide.shape(1) <= kMostTerms && narrow.shape(1) <= kMostTerms);
    require(!decay || decay->size() == wide.shape(0));
    const float* rates = decay ? decay->data() : nullptr;
    return {Index(wide.shape(0)), Index(wide.shape(1)), Index(narrow.shape(1)), wide.data(), narrow.data(), rates};
}

void sum_directly(const std::string& instruction_set, const FactorArrays& output_arrays,
                  const FactorArrays& input_arrays, Array<const Complex, 2> values, Array<Complex, 2> out,
                  Index threads, const DecayArray& output_decay, const DecayArray& input_decay) {
    const Factors outputs = factors_of(output_arrays, output_decay), inputs = factors_of(input_arrays, input_decay);
    require(output_decay.has_value() == input_decay.has_value());
    require(outputs.wide_terms == inputs.wide_terms && outputs.narrow_terms == inputs.narrow_terms);
    require(Index(values.shape(0)) == inputs.rows && Index(out.shape(0)) == outputs.rows);
    require(values.shape(1) == out.shape(1));
    nb::gil_scoped_release unlocked;
    direct_sum(kernels_for(instruction_set), outputs, inputs, values.shape(1),
               reinterpret_cast<const float*>(values.data()), reinterpret_cast<float*>(out.data()), threads);
}

}  // namespace
}  // namespace nfsense

NB_MODULE(_native, module) {
    using namespace nfsense;
    using namespace nb::literals;
    module.def("instruction_sets", instruction_sets);
    module.def("lanes", [](const std::string& instruction_set) { return kernels_for(instruction_set).lanes; });
    module.def("direct_sum", sum_directly, "instruction_set"_a, "outputs"_a, "inputs"_a, "values"_a,
               "out"_a.noconvert(), "threads"_a, "output_decay"_a = nb::none(), "input_decay"_a = nb::none());
    bind_tree(module);
    bind_gridding(module);
}
