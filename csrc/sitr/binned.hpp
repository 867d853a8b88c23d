// Passes over rows that have been binned once between the knots of several curves. A row's bin is
// one integer: its interval, and then how far through that it lies. The curves' knots lie end to
// end, M in all. sitr/smoothing/_binned.py defines each result.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <numeric>
#include <utility>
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
inline constexpr std::size_t kBinnedTile = 256;  // rows

struct Bins {
  const std::int32_t* at;
  std::size_t knots;
  const double* factor;  // by which each row's value of the curve is multiplied, or null

  // Splits some rows' bins. One that is out of range counts as the last knot's.
  SITR_INLINE void split(std::size_t first, std::size_t count, std::uint32_t* __restrict interval,
                         double* __restrict fraction) const {
    const auto last = static_cast<std::uint32_t>(knots - 1) << kFractionBits;
    for (std::size_t i = 0; i < count; ++i) {
      const std::uint32_t bin = std::min(static_cast<std::uint32_t>(at[first + i]), last);
      interval[i] = bin >> kFractionBits;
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
  const Interpolator place_of(knots, counted.data(), m, 1);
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

// Returns (M, 2, wide): each interval's values at its start, and their rises, from (M, k) values.
inline std::vector<double> with_rises(const double* values, std::size_t knots, std::size_t k,
                                      std::size_t wide) {
  std::vector<double> table(knots * 2 * wide);
  for (std::size_t i = 0; i < knots; ++i) {
    for (std::size_t c = 0; c < k; ++c) {
      table[2 * i * wide + c] = values[i * k + c];
      if (i + 1 < knots)
        table[(2 * i + 1) * wide + c] = values[(i + 1) * k + c] - values[i * k + c];
    }
  }
  return table;
}

// out (n): any response, less the instrument times the (k) average plus the (M, k) curves.
inline void subtract_curves(const std::vector<Bins>& bins, const double* curves,
                            const double* average, const std::vector<Strided>& instrument,
                            Strided response, std::size_t n, double* out,
                            const Execution& execution) {
  const std::size_t k = instrument.size(), wide = k == 1 ? 1 : round_up(k, 4);
  const auto table = with_rises(curves, count_knots(bins), k, wide);
  const Execution threads = for_work(n * (1 + bins.size() * wide) / 2, execution);
  parallel_rows(n, threads, [&](std::size_t begin, std::size_t end, std::size_t) {
    std::vector<double> tile(kBinnedTile * wide);
    with_isa(execution.isa, [&](auto) SITR_LAMBDA {
      std::uint32_t interval[kBinnedTile];
      double fraction[kBinnedTile], *__restrict effect = tile.data();
      for (std::size_t first = begin; first < end; first += kBinnedTile) {
        const std::size_t count = std::min(kBinnedTile, end - first);
        std::fill(tile.begin(), tile.end(), 0.0);
        const double* own = table.data();
        for (const Bins& each : bins) {
          each.split(first, count, interval, fraction);
          auto value = [&](std::size_t i) SITR_LAMBDA {
            return own[2 * interval[i]] + own[2 * interval[i] + 1] * fraction[i];
          };
          if (k > 1) {
            for (std::size_t i = 0; i < count; ++i) {
              const double* at = own + 2 * wide * interval[i];
              const double by = each.factor ? each.factor[first + i] : 1;
              for (std::size_t c = 0; c < wide; c += 4) {
                const auto values =
                    Pack<4>::load(at + c) + Pack<4>::load(at + wide + c) * fraction[i];
                (Pack<4>::load(effect + i * wide + c) + values * by).store(effect + i * wide + c);
              }
            }
          } else if (each.factor) {
            for (std::size_t i = 0; i < count; ++i) effect[i] += value(i) * each.factor[first + i];
          } else {
            for (std::size_t i = 0; i < count; ++i) effect[i] += value(i);
          }
          own += 2 * wide * each.knots;
        }
        double* __restrict left = out + first;
        response.each(first, count, [&](std::size_t i, double y) SITR_LAMBDA { left[i] = y; });
        for (std::size_t c = 0; c < k; ++c) {
          const double level = average[c], *column = effect + c;
          instrument[c].each(first, count, [&](std::size_t i, double z) SITR_LAMBDA {
            left[i] -= z * (level + (k == 1 ? column[i] : column[i * wide]));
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

// A row's scores are its instrument times its weight and its residual. Sums those at the knots,
// and the knots' products under their mean square; or without residuals, under the leverage.
inline void knot_sums(const std::vector<Bins>& bins, const std::vector<Strided>& instrument,
                      Strided weights, Strided residual, std::size_t n, const KnotSums& out,
                      const Execution& execution) {
  // An interval has the moments of the square, then the scores, and then those times the fraction.
  const std::size_t k = instrument.size(), used = 3 + 2 * k, wide = round_up(used, kWidestPack);
  const std::size_t knots = count_knots(bins), width = (knots + 1) * wide;
  std::vector<double> powers(3 * wide);
  for (std::size_t at = 0; at < used; ++at) powers[(at < 3 ? at : at >= 3 + k) * wide + at] = 1;

  auto add = [&](std::size_t begin, std::size_t end, double* sums) {
    constexpr std::size_t kTile = kBinnedTile / 2;
    Buffer<double> room;
    double *plain = room.reserve((2 * wide + k) * kTile), *scaled = plain + kTile * wide;
    double* scores = scaled + kTile * wide;
    std::fill_n(plain, 2 * kTile * wide, 0.0);
    with_isa(execution.isa, [&](auto pack) SITR_LAMBDA {
      constexpr int W = decltype(pack)::value;
      using P = Pack<W>;
      std::uint32_t interval[kTile];
      double fraction[kTile], pull[kTile], square[kTile], ones[kTile];
      std::fill_n(ones, kTile, 1.0);
      for (std::size_t first = begin; first < end; first += kTile) {
        const std::size_t count = std::min(kTile, end - first);
        double* totals = sums + knots * wide;
        Column{weights, residual}.fill(first, count, pull);
        if (residual.values) {
          Column{residual, {}}.fill(first, count, fraction);
          totals[k] += short_dot<W>(pull, fraction, count);
        }
        std::fill_n(square, count, 0.0);
        for (std::size_t c = 0; c < k; ++c) {
          double* __restrict score = scores + c * kTile;
          Column{instrument[c], {}}.fill(first, count, fraction);
          for (std::size_t i = 0; i < count; ++i) score[i] = fraction[i] * pull[i];
          const double *other = residual.values ? score : fraction,
                       mean = 1.0 / static_cast<double>(k);
          for (std::size_t i = 0; i < count; ++i) square[i] += score[i] * other[i] * mean;
          totals[c] += short_dot<W>(score, ones, count);
        }
        if (bins.empty()) continue;
        auto lay_out = [&](const double* by, double* __restrict rows) SITR_LAMBDA {
          for (std::size_t i = 0; i < count; ++i, rows += wide) {
            rows[0] = rows[1] = rows[2] = square[i] * by[i] * by[i];
            rows[3] = rows[3 + k] = scores[i] * by[i];
            for (std::size_t c = 1; c < k; ++c) {
              rows[3 + c] = rows[3 + k + c] = scores[c * kTile + i] * by[i];
            }
          }
        };
        bool laid_out = false;
        double* own = sums;
        for (const Bins& each : bins) {
          if (each.factor) lay_out(each.factor + first, scaled);
          if (!each.factor && !std::exchange(laid_out, true)) lay_out(ones, plain);
          each.split(first, count, interval, fraction);
          const double* rows = each.factor ? scaled : plain;
          for (std::size_t c = 0, step = wide; c < used; c += W) {
            const P zeroth = P::load(&powers[c]), once = P::load(&powers[wide + c]);
            const P twice = P::load(&powers[2 * wide + c]);
            for (std::size_t i = 0; i < count; ++i) {
              double* at = own + interval[i] * step + c;
              const P power = zeroth + (once + twice * fraction[i]) * fraction[i];
              (P::load(at) + P::load(rows + i * step + c) * power).store(at);
            }
          }
          own += each.knots * wide;
        }
      }
    });
  };
  const auto sums = sum_over_slabs(n, width, for_work(n * (2 + bins.size()) * k, execution), add);
  // A curve's last interval holds no fraction, so nothing passes on to the next curve.
  for (std::size_t i = 0; i < knots; ++i) {
    const double *here = &sums[i * wide], *before = i ? here - wide : nullptr;
    out.diagonal[i] = here[0] - 2 * here[1] + here[2] + (i ? before[2] : 0);
    out.next[i] = here[1] - here[2];
    for (std::size_t c = 0; c < k; ++c) {
      out.scores[i * k + c] = here[3 + c] - here[3 + k + c] + (i ? before[3 + k + c] : 0);
    }
  }
  std::copy_n(&sums[knots * wide], k + 1, out.totals);
}

}  // namespace sitr::detail
