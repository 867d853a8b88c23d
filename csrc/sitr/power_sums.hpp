// Sums of column * u^m over any run of rows, for u = (index - centre) / unit.
//
// Raw powers of the index would lose every digit. Each node of a binary tree keeps its sums about
// its own median, and a run is put together from the nodes that lie wholly inside it. Nothing is
// subtracted, so a huge value leaves no rounding residue in a run that does not hold it.
#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/parallel.hpp"
#include "sitr/simd.hpp"

namespace sitr {

// (1 - u^2)^q on |u| < 1, for q = 1, 2, 3.
enum class Kernel { epanechnikov = 1, biweight = 2, triweight = 3 };

namespace detail {

template <class T>
struct Tag {
  using type = T;
};

template <int W, int Powers>
struct Sums {
  static constexpr int width = W, powers = Powers;
  Pack<W> power[Powers];

  SITR_INLINE void clear() {
    for (int m = 0; m < Powers; ++m) power[m] = Pack<W>::all(0);
  }
  SITR_INLINE void add_point(const double* values, double u) {
    Pack<W> term = Pack<W>::load(values);
    for (int m = 0; m < Powers; ++m) {
      power[m] = power[m] + term;
      term = term * u;
    }
  }
  // Adds sums that were taken about a centre `offset` to the right of this one.
  SITR_INLINE void add_shifted(const double* from, std::size_t stride, double offset) {
    Sums other;
    other.load(from, stride);
#pragma GCC unroll 8
    for (int pass = 1; pass < Powers; ++pass) {
#pragma GCC unroll 8
      for (int m = Powers - 1; m >= pass; --m) {
        other.power[m] = other.power[m] + other.power[m - 1] * offset;
      }
    }
    for (int m = 0; m < Powers; ++m) power[m] = power[m] + other.power[m];
  }
  SITR_INLINE void load(const double* from, std::size_t stride) {
    for (int m = 0; m < Powers; ++m) power[m] = Pack<W>::load(from + m * stride);
  }
  SITR_INLINE void store(double* to, std::size_t stride) const {
    for (int m = 0; m < Powers; ++m) power[m].store(to + m * stride);
  }
};

// Which moments are wanted.
struct Smoothing {
  Kernel kernel;
  int orders;        // 1: order 0 alone. 3: orders 0, 1 and 2, and column 0 must not be negative
  double bandwidth;  // the least half-width of any window
};

// Columns on a sorted index. Use: load, then query.
class PowerSums {
 public:
  // `index` is sorted, and must outlive the queries. fill(begin, end) writes those rows through
  // new_row.
  template <class Fill>
  void load(const double* index, std::size_t n, std::size_t columns, const Smoothing& smoothing,
            const Execution& execution, Fill fill) {
    index_ = index;
    allocate(n, columns, smoothing, execution.isa);
    const double spread = n ? index[n - 1] - index[0] : 0, bandwidth = smoothing.bandwidth;
    unit_ = std::max(spread > 0 ? std::min(bandwidth, spread) : bandwidth,
                     std::numeric_limits<double>::min());
    // A piece's nodes are summed while its rows are still in the cache.
    parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      fill(begin, end);
      fill_levels(0, kPieceLevels, begin, end);
    });
    fill_levels(kPieceLevels, level_start_.size(), 0, n);
  }

  std::size_t size() const { return n_; }
  std::size_t lanes() const { return lanes_; }
  int orders() const { return orders_; }
  Isa isa() const { return isa_; }
  double unit() const { return unit_; }
  const double* index() const { return index_; }
  const double* row(std::size_t i) const { return values_.data() + i * lanes_; }

  // Returns row i's columns for writing, with their padding cleared.
  double* new_row(std::size_t i) {
    double* values = values_.data() + i * lanes_;
    std::fill_n(values + lanes_ - 4, 4, 0.0);
    return values;
  }

  // Calls work(Tag<Sums<W, Powers>>, Constant<Orders>, lane) for each pack of lanes.
  template <class Work>
  void for_each_pack(Work&& work) const {
    auto with_shape = [&](auto degree, auto orders) {
      with_isa(isa_, [&](auto width) SITR_LAMBDA {
        constexpr int W = decltype(width)::value;
        constexpr int Powers = 2 * decltype(degree)::value + decltype(orders)::value;
        std::size_t lane = 0;
        for (; lane + W <= lanes_ && lane < columns_; lane += W) {
          work(Tag<Sums<W, Powers>>{}, orders, lane);
        }
        if constexpr (W == 8) {
          if (lane < columns_) work(Tag<Sums<4, Powers>>{}, orders, lane);
        }
      });
    };
    auto with_degree = [&](auto degree) {
      orders_ == 1 ? with_shape(degree, Constant<1>{}) : with_shape(degree, Constant<3>{});
    };
    if (kernel_ == Kernel::epanechnikov) return with_degree(Constant<1>{});
    if (kernel_ == Kernel::biweight) return with_degree(Constant<2>{});
    with_degree(Constant<3>{});
  }

