// The only file that knows Python: it takes arrays that sitr.smoothing has checked, releases the
// GIL, and calls the kernel.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <mutex>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "sitr/cells.hpp"
#include "sitr/columns.hpp"
#include "sitr/interpolate.hpp"
#include "sitr/local_linear.hpp"
#include "sitr/profile.hpp"

namespace py = pybind11;

namespace {

template <class T>
using Array = py::array_t<T, py::array::c_style>;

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

// Python ends a daemon thread that asks for the GIL during shutdown by unwinding its stack, which
// aborts the process if C++ frames are on it. Such a thread waits here for the exit instead.
void take_gil(PyThreadState* state) {
  struct Park {
    bool unwinding = true;
    ~Park() {
      while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } park;
  PyEval_RestoreThread(state);
  park.unwinding = false;
}

// Calls work(execution) with the GIL released, looking for Ctrl-C ten times a second.
template <class Work>
void without_gil(std::size_t threads, const std::string& instruction_set, Work work) {
  using Clock = std::chrono::steady_clock;
  struct Interrupted {};
  PyThreadState* state = nullptr;
  auto poll = [&state, last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) return;
    last = Clock::now();
    take_gil(state);
    const bool interrupted = PyErr_CheckSignals() != 0;
    state = PyEval_SaveThread();
    if (interrupted) throw Interrupted{};
  };
  const sitr::Execution execution{threads, find_isa(instruction_set), poll};
  state = PyEval_SaveThread();
  try {
    work(execution);
  } catch (const Interrupted&) {
    take_gil(state);
    throw py::error_already_set();
  } catch (...) {
    take_gil(state);
    throw;
  }
  take_gil(state);
}

// The array held as `owner.name`, or null for None. The owner keeps it alive.
template <class T = double>
T* data(py::handle owner, const char* name, std::size_t size) {
  const py::object value = owner.attr(name);
  if (value.is_none()) return nullptr;
  if (!py::isinstance<Array<T>>(value) ||
      static_cast<std::size_t>(value.cast<py::array>().size()) != size) {
    throw py::value_error(std::string(name) + " has the wrong type, layout or size");
  }
  return const_cast<T*>(value.cast<Array<T>>().data());
}

std::size_t extent(py::handle owner, const char* name, py::ssize_t axis) {
  const py::object value = owner.attr(name);
  return value.is_none() ? 0 : static_cast<std::size_t>(value.cast<py::array>().shape(axis));
}

sitr::Kernel kernel_of(py::handle owner) { return sitr::Kernel{owner.attr("degree").cast<int>()}; }

bool all_finite(const Array<double>& array, std::size_t threads, const std::string& isa) {
  constexpr std::size_t kPiece = std::size_t{1} << 17;
  const auto size = static_cast<std::size_t>(array.size());
  const double* values = array.data();
  std::atomic<bool> finite{true};
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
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

void local_linear(py::handle inputs, py::handle fit, std::size_t threads, const std::string& isa) {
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
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::local_linear(sample, windows, out, execution);
  });
}

Array<double> window_moments(const Array<double>& index, const Array<double>& columns,
                             const Array<double>& anchors, const Array<double>& half_widths,
                             int degree, int orders, std::size_t threads, const std::string& isa) {
  if (columns.shape(0) != index.size() || half_widths.size() != anchors.size() ||
      columns.shape(1) == 0 || anchors.size() == 0 || (orders != 1 && orders != 3)) {
    throw py::value_error("window_moments was given arrays that do not match");
  }
  Array<double> out({anchors.size(), py::ssize_t{orders}, columns.shape(1)});
  const sitr::detail::SortedColumns sorted{static_cast<std::size_t>(index.size()),
                                           static_cast<std::size_t>(columns.shape(1)), index.data(),
                                           columns.data()};
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::window_moments(sorted, anchors.data(), half_widths.data(),
                                 static_cast<std::size_t>(anchors.size()), sitr::Kernel{degree},
                                 orders, out.mutable_data(), execution);
  });
  return out;
}

