// Sums over independent rows, of columns that are made as they are read and never stored.
// sitr/smoothing/_reference.py defines each result.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/elementary.hpp"
#include "sitr/parallel.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

struct Strided {
  const double* values = nullptr;
  std::ptrdiff_t stride = 1;

  // Calls use(i, value) for `count` rows from `begin`.
  template <class Use>
  SITR_INLINE void each(std::size_t begin, std::size_t count, Use&& use) const {
    const double* from = values + static_cast<std::ptrdiff_t>(begin) * stride;
    if (const std::ptrdiff_t step = stride; step == 1) {
      for (std::size_t i = 0; i < count; ++i) use(i, from[i]);
    } else if (step == 0 && count) {
      const double value = *from;
      for (std::size_t i = 0; i < count; ++i) use(i, value);
    } else {
      for (std::size_t i = 0; i < count; ++i) use(i, from[static_cast<std::ptrdiff_t>(i) * step]);
    }
  }
};

// A source, perhaps without its sign, clipped to a limit, perhaps squared, times any factor.
struct Column {
  Strided source, factor;
  double limit = std::numeric_limits<double>::infinity();
  bool absolute = false, squared = false;

  SITR_INLINE void fill(std::size_t begin, std::size_t count, double* __restrict out) const {
    for (std::size_t i = 0; source.stride == 1 && i < count; i += kWidestPack) {
      prefetch(source.values, begin + count + i);
    }
    source.each(begin, count,
                [=, most = limit, fold = absolute](std::size_t i, double value) SITR_LAMBDA {
                  value = fold ? std::abs(value) : value;
                  value = value > most ? most : value;
                  out[i] = value < -most ? -most : value;
                });
    for (std::size_t i = 0; squared && i < count; ++i) out[i] *= out[i];
    if (!factor.values) return;
    factor.each(begin, count, [=](std::size_t i, double value) SITR_LAMBDA { out[i] *= value; });
  }
};

inline constexpr std::size_t kColumnTile = 256;  // rows: a dozen columns of them fit in L1

// Returns `width` sums, to which add(tile, sums, Constant<W>) adds each tile. A tile holds the
// columns, then the weights, then two columns of scratch, and is padded with rows of weight 0.
template <class Add>
std::vector<double> sum_over_columns(const std::vector<Column>& columns, Strided weights,
                                     std::size_t n, std::size_t width, const Execution& execution,
                                     Add&& add) {
  const std::size_t pieces = std::max<std::size_t>(1, count_pieces(n));
  std::vector<double> sums(pieces * width);
  parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
    std::vector<double> piece_sums(width);
    Buffer<double> tile;
    const std::size_t room = (columns.size() + 3) * kColumnTile;
    std::fill_n(tile.reserve(room), room, 0.0);
    double* w = &tile[columns.size() * kColumnTile];
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      for (std::size_t first = begin; first < end; first += kColumnTile) {
        const std::size_t count = std::min(kColumnTile, end - first);
        for (std::size_t c = 0; c < columns.size(); ++c) {
          columns[c].fill(first, count, &tile[c * kColumnTile]);
        }
        Column{weights, {}}.fill(first, count, w);
        std::fill(w + count, w + kColumnTile, 0.0);
        add(tile.data(), piece_sums.data(), pack);
      }
    });
    std::copy(piece_sums.begin(), piece_sums.end(), &sums[begin / kPieceRows * width]);
  });
  for (std::size_t at = width; at < sums.size(); ++at) sums[at % width] += sums[at];
  sums.resize(width);
  return sums;
}

