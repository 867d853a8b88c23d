// Sums over the rows of the products of two curves that are linear between the same knots.
#pragma once

#include <cmath>
#include <cstddef>
#include <vector>

#include "sitr/elementary.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

inline constexpr double kTiny = 1e-300;

// A symmetric tridiagonal matrix. The last of `next` is not read.
struct KnotProducts {
  const double *diagonal, *next;

  KnotProducts from(std::size_t knot) const { return {diagonal + knot, next + knot}; }

  // out (m, k): the matrix times (m, k) curves.
  void times(const double* curves, std::size_t m, std::size_t k, double* out) const {
    for (std::size_t i = 0; i < m; ++i) {
      for (std::size_t at = i * k; at < (i + 1) * k; ++at) {
        out[at] = diagonal[i] * curves[at] + (i + 1 < m ? next[i] * curves[at + k] : 0) +
                  (i ? next[i - 1] * curves[at - k] : 0);
      }
    }
  }

  // out (count): the quadratic form of each of (m, count) curves.
  template <int W>
  SITR_INLINE void squares(const double* curves, std::size_t m, std::size_t count,
                           double* out) const {
    auto add = [=, own = diagonal, both = next](const auto& sum, std::size_t i, std::size_t c)
                   SITR_LAMBDA {
                     prefetch(curves + i * count + c, 4 * W);
                     const bool last = i + 1 == m;
                     const auto here = sum.load(curves + i * count + c);
                     const auto after = sum.load(curves + (last ? i : i + 1) * count + c);
                     return sum + here * (here * own[i] + after * (last ? 0 : 2 * both[i]));
                   };
    sum_rows<W>(m, count, out, add);
  }
};

// out (m, count): curves of mean 0 and information 1. One that no row sees becomes 0.
inline void standardise(const KnotProducts& information, const double* curves, std::size_t m,
                        std::size_t count, double* out, Isa isa) {
  std::vector<double> sums(3 * count);
  with_isa(isa, [&](auto pack) SITR_LAMBDA {
    double* __restrict mean = sums.data(), * __restrict most = mean + count;
    double *scale = most + count, whole = 0;
    for (std::size_t i = 0; i < m; ++i) {
      const double beside =
          (i + 1 < m ? information.next[i] : 0) + (i ? information.next[i - 1] : 0);
      const double mass = information.diagonal[i] + beside + kTiny;
      add_multiple(mean, mass, curves + i * count, count);
      whole += mass;
    }
    for (std::size_t c = 0; c < count; ++c) mean[c] /= whole;
    for (std::size_t at = 0; at < m * count; at += count) {
      for (std::size_t c = 0; c < count; ++c) {
        const double value = out[at + c] = curves[at + c] - mean[c], square = value * value;
        most[c] = square > most[c] ? square : most[c];
      }
    }
    information.squares<decltype(pack)::value>(out, m, count, scale);
    for (std::size_t c = 0; c < count; ++c) {
      scale[c] = scale[c] > 1e-10 * whole * most[c] + 1e-200 ? 1 / std::sqrt(scale[c]) : 0;
    }
    for (std::size_t at = 0; at < m * count; at += count) {
      for (std::size_t c = 0; c < count; ++c) out[at + c] *= scale[c];
    }
  });
}

}  // namespace sitr::detail
