// Passes over rows that have been binned once between the knots of several curves. A row's bin is
// one integer: its interval, and then how far through that it lies. The curves' knots lie end to
// end, M in all. sitr/smoothing/_binned.py defines each result.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <numeric>
#include <type_traits>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/columns.hpp"
#include "sitr/elementary.hpp"
#include "sitr/interpolate.hpp"
#include "sitr/parallel.hpp"

namespace sitr::detail {

inline constexpr unsigned kFractionBits = 21;
inline constexpr double kPerInterval = 1 << kFractionBits;
inline constexpr std::size_t kMostKnots = std::size_t{1} << (31 - kFractionBits);
inline constexpr std::size_t kBinnedTile = 512;  // rows

struct Bins {
  const std::int32_t* at;
  std::size_t knots;
  const double* factor;  // by which each row's value of the curve is multiplied, or null

  // Writes where some rows' intervals start, in a table of `step` values for each knot, and their
  // fractions. A bin that is out of range counts as the last knot's.
  SITR_INLINE void split(std::size_t first, std::size_t count, std::size_t step,
                         std::uint32_t* __restrict start, double* __restrict fraction) const {
    const auto last = static_cast<std::uint32_t>(knots - 1) << kFractionBits;
    const std::int32_t* from = at + first;
    for (std::size_t i = 0; i < count; ++i) {
      const std::uint32_t bin = std::min(static_cast<std::uint32_t>(from[i]), last);
      start[i] = (bin >> kFractionBits) * static_cast<std::uint32_t>(step);
      fraction[i] = static_cast<std::int32_t>(bin & ((1 << kFractionBits) - 1)) / kPerInterval;
    }
  }
};

inline std::size_t count_knots(const std::vector<Bins>& bins) {
  std::size_t knots = 0;
  for (const Bins& each : bins) knots += each.knots;
  return knots;
}

// One thread, unless there is enough work, in steps of about a nanosecond, to pay for another.
inline Execution for_work(std::size_t steps, Execution execution) {
  execution.threads = std::clamp<std::size_t>(steps >> 17, 1, execution.threads);
  return execution;
}

// Returns `width` sums, to which add(begin, end, sums) adds each of a few long runs of rows.
template <class Add>
std::vector<double> sum_over_slabs(std::size_t n, std::size_t width, const Execution& execution,
                                   Add&& add) {
  constexpr std::size_t kMostSlabs = 16, kMostValues = std::size_t{1} << 22;  // bound the memory
  const std::size_t slabs = std::clamp<std::size_t>(
      std::min(count_pieces(n), kMostValues / (width + 1)) / 2 * 2, 1, kMostSlabs);
  const std::size_t rows = count_pieces(n, slabs);
  Buffer<double> parts;
  parts.reserve(slabs * width);
  parallel_for(slabs, execution, [&](std::size_t slab, std::size_t worker) {
    std::fill_n(parts.data() + slab * width, width, 0.0);
    const std::size_t stop = std::min(n, (slab + 1) * rows);
    for (std::size_t begin = slab * rows; begin < stop; begin += kPieceRows) {
      add(begin, std::min(stop, begin + kPieceRows), parts.data() + slab * width);
      if (worker == 0 && execution.poll) execution.poll();
    }
  });
  std::vector<double> sums(width);
  for (std::size_t slab = 0; slab < slabs; ++slab) {
    add_multiple(sums.data(), 1, parts.data() + slab * width, width);
  }
  return sums;
}

// out (n): each row's bin, among m rising knots along x times a direction.
inline void bin_rows(const double* knots, std::size_t m, const std::vector<Strided>& x,
                     const double* direction, std::size_t n, std::int32_t* out,
                     const Execution& execution) {
  std::vector<double> counted(m);
  std::iota(counted.begin(), counted.end(), 0.0);
  const Interpolator place_of(knots, counted.data(), m, 1, n);
  const double last = counted.back();
  parallel_rows(n, for_work(3 * n, execution), [&](std::size_t begin, std::size_t end, auto) {
    with_isa(execution.isa, [&](auto) SITR_LAMBDA {
      double place[Interpolator::kRun];
      for (std::size_t first = begin; first < end; first += Interpolator::kRun) {
        const std::size_t count = std::min(Interpolator::kRun, end - first);
        curve_at_rows(place_of, x, direction, first, count, place);
        for (std::size_t i = 0; i < count; ++i) place[i] = place[i] < last ? place[i] : last;
        for (std::size_t i = 0; i < count; ++i) {
          out[first + i] = static_cast<std::int32_t>(place[i] * kPerInterval + 0.5);
        }
      }
    });
  });
}

// Returns (M, k) values as (M + 1, wide), padded with 0, so that every knot has one after it.
inline Buffer<double> padded(const double* values, std::size_t knots, std::size_t k,
                             std::size_t wide) {
  Buffer<double> table;
  std::fill_n(table.reserve((knots + 1) * wide), (knots + 1) * wide, 0.0);
  for (std::size_t i = 0; i < knots; ++i) std::copy_n(values + i * k, k, &table[i * wide]);
  return table;
}

template <int W>
SITR_INLINE Pack<W> between(const double* below, const double* above, double fraction) {
  return Pack<W>::load(below) + (Pack<W>::load(above) - Pack<W>::load(below)) * fraction;
}

// Adds to `effect` (count, wide) one curve of a `padded` table, at a tile of rows.
template <int W>
SITR_INLINE void add_curve(const Bins& bins, const double* curve, std::size_t wide,
                           std::size_t first, std::size_t count, double* effect) {
  std::uint32_t start[kBinnedTile];
  alignas(64) double fraction[kBinnedTile];
  bins.split(first, count, wide, start, fraction);
  const double* factor = bins.factor ? bins.factor + first : nullptr;
  const std::int32_t* next = bins.at + first + count;
  if (wide == 1) {
    std::size_t i = 0;
    for (; i + W <= count; i += W) {
      prefetch(next, i);
      const Pack<W> below = gathered<W>(curve, start + i);
      Pack<W> value =
          below + (gathered<W>(curve + 1, start + i) - below) * Pack<W>::load(fraction + i);
      if (factor) value = value * Pack<W>::load(factor + i);
      (Pack<W>::load(effect + i) + value).store(effect + i);
    }
    for (; i < count; ++i) {
      const double* at = curve + start[i];
      effect[i] += (at[0] + (at[1] - at[0]) * fraction[i]) * (factor ? factor[i] : 1);
    }
    return;
  }
  constexpr int V = std::min(W, 4);
  for (std::size_t c = 0; c < wide; c += V) {
    for (std::size_t i = 0; i < count; ++i) {
      prefetch(next, i);
      Pack<V> value = between<V>(curve + c + start[i], curve + c + wide + start[i], fraction[i]);
      if (factor) value = value * factor[i];
      (Pack<V>::load(effect + i * wide + c) + value).store(effect + i * wide + c);
    }
  }
}

// out (n): any response, less the instrument times the (k) average plus the (M, k) curves.
inline void subtract_curves(const std::vector<Bins>& bins, const double* curves,
                            const double* average, const std::vector<Strided>& instrument,
                            Strided response, std::size_t n, double* out,
                            const Execution& execution) {
  const std::size_t k = instrument.size(), wide = k == 1 ? 1 : round_up(k, 4);
  const std::size_t rows = k == 1 ? kBinnedTile : kBinnedTile / 4;
  const auto table = padded(curves, count_knots(bins), k, wide);
  const Execution threads = for_work(n * (1 + bins.size() * wide) / 2, execution);
  parallel_rows(n, threads, [&](std::size_t begin, std::size_t end, std::size_t) {
    Buffer<double> tile;
    double* effect = tile.reserve(rows * wide);
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      for (std::size_t first = begin; first < end; first += rows) {
        const std::size_t count = std::min(rows, end - first);
        std::fill_n(effect, count * wide, 0.0);
        const double* curve = table.data();
        for (const Bins& each : bins) {
          add_curve<decltype(pack)::value>(each, curve, wide, first, count, effect);
          curve += wide * each.knots;
        }
        double* __restrict left = out + first;
        response.each(first, count, [=](std::size_t i, double y) SITR_LAMBDA { left[i] = y; });
        for (std::size_t c = 0; c < k; ++c) {
          const double level = average[c], *column = effect + c;
          instrument[c].each(first, count, [=](std::size_t i, double z) SITR_LAMBDA {
            left[i] -= z * (level + (wide == 1 ? column[i] : column[i * wide]));
          });
        }
      }
    });
  });
}

