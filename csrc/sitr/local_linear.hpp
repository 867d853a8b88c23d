// The local-linear fit of a treatment effect on an index: the public C++ interface.
//
// With D = z - mean and d = index - anchor, each anchor's (alpha_c, alpha_1) solves
//     sum_i weight_i K(d_i / h) [y_i - z_i'(alpha_c + alpha_1 d_i)] D_i (x) (1, d_i) = 0.
// Arrays are row-major. Inputs must be finite, and weights not negative.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <stdexcept>
#include <vector>

#include "sitr/parallel.hpp"
#include "sitr/small_solve.hpp"
#include "sitr/smoother.hpp"
#include "sitr/sort.hpp"

namespace sitr {

struct Sample {
  std::size_t n = 0;                   // rows, in any order
  std::size_t k = 1;                   // columns of the treatment basis
  const double* index = nullptr;       // (n)
  const double* y = nullptr;           // (n)
  const double* z = nullptr;           // (n, k)
  const double* mean = nullptr;        // (n, k): E(z | x)
  const double* variance = nullptr;    // (n, k, k): var(z | x). Read only for u_hat
  const double* weights = nullptr;     // (n), or null for equal weights
  const double* covariates = nullptr;  // (n, q), or null for no u_hat
  std::size_t q = 0;
};

struct Windows {
  double bandwidth = 1;  // half-width, in the index's units
  Kernel kernel = Kernel::biweight;
  const double* at = nullptr;  // (m) anchors in any order, or null for the index itself
  std::size_t m = 0;
};

// Arrays of the caller's, one row an anchor. What cannot be solved is NaN.
struct LocalLinearFit {
  double *v0 = nullptr, *v1 = nullptr, *v2 = nullptr;  // (m, k, k): means of D z' d^0, d^1, d^2
  double *alpha_c = nullptr, *alpha_1 = nullptr;       // (m, k)
  bool* ok = nullptr;                                  // (m)
  double* u_hat = nullptr;                             // (m, q, k, k), given covariates
};

namespace detail {

inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

// K is Sample::k where that is 1, so that the loops unroll, and otherwise 0.
template <std::size_t K>
class LocalLinear {
 public:
  LocalLinear(const Sample& sample, const Windows& windows, const LocalLinearFit& fit,
              const Execution& execution)
      : sample_(sample), windows_(windows), fit_(fit), execution_(execution) {}

  void run() {
    rows_.arrange(sample_.index, sample_.weights, sample_.n, execution_);
    const bool separate_anchors = windows_.at || rows_.size() < sample_.n;
    if (separate_anchors) {
      others_.arrange(windows_.at ? windows_.at : sample_.index, nullptr,
                      windows_.at ? windows_.m : sample_.n, execution_);
    }
    anchors_ = separate_anchors ? &others_ : &rows_;
    fit_effect();
    if (sample_.covariates && sample_.q > 0) centre_covariates();
  }

 private:
  std::size_t k() const { return K ? K : sample_.k; }

  // Calls fill(row, weight, values, row to prefetch) for each row, then use for each block.
  template <class Fill, class Use>
  void smooth(std::size_t columns, int orders, Fill fill, Use use) {
    auto fill_rows = [&](std::size_t begin, std::size_t end) {
      for (std::size_t i = begin; i < end; ++i) {
        const std::size_t row = rows_.row(i);
        fill(row, sample_.weights ? sample_.weights[row] : 1.0, smoother_.new_row(i, rows_.key(i)),
             rows_.row_ahead(i));
      }
    };
    smoother_.load(rows_.size(), columns, {windows_.kernel, orders, windows_.bandwidth}, execution_,
                   fill_rows);
    smoother_.sweep(
        anchors_->size(), [&](std::size_t j) { return anchors_->key(j); }, execution_, use);
  }

