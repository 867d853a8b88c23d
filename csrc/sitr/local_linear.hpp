// The local-linear fit of a treatment effect on an index: the public C++ interface.
//
// With D = z - mean and d = index - anchor, each anchor's (alpha_c, alpha_1) solves
//     sum_i weight_i K(d_i / h) [y_i - z_i'(alpha_c + alpha_1 d_i)] D_i (x) (1, d_i) = 0.
// Arrays are row-major. Inputs must be finite, and weights not negative.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <limits>
#include <stdexcept>
#include <vector>

#include "sitr/parallel.hpp"
#include "sitr/scatter.hpp"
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
    // The covariates go first: they most often need more memory, which the effect can then reuse.
    if (sample_.covariates && sample_.q > 0) centre_covariates();
    if constexpr (K == 1) {
      fit_scalar_effect();
    } else {
      fit_vector_effect();
    }
  }

 private:
  std::size_t k() const { return K ? K : sample_.k; }

  // Calls fill(row, weight, values, row to prefetch) for each row, then use for each block.
  template <class Fill, class Use>
  void smooth(std::size_t columns, int orders, Fill fill, Use use) {
    auto fill_rows = [&](std::size_t begin, std::size_t end) {
      for (std::size_t i = begin; i < end; ++i) {
        const std::size_t row = rows_.row(i), ahead = rows_.row_ahead(i);
        if (sample_.weights) __builtin_prefetch(sample_.weights + ahead);
        fill(row, sample_.weights ? sample_.weights[row] : 1.0, smoother_.new_row(i), ahead);
      }
    };
    smoother_.load(rows_.keys(), rows_.size(), columns,
                   {windows_.kernel, orders, windows_.bandwidth}, execution_, fill_rows);
    smoother_.sweep(anchors_->keys(), anchors_->size(), execution_, use);
  }

  // Columns: |D z'| summed, the weight, D z', D y.
  template <class Use>
  void smooth_effect(Use use) {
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
    smooth(2 + k() * k() + k(), 3, fill, use);
  }

  void fit_vector_effect() {
    smooth_effect([&](const WindowMoments& moments) {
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
    });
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

  // A block's v0, v1, v2, alpha_c and alpha_1, where the basis has one column.
  struct ScalarFits {
    double values[5][kBlock];
    double singular[kBlock];  // 0 or 1
  };

  void fit_scalar_effect() {
    const std::array<double*, 5> outputs{fit_.v0, fit_.v1, fit_.v2, fit_.alpha_c, fit_.alpha_1};
    const Scatter<5> scatter(outputs, anchors_->size());
    // Threads that wrote these bytes in any order would take each other's cache lines.
    std::fill_n(fit_.ok, anchors_->size(), true);
    smooth_effect([&](const WindowMoments& moments) {
      const std::size_t first = moments.first, count = moments.count;
      for (std::size_t j = 0; anchors_->identity() && j < count; j += kLineValues) {
        for (double* output : outputs) __builtin_prefetch(output + first + j, 1);
      }
      ScalarFits fits;
      with_isa(execution_.isa, [&](auto width) SITR_LAMBDA {
        solve_scalars<decltype(width)::value>(moments, fits);
      });
      for (std::size_t j = 0; j < count; ++j) {
        if (fits.singular[j] != 0) fit_.ok[anchors_->row(first + j)] = false;
      }
      if (anchors_->identity()) {
        for (std::size_t c = 0; c < 5; ++c) std::copy_n(fits.values[c], count, outputs[c] + first);
        return;
      }
      for (std::size_t j = 0; j < count; ++j) {
        scatter.prefetch(anchors_->row_ahead(first + j));
        scatter.write(anchors_->row(first + j), &fits.values[0][j], kBlock);
      }
    });
    if (!anchors_->identity()) scatter.finish(execution_);
  }

  // Solves a block's systems in vector lanes.
  template <int W>
  SITR_INLINE void solve_scalars(const WindowMoments& moments, ScalarFits& fits) const {
    using P = Pack<W>;
    const std::size_t count = moments.count;
    double sums[3][4][kBlock];
    for (std::size_t order = 0; order < 3; ++order) {
      for (double* column : sums[order]) P::all(0).store(column + (count - 1) / W * W);
      const double* from = moments.moment(0, order);
      for (std::size_t j = 0; j < count; ++j) {
        for (std::size_t c = 0; c < 4; ++c) sums[order][c][j] = from[4 * j + c];
      }
    }
    const double unit = smoother_.unit(), per_unit = 1 / unit;
    const P nan = P::all(kNaN), zero = P::all(0), one = P::all(1);
    for (std::size_t j = 0; j < count; j += W) {
      auto sum = [&](int order, int c) SITR_LAMBDA { return P::load(sums[order][c] + j); };
      // Dividing through by the window's size keeps products in range, whatever the weights.
      const P scale = one / P::load(moments.raw0 + j), raw2 = P::load(moments.raw2 + j);
      const P mass = sum(0, 1), per_mass = one / P{mass.v > 0 ? mass.v : nan.v};
      const P v0 = sum(0, 2) * scale, v1 = sum(1, 2) * scale, v2 = sum(2, 2) * scale;
      const P determinant = v0 * v2 - v1 * v1;
      const P size{determinant.v < 0 ? -determinant.v : determinant.v};
      const P least{raw2.v > 0 ? (raw2 * kSingular * scale).v : nan.v};
      const P inverse = scale / P{size.v > least.v ? determinant.v : nan.v};
      (sum(0, 2) * per_mass).store(fits.values[0] + j);
      (sum(1, 2) * per_mass * unit).store(fits.values[1] + j);
      (sum(2, 2) * per_mass * unit * unit).store(fits.values[2] + j);
      ((v2 * sum(0, 3) - v1 * sum(1, 3)) * inverse).store(fits.values[3] + j);
      ((v0 * sum(1, 3) - v1 * sum(0, 3)) * inverse * per_unit).store(fits.values[4] + j);
      P{size.v > least.v ? zero.v : one.v}.store(fits.singular + j);
    }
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
