// Kernel moments  sum_i K(d / h) (d / unit)^k column_i,  d = index_i - anchor,  for a block of
// sorted anchors, each with its own half-width h.
//
// The kernel is a polynomial, so a moment is a combination of power sums over the window.
// Neighbouring anchors share a centre and the rows common to all their windows. What is left of
// each window is a running sum outward on the left and one on the right: constant work an anchor.
#pragma once

#include <algorithm>
#include <cstddef>

#include "sitr/buffer.hpp"
#include "sitr/power_sums.hpp"

namespace sitr::detail {

inline constexpr std::size_t kBlock = 128;  // anchors in a block

// One block of anchors and their moments. Smoother::sweep fills it, and keeps one for each thread.
class alignas(64) WindowMoments {
 public:
  const double* anchor = nullptr;
  double half_width[kBlock];
  // Moments 0 and 2 of column 0 without the kernel: what rounding error is relative to.
  double raw0[kBlock] = {}, raw2[kBlock] = {};
  std::size_t first = 0, count = 0;  // the block is anchors [first, first + count) of its sweep
  std::size_t worker = 0;            // the thread that has it

  // A column's moments of one order lie stride() apart, from anchor to anchor.
  const double* moment(std::size_t j, std::size_t order) const {
    return moments_.data() + (order * kBlock + j) * lanes_;
  }
  std::size_t stride() const { return lanes_; }

  void compute(const PowerSums& sums) {
    lanes_ = sums.lanes();
    moments_.reserve(kBlock * static_cast<std::size_t>(sums.orders()) * lanes_);
    edges_.reserve(2 * (kEdge + 1) * kMaxPowers * kWidestPack);
    bool equal_widths = false;
    with_isa(sums.isa(), [&](auto width) SITR_LAMBDA {
      equal_widths = find_windows<decltype(width)::value>(sums);
    });
    for (std::size_t from = 0; from < count;) {
      const Group group = equal_widths ? run_from(from) : group_from(from);
      sum_group(sums, group);
      if (sums.orders() == 3) redo_imprecise(sums, group);
      from = group.last;
    }
  }

 private:
  static constexpr std::size_t kEdge = 2 * kBlock;  // rows by which a group's windows may differ
  static constexpr std::size_t kMaxPowers = 9;
  static constexpr std::size_t kNear = 32;  // rows that a search for an edge tries in turn
  static constexpr double kMaxCancellation = 1e4;

  // Anchors [first, last). Their windows all hold [inner_begin, inner_end).
  struct Group {
    std::size_t first, last, outer_begin, inner_begin, inner_end, outer_end;
  };

  // Whether a row at t lies before the first row of window j, or before its end.
  template <bool End>
  SITR_INLINE bool before(double t, std::size_t j) const {
    return End ? t - anchor[j] < half_width[j] : t - anchor[j] <= -half_width[j];
  }

  // The first row that is not before that edge of window j, looked for near `guess`.
  template <bool End>
  SITR_INLINE std::size_t seek(const PowerSums& sums, std::size_t j, std::size_t guess) const {
    constexpr std::size_t kStep = 4;
    const double* index = sums.index();
    auto is_before = [&](double t) SITR_LAMBDA { return before<End>(t, j); };
    std::size_t low = 0, high = guess;
    if (guess == 0 || is_before(index[guess - 1])) {
      high = sums.size();
      for (low = guess; low + kStep <= std::min(high, guess + kNear); low += kStep) {
        std::size_t passed = 0;
        for (std::size_t k = 0; k < kStep; ++k) passed += is_before(index[low + k]);
        if (passed < kStep) return low + passed;
      }
    }
    return static_cast<std::size_t>(std::partition_point(index + low, index + high, is_before) -
                                    index);
  }

