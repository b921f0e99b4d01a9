// NumPy's arrays as the bindings take and give them.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <complex>
#include <stdexcept>

namespace nb = nanobind;

namespace nfsense {

using Complex = std::complex<float>;

template <class Scalar, int Dimensions>
using Array = nb::ndarray<Scalar, nb::ndim<Dimensions>, nb::c_contig, nb::device::cpu>;

inline const float* floats_of(const Complex* values) { return reinterpret_cast<const float*>(values); }
inline float* floats_of(Complex* values) { return reinterpret_cast<float*>(values); }

inline void require(bool holds) {
    if (!holds) throw std::invalid_argument("The arrays' shapes do not fit each other");
}

template <class Scalar>
nb::ndarray<nb::numpy, Scalar> to_numpy(std::vector<Scalar>&& values, std::initializer_list<std::size_t> shape) {
    auto* kept = new std::vector<Scalar>(std::move(values));
    kept->reserve(1);  // an empty array still needs an address
    nb::capsule owner(kept, [](void* vector) noexcept { delete static_cast<std::vector<Scalar>*>(vector); });
    return {kept->data(), shape, owner};
}

}  // namespace nfsense
