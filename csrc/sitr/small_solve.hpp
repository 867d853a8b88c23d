// Gaussian elimination with row pivoting, for the small systems of one window.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>

namespace sitr::detail {

// A system scaled to unit size is singular below this pivot: its solution would have under six
// good digits.
inline constexpr double kSingular = 1e-10;

// `system` is row-major, `size` by `width`: the matrix, then the right-hand sides, which become the
// solutions. Returns false if a pivot is not above `tolerance`.
inline bool solve_in_place(double* system, std::size_t size, std::size_t width, double tolerance) {
  for (std::size_t k = 0; k < size; ++k) {
    std::size_t best = k;
    for (std::size_t i = k + 1; i < size; ++i) {
      if (std::abs(system[i * width + k]) > std::abs(system[best * width + k])) best = i;
    }
    double* pivot_row = system + k * width;
    if (best != k) std::swap_ranges(pivot_row, pivot_row + width, system + best * width);
    if (!(std::abs(pivot_row[k]) > tolerance)) return false;
    const double inverse = 1 / pivot_row[k];
    for (std::size_t c = k; c < width; ++c) pivot_row[c] *= inverse;
    for (std::size_t i = 0; i < size; ++i) {
      if (i == k) continue;
      double* row = system + i * width;
      const double factor = row[k];
      for (std::size_t c = k; c < width; ++c) row[c] -= factor * pivot_row[c];
    }
  }
  return true;
}

}  // namespace sitr::detail