// `x` names the covariates' array: "by_row", or "by_column".
sitr::detail::Problem read_problem(py::handle problem, const char* x) {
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

std::vector<sitr::detail::Evaluation> read_batch(const sitr::detail::Problem& problem,
                                                 py::handle request, py::handle result) {
  const std::size_t n = problem.n, p = problem.p, k = problem.k;
  const std::size_t count = extent(request, "directions", 0), m = extent(request, "knots", 1);
  const std::size_t weightings = extent(request, "weights", 0);
  const double* weights = data(request, "weights", weightings * n);
  const std::size_t responses = extent(request, "responses", 0);
  const double* response = data(request, "responses", responses * n);
  const auto* weighting = data<std::int64_t>(request, "weighting", count);
  const double* bandwidths = data(request, "bandwidths", count);
  std::vector<sitr::detail::Evaluation> batch(count);
  auto share_out = [&](auto member, py::handle owner, const char* name, std::size_t size) {
    const bool wanted = !owner.is_none() && extent(owner, name, 0);
    double* values = wanted ? data(owner, name, count * size) : nullptr;
    for (std::size_t i = 0; i < count; ++i) batch[i].*member = values ? values + i * size : nullptr;
  };
  using sitr::detail::Evaluation;
  share_out(&Evaluation::direction, request, "directions", p);
  share_out(&Evaluation::knots, request, "knots", m);
  share_out(&Evaluation::fit, result, "fit", 2);
  share_out(&Evaluation::score, result, "score", p + 1);
  share_out(&Evaluation::information, result, "information", (p + 1) * (p + 1));
  share_out(&Evaluation::pull, result, "pull", n);
  share_out(&Evaluation::residual, result, "residual", n);
  share_out(&Evaluation::slope, result, "slope", n * k);
  share_out(&Evaluation::curve, result, "curve", m * k);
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

void cell_moments(py::handle problem, py::handle request, py::handle moments, std::size_t threads,
                  const std::string& isa) {
  const sitr::detail::Problem rows = read_problem(problem, "by_column");
  const auto batch = read_batch(rows, request, py::none());
  const std::size_t cells = extent(moments, "counts", 1), all = batch.size() * cells;
  double* products = data(moments, "products", all * 3 * (rows.k + 2) * (rows.k + 2));
  double* counts = data(moments, "counts", all * rows.arms);
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::cell_moments(rows, batch, cells, products, counts, execution);
  });
}

void cell_profile(py::handle problem, py::handle request, const Array<double>& lines,
                  py::handle result, std::size_t threads, const std::string& isa) {
  const sitr::detail::Problem rows = read_problem(problem, "by_column");
  const auto batch = read_batch(rows, request, result);
  const auto cells = static_cast<std::size_t>(lines.shape(1));
  if (static_cast<std::size_t>(lines.size()) !=
      batch.size() * cells * sitr::detail::line_size(rows.k)) {
    throw py::value_error("lines has the wrong size");
  }
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::cell_profile(rows, batch, cells, lines.data(), execution);
  });
}

std::size_t size_of(py::ssize_t count) { return static_cast<std::size_t>(count); }

// The columns of an array of doubles with n rows, in any layout. The caller keeps it alive.
std::vector<sitr::detail::Strided> strided(py::handle value, std::size_t n) {
  constexpr auto kItem = static_cast<py::ssize_t>(sizeof(double));
  const auto array = value.cast<py::array>();
  const bool table = array.ndim() == 2;
  if (!py::isinstance<py::array_t<double>>(value) || array.ndim() != 1 + table ||
      size_of(array.shape(0)) != n || !array.attr("flags").attr("aligned").cast<bool>()) {
    throw py::value_error("columns have the wrong type, layout or size");
  }
  std::vector<sitr::detail::Strided> columns;
  for (py::ssize_t j = 0; j < (table ? array.shape(1) : 1); ++j) {
    const auto* first = static_cast<const double*>(array.data());
    columns.push_back(
        {first + (table ? j * array.strides(1) / kItem : 0), array.strides(0) / kItem});
  }
  return columns;
}

