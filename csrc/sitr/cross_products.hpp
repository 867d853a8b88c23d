// Products of the covariates, extended by a column of ones, with one number a row.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "sitr/parallel.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

// out (p + 1) = sum_i factor_i (x_i, 1)
inline void weighted_sum(const double* x, std::size_t n, std::size_t p, const double* factor,
                         double* out, const Execution& execution) {
  std::vector<double> parts(count_pieces(n) * (p + 1));
  parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
    double* part = &parts[begin / kPieceRows * (p + 1)];
    with_isa(execution.isa, [&](auto) SITR_LAMBDA {
      constexpr std::size_t kRows = 8;  // at a time, so that wide ones are read in order
      const std::size_t l = p / 4 * 4;
      for (std::size_t first = begin; first < end; first += kRows) {
        for (std::size_t c = 0; c < l; c += 4) {
          auto sum = Pack<4>::load(part + c);
          for (std::size_t i = first; i < std::min(end, first + kRows); ++i) {
            sum = sum + Pack<4>::load(x + i * p + c) * factor[i];
          }
          sum.store(part + c);
        }
      }
      double rest[4] = {};
      for (std::size_t i = begin; i < end; ++i) {
        for (std::size_t c = 0; c < 3; ++c) {
          if (l + c < p) rest[c] += x[i * p + l + c] * factor[i];
        }
        rest[3] += factor[i];
      }
      std::copy(rest, rest + p - l, part + l);
      part[p] = rest[3];
    });
  });
  std::fill_n(out, p + 1, 0.0);
  for (std::size_t at = 0; at < parts.size(); ++at) out[at % (p + 1)] += parts[at];
}

// Adds factor_i (x_i, 1)(x_i, 1)' over n rows to the upper triangle of a padded square.
inline void add_products(const double* x, std::size_t n, std::size_t p, const double* factor,
                         double* gram, Isa isa) {
  constexpr std::size_t kTile = 32, kRows = 4;
  const std::size_t size = p + 1, padded = round_up(size, kWidestPack);
  std::vector<double> plain(kTile * padded), scaled(kTile * padded);
  with_isa(isa, [&](auto width) SITR_LAMBDA {
    constexpr int W = decltype(width)::value;
    for (std::size_t i = 0; i < n;) {
      std::size_t count = 0;
      for (; i < n && count < kTile; ++i) {
        if (factor[i] == 0) continue;
        double *row = &plain[count * padded], *scaled_row = &scaled[count++ * padded];
        for (std::size_t l = 0; l < p; ++l) scaled_row[l] = (row[l] = x[i * p + l]) * factor[i];
        row[p] = 1;
        scaled_row[p] = factor[i];
      }
      for (std::size_t a = 0; a < size; a += kRows) {
        for (std::size_t b = a / W * W; b < size; b += W) {
          Pack<W> sum[kRows];
          for (std::size_t r = 0; r < kRows; ++r) {
            sum[r] = Pack<W>::load(&gram[(a + r) * padded + b]);
          }
          for (std::size_t t = 0; t < count; ++t) {
            const auto values = Pack<W>::load(&plain[t * padded + b]);
            for (std::size_t r = 0; r < kRows; ++r) {
              sum[r] = sum[r] + values * scaled[t * padded + a + r];
            }
          }
          for (std::size_t r = 0; r < kRows; ++r) sum[r].store(&gram[(a + r) * padded + b]);
        }
      }
    }
  });
}

// out (p + 1, p + 1) = sum_i factor_i (x_i, 1)(x_i, 1)'
inline void weighted_gram(const double* x, std::size_t n, std::size_t p, const double* factor,
                          double* out, const Execution& execution) {
  constexpr std::size_t kMostSlabs = 8;  // each holds a square of its own
  const std::size_t size = p + 1, padded = round_up(size, kWidestPack), square = padded * padded;
  const std::size_t slabs = std::min(count_pieces(n), kMostSlabs), rows = count_pieces(n, slabs);
  std::vector<double> grams(slabs * square);
  parallel_for(slabs, execution, [&](std::size_t slab, std::size_t) {
    const std::size_t begin = slab * rows;
    add_products(x + begin * p, std::min(rows, n - begin), p, factor + begin, &grams[slab * square],
                 execution.isa);
  });
  for (std::size_t a = 0; a < size; ++a) {
    for (std::size_t b = a; b < size; ++b) {
      double sum = 0;
      for (std::size_t slab = 0; slab < slabs; ++slab) sum += grams[slab * square + a * padded + b];
      out[a * size + b] = out[b * size + a] = sum;
    }
  }
}

}  // namespace sitr::detail