  // Columns: |D z'| summed, the weight, D z', D y.
  void fit_effect() {
    auto fill = [&](std::size_t row, double weight, double* values, std::size_t ahead) {
      __builtin_prefetch(sample_.y + ahead);
      __builtin_prefetch(sample_.z + ahead * k());
      __builtin_prefetch(sample_.mean + ahead * k());
      const double* z = sample_.z + row * k();
      double size = 0;
      for (std::size_t a = 0; a < k(); ++a) {
        const double centred = weight * (z[a] - sample_.mean[row * k() + a]);
        for (std::size_t b = 0; b < k(); ++b) {
          values[2 + a * k() + b] = centred * z[b];
          size += std::abs(centred * z[b]);
        }
        values[2 + k() * k() + a] = centred * sample_.y[row];
      }
      values[0] = size;
      values[1] = weight;
    };
    auto use = [&](const WindowMoments& moments) {
      if constexpr (K == 1) return solve_scalars(moments);
      const std::size_t first = moments.first, count = moments.count;
      std::vector<double> system(2 * k() * (2 * k() + 1));
      for (std::size_t j = 0; j < count; ++j) {
        const std::size_t row = anchors_->row(first + j);
        const std::size_t ahead = anchors_->row_ahead(first + j);
        for (double* out : {fit_.v0, fit_.v1, fit_.v2})
          __builtin_prefetch(out + ahead * k() * k(), 1);
        for (double* out : {fit_.alpha_c, fit_.alpha_1}) __builtin_prefetch(out + ahead * k(), 1);
        write_moments(moments, j, row);
        fit_.ok[row] = solve(moments, j, row, system);
        if (!fit_.ok[row]) {
          std::fill_n(fit_.alpha_c + row * k(), k(), kNaN);
          std::fill_n(fit_.alpha_1 + row * k(), k(), kNaN);
        }
      }
    };
    smooth(2 + k() * k() + k(), 3, fill, use);
  }

  void write_moments(const WindowMoments& moments, std::size_t j, std::size_t row) const {
    const double mass = moments.moment(j, 0)[1], unit = smoother_.unit();
    const double per_mass = mass > 0 ? 1 / mass : kNaN;
    for (std::size_t c = 0, at = row * k() * k(); c < k() * k(); ++c, ++at) {
      fit_.v0[at] = moments.moment(j, 0)[2 + c] * per_mass;
      fit_.v1[at] = moments.moment(j, 1)[2 + c] * per_mass * unit;
      fit_.v2[at] = moments.moment(j, 2)[2 + c] * per_mass * unit * unit;
    }
  }

  // With one column, a block's systems are solved in vector lanes, then scattered to the outputs.
  void solve_scalars(const WindowMoments& moments) const {
    const std::size_t first = moments.first, count = moments.count;
    double results[5][kBlock], singular[kBlock];
    const double *sums = moments.moment(0, 0), unit = smoother_.unit(), per_unit = 1 / unit;
    with_isa(smoother_.isa(), [&](auto) SITR_LAMBDA {
      for (std::size_t j = 0; j < count; ++j) {
        const double *m0 = sums + 12 * j, *m1 = m0 + 4, *m2 = m0 + 8;
        // Dividing through by the window's size keeps products in range, whatever the weights.
        const double scale = 1 / moments.raw0[j], per_mass = 1 / (m0[1] > 0 ? m0[1] : kNaN);
        const double v0 = m0[2] * scale, v1 = m1[2] * scale, v2 = m2[2] * scale;
        const double determinant = v0 * v2 - v1 * v1, least = kSingular * moments.raw2[j] * scale;
        const bool ok = (moments.raw2[j] > 0) & (std::abs(determinant) > least);
        const double inverse = scale / (ok ? determinant : kNaN);
        results[0][j] = m0[2] * per_mass;
        results[1][j] = m1[2] * per_mass * unit;
        results[2][j] = m2[2] * per_mass * unit * unit;
        results[3][j] = (v2 * m0[3] - v1 * m1[3]) * inverse;
        results[4][j] = (v0 * m1[3] - v1 * m0[3]) * inverse * per_unit;
        singular[j] = ok ? 0 : 1;
      }
    });
    double* const outputs[] = {fit_.v0, fit_.v1, fit_.v2, fit_.alpha_c, fit_.alpha_1};
    std::size_t rows[kBlock];
    for (std::size_t j = 0; j < count; ++j) rows[j] = anchors_->row(first + j);
    for (std::size_t c = 0; c < 5; ++c) {
      for (std::size_t j = 0; j < count; ++j) __builtin_prefetch(outputs[c] + rows[j], 1, 2);
    }
    for (std::size_t c = 0; c < 5; ++c) {
      for (std::size_t j = 0; j < count; ++j) outputs[c][rows[j]] = results[c][j];
    }
    for (std::size_t j = 0; j < count; ++j) fit_.ok[rows[j]] = singular[j] == 0;
  }

