#pragma once

#include "../arrays.hpp"

namespace nfsense {

void bind_tree(nb::module_& module);

}  // namespace nfsense
