#pragma once

#include "arrays.hpp"

namespace nfsense {

void bind_gridding(nb::module_& module);

}  // namespace nfsense