  bool solve(const WindowMoments& moments, std::size_t j, std::size_t row,
             std::vector<double>& system) const {
    if (!(moments.raw0[j] > 0 && moments.raw2[j] > 0)) return false;
    const double scale[2] = {1 / std::sqrt(moments.raw0[j]), 1 / std::sqrt(moments.raw2[j])};
    const std::size_t size = 2 * k(), width = size + 1;
    for (std::size_t r = 0; r < 2; ++r) {
      for (std::size_t a = 0; a < k(); ++a) {
        double* equation = &system[(r * k() + a) * width];
        for (std::size_t c = 0; c < 2; ++c) {
          const double* from = moments.moment(j, r + c) + 2 + a * k();
          for (std::size_t b = 0; b < k(); ++b) {
            equation[c * k() + b] = from[b] * scale[r] * scale[c];
          }
        }
        equation[size] = moments.moment(j, r)[2 + k() * k() + a] * scale[r];
      }
    }
    if (!solve_in_place(system.data(), size, width, kSingular)) return false;
    for (std::size_t a = 0; a < k(); ++a) {
      fit_.alpha_c[row * k() + a] = system[a * width + size] * scale[0];
      fit_.alpha_1[row * k() + a] = system[(k() + a) * width + size] * scale[1] / smoother_.unit();
    }
    return true;
  }

  // u_l = (sum K S)^-1 sum K S x_l. Each row of S is laid out as [S, S x_1, ..., S x_q].
  void centre_covariates() {
    const std::size_t q = sample_.q, width = k() * (q + 1);
    auto fill = [&](std::size_t row, double weight, double* values, std::size_t ahead) {
      __builtin_prefetch(sample_.variance + ahead * k() * k());
      __builtin_prefetch(sample_.covariates + ahead * q);
      __builtin_prefetch(sample_.covariates + ahead * q + q - 1);
      const double* x = sample_.covariates + row * q;
      for (std::size_t a = 0; a < k(); ++a) {
        for (std::size_t b = 0; b < k(); ++b) {
          const double s = weight * sample_.variance[(row * k() + a) * k() + b];
          values[a * width + b] = s;
          for (std::size_t l = 0; l < q; ++l) values[a * width + (l + 1) * k() + b] = s * x[l];
        }
      }
    };
    auto use = [&](const WindowMoments& moments) {
      const std::size_t first = moments.first, count = moments.count;
      std::vector<double> system(k() * width);
      const std::size_t size = q * k() * k();
      for (std::size_t j = 0; j < count; ++j) {
        const double* ahead = fit_.u_hat + anchors_->row_ahead(first + j) * size;
        __builtin_prefetch(ahead);
        __builtin_prefetch(ahead + size - 1);
        if constexpr (K == 1) {
          const double *sums = moments.moment(j, 0), per_mass = sums[0] > 0 ? 1 / sums[0] : kNaN;
          double* u = fit_.u_hat + anchors_->row(first + j) * size;
          for (std::size_t l = 0; l < q; ++l) u[l] = sums[l + 1] * per_mass;
          continue;
        }
        std::copy_n(moments.moment(j, 0), system.size(), system.begin());
        double trace = 0;
        for (std::size_t a = 0; a < k(); ++a) trace += system[a * width + a];
        const bool ok = trace > 0 && solve_in_place(system.data(), k(), width, kSingular * trace);
        double* u = fit_.u_hat + anchors_->row(first + j) * size;
        for (std::size_t l = 0; l < q; ++l) {
          for (std::size_t a = 0; a < k(); ++a) {
            for (std::size_t b = 0; b < k(); ++b) {
              *u++ = ok ? system[a * width + (l + 1) * k() + b] : kNaN;
            }
          }
        }
      }
    };
    smooth(k() * width, 1, fill, use);
  }

  const Sample sample_;
  const Windows windows_;
  const LocalLinearFit fit_;
  const Execution& execution_;
  Ordering rows_, others_;
  const Ordering* anchors_ = nullptr;
  Smoother smoother_;
};

}  // namespace detail

// Fits every anchor, in time and memory linear in the rows. Safe to call from several threads.
inline void local_linear(const Sample& sample, const Windows& windows, const LocalLinearFit& fit,
                         const Execution& execution = {}) {
  if (!(windows.bandwidth > 0) || !std::isfinite(windows.bandwidth)) {
    throw std::invalid_argument("bandwidth must be positive and finite");
  }
  if (sample.k == 0) throw std::invalid_argument("the treatment basis needs a column");
  if (!supported(execution.isa)) throw std::invalid_argument("unsupported instruction set");
  if (sample.k == 1) return detail::LocalLinear<1>(sample, windows, fit, execution).run();
  detail::LocalLinear<0>(sample, windows, fit, execution).run();
}

}  // namespace sitr
