// Weighted cross products of many curves on binned rows, whose values are never all stored.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/binned.hpp"
#include "sitr/buffer.hpp"

namespace sitr::detail {

inline constexpr std::size_t kMostColumns = 4;  // of one curve

struct CurveColumns {
  const double* values;  // (M, count)
  std::size_t count;
  const std::int64_t* widths;  // how many of those columns each curve has: G in all
};

// Adds to a padded square the products of two tiles of rows: from row `start`, up to the diagonal.
template <int W>
SITR_INLINE void add_lower(const double* left, const double* right, std::size_t rows,
                           std::size_t start, std::size_t size, std::size_t wide, double* square) {
  constexpr std::size_t kTall = 4, kBroad = 3;  // Twelve sums, and their inputs, fit in registers.
  for (std::size_t a = start / kTall * kTall; a < size; a += kTall) {
    auto block = [&](std::size_t b, auto broad) SITR_LAMBDA {
      Pack<W> sums[kTall][broad.value] = {};
      for (std::size_t i = 0; i < rows; ++i) {
        for (std::size_t r = 0; r < kTall; ++r) {
          for (int c = 0; c < broad.value; ++c) {
            sums[r][c] =
                sums[r][c] + Pack<W>::load(right + i * wide + b + c * W) * left[i * wide + a + r];
          }
        }
      }
      for (std::size_t r = 0; r < kTall; ++r) {
        for (int c = 0; c < broad.value; ++c) {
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
  constexpr std::size_t kTile = 64;
  std::size_t size = 0;
  for (std::size_t j = 0; j < bins.size(); ++j) size += static_cast<std::size_t>(curves.widths[j]);
  const std::size_t wide = round_up(size + kMostColumns, kWidestPack), square = wide * wide;
  const auto table = with_rises(curves.values, count_knots(bins), curves.count, kMostColumns);
  auto add = [&](std::size_t begin, std::size_t end, double* sums) {
    Buffer<double> room;
    double *values = room.reserve(2 * kTile * wide), *weighted = values + kTile * wide;
    std::fill_n(values, 2 * kTile * wide, 0.0);
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      constexpr int W = decltype(pack)::value;
      std::uint32_t interval[kTile];
      double fraction[kTile], weight[kTile];
      for (std::size_t first = begin; first < end; first += kTile) {
        const std::size_t count = std::min(kTile, end - first);
        const double* own = table.data();
        double* column = values;
        for (std::size_t j = 0; j < bins.size(); ++j) {  // Each overwrites the last one's padding.
          bins[j].split(first, count, interval, fraction);
          auto four = [&, own](std::size_t i) SITR_LAMBDA {
            const double* at = own + 2 * kMostColumns * interval[i];
            return Pack<4>::load(at) + Pack<4>::load(at + kMostColumns) * fraction[i];
          };
          const std::size_t step = wide;
          if (const double* factor = bins[j].factor) {
            for (std::size_t i = 0; i < count; ++i)
              (four(i) * factor[first + i]).store(column + i * step);
          } else {
            for (std::size_t i = 0; i < count; ++i) four(i).store(column + i * step);
          }
          own += 2 * kMostColumns * bins[j].knots;
          column += curves.widths[j];
        }
        for (std::size_t i = 0; i < count; ++i) Pack<4>{}.store(column + i * wide);
        for (std::size_t c = 0; c < weights.size(); ++c) {
          if (squared && c + 1 == weights.size()) {
            for (std::size_t at = 0; at < count * wide; ++at) values[at] *= values[at];
          }
          weights[c].fill(first, count, weight);
          for (std::size_t i = 0; i < count; ++i) {
            for (std::size_t at = i * wide + start / W * W; at < (i + 1) * wide; at += W) {
              (Pack<W>::load(values + at) * weight[i]).store(weighted + at);
            }
          }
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
