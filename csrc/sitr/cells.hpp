// The local fit without a sort. One pass sums the rows' moments in cells of the index; a second
// takes each row's residual from its cell's line. In between, sitr/smoothing/_cells.py fits those.
// Here `Problem::x` is stored by column, so a sparse direction reads only its own covariates.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/parallel.hpp"
#include "sitr/problem.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

// Cells are even in t / (kCellScale + |t|), so they are finest where the rows are and reach any
// outlier. It is irrational so that a tied index, such as -1 or 1, never lies on an edge.
inline constexpr double kCellScale = 3.141592653589793;

// Rows that stay in cache while several directions visit them, placed along one direction.
struct Tile {
  static constexpr std::size_t kRows = 1024;
  std::size_t begin, size, count;  // `count` of the rows have weight
  std::uint32_t present[kRows];    // which those are
  std::int32_t cell[kRows];
  double t[kRows];

  SITR_INLINE void place(const Problem& problem, const Evaluation& item, std::size_t cells) {
    const std::size_t rows = size;
    std::fill_n(t, rows, 0.0);
    for (std::size_t l = 0; l < problem.p; ++l) {
      const double beta = item.direction[l], *column = problem.x + l * problem.n + begin;
      for (std::size_t j = 0; beta != 0 && j < rows; ++j) t[j] += beta * column[j];
    }
    const double half = static_cast<double>(cells) / 2;
    const auto last = static_cast<std::int32_t>(cells - 1);
    for (std::size_t j = 0; j < rows; ++j) {
      const double at = (t[j] / (kCellScale + std::abs(t[j])) + 1) * half;
      cell[j] = std::clamp(static_cast<std::int32_t>(at), 0, last);
    }
    std::size_t found = 0;
    for (std::size_t j = 0; j < rows; ++j) {
      present[found] = static_cast<std::uint32_t>(j);
      found += !item.weights || item.weights[begin + j] > 0;
    }
    count = found;
  }
};

// Returns (items, width) sums, to which add(item, tile, sums, Constant<W>, Constant<K is 1>)
// adds every tile.
template <class Add>
std::vector<double> sum_over_tiles(const Problem& problem, const std::vector<Evaluation>& batch,
                                   std::size_t cells, std::size_t width, const Execution& execution,
                                   Add&& add) {
  constexpr std::size_t kGroup = 4;  // directions that share a visit to the rows
  constexpr std::size_t kMostSlabs = 32, kMostValues = std::size_t{1} << 20;  // bound the memory
  const std::size_t size = batch.size() * width, groups = count_pieces(batch.size(), kGroup);
  const std::size_t slabs = std::clamp<std::size_t>(
      std::min(count_pieces(problem.n), kMostValues / (size + 1)) / 2 * 2, 2, kMostSlabs);
  const std::size_t rows = count_pieces(problem.n, slabs);
  std::vector<double> sums(slabs * size);
  parallel_for(slabs * groups, execution, [&](std::size_t piece, std::size_t worker) {
    const std::size_t slab = piece / groups, first = piece % groups * kGroup;
    const std::size_t stop = std::min(problem.n, (slab + 1) * rows);
    Tile tile;
    for (tile.begin = slab * rows; tile.begin < stop; tile.begin += tile.size) {
      tile.size = std::min(stop - tile.begin, Tile::kRows);
      for (std::size_t b = first; b < std::min(batch.size(), first + kGroup); ++b) {
        with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
          tile.place(problem, batch[b], cells);
          double* item_sums = &sums[slab * size + b * width];
          problem.k == 1 ? add(b, tile, item_sums, pack, Constant<1>{})
                         : add(b, tile, item_sums, pack, Constant<0>{});
        });
      }
      if (worker == 0 && execution.poll) execution.poll();
    }
  });
  for (std::size_t slab = 1; slab < slabs; ++slab) {
    for (std::size_t at = 0; at < size; ++at) sums[at] += sums[slab * size + at];
  }
  sums.resize(size);
  return sums;
}

// With v = (1, instrument, response): products (items, cells, 3, k + 2, k + 2) = sum w t^j v v',
// and counts (items, cells, arms).
inline void cell_moments(const Problem& problem, const std::vector<Evaluation>& batch,
                         std::size_t cells, double* products, double* counts,
                         const Execution& execution) {
  const std::size_t size = problem.k + 2, packed = size * (size + 1) / 2 * 4;
  const std::size_t stride = packed + round_up(problem.arms, 4);
  auto add = [&](std::size_t b, const Tile& tile, double* sums, auto, auto fixed) SITR_LAMBDA {
    // Copies, which the compiler can see that no sum overwrites.
    const std::size_t k = fixed ? std::size_t{1} : problem.k, step = stride, arms_at = packed;
    const Problem rows = problem;
    const Evaluation item = batch[b];
    for (std::size_t at_row = 0, count = tile.count, begin = tile.begin; at_row < count; ++at_row) {
      const std::size_t j = tile.present[at_row], i = begin + j;
      const double t = tile.t[j], r = item.response[i], *d = rows.instrument + i * k, first = d[0];
      const auto powers = Pack<4>{{1, t, t * t, 0}} * (item.weights ? item.weights[i] : 1);
      double* at = sums + static_cast<std::size_t>(tile.cell[j]) * step;
      at[arms_at + rows.arm[i]] += 1;
      auto v = [&](std::size_t a) SITR_LAMBDA {
        return a == 0 ? 1 : a == 1 ? first : a <= k ? d[a - 1] : r;
      };
      for (std::size_t a = 0; a < k + 2; ++a) {
        const auto left = powers * v(a);
        for (std::size_t c = a; c < k + 2; ++c, at += 4) {
          (Pack<4>::load(at) + left * v(c)).store(at);
        }
      }
    }
  };
  const auto sums = sum_over_tiles(problem, batch, cells, cells * stride, execution, add);
  for (std::size_t cell = 0; cell < batch.size() * cells; ++cell) {
    const double* at = &sums[cell * stride];
    for (std::size_t a = 0; a < size; ++a) {
      for (std::size_t c = a; c < size; ++c, at += 4) {
        for (std::size_t power = 0; power < 3; ++power) {
          double* square = products + (cell * 3 + power) * size * size;
          square[a * size + c] = square[c * size + a] = at[power];
        }
      }
    }
    std::copy_n(at, problem.arms, counts + cell * problem.arms);
  }
}