  // That edge of windows [j, j + W), which have one width and none of whose edges is left of
  // `from`. The rows near `from` are counted for all of them at once.
  template <int W, bool End>
  SITR_INLINE void seek_pack(const PowerSums& sums, std::size_t j, std::size_t from,
                             std::size_t* edges) const {
    constexpr std::size_t kStep = 2 * W;
    const double* index = sums.index();
    const auto a = Pack<W>::load(anchor + j).v, h = Pack<W>::all(half_width[j]).v;
    decltype(a < h) passed[2] = {};
    for (std::size_t i = from; i + kStep <= std::min(sums.size(), from + kNear); i += kStep) {
      for (std::size_t k = 0; k < kStep; ++k) {
        auto& sum = passed[k % 2];
        sum = (End ? index[i + k] - a < h : index[i + k] - a <= -h) ? sum + 1 : sum;
      }
      if (before<End>(index[i + kStep - 1], j + W - 1)) continue;
      const auto total = passed[0] + passed[1];
      for (std::size_t k = 0; k < W; ++k) edges[j + k] = from + static_cast<std::size_t>(total[k]);
      return;
    }
    for (std::size_t k = j; k < j + W; ++k) edges[k] = from = seek<End>(sums, k, from);
  }

  // Returns whether the windows all have one width, and so move steadily to the right.
  template <int W>
  SITR_INLINE bool find_windows(const PowerSums& sums) {
    const std::size_t anchors = count;
    std::size_t equal = 0, j = 0;
    for (std::size_t k = 0; k < anchors; ++k) equal += half_width[k] == half_width[0];
    std::size_t begin = seek<false>(sums, 0, std::min(last_begin_, sums.size()));
    std::size_t end = seek<true>(sums, 0, std::min(last_end_, sums.size()));
    for (; equal == anchors && j + W <= anchors; j += W) {
      seek_pack<W, false>(sums, j, begin, begin_);
      seek_pack<W, true>(sums, j, end, end_);
      begin = begin_[j + W - 1];
      end = end_[j + W - 1];
    }
    for (; j < anchors; ++j) {
      begin_[j] = begin = seek<false>(sums, j, begin);
      end_[j] = end = seek<true>(sums, j, end);
    }
    last_begin_ = begin;
    last_end_ = end;
    return equal == anchors;
  }

  Group alone(std::size_t j) const { return {j, j + 1, begin_[j], begin_[j], end_[j], end_[j]}; }

  bool can_share_sums(const Group& group, double narrowest) const {
    return anchor[group.last - 1] - anchor[group.first] <= narrowest / 2 &&
           group.inner_begin <= group.inner_end && group.inner_begin - group.outer_begin <= kEdge &&
           group.outer_end - group.inner_end <= kEdge;
  }

  // group_from, for windows of one width. Most often the rest of the block is one group.
  Group run_from(std::size_t from) const {
    const Group all{from, count, begin_[from], begin_[count - 1], end_[from], end_[count - 1]};
    return can_share_sums(all, half_width[from]) ? all : group_from(from);
  }

  Group group_from(std::size_t from) const {
    Group group = alone(from);
    double narrowest = half_width[from];
    for (std::size_t j = from + 1; j < count; ++j) {
      const Group grown{from,
                        j + 1,
                        std::min(group.outer_begin, begin_[j]),
                        std::max(group.inner_begin, begin_[j]),
                        std::min(group.inner_end, end_[j]),
                        std::max(group.outer_end, end_[j])};
      narrowest = std::min(narrowest, half_width[j]);
      if (!can_share_sums(grown, narrowest)) break;
      group = grown;
    }
    return group;
  }

  double centre_of(const Group& group) const { return anchor[(group.first + group.last) / 2]; }

  // Cancellation is severe where a window's rows lie close to its anchor and far from the shared
  // centre. Such a window is summed again about its anchor.
  void redo_imprecise(const PowerSums& sums, const Group& group) {
    auto imprecise = [&](std::size_t j) SITR_LAMBDA {
      return offset_[j] * offset_[j] * raw0[j] > kMaxCancellation * raw2[j];
    };
    std::size_t found = 0;
    with_isa(sums.isa(), [&](auto) SITR_LAMBDA {
      for (std::size_t j = group.first; j < group.last; ++j) found += imprecise(j);
    });
    for (std::size_t j = group.first; found > 0 && j < group.last; ++j) {
      if (imprecise(j)) sum_group(sums, alone(j));
    }
  }

  void sum_group(const PowerSums& sums, const Group& group) {
    sums.for_each_pack([&](auto tag, auto orders, std::size_t lane) SITR_LAMBDA {
      using S = typename decltype(tag)::type;
      if (lane == 0) expand_kernels<S::powers - decltype(orders)::value>(sums, group);
      sum_pack<S, decltype(orders)::value>(sums, group, lane);
    });
  }