struct KnotSums {
  double* scores;           // (M, k)
  double *diagonal, *next;  // (M)
  double* totals;           // (k + 1): of the scores, and of the weighted squared residuals
};

// Adds a tile's (count, wide) terms, a square and then scores, to one curve's intervals. Each has
// their sums, their sums times the fraction, and V more: the first is of the square times its
// square.
template <int V>
SITR_INLINE void add_terms(const Bins& bins, const double* terms, std::size_t wide,
                           std::size_t first, std::size_t count, double* sums) {
  std::uint32_t start[kBinnedTile];
  alignas(64) double fraction[kBinnedTile];
  bins.split(first, count, 2 * wide + V, start, fraction);
  const double* factor = bins.factor ? bins.factor + first : nullptr;
  const std::int32_t* next = bins.at + first + count;
  auto add = [](double* to, const Pack<V>& term)
                 SITR_LAMBDA { (Pack<V>::load(to) + term).store(to); };
  auto add_rows = [&](std::size_t c, auto has_square, auto has_factor) SITR_LAMBDA {
    const Pack<V> of_square{{1}}, of_scores = Pack<V>::all(1) - of_square;
    for (std::size_t i = 0; i < count; ++i) {
      prefetch(next, i);
      double *at = sums + c + start[i], through = fraction[i];
      Pack<V> term = Pack<V>::load(terms + i * wide + c);
      if (has_factor && has_square) term = term * (of_square * factor[i] + of_scores);
      if (has_factor) term = term * factor[i];
      add(at, term);
      add(at + wide, term * through);
      if (has_square) at[2 * wide] += term.first() * through * through;
    }
  };
  auto add_columns = [&](auto has_factor) SITR_LAMBDA {
    add_rows(0, std::true_type{}, has_factor);
    for (std::size_t c = V; c < wide; c += V) add_rows(c, std::false_type{}, has_factor);
  };
  factor ? add_columns(std::true_type{}) : add_columns(std::false_type{});
}