// out (C, C): the columns' weighted cross products.
inline void column_products(const std::vector<Column>& columns, Strided weights, std::size_t n,
                            double* out, const Execution& execution) {
  const std::size_t size = columns.size();
  auto add = [=](double* tile, double* sums, auto pack) SITR_LAMBDA {
    using P = Pack<decltype(pack)::value>;
    constexpr std::size_t kSide = 3;  // Nine sums, and their inputs, fit in registers.
    const double* w = tile + size * kColumnTile;
    for (std::size_t a = 0; a < size; a += kSide) {
      for (std::size_t b = a; b < size; b += kSide) {  // It may overhang the weights and scratch.
        P block[kSide][kSide] = {};
        for (std::size_t i = 0; i < kColumnTile; i += decltype(pack)::value) {
          for (std::size_t r = 0; r < kSide; ++r) {
            const P weighted = P::load(tile + (a + r) * kColumnTile + i) * P::load(w + i);
            for (std::size_t c = 0; c < kSide; ++c) {
              block[r][c] = block[r][c] + weighted * P::load(tile + (b + c) * kColumnTile + i);
            }
          }
        }
        for (std::size_t r = 0; r < kSide; ++r) {
          for (std::size_t c = 0; c < kSide; ++c) {
            if (a + r < size && b + c < size) sums[(a + r) * size + b + c] += total(block[r][c]);
          }
        }
      }
    }
  };
  const auto sums = sum_over_columns(columns, weights, n, size * size, execution, add);
  for (std::size_t a = 0; a < size; ++a) {
    for (std::size_t b = a; b < size; ++b)
      out[a * size + b] = out[b * size + a] = sums[a * size + b];
  }
}

// Regressions of one combination of the columns on each of `count` others alone.
struct Regressions {
  std::size_t count;
  const double* mixture;  // (count + 1, C): the response comes last
  const double *slopes, *sizes;
};

inline constexpr std::size_t kSlopeSums = 5;

// out (count, kSlopeSums).
inline void slope_sums(const std::vector<Column>& columns, Strided weights, std::size_t n,
                       const Regressions& fits, double* out, const Execution& execution) {
  constexpr double kLeastCorrection = 1e-9;  // of 1 - leverage: below it, a row fits itself exactly
  const std::size_t size = columns.size();
  auto add = [&](double* tile, double* sums, auto pack) SITR_LAMBDA {
    constexpr int W = decltype(pack)::value;
    using P = Pack<W>;
    double *weight = tile + size * kColumnTile, *response = weight + kColumnTile;
    double* column = response + kColumnTile;
    auto mix = [&](std::size_t j, double* __restrict to) SITR_LAMBDA {
      std::fill_n(to, kColumnTile, 0.0);
      for (std::size_t c = 0; c < size; ++c) {
        const double share = fits.mixture[j * size + c], *from = tile + c * kColumnTile;
        for (std::size_t i = 0; share != 0 && i < kColumnTile; ++i) to[i] += share * from[i];
      }
    };
    mix(fits.count, response);
    for (std::size_t j = 0; j < fits.count; ++j) {
      mix(j, column);
      const double slope = fits.slopes[j], per_size = 1 / fits.sizes[j];
      P lanes[kSlopeSums] = {};
      for (std::size_t i = 0; i < kColumnTile; i += W) {
        const P c = P::load(column + i), w = P::load(weight + i), one = P::all(1);
        const P weighted = c * w, square = weighted * weighted,
                correction = one - weighted * c * per_size;
        const P residual = (P::load(response + i) - c * slope) * w, term = residual * c;
        lanes[0] = lanes[0] + square;
        lanes[1] = lanes[1] + square * square;
        lanes[2] =
            lanes[2] + term * term / P{correction.v < kLeastCorrection ? one.v : correction.v};
        lanes[3] = lanes[3] + residual * residual;
        lanes[4] = lanes[4] + P{residual.v < 0 ? -residual.v : residual.v};
      }
      for (std::size_t s = 0; s < kSlopeSums; ++s) {
        for (int lane = 0; lane < W; ++lane) sums[j * kSlopeSums + s] += lanes[s].v[lane];
      }
    }
  };
  const auto sums = sum_over_columns(columns, weights, n, fits.count * kSlopeSums, execution, add);
  std::copy(sums.begin(), sums.end(), out);
}

}  // namespace sitr::detail
