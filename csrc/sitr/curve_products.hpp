// Weighted cross products of many curves on binned rows, whose values are never all stored.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/binned.hpp"
#include "sitr/buffer.hpp"

namespace sitr::detail {

inline constexpr std::size_t kMostColumns = 4;    // of one curve
inline constexpr std::size_t kProductsTile = 64;  // rows

struct CurveColumns {
  const double* values;  // (M, count)
  std::size_t count;
  const std::int64_t* widths;  // how many of those columns each curve has: G in all
};

// Writes one curve of a `padded` table at a tile of rows, to the first columns of (count, wide).
template <int W>
SITR_INLINE void write_curve(const Bins& bins, const double* curve, std::size_t first,
                             std::size_t count, std::size_t wide, double* out) {
  constexpr int V = std::min<int>(W, kMostColumns);
  std::uint32_t start[kProductsTile];
  alignas(64) double fraction[kProductsTile];
  bins.split(first, count, kMostColumns, start, fraction);
  const double* factor = bins.factor ? bins.factor + first : nullptr;
  const std::int32_t* next = bins.at + first + count;
  for (std::size_t i = 0; i < count; ++i) {
    prefetch(next, i);
    const double *at = curve + start[i], through = fraction[i];
    for (std::size_t c = 0; c < kMostColumns; c += V) {
      const Pack<V> value = between<V>(at + c, at + kMostColumns + c, through);
      (factor ? value * factor[i] : value).store(out + i * wide + c);
    }
  }
}

// Writes (count, wide) values times their rows' weights, from a column on. It may first square
// them.
template <int W>
SITR_INLINE void weigh_rows(double* values, const double* weight, bool squared, std::size_t count,
                            std::size_t from, std::size_t wide, double* out) {
  for (std::size_t at = 0; squared && at < count * wide; ++at) values[at] *= values[at];
  for (std::size_t i = 0; i < count; ++i) {
    const double by = weight[i];
    for (std::size_t at = i * wide + from / W * W; at < (i + 1) * wide; at += W) {
      (Pack<W>::load(values + at) * by).store(out + at);
    }
  }
}

// Adds to a padded square the products of two tiles of rows: from row `start`, up to the diagonal.
template <int W>
SITR_INLINE void add_lower(const double* left, const double* right, std::size_t rows,
                           std::size_t start, std::size_t size, std::size_t wide, double* square) {
  constexpr std::size_t kTall = 4, kBroad = 3;  // Twelve sums, and their inputs, fit in registers.
  for (std::size_t a = start / kTall * kTall; a < size; a += kTall) {
    auto block = [&](std::size_t b, auto broad) SITR_LAMBDA {
      Pack<W> sums[kTall][decltype(broad)::value] = {};
      for (std::size_t i = 0; i < rows; ++i) {
        for (std::size_t r = 0; r < kTall; ++r) {
          for (int c = 0; c < decltype(broad)::value; ++c) {
            sums[r][c] =
                sums[r][c] + Pack<W>::load(right + i * wide + b + c * W) * left[i * wide + a + r];
          }
        }
      }
      for (std::size_t r = 0; r < kTall; ++r) {
        for (int c = 0; c < decltype(broad)::value; ++c) {
          double* at = square + (a + r) * wide + b + c * W;
          (Pack<W>::load(at) + sums[r][c]).store(at);
        }
      }
    };
    std::size_t b = 0, packs = count_pieces(a + kTall, W);
    for (; packs > kBroad + 1 || packs == kBroad; packs -= kBroad, b += kBroad * W) {
      block(b, Constant<kBroad>{});
    }
    for (; packs > 1; packs -= 2, b += 2 * W) block(b, Constant<2>{});
    if (packs) block(b, Constant<1>{});
  }
}

// out (C, G - start, G): the products of the columns from `start` on with all of them, under each
// of C weights. If `squared`, the last weight takes the columns' squares.
inline void curve_products(const std::vector<Bins>& bins, const CurveColumns& curves,
                           const std::vector<Column>& weights, bool squared, std::size_t start,
                           std::size_t n, double* out, const Execution& execution) {
  std::size_t size = 0;
  for (std::size_t j = 0; j < bins.size(); ++j) size += static_cast<std::size_t>(curves.widths[j]);
  const std::size_t wide = round_up(size + kMostColumns - 1, kWidestPack), square = wide * wide;
  const auto table = padded(curves.values, count_knots(bins), curves.count, kMostColumns);
  auto add = [&](std::size_t begin, std::size_t end, double* sums) {
    Buffer<double> room;
    double *values = room.reserve(2 * kProductsTile * wide),
           *weighted = values + kProductsTile * wide;
    std::fill_n(values, 2 * kProductsTile * wide, 0.0);
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      constexpr int W = decltype(pack)::value;
      double weight[kProductsTile];
      for (std::size_t first = begin; first < end; first += kProductsTile) {
        const std::size_t count = std::min(kProductsTile, end - first);
        const double* curve = table.data();
        double* column = values;
        for (std::size_t j = 0; j < bins.size(); ++j) {  // Each overwrites the last one's padding.
          write_curve<W>(bins[j], curve, first, count, wide, column);
          curve += kMostColumns * bins[j].knots;
          column += curves.widths[j];
        }
        for (std::size_t c = 0; c < weights.size(); ++c) {
          weights[c].fill(first, count, weight);
          weigh_rows<W>(values, weight, squared && c + 1 == weights.size(), count, start, wide,
                        weighted);
          add_lower<W>(weighted, values, count, start, size, wide, sums + c * square);
        }
      }
    });
  };
  const std::size_t steps = n * (bins.size() + weights.size() * size * (size - start) / 100);
  const auto sums = sum_over_slabs(n, weights.size() * square, for_work(steps, execution), add);
  for (std::size_t c = 0; c < weights.size(); ++c) {
    for (std::size_t a = start; a < size; ++a) {
      for (std::size_t b = 0; b < size; ++b) {
        *out++ = sums[c * square + std::max(a, b) * wide + std::min(a, b)];
      }
    }
  }
}

}  // namespace sitr::detail
