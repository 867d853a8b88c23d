#pragma once

#include <pybind11/pybind11.h>

namespace sitr::python {

// Defines the class `Runner`, with the entries for sums of curves.
void bind_sums(pybind11::module_& module);

}  // namespace sitr::python
