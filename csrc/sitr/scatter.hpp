// Writing the rows of several arrays in any order, at one cache miss a row.
//
// Each run of N rows makes a square with the N arrays. While the squares are held transposed, a
// row's values lie side by side. A last pass turns them back in place, so no memory is added.
#pragma once

#include <array>
#include <cstddef>
#include <utility>

#include "sitr/parallel.hpp"

namespace sitr::detail {

// Use: write every row, from any threads, then finish.
template <std::size_t N>
class Scatter {
 public:
  Scatter(const std::array<double*, N>& arrays, std::size_t rows)
      : arrays_(arrays), squares_(rows / N) {}

  void prefetch(std::size_t row) const {
    if (row / N >= squares_) return;
    __builtin_prefetch(transposed(row), 1);
    __builtin_prefetch(transposed(row) + N - 1, 1);
  }

  // Array c's value is values[c * stride].
  void write(std::size_t row, const double* values, std::size_t stride) const {
    if (row / N < squares_) {
      double* to = transposed(row);
      for (std::size_t c = 0; c < N; ++c) to[c] = values[c * stride];
    } else {
      for (std::size_t c = 0; c < N; ++c) arrays_[c][row] = values[c * stride];
    }
  }

  void finish(const Execution& execution) const {
    parallel_rows(squares_, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t row = N * begin; row < N * end; row += N) {
        for (std::size_t a = 1; a < N; ++a) {
          for (std::size_t b = 0; b < a; ++b) std::swap(arrays_[a][row + b], arrays_[b][row + a]);
        }
      }
    });
  }

 private:
  double* transposed(std::size_t row) const { return arrays_[row % N] + row / N * N; }

  std::array<double*, N> arrays_;
  std::size_t squares_;
};

}  // namespace sitr::detail