// The numbers in a cell's line: its anchor; then for z = (1, instrument) the value, the slope, the
// shift that centres the score, and three squares. A row's leverage is a form in z, whose matrix is
// a quadratic in its distance with those coefficients.
inline std::size_t line_size(std::size_t k) { return 1 + 3 * (k + 1) * (k + 2); }

// Fills each evaluation's outputs, other than the curve, from its (cells, line_size) lines.
inline void cell_profile(const Problem& problem, const std::vector<Evaluation>& batch,
                         std::size_t cells, const double* lines, const Execution& execution) {
  const std::size_t p = problem.p;
  const std::vector<double> ones(Tile::kRows, 1.0);
  const bool with_information = !batch.empty() && batch[0].information;
  constexpr std::size_t kScore = 3;  // after the weight and the two losses
  const std::size_t gram = kScore + p + 1,
                    width = gram + (with_information ? (p + 1) * (p + 1) : 0);
  auto add = [&](std::size_t b, const Tile& tile, double* sums, auto pack, auto fixed) SITR_LAMBDA {
    constexpr int W = decltype(pack)::value;
    const std::size_t k = fixed ? std::size_t{1} : problem.k, q = k + 1;
    const Evaluation item = batch[b];
    const std::size_t rows = tile.size;
    double score_factor[Tile::kRows], information_factor[Tile::kRows], mass = 0, loss = 0,
                                                                       loss_without_effect = 0;
    std::fill_n(score_factor, rows, 0.0);
    std::fill_n(information_factor, rows, 0.0);
    for (std::size_t at_row = 0; at_row < tile.count; ++at_row) {
      const std::size_t j = tile.present[at_row], i = tile.begin + j;
      const double* line =
          lines + (b * cells + static_cast<std::size_t>(tile.cell[j])) * line_size(k);
      const double *value = line + 1, *slope = value + q, *shift = slope + q, *square = shift + q;
      const double w = item.weights ? item.weights[i] : 1, distance = tile.t[j] - line[0];
      const double* d = problem.instrument + i * k;
      auto times_d = [&](const double* row) SITR_LAMBDA {
        double sum = d[0] * row[1];
        for (std::size_t a = 1; a < k; ++a) sum += d[a] * row[a + 1];
        return sum;
      };
      auto form = [&](std::size_t a) SITR_LAMBDA {
        const double *first = square + a * q, *second = first + q * q, *third = second + q * q;
        return first[0] + times_d(first) +
               distance * (second[0] + times_d(second) + distance * (third[0] + times_d(third)));
      };
      const double gradient = times_d(slope), baseline_leverage = form(0);
      const double unexplained = item.response[i] - value[0] - slope[0] * distance;
      const double residual = unexplained - times_d(value) - gradient * distance;
      double leverage = baseline_leverage;
      for (std::size_t a = 1; a < q; ++a) leverage += d[a - 1] * form(a);
      const double left_out = residual / (1 - std::min(w * leverage, kMaxLeverage));
      const double without_effect = unexplained + w * baseline_leverage * left_out;
      mass += w;
      loss += w * left_out * left_out;
      loss_without_effect += w * without_effect * without_effect;
      score_factor[j] = w * (residual - shift[0] - times_d(shift)) * gradient;
      information_factor[j] = w * gradient * gradient;
      if (item.residual) item.residual[i] = left_out;
      if (item.slope) std::copy_n(slope + 1, k, item.slope + i * k);
    }
    sums[0] += mass;
    sums[1] += loss;
    sums[2] += loss_without_effect;
    if (item.pull) std::copy_n(score_factor, rows, item.pull + tile.begin);
    auto column = [&](std::size_t l) {
      return l < p ? problem.x + l * problem.n + tile.begin : ones.data();
    };
    for (std::size_t l = 0; item.score && l <= p; ++l)
      sums[kScore + l] += dot<W>(score_factor, column(l), rows);
    for (std::size_t l = 0; with_information && l <= p; ++l) {
      double scaled[Tile::kRows];
      const double* covariate = column(l);
      for (std::size_t j = 0; j < rows; ++j) scaled[j] = information_factor[j] * covariate[j];
      for (std::size_t c = l; c <= p; ++c)
        sums[gram + l * (p + 1) + c] += dot<W>(scaled, column(c), rows);
    }
  };
  const auto sums = sum_over_tiles(problem, batch, cells, width, execution, add);
  for (std::size_t b = 0; b < batch.size(); ++b) {
    const double* total = &sums[b * width];
    batch[b].fit[0] = total[1] / total[0];
    batch[b].fit[1] = (total[2] - total[1]) / total[0];
    if (batch[b].score) std::copy_n(total + kScore, p + 1, batch[b].score);
    for (std::size_t a = 0; with_information && a <= p; ++a) {
      for (std::size_t c = 0; c <= p; ++c) {
        batch[b].information[a * (p + 1) + c] =
            total[gram + std::min(a, c) * (p + 1) + std::max(a, c)];
      }
    }
  }
}

}  // namespace sitr::detail
