// Kernel smoothing of columns on a sorted index. This is the one route to window moments:
// local_linear, the profile and its centring differ only in their columns and in what they solve.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "sitr/parallel.hpp"
#include "sitr/power_sums.hpp"
#include "sitr/window_moments.hpp"

namespace sitr::detail {

// Use: load, then sweep any number of times. Holds its memory from one load to the next.
class Smoother {
 public:
  // `index` is sorted, and must outlive the sweeps. fill(begin, end) writes those rows through
  // new_row.
  template <class Fill>
  void load(const double* index, std::size_t n, std::size_t columns, const Smoothing& smoothing,
            const Execution& execution, Fill fill) {
    bandwidth_ = smoothing.bandwidth;
    sums_.load(index, n, columns, smoothing, execution, fill);
  }

  // Returns row i's columns for writing.
  double* new_row(std::size_t i) { return sums_.new_row(i); }

  double unit() const { return sums_.unit(); }  // of distance, in the moments

  // Calls use(block) with the moments of each block of m sorted anchors.
  // set_widths(block) first writes the block's half_width.
  template <class SetWidths, class Use>
  void sweep(const double* anchors, std::size_t m, SetWidths set_widths, const Execution& execution,
             Use use) {
    blocks_.resize(std::max(blocks_.size(), count_workers(m, execution)));
    parallel_rows(m, execution, [&](std::size_t begin, std::size_t end, std::size_t worker) {
      WindowMoments& block = blocks_[worker];
      block.worker = worker;
      for (std::size_t first = begin; first < end; first += kBlock) {
        const std::size_t count = std::min(kBlock, end - first);
        block.first = first;
        block.count = count;
        block.anchor = anchors + first;
        set_widths(block);
        block.compute(sums_);
        use(block);
      }
    });
  }

  // The same, where every half-width is the bandwidth.
  template <class Use>
  void sweep(const double* anchors, std::size_t m, const Execution& execution, Use use) {
    auto set_widths = [width = bandwidth_](WindowMoments& block) {
      std::fill_n(block.half_width, block.count, width);
    };
    sweep(anchors, m, set_widths, execution, use);
  }

 private:
  PowerSums sums_;
  std::vector<WindowMoments> blocks_;  // one a thread
  double bandwidth_ = 1;
};

struct SortedColumns {
  std::size_t n, width;
  const double* index;   // (n)
  const double* values;  // (n, width)
};

// out (m, orders, width): the moments at m > 0 sorted anchors, in the index's units.
inline void window_moments(const SortedColumns& columns, const double* anchors,
                           const double* half_widths, std::size_t m, Kernel kernel, int orders,
                           double* out, const Execution& execution) {
  const std::size_t width = columns.width, per_anchor = static_cast<std::size_t>(orders);
  Smoother smoother;
  auto fill = [&](std::size_t begin, std::size_t end) {
    for (std::size_t i = begin; i < end; ++i) {
      std::copy_n(columns.values + i * width, width, smoother.new_row(i));
    }
  };
  auto set_widths = [=](WindowMoments& block) {
    std::copy_n(half_widths + block.first, block.count, block.half_width);
  };
  auto store = [&](const WindowMoments& block) {
    for (std::size_t j = 0; j < block.count; ++j) {
      double scale = 1;
      for (std::size_t k = 0; k < per_anchor; ++k, scale *= smoother.unit()) {
        double* to = out + ((block.first + j) * per_anchor + k) * width;
        for (std::size_t c = 0; c < width; ++c) to[c] = block.moment(j, k)[c] * scale;
      }
    }
  };
  const double narrowest = *std::min_element(half_widths, half_widths + m);
  smoother.load(columns.index, columns.n, width, {kernel, orders, narrowest}, execution, fill);
  smoother.sweep(anchors, m, set_widths, execution, store);
}

}  // namespace sitr::detail
