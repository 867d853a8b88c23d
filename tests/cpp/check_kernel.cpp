// The C++ kernel against brute force, over awkward sizes, instruction sets and thread counts.
// It needs no Python, so it can run under sanitizers and on other processors.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <random>
#include <stdexcept>
#include <vector>

#include "sitr/cells.hpp"
#include "sitr/columns.hpp"
#include "sitr/interpolate.hpp"
#include "sitr/local_linear.hpp"
#include "sitr/profile.hpp"
#include "sitr/smoother.hpp"

namespace {

using Values = std::vector<double>;
enum class Shape { normal, ties, outlier };

void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "failed: %s\n", what);
  std::exit(1);
}

struct Data {
  std::size_t n, k;
  Values index, y, z, mean, centred, variance, weights;
  std::vector<std::uint8_t> arm;

  Data(std::size_t rows, std::size_t columns, Shape shape) : n(rows), k(columns) {
    std::mt19937_64 engine(n + k);
    std::normal_distribution<double> normal;
    const double propensity = 1.0 / static_cast<double>(k + 1);
    for (std::size_t i = 0; i < n; ++i) {
      const double t = normal(engine);
      index.push_back(shape == Shape::ties ? std::round(3 * t) / 8 : t);
      if (shape == Shape::outlier && i == 0) index[0] = 1e9;
      y.push_back(normal(engine));
      weights.push_back(static_cast<double>(engine() % 4));
      arm.push_back(static_cast<std::uint8_t>(engine() % (k + 1)));
      for (std::size_t a = 0; a < k; ++a) {
        z.push_back(arm[i] == a + 1);
        mean.push_back(propensity);
        centred.push_back(z.back() - propensity);
        for (std::size_t b = 0; b < k; ++b)
          variance.push_back(propensity * ((a == b) - propensity));
      }
    }
  }
};

// Every output in one array: v0, v1, v2, u_hat, alpha_c, alpha_1.
Values smooth(const Data& data, double bandwidth, const sitr::Execution& execution) {
  const std::size_t square = data.n * data.k * data.k, line = data.n * data.k;
  Values out(4 * square + 2 * line);
  const auto ok = std::make_unique<bool[]>(data.n);
  double* at = out.data();
  sitr::local_linear(
      {data.n, data.k, data.index.data(), data.y.data(), data.z.data(), data.mean.data(),
       data.variance.data(), data.weights.data(), data.y.data(), 1},
      {bandwidth},
      {at, at + square, at + 2 * square, at + 4 * square, at + 4 * square + line, ok.get(),
       at + 3 * square},
      execution);
  for (double& value : out) value = std::isnan(value) ? -999 : value;
  return out;
}

void check_against_brute_force(const Data& data, double bandwidth, const Values& out) {
  const std::size_t k = data.k, square = data.n * k * k;
  for (std::size_t j = 0; j < data.n; j += 1 + data.n / 12) {
    double mass = 0, sums[4] = {}, equation = 0;
    for (std::size_t i = 0; i < data.n; ++i) {
      const double d = data.index[i] - data.index[j], u = d / bandwidth;
      if (std::abs(u) >= 1) continue;
      const double w = data.weights[i] * (1 - u * u) * (1 - u * u);
      const double product = w * data.centred[i * k] * data.z[i * k];
      double residual = data.y[i];
      for (std::size_t a = 0, at = 4 * square + j * k; a < k; ++a, ++at) {
        residual -= data.z[i * k + a] * (out[at] + out[at + data.n * k] * d);
      }
      mass += w;
      sums[0] += product;
      sums[1] += product * d;
      sums[2] += product * d * d;
      sums[3] += w * data.y[i];
      equation += w * data.centred[i * k] * residual;
    }
    if (mass < 0.1) continue;
    for (std::size_t m = 0; m < 4; ++m) {
      expect(std::abs(out[m * square + j * k * k] - sums[m] / mass) < 1e-8, "window moments");
    }
    if (mass > 100 && out[4 * square + j * k] != -999) {
      expect(std::abs(equation / mass) < 1e-8, "the local equation");
    }
  }
}

