// The extension module. Each entry views arrays that sitr.smoothing has checked, allocates its
// output, releases the GIL, and calls the kernel.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <atomic>
#include <mutex>
#include <string>
#include <utility>
#include <vector>

#include "arrays.hpp"
#include "bind_sums.hpp"
#include "gil.hpp"
#include "sitr/cells.hpp"
#include "sitr/columns.hpp"
#include "sitr/interpolate.hpp"
#include "sitr/local_linear.hpp"
#include "sitr/profile.hpp"
#include "sitr/smoother.hpp"

namespace py = pybind11;

namespace {

using namespace sitr::python;

const std::pair<const char*, sitr::Isa> kInstructionSets[] = {
    {"avx512", sitr::Isa::avx512}, {"avx2", sitr::Isa::avx2}, {"portable", sitr::Isa::portable}};

std::vector<std::string> instruction_sets() {
  std::vector<std::string> names;
  for (const auto& [name, isa] : kInstructionSets) {
    if (sitr::supported(isa)) names.emplace_back(name);
  }
  return names;
}

sitr::Isa find_isa(const std::string& instruction_set) {
  for (const auto& [name, isa] : kInstructionSets) {
    if (name == instruction_set && sitr::supported(isa)) return isa;
  }
  throw py::value_error("unsupported instruction set: " + instruction_set);
}

// The entries that sitr/smoothing/_entries.py lists, with the threads and memory that they use.
class Backend : public Runner {
 public:
  Backend(std::size_t n_threads, const std::string& instruction_set)
      : Runner{n_threads, find_isa(instruction_set)} {}

  bool all_finite(const Array<double>& array) const {
    constexpr std::size_t kPiece = std::size_t{1} << 17;
    const auto size = static_cast<std::size_t>(array.size());
    const double* values = array.data();
    std::atomic<bool> finite{true};
    run([&](const sitr::Execution& execution) {
      sitr::detail::parallel_for(
          sitr::detail::count_pieces(size, kPiece), execution, [&](std::size_t piece, std::size_t) {
            const std::size_t begin = piece * kPiece, count = std::min(size - begin, kPiece);
            sitr::detail::with_isa(execution.isa, [&](auto) SITR_LAMBDA {
              std::size_t good = 0;  // A count is vectorised, where a search would not be.
              for (std::size_t i = 0; i < count; ++i) good += values[begin + i] * 0 == 0;
              if (good < count) finite = false;
            });
          });
    });
    return finite;
  }

  void local_linear(py::handle inputs, py::handle fit) const {
    const std::size_t n = extent(inputs, "z", 0), k = extent(inputs, "z", 1);
    const std::size_t q = extent(inputs, "covariates", 1), m = extent(fit, "ok", 0);
    const sitr::Sample sample{n,
                              k,
                              data(inputs, "index", n),
                              data(inputs, "y", n),
                              data(inputs, "z", n * k),
                              data(inputs, "mean", n * k),
                              data(inputs, "variance", n * k * k),
                              data(inputs, "weights", n),
                              data(inputs, "covariates", n * q),
                              q};
    const sitr::Windows windows{inputs.attr("bandwidth").cast<double>(), kernel_of(inputs),
                                data(inputs, "at", m), m};
    const sitr::LocalLinearFit out{data(fit, "v0", m * k * k),       data(fit, "v1", m * k * k),
                                   data(fit, "v2", m * k * k),       data(fit, "alpha_c", m * k),
                                   data(fit, "alpha_1", m * k),      data<bool>(fit, "ok", m),
                                   data(fit, "u_hat", m * q * k * k)};
    run([&](const sitr::Execution& execution) {
      sitr::local_linear(sample, windows, out, execution);
    });
  }

  Array<double> window_moments(const Array<double>& index, const Array<double>& columns,
                               const Array<double>& anchors, const Array<double>& half_widths,
                               int degree, int orders) const {
    if (columns.shape(0) != index.size() || half_widths.size() != anchors.size() ||
        columns.shape(1) == 0 || anchors.size() == 0 || (orders != 1 && orders != 3)) {
      throw py::value_error("window_moments was given arrays that do not match");
    }
    Array<double> out({anchors.size(), py::ssize_t{orders}, columns.shape(1)});
    const sitr::detail::SortedColumns sorted{static_cast<std::size_t>(index.size()),
                                             static_cast<std::size_t>(columns.shape(1)),
                                             index.data(), columns.data()};
    run([&](const sitr::Execution& execution) {
      sitr::detail::window_moments(sorted, anchors.data(), half_widths.data(),
                                   static_cast<std::size_t>(anchors.size()), sitr::Kernel{degree},
                                   orders, out.mutable_data(), execution);
    });
    return out;
  }

  void profile(py::handle problem, py::handle request, py::handle result) {
    const sitr::detail::Problem rows = read_problem(problem, "by_row");
    const auto batch = read_batch(rows, request, result);
    run([&](const sitr::Execution& execution) {
      const std::lock_guard<std::mutex> lock(mutex_);
      profiler_.evaluate(rows, batch, execution);
    });
  }