// A row's scores are its instrument times its weight and its residual. Sums those at the knots,
// and the knots' products under their mean square; or without residuals, under the leverage.
inline void knot_sums(const std::vector<Bins>& bins, const std::vector<Strided>& instrument,
                      Strided weights, Strided residual, std::size_t n, const KnotSums& out,
                      const Execution& execution) {
  const std::size_t k = instrument.size(), knots = count_knots(bins);
  const std::size_t lanes = k == 1 || execution.isa == Isa::portable ? 2 : 4;
  const std::size_t wide = round_up(k + 1, lanes), step = 2 * wide + lanes;
  auto add = [&](std::size_t begin, std::size_t end, double* sums) {
    Buffer<double> room;
    double *terms = room.reserve(kBinnedTile * wide), *totals = sums + knots * step;
    std::fill_n(terms, std::min(kBinnedTile, end - begin) * wide, 0.0);
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      constexpr int W = decltype(pack)::value;
      alignas(64) double value[kBinnedTile], pull[kBinnedTile];
      alignas(64) double score[kBinnedTile], square[kBinnedTile];
      const double mean = 1 / static_cast<double>(k), *other = residual.values ? score : value;
      for (std::size_t first = begin; first < end; first += kBinnedTile) {
        const std::size_t count = std::min(kBinnedTile, end - first);
        Column{weights, {}}.fill(first, count, pull);
        if (residual.values) {
          Column{residual, {}}.fill(first, count, value);
          for (std::size_t i = 0; i < count; ++i) pull[i] *= value[i];
          totals[k] += dot<W>(pull, value, count);
        }
        for (std::size_t c = 0; c < k; ++c) {
          Column{instrument[c], {}}.fill(first, count, value);
          totals[c] += dot<W>(pull, value, count);
          if (bins.empty()) continue;
          for (std::size_t i = 0; i < count; ++i) score[i] = value[i] * pull[i];
          if (k == 1) {
            for (std::size_t i = 0; i < count; ++i) {
              terms[2 * i] = score[i] * other[i];
              terms[2 * i + 1] = score[i];
            }
            continue;
          }
          for (std::size_t i = 0; i < count; ++i)
            square[i] = (c ? square[i] : 0) + score[i] * other[i];
          for (std::size_t i = 0; i < count; ++i) terms[i * wide + 1 + c] = score[i];
          for (std::size_t i = 0; c + 1 == k && i < count; ++i) terms[i * wide] = square[i] * mean;
        }
        double* own = sums;
        for (const Bins& each : bins) {
          if (k == 1) {
            add_terms<2>(each, terms, 2, first, count, own);
          } else {
            add_terms<std::min(W, 4)>(each, terms, wide, first, count, own);
          }
          own += each.knots * step;
        }
      }
    });
  };
  const Execution threads = for_work(n * (2 + bins.size()) * k, execution);
  const auto sums = sum_over_slabs(n, round_up((knots + 1) * step, kWidestPack), threads, add);
  // A curve's last interval holds no fraction, so nothing passes on to the next curve.
  for (std::size_t i = 0; i < knots; ++i) {
    const double *here = &sums[i * step], *before = i ? here - step : nullptr;
    out.diagonal[i] = here[0] - 2 * here[wide] + here[2 * wide] + (i ? before[2 * wide] : 0);
    out.next[i] = here[wide] - here[2 * wide];
    for (std::size_t c = 1; c <= k; ++c) {
      out.scores[i * k + c - 1] = here[c] - here[wide + c] + (i ? before[wide + c] : 0);
    }
  }
  std::copy_n(&sums[knots * step], k + 1, out.totals);
}

}  // namespace sitr::detail