// Moments of the weights, in windows whose half-widths differ.
void check_window_moments(const Data& data, const sitr::Execution& execution) {
  Values index = data.index, widths, out(3 * data.n);
  std::sort(index.begin(), index.end());
  for (std::size_t j = 0; j < data.n; ++j) widths.push_back(0.3 + 0.1 * static_cast<double>(j % 3));
  sitr::detail::window_moments({data.n, 1, index.data(), data.weights.data()}, index.data(),
                               widths.data(), data.n, sitr::Kernel::epanechnikov, 3, out.data(),
                               execution);
  for (std::size_t j = 0; j < data.n; j += 1 + data.n / 12) {
    double sums[3] = {};
    for (std::size_t i = 0; i < data.n; ++i) {
      const double d = index[i] - index[j], u = d / widths[j];
      double term = data.weights[i] * std::max(0.0, 1 - u * u);
      for (std::size_t m = 0; m < 3; ++m, term *= d) sums[m] += term;
    }
    for (std::size_t m = 0; m < 3; ++m) {
      expect(std::abs(out[3 * j + m] - sums[m]) < 1e-8, "moments in unequal windows");
    }
  }
}

// Three directions' fits, scores, informations and curves, in one array.
Values profile(const Data& data, bool literal, const sitr::Execution& execution) {
  const double directions[] = {1, 1, -1}, knots[] = {-1, 0, 50};
  const std::size_t size = 2 + 2 + 4 + 3 * data.k;
  Values out(3 * size), rows(3 * data.n * (2 + data.k));
  std::vector<sitr::detail::Evaluation> batch;
  for (std::size_t b = 0; b < (data.n > 10000 ? 1 : 3); ++b) {
    double *at = &out[b * size], *row = &rows[b * data.n * (2 + data.k)];
    batch.push_back({directions + b, data.y.data(), data.weights.data(), 0.4, true, at, at + 2,
                     at + 4, row, row + data.n, row + 2 * data.n, knots, 3, at + 8});
  }
  sitr::detail::BatchProfiler().evaluate(
      {data.n, 1, data.k, data.index.data(), data.centred.data(), literal ? data.z.data() : nullptr,
       data.variance.data(), data.arm.data(), data.k + 1, 12, !literal, sitr::Kernel::triweight},
      batch, execution);
  for (const double value : out) expect(std::isfinite(value), "a finite profile");
  return out;
}

// The sort-free passes along the index, with lines of 0, and then their outputs in one array.
Values by_cells(const Data& data, const sitr::Execution& execution) {
  constexpr std::size_t kCells = 33, kItems = 5;
  const std::size_t n = data.n, k = data.k, square = (k + 2) * (k + 2);
  const double direction = 1;
  Values products(kItems * kCells * 3 * square), counts(kItems * kCells * (k + 1));
  Values lines(kItems * kCells * sitr::detail::line_size(k)), out(kItems * 8),
      rows(kItems * n * (2 + k));
  std::vector<sitr::detail::Evaluation> batch;
  for (std::size_t b = 0; b < kItems; ++b) {
    double *at = &out[b * 8], *row = &rows[b * n * (2 + k)];
    batch.push_back({&direction, data.y.data(), data.weights.data(), 0.4, true, at, at + 2, at + 4,
                     row, row + n, row + 2 * n, nullptr, 0, nullptr});
  }
  const sitr::detail::Problem problem{n,
                                      1,
                                      k,
                                      data.index.data(),
                                      data.centred.data(),
                                      nullptr,
                                      nullptr,
                                      data.arm.data(),
                                      k + 1,
                                      12,
                                      true,
                                      sitr::Kernel::biweight};
  sitr::detail::cell_moments(problem, batch, kCells, products.data(), counts.data(), execution);
  sitr::detail::cell_profile(problem, batch, kCells, lines.data(), execution);
  double mass = 0, squares = 0, by_cell = 0;
  for (std::size_t i = 0; i < n; ++i) {
    mass += data.weights[i];
    squares += data.weights[i] * data.y[i] * data.y[i];
  }
  for (std::size_t cell = 0; cell < kCells; ++cell)
    by_cell += products[(3 * cell + 1) * square - 1];
  expect(std::abs(by_cell - squares) < 1e-6, "cells hold every row");
  expect(std::abs(out[0] - squares / mass) < 1e-9, "the loss of a line of 0");
  out.insert(out.end(), products.begin(), products.end());
  return out;
}