  void cell_moments(py::handle problem, py::handle request, py::handle moments) const {
    const sitr::detail::Problem rows = read_problem(problem, "by_column");
    const auto batch = read_batch(rows, request, py::none());
    const std::size_t cells = extent(moments, "counts", 1), all = batch.size() * cells;
    double* products = data(moments, "products", all * 3 * (rows.k + 2) * (rows.k + 2));
    double* counts = data(moments, "counts", all * rows.arms);
    run([&](const sitr::Execution& execution) {
      sitr::detail::cell_moments(rows, batch, cells, products, counts, execution);
    });
  }

  void cell_profile(py::handle problem, py::handle request, const Array<double>& lines,
                    py::handle result) const {
    const sitr::detail::Problem rows = read_problem(problem, "by_column");
    const auto batch = read_batch(rows, request, result);
    const auto cells = static_cast<std::size_t>(lines.shape(1));
    if (static_cast<std::size_t>(lines.size()) !=
        batch.size() * cells * sitr::detail::line_size(rows.k)) {
      throw py::value_error("lines has the wrong size");
    }
    run([&](const sitr::Execution& execution) {
      sitr::detail::cell_profile(rows, batch, cells, lines.data(), execution);
    });
  }

  Array<double> curve_along(const Array<double>& knots, const Array<double>& values,
                            const py::array& x, const Array<double>& direction) const {
    const std::size_t n = size_of(x.shape(0));
    const auto columns = strided(x, n);
    if (knots.size() == 0 || values.shape(0) != knots.size() ||
        size_of(direction.size()) != columns.size()) {
      throw py::value_error("curve_along was given arrays that do not match");
    }
    Array<double> out({x.shape(0), values.shape(1)});
    const sitr::detail::Interpolator curve(knots.data(), values.data(), size_of(knots.size()),
                                           size_of(values.shape(1)), n);
    run([&](const sitr::Execution& execution) {
      sitr::detail::curve_along(curve, columns, direction.data(), n, out.mutable_data(), execution);
    });
    return out;
  }

  Array<double> knot_moments(const Array<double>& knots, const py::array& x,
                             const Array<double>& direction, const py::sequence& groups) const {
    const std::size_t n = size_of(x.shape(0)), m = size_of(knots.size());
    const auto covariates = strided(x, n);
    const auto columns = read_columns(groups, n);
    if (m == 0 || size_of(direction.size()) != covariates.size()) {
      throw py::value_error("knot_moments was given arrays that do not match");
    }
    Array<double> out({columns.size(), m, std::size_t{3}});
    run([&](const sitr::Execution& execution) {
      sitr::detail::knot_moments(knots.data(), m, covariates, direction.data(), columns, n,
                                 out.mutable_data(), execution);
    });
    return out;
  }

  Array<double> column_products(const py::sequence& groups, const py::array& weights) const {
    const std::size_t n = size_of(weights.size());
    const auto columns = read_columns(groups, n);
    const auto w = strided(weights, n).at(0);
    Array<double> out({columns.size(), columns.size()});
    run([&](const sitr::Execution& execution) {
      sitr::detail::column_products(columns, w, n, out.mutable_data(), execution);
    });
    return out;
  }

  Array<double> slope_sums(const py::sequence& groups, const py::array& weights,
                           const Array<double>& mixture, const Array<double>& slopes,
                           const Array<double>& sizes) const {
    const std::size_t n = size_of(weights.size()), count = size_of(slopes.size());
    const auto columns = read_columns(groups, n);
    const auto w = strided(weights, n).at(0);
    if (size_of(mixture.size()) != (count + 1) * columns.size() || sizes.size() != slopes.size()) {
      throw py::value_error("slope_sums was given arrays that do not match");
    }
    Array<double> out({count, sitr::detail::kSlopeSums});
    const sitr::detail::Regressions fits{count, mixture.data(), slopes.data(), sizes.data()};
    run([&](const sitr::Execution& execution) {
      sitr::detail::slope_sums(columns, w, n, fits, out.mutable_data(), execution);
    });
    return out;
  }

 private:
  std::mutex mutex_;  // guards the profiler's memory
  sitr::detail::BatchProfiler profiler_;
};

}  // namespace

PYBIND11_MODULE(_sitr_cpp, module) {
  module.def("instruction_sets", &instruction_sets);
  bind_sums(module);
  py::class_<Backend, Runner>(module, "Backend")
      .def(py::init<std::size_t, const std::string&>())
      .def("all_finite", &Backend::all_finite)
      .def("local_linear", &Backend::local_linear)
      .def("window_moments", &Backend::window_moments)
      .def("profile", &Backend::profile)
      .def("cell_moments", &Backend::cell_moments)
      .def("cell_profile", &Backend::cell_profile)
      .def("column_products", &Backend::column_products)
      .def("slope_sums", &Backend::slope_sums)
      .def("curve_along", &Backend::curve_along)
      .def("knot_moments", &Backend::knot_moments);
}
