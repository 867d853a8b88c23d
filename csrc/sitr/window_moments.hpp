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
  double anchor[kBlock], half_width[kBlock];
  // Moments 0 and 2 of column 0 without the kernel: what rounding error is relative to.
  double raw0[kBlock], raw2[kBlock];
  std::size_t first = 0, count = 0;  // the block is anchors [first, first + count) of its sweep
  std::size_t worker = 0;            // the thread that has it

  const double* moment(std::size_t j, std::size_t order) const {
    return moments_.data() + j * stride_ + order * lanes_;
  }
  std::size_t stride() const { return stride_; }

  void compute(const PowerSums& sums) {
    lanes_ = sums.lanes();
    stride_ = static_cast<std::size_t>(sums.orders()) * lanes_;
    moments_.reserve(kBlock * stride_);
    edges_.reserve(2 * (kEdge + 1) * kMaxPowers * kWidestPack);
    for (std::size_t j = 0; j < count; ++j) ratio_[j] = sums.unit() / half_width[j];
    bool equal_widths = false;
    with_isa(sums.isa(), [&](auto) SITR_LAMBDA { equal_widths = find_windows(sums); });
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
  static constexpr double kMaxCancellation = 1e4;

  // Anchors [first, last). Their windows all hold [inner_begin, inner_end).
  struct Group {
    std::size_t first, last, outer_begin, inner_begin, inner_end, outer_end;
  };

  // The first row for which `before` fails, looked for near `guess`.
  template <class Before>
  static SITR_INLINE std::size_t seek(const double* index, std::size_t n, std::size_t guess,
                                      Before before) {
    if (guess == 0 || before(index[guess - 1])) {
      for (int tries = 0; tries < 8; ++tries) {
        std::size_t passed = 0;
        for (std::size_t k = 0; k < PowerSums::kLookAhead; ++k) passed += before(index[guess + k]);
        guess += passed;
        if (passed < PowerSums::kLookAhead) return guess;
      }
    }
    return static_cast<std::size_t>(std::partition_point(index, index + n, before) - index);
  }

  // Returns whether the windows all have one width, and so move steadily to the right.
  SITR_INLINE bool find_windows(const PowerSums& sums) {
    const double* index = sums.index();
    const std::size_t n = sums.size(), anchors = count;
    std::size_t begin = std::min(last_begin_, n), end = std::min(last_end_, n);
    bool equal_widths = true;
    for (std::size_t j = 0; j < anchors; ++j) {
      const double a = anchor[j], h = half_width[j];
      begin_[j] = begin = seek(index, n, begin, [=](auto t) SITR_LAMBDA { return t - a <= -h; });
      end_[j] = end = seek(index, n, end, [=](auto t) SITR_LAMBDA { return t - a < h; });
      equal_widths &= h == half_width[0];
      // The left edge is summed backward, which the processor does not see coming.
      __builtin_prefetch(sums.row(begin));
      __builtin_prefetch(sums.row(end));
    }
    last_begin_ = begin;
    last_end_ = end;
    return equal_widths;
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
    const double centre = centre_of(group), per_unit = 1 / sums.unit();
    for (std::size_t j = group.first; j < group.last; ++j) {
      const double offset = (anchor[j] - centre) * per_unit;
      if (offset * offset * raw0[j] > kMaxCancellation * raw2[j]) sum_group(sums, alone(j));
    }
  }

  void sum_group(const PowerSums& sums, const Group& group) {
    sums.for_each_pack([&](auto tag, auto orders, std::size_t lane) SITR_LAMBDA {
      sum_pack<typename decltype(tag)::type, decltype(orders)::value>(sums, group, lane);
    });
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

    S running;
    running.clear();
    sums.add_run(running, group.inner_begin, group.inner_end, centre, lane);
    running.store(left, W);
    for (std::size_t i = group.inner_begin, k = 1; i-- > group.outer_begin; ++k) {
      running.add_point(values + i * lanes, (index[i] - centre) * per_unit);
      running.store(left + k * step, W);
    }
    running.clear();
    running.store(right, W);
    for (std::size_t i = group.inner_end, k = 1; i < group.outer_end; ++i, ++k) {
      running.add_point(values + i * lanes, (index[i] - centre) * per_unit);
      running.store(right + k * step, W);
    }

    double* moments = moments_.data() + lane;
    for (std::size_t j = group.first; j < group.last; ++j) {
      S window, other;
      window.load(left + (group.inner_begin - begin_[j]) * step, W);
      other.load(right + (end_[j] - group.inner_end) * step, W);
      auto& s = window.power;
      for (int m = 0; m < S::powers; ++m) s[m] = s[m] + other.power[m];
      const double a = (anchor[j] - centre) * per_unit, ratio = ratio_[j];
      if (Orders == 3 && lane == 0) {
        raw0[j] = s[0].first();
        raw2[j] = s[2].first() - a * (2 * s[1].first() - a * s[0].first());
      }
      // Each pass multiplies the summand by 1 - (ratio (u - a))^2.
      const double c2 = -ratio * ratio, c1 = -2 * c2 * a, c0 = 1 + c2 * a * a;
      for (int kept = S::powers - 2; kept >= Orders; kept -= 2) {
        for (int m = 0; m < kept; ++m) s[m] = s[m] * c0 + s[m + 1] * c1 + s[m + 2] * c2;
      }
      double* out = moments + j * Orders * lanes;
      s[0].store(out);
      if constexpr (Orders == 3) {
        const auto first_moment = s[1] - s[0] * a;
        first_moment.store(out + lanes);
        (s[2] - (s[1] + first_moment) * a).store(out + 2 * lanes);
      }
    }
  }

  std::size_t begin_[kBlock], end_[kBlock];
  double ratio_[kBlock];  // the unit over the half-width
  std::size_t last_begin_ = 0, last_end_ = 0, lanes_ = 0, stride_ = 0;
  Buffer<double> moments_, edges_;
};

}  // namespace sitr::detail
