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
    for (int pass = 1; pass < Powers; ++pass) {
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

// Columns on a sorted index. Use: resize, new_row for each row, build, then query.
class PowerSums {
 public:
  static constexpr std::size_t kLookAhead = 4;  // infinities after the index, for edge searches

  // Column 0 must not be negative where `orders` is 3: it sets the scale of rounding error.
  void resize(std::size_t n, std::size_t columns) {
    n_ = n;
    columns_ = columns;
    lanes_ = round_up(columns, 4);
    index_.reserve(n + kLookAhead);
    std::fill_n(index_.data() + n, kLookAhead, std::numeric_limits<double>::infinity());
    values_.reserve(n * lanes_);
  }

  std::size_t size() const { return n_; }
  std::size_t lanes() const { return lanes_; }
  int orders() const { return orders_; }
  Isa isa() const { return isa_; }
  double unit() const { return unit_; }
  const double* index() const { return index_.data(); }
  const double* row(std::size_t i) const { return values_.data() + i * lanes_; }

  // Sets row i's index, and returns its columns for writing, with their padding cleared.
  double* new_row(std::size_t i, double index) {
    index_[i] = index;
    double* values = values_.data() + i * lanes_;
    std::fill_n(values + lanes_ - 4, 4, 0.0);
    return values;
  }

  // Prepares for kernel moments of order 0 alone (orders = 1), or of 0, 1 and 2 (orders = 3).
  void build(Kernel kernel, int orders, double bandwidth, const Execution& execution) {
    kernel_ = kernel;
    orders_ = orders;
    // Four lanes cannot fill an AVX-512 register, and measure faster without it.
    isa_ = execution.isa == Isa::avx512 && lanes_ < 8 ? Isa::avx2 : execution.isa;
    const double spread = n_ ? index_[n_ - 1] - index_[0] : 0;
    unit_ = std::max(spread > 0 ? std::min(bandwidth, spread) : bandwidth,
                     std::numeric_limits<double>::min());
    node_size_ = (2 * static_cast<std::size_t>(kernel) + static_cast<std::size_t>(orders)) * lanes_;
    level_start_.assign(1, 0);
    for (std::size_t count = n_ / kLeaf; count > 0; count /= 2) {
      level_start_.push_back(level_start_.back() + count);
    }
    nodes_.reserve(level_start_.back() * node_size_);
    parallel_rows(n_, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      fill_levels(0, kPieceLevels, begin, end);
    });
    fill_levels(kPieceLevels, level_start_.size(), 0, n_);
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
    for (std::size_t level = 0; first < last; ++level, first /= 2, last /= 2) {
      if (first % 2) add_node(sums, level, first++, centre, lane);
      if (last % 2) add_node(sums, level, --last, centre, lane);
    }
  }

 private:
  static constexpr std::size_t kLeaf = 32;
  static constexpr std::size_t kPieceLevels = 9;  // levels whose nodes lie within one piece
  static_assert(kLeaf << (kPieceLevels - 1) == kPieceRows);

  double* node(std::size_t level, std::size_t k) const {
    return nodes_.data() + (level_start_[level] + k) * node_size_;
  }
  double median(std::size_t level, std::size_t k) const {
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

  Buffer<double> index_, values_, nodes_;
  std::vector<std::size_t> level_start_;
  std::size_t n_ = 0, columns_ = 0, lanes_ = 0, node_size_ = 0;
  Kernel kernel_ = Kernel::biweight;
  Isa isa_ = Isa::portable;
  int orders_ = 1;
  double unit_ = 1;
};

}  // namespace detail
}  // namespace sitr