void check_rows(const Data& data, sitr::Isa isa) {
  using namespace sitr::detail;
  const sitr::Execution execution{3, isa};
  const double knots[] = {-1, 0, 0, 2}, values[] = {1, 0, 0, 2}, one = 1;
  const Strided index{data.index.data()}, y{data.y.data()}, weights{data.weights.data()};
  Values out(data.n);
  curve_along({knots, values, 4, 1}, {index}, &one, data.n, out.data(), execution);
  double product = 0, absolute_residuals = 0;
  for (std::size_t i = 0; i < data.n; ++i) {
    expect(std::abs(out[i] - std::abs(std::clamp(data.index[i], -1.0, 2.0))) < 1e-12, "a curve");
    const double column = std::min(std::abs(data.index[i]), 1.5) * out[i];
    product += data.weights[i] * column * data.y[i];
    absolute_residuals += data.weights[i] * std::abs(data.y[i] - 2 * column);
  }
  const std::vector<Column> columns{{index, {out.data()}, 1.5, true}, {y, {}}};
  const double mixture[] = {1, 0, 0, 1}, slope = 2, size = 1e9;
  double products[4], sums[kSlopeSums];
  column_products(columns, weights, data.n, products, execution);
  slope_sums(columns, weights, data.n, {1, mixture, &slope, &size}, sums, execution);
  expect(std::abs(products[2] - product) < 1e-7, "a product of columns");
  expect(std::abs(sums[4] - absolute_residuals) < 1e-7, "a slope's residuals");

  const double rising[] = {-1, 0, 2};
  double moments[9], clamped = 0;
  knot_moments(rising, 3, {index}, &one, {{y, {}}}, data.n, moments, execution);
  for (std::size_t i = 0; i < data.n; ++i) {
    clamped += data.y[i] * std::clamp(data.index[i], -1.0, 2.0);
  }
  const double by_pieces = moments[1] - moments[0] + 2 * moments[4] + 2 * moments[6];
  expect(std::abs(by_pieces - clamped) < 1e-7, "moments at knots");
}

void check(const Data& data, sitr::Isa isa) {
  check_rows(data, isa);
  if (data.n > 0) check_window_moments(data, {3, isa});
  for (const double bandwidth : {1e-4, 0.4, 1e3}) {
    if (data.n > 10000 && bandwidth != 0.4) continue;
    const Values one = smooth(data, bandwidth, {1, isa});
    check_against_brute_force(data, bandwidth, one);
    expect(one == smooth(data, bandwidth, {3, isa}), "the same bits on three threads");
  }
  if (data.n < 100) return;
  expect(by_cells(data, {1, isa}) == by_cells(data, {3, isa}), "the same cells");
  const bool literal = data.n % 2;
  expect(profile(data, literal, {1, isa}) == profile(data, literal, {3, isa}), "the same profile");
}

void check_abandoning() {
  try {
    smooth(Data(30000, 1, Shape::normal), 0.4,
           {3, sitr::best_isa(), [] { throw std::runtime_error("stop"); }});
  } catch (const std::runtime_error&) {
    return;
  }
  expect(false, "poll can abandon the work");
}

}  // namespace

int main() {
  for (const Shape shape : {Shape::normal, Shape::ties, Shape::outlier}) {
    for (const std::size_t k : {1, 2}) {
      for (const sitr::Isa isa : {sitr::Isa::portable, sitr::Isa::avx2, sitr::Isa::avx512}) {
        if (!sitr::supported(isa)) continue;
        for (const std::size_t n : {0, 1, 2, 33, 129, 1100}) check(Data(n, k, shape), isa);
      }
    }
    check(Data(24000, shape == Shape::ties ? 2 : 1, shape), sitr::best_isa());
  }
  check_abandoning();
  std::puts("the C++ kernel passed");
}
