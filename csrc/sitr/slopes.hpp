// The regression of a response on one column through the origin, over independent rows.
#pragma once

#include <array>
#include <cstddef>
#include <cstring>

#include "sitr/simd.hpp"

namespace sitr::detail {

// Returns the sums of terms(column, response, weight) over the rows, a pack at a time.
template <int W, std::size_t N, class Terms>
SITR_INLINE std::array<double, N> sum_terms(const double* const (&arrays)[3], std::size_t n,
                                            Terms&& terms) {
  Pack<W> sums[N] = {}, at[3];
  auto add = [&]() SITR_LAMBDA {
    const std::array<Pack<W>, N> own = terms(at[0], at[1], at[2]);
    for (std::size_t s = 0; s < N; ++s) sums[s] = sums[s] + own[s];
  };
  for (std::size_t i = 0; i + W <= n; i += W) {
    for (std::size_t a = 0; a < 3; ++a) at[a] = Pack<W>::load(arrays[a] + i);
    add();
  }
  for (std::size_t a = 0; a < 3; ++a) {
    double rest[W] = {};
    for (std::size_t i = n / W * W; i < n; ++i) rest[i % W] = arrays[a][i];
    at[a] = Pack<W>::load(rest);
  }
  add();
  std::array<double, N> totals{};
  for (std::size_t s = 0; s < N; ++s) {
    for (int lane = 0; lane < W; ++lane) totals[s] += sums[s].v[lane];
  }
  return totals;
}

inline constexpr std::size_t kSlopeSums = 7;

// sitr/smoothing/_reference.py defines the kSlopeSums values of `out`.
inline void slope_sums(const double* column, const double* response, const double* weights,
                       std::size_t n, double* out, Isa isa) {
  constexpr double kTiny = 1e-300, kNothingLeft = 1e-9;
  const double* const arrays[] = {column, response, weights};
  with_isa(isa, [&](auto width) SITR_LAMBDA {
    constexpr int W = decltype(width)::value;
    using P = Pack<W>;
    const auto first =
        sum_terms<W, 4>(arrays, n, [](const P& c, const P& r, const P& w) SITR_LAMBDA {
          const P loading = c * w, square = loading * loading;
          return std::array<P, 4>{loading * r, loading * c, square, square * square};
        });
    const double size = first[1] + kTiny, slope = first[0] / size, per_size = 1 / size;
    const auto second =
        sum_terms<W, 3>(arrays, n, [&](const P& c, const P& r, const P& w) SITR_LAMBDA {
          const P one = P::all(1), misfit = (r - c * slope) * w, term = misfit * c;
          const P left = one - c * w * c * per_size;
          return std::array<P, 3>{term * term / P{left.v < kNothingLeft ? one.v : left.v},
                                  misfit * misfit, P{misfit.v < 0 ? -misfit.v : misfit.v}};
        });
    std::memcpy(out, first.data(), sizeof first);
    std::memcpy(out + first.size(), second.data(), sizeof second);
  });
}

}  // namespace sitr::detail
