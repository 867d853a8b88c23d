// Views of numpy arrays, and of the dataclasses that hold them, as the kernel's plain structs.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "sitr/columns.hpp"
#include "sitr/problem.hpp"

namespace sitr::python {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

// The array held as `owner.name`, or null for None. The owner keeps it alive.
template <class T = double>
T* data(py::handle owner, const char* name, std::size_t size) {
  const py::object value = owner.attr(name);
  if (value.is_none()) return nullptr;
  if (!py::isinstance<Array<T>>(value) ||
      static_cast<std::size_t>(py::reinterpret_borrow<py::array>(value).size()) != size) {
    throw py::value_error(std::string(name) + " has the wrong type, layout or size");
  }
  return const_cast<T*>(py::reinterpret_borrow<Array<T>>(value).data());
}

inline std::size_t extent(py::handle owner, const char* name, py::ssize_t axis) {
  const py::object value = owner.attr(name);
  return value.is_none() ? 0 : static_cast<std::size_t>(value.cast<py::array>().shape(axis));
}

inline Kernel kernel_of(py::handle owner) { return Kernel{owner.attr("degree").cast<int>()}; }

// `x` names the covariates' array: "by_row", or "by_column".
inline detail::Problem read_problem(py::handle problem, const char* x) {
  const std::size_t n = extent(problem, "x", 0), p = extent(problem, "x", 1);
  const std::size_t k = extent(problem, "instrument", 1);
  return {n,
          p,
          k,
          data(problem, x, n * p),
          data(problem, "instrument", n * k),
          data(problem, "regressor", n * k),
          data(problem, "variance", n * k * k),
          data<std::uint8_t>(problem, "arm", n),
          std::size_t{1} + problem.attr("last_arm").cast<std::uint8_t>(),
          problem.attr("min_per_arm").cast<std::size_t>(),
          problem.attr("level").cast<bool>(),
          kernel_of(problem)};
}

inline std::vector<detail::Evaluation> read_batch(const detail::Problem& problem,
                                                  py::handle request, py::handle result) {
  const std::size_t n = problem.n, p = problem.p, k = problem.k;
  const std::size_t count = extent(request, "directions", 0), m = extent(request, "knots", 1);
  const std::size_t weightings = extent(request, "weights", 0);
  const double* weights = data(request, "weights", weightings * n);
  const std::size_t responses = extent(request, "responses", 0);
  const double* response = data(request, "responses", responses * n);
  const auto* weighting = data<std::int64_t>(request, "weighting", count);
  const double* bandwidths = data(request, "bandwidths", count);
  std::vector<detail::Evaluation> batch(count);
  auto point_at = [&](auto member, py::handle owner, const char* name, std::size_t size) {
    const bool wanted = !owner.is_none() && extent(owner, name, 0);
    double* values = wanted ? data(owner, name, count * size) : nullptr;
    for (std::size_t i = 0; i < count; ++i) batch[i].*member = values ? values + i * size : nullptr;
  };
  using detail::Evaluation;
  point_at(&Evaluation::direction, request, "directions", p);
  point_at(&Evaluation::knots, request, "knots", m);
  point_at(&Evaluation::fit, result, "fit", 2);
  point_at(&Evaluation::score, result, "score", p + 1);
  point_at(&Evaluation::information, result, "information", (p + 1) * (p + 1));
  point_at(&Evaluation::pull, result, "pull", n);
  point_at(&Evaluation::residual, result, "residual", n);
  point_at(&Evaluation::slope, result, "slope", n * k);
  point_at(&Evaluation::curve, result, "curve", m * k);
  const bool centre = request.attr("centre").cast<bool>();
  for (std::size_t i = 0; i < count; ++i) {
    const auto row = static_cast<std::size_t>(weighting[i]);
    if ((weights && row >= weightings) || (responses != 1 && row >= responses)) {
      throw py::value_error("weighting is out of range");
    }
    batch[i].response = response + (responses == 1 ? 0 : row * n);
    batch[i].weights = weights ? weights + row * n : nullptr;
    batch[i].bandwidth = bandwidths[i];
    batch[i].centre = centre;
    batch[i].m = m;
  }
  return batch;
}

inline std::size_t size_of(py::ssize_t count) { return static_cast<std::size_t>(count); }

// The columns of an array of doubles with n rows, in any layout. The caller keeps it alive.
inline std::vector<detail::Strided> strided(py::handle value, std::size_t n) {
  constexpr auto kItem = static_cast<py::ssize_t>(sizeof(double));
  const auto array = value.cast<py::array>();
  const bool table = array.ndim() == 2;
  if (!py::isinstance<py::array_t<double>>(value) || array.ndim() != 1 + table ||
      size_of(array.shape(0)) != n || !array.attr("flags").attr("aligned").cast<bool>()) {
    throw py::value_error("columns have the wrong type, layout or size");
  }
  std::vector<detail::Strided> columns;
  for (py::ssize_t j = 0; j < (table ? array.shape(1) : 1); ++j) {
    const auto* first = static_cast<const double*>(array.data());
    columns.push_back(
        {first + (table ? j * array.strides(1) / kItem : 0), array.strides(0) / kItem});
  }
  return columns;
}

inline std::vector<detail::Column> read_columns(const py::sequence& groups, std::size_t n) {
  std::vector<detail::Column> columns;
  for (const py::object group : groups) {
    const py::object factor = group.attr("factor");
    detail::Column column{{},
                          factor.is_none() ? detail::Strided{} : strided(factor, n).at(0),
                          group.attr("limit").cast<double>(),
                          group.attr("absolute").cast<bool>(),
                          group.attr("squared").cast<bool>()};
    for (const auto& source : strided(group.attr("source"), n)) {
      column.source = source;
      columns.push_back(column);
    }
  }
  return columns;
}

}  // namespace sitr::python