  // Writes each anchor's offset a from the centre, and its kernel as a polynomial in u.
  template <int Degree>
  SITR_INLINE void expand_kernels(const PowerSums& sums, const Group group) {
    const double centre = centre_of(group), unit = sums.unit(), per_unit = 1 / unit;
    for (std::size_t j = group.first; j < group.last; ++j) {
      const double a = offset_[j] = (anchor[j] - centre) * per_unit;
      const double ratio = unit / half_width[j];
      const double c2 = -ratio * ratio, c1 = -2 * c2 * a, c0 = 1 + c2 * a * a;
      // Each pass multiplies by 1 - (ratio (u - a))^2.
      double product[Degree + 1] = {c0, c1, c2};
      for (int degree = 2; degree < Degree; degree += 2) {
        for (int m = degree; m >= 0; --m) {
          product[m + 2] += product[m] * c2;
          product[m + 1] += product[m] * c1;
          product[m] *= c0;
        }
      }
      for (int m = 0; m <= Degree; ++m) coefficient_[m][j] = product[m];
    }
  }

  template <class S, int Orders>
  SITR_INLINE void sum_pack(const PowerSums& sums, const Group group, std::size_t lane) {
    constexpr std::size_t W = S::width, step = S::powers * W;
    const double centre = centre_of(group), per_unit = 1 / sums.unit();
    const double* index = sums.index();
    const double* values = sums.row(0) + lane;
    const std::size_t lanes = lanes_;
    double* left = edges_.data();
    double* right = left + (group.inner_begin - group.outer_begin + 1) * step;

    // Each edge fetches the rows that a later block will need: the processor does not see them
    // coming.
    const std::size_t ahead = std::min(kEdge, sums.size() - group.outer_end) * lanes;
    S running;
    auto add_row = [&](std::size_t i, double* to) SITR_LAMBDA {
      __builtin_prefetch(values + i * lanes + ahead);
      running.add_point(values + i * lanes, (index[i] - centre) * per_unit);
      running.store(to, W);
    };
    if (lane == 0) sums.prefetch_run(group.inner_begin, group.inner_end);
    running.clear();
    running.store(left, W);
    for (std::size_t i = group.inner_begin, k = 1; i-- > group.outer_begin; ++k) {
      add_row(i, left + k * step);
    }
    running.clear();
    sums.add_run(running, group.inner_begin, group.inner_end, centre, lane);
    running.store(right, W);
    for (std::size_t i = group.inner_end, k = 1; i < group.outer_end; ++i, ++k) {
      add_row(i, right + k * step);
    }

    double* moments = moments_.data() + lane;
    for (std::size_t j = group.first; j < group.last; ++j) {
      S window, other;
      window.load(left + (group.inner_begin - begin_[j]) * step, W);
      other.load(right + (end_[j] - group.inner_end) * step, W);
      auto& s = window.power;
      for (int m = 0; m < S::powers; ++m) s[m] = s[m] + other.power[m];
      const double a = offset_[j];
      if (Orders == 3 && lane == 0) {
        raw0[j] = s[0].first();
        raw2[j] = s[2].first() - a * (2 * s[1].first() - a * s[0].first());
      }
      for (int k = 0; k < Orders; ++k) {
        s[k] = s[k] * coefficient_[0][j];
        for (int m = 1; m <= S::powers - Orders; ++m) s[k] = s[k] + s[k + m] * coefficient_[m][j];
      }
      double* out = moments + j * lanes;
      s[0].store(out);
      if constexpr (Orders == 3) {
        const auto first_moment = s[1] - s[0] * a;
        first_moment.store(out + kBlock * lanes);
        (s[2] - (s[1] + first_moment) * a).store(out + 2 * kBlock * lanes);
      }
    }
  }

  std::size_t begin_[kBlock], end_[kBlock];
  double offset_[kBlock], coefficient_[kMaxPowers - 2][kBlock];  // from expand_kernels
  std::size_t last_begin_ = 0, last_end_ = 0, lanes_ = 0;
  Buffer<double> moments_, edges_;
};

}  // namespace sitr::detail
