// The entries for sums of curves. sitr/smoothing/_sum_types.py has what they take.
#include "bind_sums.hpp"

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstdint>
#include <string>
#include <vector>

#include "arrays.hpp"
#include "gil.hpp"
#include "sitr/binned.hpp"
#include "sitr/curve_products.hpp"
#include "sitr/propagate.hpp"

namespace sitr::python {
namespace {

void require(bool holds, const char* entry) {
  if (!holds) throw py::value_error(std::string(entry) + " was given arrays that do not match");
}

bool all_within(const std::int64_t* values, std::size_t count, std::size_t least, std::size_t end) {
  return std::all_of(values, values + count, [=](std::int64_t value) {
    return static_cast<std::size_t>(value) >= least && static_cast<std::size_t>(value) < end;
  });
}

// Views of a sequence of `Bins`. An array that is strided or unaligned is copied, and kept here.
struct HeldBins : std::vector<detail::Bins> {
  HeldBins(const py::sequence& each, std::size_t n) {
    for (const py::object one : each) {
      const auto knots = one.attr("knots").cast<std::size_t>();
      require(knots > 0 && knots <= detail::kMostKnots, "Bins");
      const py::object factor = one.attr("factor");
      push_back({hold<std::int32_t>(one.attr("at"), n), knots,
                 factor.is_none() ? nullptr : hold<double>(factor, n)});
    }
  }

 private:
  template <class T>
  const T* hold(const py::object& values, std::size_t n) {
    const py::array_t<T, py::array::c_style | py::detail::npy_api::NPY_ARRAY_ALIGNED_> array(
        values);
    require(size_of(array.size()) == n, "Bins");
    arrays_.push_back(array);
    return array.data();
  }