std::vector<sitr::detail::Column> read_columns(const py::sequence& groups, std::size_t n) {
  std::vector<sitr::detail::Column> columns;
  for (const py::object group : groups) {
    const py::object factor = group.attr("factor");
    sitr::detail::Column column{
        {},
        factor.is_none() ? sitr::detail::Strided{} : strided(factor, n).at(0),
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

Array<double> curve_along(const Array<double>& knots, const Array<double>& values,
                          const py::array& x, const Array<double>& direction, std::size_t threads,
                          const std::string& isa) {
  const std::size_t n = size_of(x.shape(0));
  const auto columns = strided(x, n);
  if (knots.size() == 0 || values.shape(0) != knots.size() ||
      size_of(direction.size()) != columns.size()) {
    throw py::value_error("curve_along was given arrays that do not match");
  }
  Array<double> out({x.shape(0), values.shape(1)});
  const sitr::detail::Interpolator curve(knots.data(), values.data(), size_of(knots.size()),
                                         size_of(values.shape(1)));
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::curve_along(curve, columns, direction.data(), n, out.mutable_data(), execution);
  });
  return out;
}

Array<double> knot_moments(const Array<double>& knots, const py::array& x,
                           const Array<double>& direction, const py::sequence& groups,
                           std::size_t threads, const std::string& isa) {
  const std::size_t n = size_of(x.shape(0)), m = size_of(knots.size());
  const auto covariates = strided(x, n);
  const auto columns = read_columns(groups, n);
  if (m == 0 || size_of(direction.size()) != covariates.size()) {
    throw py::value_error("knot_moments was given arrays that do not match");
  }
  Array<double> out({columns.size(), m, std::size_t{3}});
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::knot_moments(knots.data(), m, covariates, direction.data(), columns, n,
                               out.mutable_data(), execution);
  });
  return out;
}

Array<double> column_products(const py::sequence& groups, const py::array& weights,
                              std::size_t threads, const std::string& isa) {
  const std::size_t n = size_of(weights.size());
  const auto columns = read_columns(groups, n);
  const auto w = strided(weights, n).at(0);
  Array<double> out({columns.size(), columns.size()});
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::column_products(columns, w, n, out.mutable_data(), execution);
  });
  return out;
}

Array<double> slope_sums(const py::sequence& groups, const py::array& weights,
                         const Array<double>& mixture, const Array<double>& slopes,
                         const Array<double>& sizes, std::size_t threads, const std::string& isa) {
  const std::size_t n = size_of(weights.size()), count = size_of(slopes.size());
  const auto columns = read_columns(groups, n);
  const auto w = strided(weights, n).at(0);
  if (size_of(mixture.size()) != (count + 1) * columns.size() || sizes.size() != slopes.size()) {
    throw py::value_error("slope_sums was given arrays that do not match");
  }
  Array<double> out({count, sitr::detail::kSlopeSums});
  const sitr::detail::Regressions fits{count, mixture.data(), slopes.data(), sizes.data()};
  without_gil(threads, isa, [&](const sitr::Execution& execution) {
    sitr::detail::slope_sums(columns, w, n, fits, out.mutable_data(), execution);
  });
  return out;
}

class Workspace {
 public:
  void profile(py::handle problem, py::handle request, py::handle result, std::size_t threads,
               const std::string& isa) {
    const sitr::detail::Problem rows = read_problem(problem, "by_row");
    const auto batch = read_batch(rows, request, result);
    without_gil(threads, isa, [&](const sitr::Execution& execution) {
      const std::lock_guard<std::mutex> lock(mutex_);
      profiler_.evaluate(rows, batch, execution);
    });
  }

 private:
  std::mutex mutex_;
  sitr::detail::BatchProfiler profiler_;
};

}  // namespace

PYBIND11_MODULE(_sitr_cpp, module) {
  module.def("instruction_sets", &instruction_sets);
  module.def("all_finite", &all_finite);
  module.def("local_linear", &local_linear);
  module.def("window_moments", &window_moments);
  module.def("cell_moments", &cell_moments);
  module.def("cell_profile", &cell_profile);
  module.def("curve_along", &curve_along);
  module.def("knot_moments", &knot_moments);
  module.def("column_products", &column_products);
  module.def("slope_sums", &slope_sums);
  py::class_<Workspace>(module, "Workspace").def(py::init<>()).def("profile", &Workspace::profile);
}
