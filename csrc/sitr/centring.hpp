// The part of the score that comes from centring the covariates by
//     u(t) = (sum_j K w_j S_j)^-1 sum_j K w_j S_j x_j,   S_j = var(instrument | x_j).
//
// The score needs u only in sum_i D_i' u(t_i) g_i, where D is the instrument and g is the weighted
// residual times the slope. Swapping the two sums makes that sum_j c_j x_j, and c takes two
// smooths of a few columns whatever p is. The covariates are never permuted.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/problem.hpp"
#include "sitr/small_solve.hpp"
#include "sitr/smoother.hpp"
#include "sitr/sorted_rows.hpp"

namespace sitr::detail {

class ScoreCentring {
 public:
  // The side of the matrices that are smoothed. A variance that all rows share cancels.
  static std::size_t side(const Problem& problem) { return problem.variance ? problem.k : 1; }

  // (n, side), in sorted order, for the caller to fill: g, or D'g where the side is 1.
  double* score_terms(const Problem& problem, std::size_t n) {
    return score_terms_.reserve(n * side(problem));
  }

  // Takes c from `factors`, which are in the problem's order. `smoother` is loaded afresh.
  void subtract(const Problem& problem, const SortedRows& rows, double bandwidth,
                Smoother& smoother, double* factors, const Execution& execution) {
    side(problem) == 1 ? subtract<1>(problem, rows, bandwidth, smoother, factors, execution)
                       : subtract<0>(problem, rows, bandwidth, smoother, factors, execution);
  }

 private:
  // Side is the problem's where that is 1, so that the loops unroll, and otherwise 0.
  template <std::size_t Side>
  void subtract(const Problem& problem, const SortedRows& rows, double bandwidth,
                Smoother& smoother, double* factors, const Execution& execution) {
    const std::size_t n = rows.size();
    auto s = [&] { return Side ? Side : problem.k; };
    auto entries = [&] { return s() * s(); };
    double* variances = variances_.reserve(n * entries());
    double* ratios = ratios_.reserve(n * entries());
    auto smooth = [&](auto entry, auto use) {
      auto fill = [&](std::size_t begin, std::size_t end) {
        for (std::size_t i = begin; i < end; ++i) {
          double* values = smoother.new_row(i);
          for (std::size_t c = 0; c < entries(); ++c) values[c] = entry(i, c);
        }
      };
      smoother.load(rows.index(), n, entries(), {problem.kernel, 1, bandwidth}, execution, fill);
      smoother.sweep(rows.index(), n, execution, use);
    };

    auto weighted_variance = [&](std::size_t i, std::size_t c) {
      const double variance = problem.variance ? problem.variance[rows.row(i) * entries() + c] : 1;
      return variances[i * entries() + c] = rows.weight(i) * variance;
    };
    smooth(weighted_variance, [&](const WindowMoments& block) {
      std::vector<double> system(s() * (s() + 1));
      for (std::size_t j = 0, i = block.first; j < block.count; ++j, ++i) {
        divide(block.moment(j, 0), rows.instrument(i), &score_terms_[i * s()], s(), system.data(),
               ratios + i * entries());
      }
    });

    auto ratio = [&](std::size_t i, std::size_t c) { return ratios[i * entries() + c]; };
    smooth(ratio, [&](const WindowMoments& block) {
      for (std::size_t j = 0, i = block.first; j < block.count; ++j, ++i) {
        double sum = 0;
        for (std::size_t c = 0; c < entries(); ++c) {
          sum += variances[i * entries() + c] * block.moment(j, 0)[c];
        }
        factors[rows.row(i)] -= sum;
      }
    });
  }

  // out (s, s) = denominator^-1 D g'
  static void divide(const double* denominator, const double* instrument, const double* g,
                     std::size_t s, double* system, double* out) {
    if (s == 1) {
      *out = *denominator > 0 ? *g / *denominator : 0;
      return;
    }
    double trace = 0;
    for (std::size_t a = 0; a < s; ++a) trace += denominator[a * s + a];
    for (std::size_t a = 0; a < s; ++a) {
      std::copy_n(denominator + a * s, s, system + a * (s + 1));
      system[a * (s + 1) + a] += kRidge * trace;
      system[a * (s + 1) + s] = instrument[a];
    }
    const bool ok = solve_in_place(system, s, s + 1, 0);
    for (std::size_t a = 0; a < s; ++a) {
      for (std::size_t b = 0; b < s; ++b) out[a * s + b] = ok ? system[a * (s + 1) + s] * g[b] : 0;
    }
  }

  Buffer<double> score_terms_, variances_, ratios_;
};

}  // namespace sitr::detail