  std::vector<py::object> arrays_;
};

detail::KnotProducts read_products(py::handle owner, const char* name, std::size_t knots) {
  const py::object products = owner.attr(name);
  return {data(products, "diagonal", knots), data(products, "next", knots)};
}

detail::Basis read_basis(py::handle basis) {
  const std::size_t m = extent(basis, "atoms", 0), atoms = extent(basis, "atoms", 1);
  const std::size_t waves = extent(basis, "components", 1);
  require(m && atoms && waves, "Basis");
  return {m,
          atoms,
          waves,
          read_products(basis, "information", m),
          data(basis, "atoms", m * atoms),
          data(basis, "prior", atoms),
          data(basis, "components", m * waves),
          data(basis, "variances", waves),
          data(basis, "overlap", waves * atoms),
          data(basis, "left", atoms)};
}

Array<std::int32_t> bin_rows(const Runner& self, const Array<double>& knots, const py::array& x,
                             const Array<double>& direction) {
  const std::size_t n = size_of(x.shape(0)), m = size_of(knots.size());
  const auto columns = strided(x, n);
  require(m > 0 && m <= detail::kMostKnots && size_of(direction.size()) == columns.size(),
          "bin_rows");
  Array<std::int32_t> out(x.shape(0));
  self.run([&](const Execution& execution) {
    detail::bin_rows(knots.data(), m, columns, direction.data(), n, out.mutable_data(), execution);
  });
  return out;
}

Array<double> subtract_curves(const Runner& self, const py::sequence& each,
                              const Array<double>& curves, const Array<double>& average,
                              const py::array& instrument, const py::array& response) {
  const std::size_t n = size_of(response.size());
  const HeldBins bins(each, n);
  const auto columns = strided(instrument, n);
  const auto outcome = strided(response, n).at(0);
  require(!columns.empty() && size_of(average.size()) == columns.size() &&
              size_of(curves.size()) == detail::count_knots(bins) * columns.size(),
          "subtract_curves");
  Array<double> out(response.size());
  self.run([&](const Execution& execution) {
    detail::subtract_curves(bins, curves.data(), average.data(), columns, outcome, n,
                            out.mutable_data(), execution);
  });
  return out;
}

py::tuple knot_sums(const Runner& self, const py::sequence& each, const py::array& instrument,
                    const py::array& weights, const py::object& residual) {
  const std::size_t n = size_of(weights.size());
  const HeldBins bins(each, n);
  const auto columns = strided(instrument, n);
  const auto w = strided(weights, n).at(0);
  const auto left = residual.is_none() ? detail::Strided{} : strided(residual, n).at(0);
  const auto knots = static_cast<py::ssize_t>(detail::count_knots(bins));
  const auto k = static_cast<py::ssize_t>(columns.size());
  require(k > 0, "knot_sums");
  Array<double> scores({knots, k}), diagonal(knots), next(knots), totals(k + 1);
  const detail::KnotSums out{scores.mutable_data(), diagonal.mutable_data(), next.mutable_data(),
                             totals.mutable_data()};
  self.run([&](const Execution& execution) {
    detail::knot_sums(bins, columns, w, left, n, out, execution);
  });
  return py::make_tuple(scores, diagonal, next, totals);
}

Array<double> curve_products(const Runner& self, const py::sequence& each,
                             const Array<double>& curves, const Array<std::int64_t>& widths,
                             const py::sequence& groups, bool squared, std::size_t start) {
  require(each.size() > 0 && each.size() == size_of(widths.size()), "curve_products");
  const std::size_t n = extent(each[0], "at", 0), count = size_of(curves.shape(1));
  const HeldBins bins(each, n);
  const auto weights = read_columns(groups, n);
  std::size_t size = 0;
  for (py::ssize_t j = 0; j < widths.size(); ++j) size += size_of(widths.at(j));
  require(count <= detail::kMostColumns && all_within(widths.data(), bins.size(), 1, count + 1) &&
              size_of(curves.shape(0)) == detail::count_knots(bins) && start <= size,
          "curve_products");
  Array<double> out({weights.size(), size - start, size});
  const detail::CurveColumns columns{curves.data(), count, widths.data()};
  self.run([&](const Execution& execution) {
    detail::curve_products(bins, columns, weights, squared, start, n, out.mutable_data(),
                           execution);
  });
  return out;
}

Array<double> standardise(const Runner& self, const Array<double>& diagonal,
                          const Array<double>& next, const Array<double>& curves) {
  require(curves.shape(0) == diagonal.size() && next.size() == diagonal.size(), "standardise");
  Array<double> out({curves.shape(0), curves.shape(1)});
  detail::standardise({diagonal.data(), next.data()}, curves.data(), size_of(curves.shape(0)),
                      size_of(curves.shape(1)), out.mutable_data(), self.isa);
  return out;
}

void propagate(const Runner& self, py::handle given, py::handle prior, py::handle grid,
               py::handle result) {
  detail::SumLikelihood sum{};
  std::size_t knots = 0, q = 0;
  for (const py::object basis : given.attr("bases").cast<py::sequence>()) {
    sum.bases.push_back(read_basis(basis));
    knots += sum.bases.back().knots;
    q += sum.bases.back().shared();
  }
  const std::size_t count = sum.bases.size(), k = sum.k = extent(given, "scores", 1);
  sum.scores = data(given, "scores", knots * k);
  sum.current = data(given, "current", knots * k);
  sum.meats = read_products(given, "meats", knots);
  sum.coupling = data(given, "coupling", q * q);
  sum.errors = data(given, "errors", count);

  const std::size_t s = extent(grid, "sizes", 0), t = extent(grid, "deviations", 0);
  const std::size_t p = extent(grid, "log_paired", 0), h = extent(grid, "prior", 0);
  const detail::SizePrior sizes{s,
                                t,
                                p,
                                data(grid, "sizes", s),
                                data(grid, "deviations", t),
                                data<std::int64_t>(grid, "paired", s * p),
                                data(grid, "log_paired", p),
                                grid.attr("wary").cast<double>()};
  const detail::Hyperprior points{h,
                                  2 * s,
                                  data(grid, "prior", h),
                                  data(grid, "counts", h),
                                  data(grid, "kinds", h * 2 * s),
                                  data(grid, "any_size", 2 * s)};
  const double* shares = data(prior, "shares", count);
  const auto* columns = data<std::int64_t>(prior, "columns", count);
  require(count && k && s && p && h && all_within(sizes.paired, s * p, 0, t) &&
              all_within(columns, count, 0, count),
          "propagate");

  detail::SumPosterior out{data(result, "site_precision", q), data(result, "site_means", q * k),
                           data(result, "means", knots * k),  data(result, "kinds", count * 2 * s),
                           data(result, "rough", count),      data(result, "covariance", q * q),
                           data(result, "variances", q),      data(result, "cavity_scores", q * k),
                           data(result, "information", q)};
  double* totals = data(result, "totals", 3);
  self.run([&](const Execution& execution) {
    detail::SharedPrior shared(points, shares, columns, count);
    detail::Propagation(sum, sizes, shared, out, execution).run();
  });
  totals[0] = out.log_evidence;
  totals[1] = out.count;
  totals[2] = out.cost;
}

}  // namespace

void bind_sums(py::module_& module) {
  py::class_<Runner>(module, "Runner")
      .def("bin_rows", &bin_rows)
      .def("subtract_curves", &subtract_curves)
      .def("knot_sums", &knot_sums)
      .def("curve_products", &curve_products)
      .def("standardise", &standardise)
      .def("propagate", &propagate);
}

}  // namespace sitr::python
