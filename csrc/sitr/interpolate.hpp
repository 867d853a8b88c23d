// Curves that are linear between knots, along an index, at rows in any order, and the sums that
// least squares on such curves needs.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <numeric>
#include <type_traits>
#include <vector>

#include "sitr/columns.hpp"
#include "sitr/parallel.hpp"

namespace sitr::detail {

// The (m, k) values at m > 0 sorted knots, interpolated, and flat outside them.
class Interpolator {
 public:
  static constexpr std::size_t kRun = 256;  // Short loops, without branches, overlap their waits.

  // The number of `points` that are expected changes only the speed.
  Interpolator(const double* knots, const double* values, std::size_t m, std::size_t k,
               std::size_t points = 0)
      : knots_(knots),
        values_(values),
        k_(k),
        low_(knots[0]),
        high_(knots[m - 1]),
        last_(static_cast<double>(std::clamp(points / 2, 4 * m, 32 * m))),
        scale_(high_ > low_ ? last_ / (high_ - low_) : 0),
        slopes_(m * k),
        next_(m, std::numeric_limits<double>::infinity()),
        start_(static_cast<std::size_t>(last_) + 2) {
    for (std::size_t at = 0; at + k < m * k; ++at) {
      const double gap = (next_[at / k] = knots[at / k + 1]) - knots[at / k];
      slopes_[at] = gap > 0 ? (values[at + k] - values[at]) / gap : 0;
    }
    auto filled = start_.begin() + bucket_of(knots[0]) + 1;
    for (std::uint32_t j = 0; j < m; ++j) {
      const auto end = j + 1 < m ? start_.begin() + bucket_of(knots[j + 1]) + 1 : start_.end();
      for (; filled < end; ++filled) *filled = j;
    }
  }

  // out (count, k), for at most kRun points, which are overwritten.
  SITR_INLINE void operator()(double* __restrict at, std::size_t count,
                              double* __restrict out) const {
    const double low = low_, high = high_, *next = next_.data(), *slopes = slopes_.data();
    const double *knots = knots_, *values = values_;
    const std::uint32_t* start = start_.data();
    std::int32_t bucket[kRun];
    for (std::size_t i = 0; i < count; ++i) at[i] = at[i] < low ? low : at[i];
    for (std::size_t i = 0; i < count; ++i) at[i] = at[i] > high ? high : at[i];
    for (std::size_t i = 0; i < count; ++i) bucket[i] = bucket_of(at[i]);
    auto each_row = [&](auto k) SITR_LAMBDA {
      for (std::size_t i = 0; i < count; ++i) {
        const double point = at[i];
        std::size_t j = start[bucket[i]];
        j += next[j] <= point;
        while (__builtin_expect(next[j] <= point, 0)) ++j;
        for (std::size_t a = 0; a < k; ++a) {
          out[i * k + a] = slopes[j * k + a] * (point - knots[j]) + values[j * k + a];
        }
      }
    };
    k_ == 1 ? each_row(std::integral_constant<std::size_t, 1>{}) : each_row(k_);
  }

  std::size_t k() const { return k_; }

 private:
  // Points in no order defeat a bisection, so each starts from a table of even buckets.
  SITR_INLINE std::int32_t bucket_of(double at) const {
    const double place = (at - low_) * scale_;
    return static_cast<std::int32_t>(place < last_ ? place : last_);
  }

  const double *knots_, *values_;
  std::size_t k_;
  double low_, high_, last_, scale_;
  std::vector<double> slopes_, next_;
  std::vector<std::uint32_t> start_;  // the last knot of an earlier bucket
};

// Writes the curve for at most kRun rows, at the sum of each column of x times its coefficient.
SITR_INLINE void curve_at_rows(const Interpolator& curve, const std::vector<Strided>& x,
                               const double* direction, std::size_t first, std::size_t count,
                               double* out) {
  double index[Interpolator::kRun] = {};
  for (std::size_t l = 0; l < x.size(); ++l) {
    const double beta = direction[l];
    if (beta == 0) continue;
    x[l].each(first, count, [&](std::size_t i, double v) SITR_LAMBDA { index[i] += beta * v; });
  }
  curve(index, count, out);
}

// out (n, k): the curve at every row.
inline void curve_along(const Interpolator& curve, const std::vector<Strided>& x,
                        const double* direction, std::size_t n, double* out,
                        const Execution& execution) {
  parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
    with_isa(execution.isa, [&](auto) SITR_LAMBDA {
      for (std::size_t first = begin; first < end; first += Interpolator::kRun) {
        const std::size_t count = std::min(Interpolator::kRun, end - first);
        curve_at_rows(curve, x, direction, first, count, out + first * curve.k());
      }
    });
  });
}

// out (J, m, 3): for the rows in the interval that starts at each of m rising knots, the sums of
// each column times 1, f and f^2, where f is the fraction of the interval below the row.
inline void knot_moments(const double* knots, std::size_t m, const std::vector<Strided>& x,
                         const double* direction, const std::vector<Column>& columns, std::size_t n,
                         double* out, const Execution& execution) {
  std::vector<double> counted(m);
  std::iota(counted.begin(), counted.end(), 0.0);
  const Interpolator place_of(knots, counted.data(), m, 1, n);
  const std::size_t width = columns.size() * m * 3;
  const double last = counted.back();
  std::vector<double> sums(count_pieces(n) * width);
  parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
    with_isa(execution.isa, [&](auto) SITR_LAMBDA {
      double fraction[Interpolator::kRun], value[Interpolator::kRun];
      std::int32_t interval[Interpolator::kRun];
      for (std::size_t first = begin; first < end; first += Interpolator::kRun) {
        const std::size_t count = std::min(Interpolator::kRun, end - first);
        curve_at_rows(place_of, x, direction, first, count, fraction);
        for (std::size_t i = 0; i < count; ++i) {
          interval[i] =
              static_cast<std::int32_t>(fraction[i] < last ? fraction[i] : last);  // a NaN too
          fraction[i] -= interval[i];
        }
        for (std::size_t c = 0; c < columns.size(); ++c) {
          columns[c].fill(first, count, value);
          double* column_sums = &sums[begin / kPieceRows * width + c * m * 3];
          for (std::size_t i = 0; i < count; ++i) {
            double* three = column_sums + 3 * interval[i];
            three[0] += value[i];
            three[1] += value[i] * fraction[i];
            three[2] += value[i] * fraction[i] * fraction[i];
          }
        }
      }
    });
  });
  std::fill(out, out + width, 0.0);
  for (std::size_t start = 0; start < sums.size(); start += width) {
    for (std::size_t at = 0; at < width; ++at) out[at] += sums[start + at];
  }
}

}  // namespace sitr::detail