  // Adds rows [begin, end), about `centre`, to `sums`.
  template <class S>
  SITR_INLINE void add_run(S& sums, std::size_t begin, std::size_t end, double centre,
                           std::size_t lane) const {
    std::size_t first = (begin + kLeaf - 1) / kLeaf, last = end / kLeaf;
    if (first >= last) return add_rows(sums, begin, end, centre, lane);
    add_rows(sums, begin, first * kLeaf, centre, lane);
    add_rows(sums, last * kLeaf, end, centre, lane);
    for_each_node(first, last, [&](std::size_t level, std::size_t k) SITR_LAMBDA {
      add_node(sums, level, k, centre, lane);
    });
  }

  // Starts to fetch the nodes that add_run will need.
  SITR_INLINE void prefetch_run(std::size_t begin, std::size_t end) const {
    auto prefetch = [&](std::size_t level, std::size_t k) SITR_LAMBDA {
      __builtin_prefetch(&median(level, k));
      for (std::size_t c = 0; c < node_size_; c += kLineValues)
        __builtin_prefetch(node(level, k) + c);
    };
    for_each_node((begin + kLeaf - 1) / kLeaf, end / kLeaf, prefetch);
  }

 private:
  static constexpr std::size_t kLeaf = 32;
  static constexpr std::size_t kPieceLevels = 9;  // levels whose nodes lie within one piece
  static_assert(kLeaf << (kPieceLevels - 1) == kPieceRows);

  void allocate(std::size_t n, std::size_t columns, const Smoothing& smoothing, Isa isa) {
    n_ = n;
    columns_ = columns;
    lanes_ = round_up(columns, 4);
    kernel_ = smoothing.kernel;
    orders_ = smoothing.orders;
    isa_ = isa;
    node_size_ =
        (2 * static_cast<std::size_t>(kernel_) + static_cast<std::size_t>(orders_)) * lanes_;
    level_start_.assign(1, 0);
    for (std::size_t count = n / kLeaf; count > 0; count /= 2) {
      level_start_.push_back(level_start_.back() + count);
    }
    values_.reserve(n * lanes_);
    nodes_.reserve(level_start_.back() * node_size_);
  }

  // Calls visit(level, k) for the fewest nodes that make up leaves [first, last).
  template <class Visit>
  static SITR_INLINE void for_each_node(std::size_t first, std::size_t last, Visit visit) {
    for (std::size_t level = 0; first < last; ++level, first /= 2, last /= 2) {
      if (first % 2) visit(level, first++);
      if (last % 2) visit(level, --last);
    }
  }

  double* node(std::size_t level, std::size_t k) const {
    return nodes_.data() + (level_start_[level] + k) * node_size_;
  }
  const double& median(std::size_t level, std::size_t k) const {
    return index_[(2 * k + 1) * (kLeaf << level) / 2];
  }

  template <class S>
  SITR_INLINE void add_rows(S& sums, std::size_t begin, std::size_t end, double centre,
                            std::size_t lane) const {
    const double per_unit = 1 / unit_;
    for (std::size_t i = begin; i < end; ++i) {
      sums.add_point(row(i) + lane, (index_[i] - centre) * per_unit);
    }
  }

  template <class S>
  SITR_INLINE void add_node(S& sums, std::size_t level, std::size_t k, double centre,
                            std::size_t lane) const {
    sums.add_shifted(node(level, k) + lane, lanes_, (median(level, k) - centre) / unit_);
  }

  // A node wider than any window may overflow. No run ever includes it.
  void fill_levels(std::size_t from, std::size_t to, std::size_t begin, std::size_t end) const {
    for_each_pack([&](auto tag, auto, std::size_t lane) SITR_LAMBDA {
      typename decltype(tag)::type sums;
      for (std::size_t level = from; level < to; ++level) {
        const std::size_t span = kLeaf << level;
        for (std::size_t k = begin / span; k < end / span; ++k) {
          sums.clear();
          if (level == 0) {
            add_rows(sums, k * span, (k + 1) * span, median(level, k), lane);
          } else {
            add_node(sums, level - 1, 2 * k, median(level, k), lane);
            add_node(sums, level - 1, 2 * k + 1, median(level, k), lane);
          }
          sums.store(node(level, k) + lane, lanes_);
        }
      }
    });
  }

  const double* index_ = nullptr;
  Buffer<double> values_, nodes_;
  std::vector<std::size_t> level_start_;
  std::size_t n_ = 0, columns_ = 0, lanes_ = 0, node_size_ = 0;
  Kernel kernel_ = Kernel::biweight;
  Isa isa_ = Isa::portable;
  int orders_ = 1;
  double unit_ = 1;
};

}  // namespace detail
}  // namespace sitr
