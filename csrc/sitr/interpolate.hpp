// Curves that are linear between knots, at points in any order.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace sitr::detail {

// out (n, k): the (m, k) values at m > 0 sorted knots, interpolated at t, and flat outside them.
inline void interpolate(const double* knots, const double* values, std::size_t m, std::size_t k,
                        const double* t, std::size_t n, double* out) {
  std::vector<double> slopes(m * k);
  for (std::size_t at = 0; at + k < m * k; ++at) {
    const double gap = knots[at / k + 1] - knots[at / k];
    slopes[at] = gap > 0 ? (values[at + k] - values[at]) / gap : 0;
  }
  // Points in no order defeat a bisection, so each starts from a table of even buckets.
  const std::size_t buckets = std::min(n, 16 * m);
  const double low = knots[0], high = knots[m - 1], last = static_cast<double>(buckets);
  const double scale = high > low ? last / (high - low) : 0;
  auto bucket_of = [&](double at) {
    const double place = (at - low) * scale;
    return static_cast<std::size_t>(static_cast<int>(place < last ? place : last));
  };
  std::vector<std::size_t> start(buckets + 2);  // the last knot of an earlier bucket
  for (std::size_t j = 0; j < m; ++j) start[bucket_of(knots[j]) + 1] = j;
  for (std::size_t b = 1; b <= buckets; ++b) start[b] = std::max(start[b], start[b - 1]);
  for (std::size_t i = 0; i < n; ++i) {
    const double at = std::min(std::max(t[i], low), high);
    std::size_t j = start[bucket_of(at)];
    while (j + 1 < m && knots[j + 1] <= at) ++j;
    if (k == 1) {
      out[i] = slopes[j] * (at - knots[j]) + values[j];
      continue;
    }
    for (std::size_t a = 0; a < k; ++a) {
      out[i * k + a] = slopes[j * k + a] * (at - knots[j]) + values[j * k + a];
    }
  }
}

}  // namespace sitr::detail
