// Sorting rows by their index. Ties keep row order, so there is one right answer, whichever route
// reaches it.
//
// The keys' range is split into equal buckets, and so again is each full bucket. That takes linear
// time for smooth densities and for ties; a comparison sort takes over where it makes no headway.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <utility>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/parallel.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

// Keys, and the rows that they came from.
struct Entries {
  double* key;
  std::size_t* row;

  Entries operator+(std::size_t i) const { return {key + i, row + i}; }
  void set(std::size_t i, double new_key, std::size_t new_row) const {
    key[i] = new_key;
    row[i] = new_row;
  }
};

class EntryBuffer {
 public:
  Entries reserve(std::size_t n) { return {keys_.reserve(n), rows_.reserve(n)}; }
  Entries data() const { return {keys_.data(), rows_.data()}; }

 private:
  Buffer<double> keys_;
  Buffer<std::size_t> rows_;
};

// Insertion sort that gives up, returning false, once it averages `patience` moves an entry.
inline bool repair_order(Entries entries, std::size_t n, std::size_t patience) {
  std::size_t moves = 0;
  for (std::size_t i = 1; i < n; ++i) {
    const double key = entries.key[i];
    if (entries.key[i - 1] < key) continue;
    const std::size_t row = entries.row[i];
    auto follows = [&](std::size_t j) {
      return key < entries.key[j] || (key == entries.key[j] && row < entries.row[j]);
    };
    std::size_t j = i;
    for (; j > 0 && follows(j - 1); --j) entries.set(j, entries.key[j - 1], entries.row[j - 1]);
    entries.set(j, key, row);
    moves += i - j;
    if (moves > patience * (i + 16)) return false;
  }
  return true;
}

// The least and the greatest of some keys.
struct Range {
  double low = std::numeric_limits<double>::infinity(), high = -low;

  void add(const Range& other) {
    low = std::min(low, other.low);
    high = std::max(high, other.high);
  }

  static Range of(const double* keys, std::size_t n, Isa isa) {
    Range range;
    with_isa(isa, [&](auto width) SITR_LAMBDA {
      constexpr int W = decltype(width)::value;
      auto lows = Pack<W>::all(range.low).v, highs = Pack<W>::all(range.high).v;
      std::size_t i = 0;
      for (; i + W <= n; i += W) {
        const auto pack = Pack<W>::load(keys + i).v;
        lows = pack < lows ? pack : lows;
        highs = pack > highs ? pack : highs;
      }
      for (int lane = 0; lane < W; ++lane) range.add({lows[lane], highs[lane]});
      for (; i < n; ++i) range.add({keys[i], keys[i]});
    });
    return range;
  }
};

// Equal buckets that cover a range.
struct Buckets {
  double low, scale;

  Buckets(const Range& range, std::size_t count)
      : low(range.low), scale((static_cast<double>(count) - 0.5) / (range.high - range.low)) {}
  bool usable() const { return std::isnormal(scale); }
  std::int32_t operator()(double key) const {
    return static_cast<std::int32_t>((key - low) * scale);
  }
};

inline constexpr std::size_t kInCache = 16384;  // entries that fit L2 with their copy
inline constexpr int kMaxSplits = 6;

inline void comparison_sort(Entries entries, std::size_t n) {
  std::vector<std::pair<double, std::size_t>> pairs(n);
  for (std::size_t i = 0; i < n; ++i) pairs[i] = {entries.key[i], entries.row[i]};
  std::sort(pairs.begin(), pairs.end());
  for (std::size_t i = 0; i < n; ++i) entries.set(i, pairs[i].first, pairs[i].second);
}

// Sorts up to kInCache entries, on one thread, with a bucket for each. Ties must arrive in row
// order.
class SmallSort {
 public:
  void operator()(Entries entries, std::size_t n, Isa isa) {
    split(entries, spare_.reserve(n), n, 0, isa);
  }

 private:
  static constexpr std::size_t kSmall = 24;  // insertion sort wins below this
  static constexpr std::size_t kReach = 8;   // places by which settle can move an entry

  void split(Entries entries, Entries spare, std::size_t n, int depth, Isa isa) {
    if (n <= kSmall) return static_cast<void>(repair_order(entries, n, kSmall));
    const Range range = Range::of(entries.key, n, isa);
    if (range.low == range.high) return;
    const Buckets bucket_of(range, n);
    if (depth == kMaxSplits || !bucket_of.usable()) return comparison_sort(entries, n);

    std::int32_t* buckets = places_.reserve(n);
    std::uint32_t* cursors = cursors_.reserve(n);
    with_isa(isa, [=](auto) SITR_LAMBDA {
      for (std::size_t i = 0; i < n; ++i) buckets[i] = bucket_of(entries.key[i]);
    });
    std::fill_n(cursors, n, 0);
    for (std::size_t i = 0; i < n; ++i) ++cursors[buckets[i]];
    std::vector<std::pair<std::size_t, std::size_t>> crowded;
    for (std::uint32_t bucket = 0, filled = 0; bucket < n; ++bucket) {
      const std::uint32_t count = std::exchange(cursors[bucket], filled);
      if (count > kReach + 1) crowded.emplace_back(filled, count);
      filled += count;
    }
    for (std::size_t i = 0; i < n; ++i) {
      spare.set(cursors[buckets[i]]++, entries.key[i], entries.row[i]);
    }
    for (const auto& [start, count] : crowded) {
      split(spare + start, entries + start, count, depth + 1, isa);
    }
    with_isa(isa,
             [=](auto width) SITR_LAMBDA { settle<decltype(width)::value>(spare, entries, n); });
  }

  // Sorts entries that are out of order only with those within kReach. An entry moves by the count
  // of the neighbours that it must pass: unlike insertion, that takes no branch on a key.
  template <int W>
  static SITR_INLINE void settle(Entries from, Entries to, std::size_t n) {
    auto settle_one = [=](std::size_t i) SITR_LAMBDA {
      std::size_t place = i;
      for (std::size_t j = i - std::min(i, kReach); j < i; ++j) place -= from.key[j] > from.key[i];
      for (std::size_t j = std::min(i + kReach, n - 1); j > i; --j) {
        place += from.key[j] < from.key[i];
      }
      to.set(place, from.key[i], from.row[i]);
    };
    std::size_t i = 0;
    for (; i < kReach; ++i) settle_one(i);
    for (; i + W + kReach <= n; i += W) {
      const auto keys = Pack<W>::load(from.key + i).v;
      decltype(keys < keys) up{}, down{};
      for (std::size_t d = 1; d <= kReach; ++d) {
        up = Pack<W>::load(from.key + i + d).v < keys ? up + 1 : up;
        down = Pack<W>::load(from.key + i - d).v > keys ? down + 1 : down;
      }
      up -= down;
      for (std::size_t j = i; j < i + W; ++j) {
        to.set(j + static_cast<std::size_t>(up[j - i]), from.key[j], from.row[j]);
      }
    }
    for (; i < n; ++i) settle_one(i);
  }

  EntryBuffer spare_;
  Buffer<std::int32_t> places_;
  Buffer<std::uint32_t> cursors_;
};

class BucketSort {
 public:
  // Writes the n entries (keys[i], row(i)) to `to`, in order. row(i) must rise with i among ties.
  template <class Row>
  void operator()(const double* keys, Row row, Entries to, std::size_t n,
                  const Execution& execution, int depth = 0) {
    auto copy = [&](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t i = begin; i < end; ++i) to.set(i, keys[i], row(i));
    };
    if (n <= kInCache) {
      copy(0, n, 0);
      return small_(to, n, execution.isa);
    }
    const Buckets bucket_of(range_of(keys, n, execution), kFanOut);
    if (!bucket_of.usable()) {
      parallel_rows(n, execution, copy);
      return comparison_sort(to, n);
    }
    std::vector<std::size_t> cursors(kShares * kFanOut, 0), starts(kFanOut + 1, n);
    each_share(n, execution, [&](std::size_t share, std::size_t begin, std::size_t end) {
      std::size_t* counts = &cursors[share * kFanOut];
      for (std::size_t i = begin; i < end; ++i) ++counts[bucket_of(keys[i])];
    });
    for (std::size_t bucket = 0, filled = 0; bucket < kFanOut; ++bucket) {
      starts[bucket] = filled;
      for (std::size_t share = 0; share < kShares; ++share) {
        filled += std::exchange(cursors[share * kFanOut + bucket], filled);
      }
    }
    each_share(n, execution, [&](std::size_t share, std::size_t begin, std::size_t end) {
      std::size_t* cursor = &cursors[share * kFanOut];
      const Buckets find = bucket_of;  // A copy, which no store can overwrite.
      for (std::size_t i = begin; i < end; ++i) {
        const std::size_t place = cursor[find(keys[i])]++;
        to.set(place, keys[i], row(i));
        // The processor cannot follow so many streams.
        const Entries next = to + std::min(place + kLineValues, n);
        __builtin_prefetch(next.key, 1);
        __builtin_prefetch(next.row, 1);
      }
    });

    // A bucket that holds much of the data gets every thread; the rest get one each.
    auto size = [&](std::size_t bucket) { return starts[bucket + 1] - starts[bucket]; };
    auto dominant = [&](std::size_t bucket) { return size(bucket) > n / 4; };
    const Execution serial{1, execution.isa};
    std::vector<BucketSort> sorts(std::clamp<std::size_t>(execution.threads, 1, kFanOut));
    parallel_for(kFanOut, execution, [&](std::size_t bucket, std::size_t worker) {
      if (dominant(bucket)) return;
      sorts[worker].in_place(to + starts[bucket], size(bucket), serial, depth + 1);
    });
    for (std::size_t bucket = 0; bucket < kFanOut; ++bucket) {
      if (dominant(bucket))
        sorts[0].in_place(to + starts[bucket], size(bucket), execution, depth + 1);
    }
  }

  // Ties must arrive in row order.
  void in_place(Entries entries, std::size_t n, const Execution& execution, int depth = 0) {
    if (n <= kInCache) return small_(entries, n, execution.isa);
    const Range range = range_of(entries.key, n, execution);
    if (range.low == range.high) return;
    if (depth == kMaxSplits) return comparison_sort(entries, n);
    const Entries spare = spare_.reserve(n);
    parallel_rows(n, execution, [=](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t i = begin; i < end; ++i) spare.set(i, entries.key[i], entries.row[i]);
    });
    (*this)(spare.key, [=](std::size_t i) { return spare.row[i]; }, entries, n, execution, depth);
  }

 private:
  static constexpr std::size_t kFanOut = 512;  // pairs of write streams that the cache sustains
  static constexpr std::size_t kShares = 16;   // parts of a pass, for threads to share

  template <class Work>
  static void each_share(std::size_t n, const Execution& execution, Work work) {
    parallel_for(kShares, execution, [&](std::size_t share, std::size_t) {
      work(share, share * n / kShares, (share + 1) * n / kShares);
    });
  }

  static Range range_of(const double* keys, std::size_t n, const Execution& execution) {
    Range ranges[kShares], all;
    each_share(n, execution, [&](std::size_t share, std::size_t begin, std::size_t end) {
      ranges[share] = Range::of(keys + begin, end - begin, execution.isa);
    });
    for (const Range& range : ranges) all.add(range);
    return all;
  }

  SmallSort small_;
  EntryBuffer spare_;
};

// The rows of positive weight, in order of key.
class Ordering {
 public:
  // `weights` may be null, and `keys` must outlive the order. The previous order is tried first: a
  // new bandwidth leaves it as it was, and a solver's last steps nearly so.
  void arrange(const double* keys, const double* weights, std::size_t n,
               const Execution& execution) {
    const std::size_t previous = identity_ || n != rows_ ? 0 : size_;
    rows_ = size_ = n;
    if (weights) size_ -= static_cast<std::size_t>(std::count(weights, weights + n, 0.0));
    identity_ = size_ == n && is_sorted(keys, n, execution);
    keys_ = keys;
    if (identity_) return;
    const Entries entries = entries_.reserve(size_);
    keys_ = entries.key;
    if (previous == size_ && repair(keys, weights)) return;
    if (size_ == n) return sort_(keys, [](std::size_t i) { return i; }, entries, n, execution);
    for (std::size_t i = 0, kept = 0; kept < size_; kept += weights[i++] != 0) {
      entries.set(kept, keys[i], i);
    }
    sort_.in_place(entries, size_, execution);
  }

  std::size_t size() const { return size_; }
  bool identity() const { return identity_; }  // whether row(i) is i
  const double* keys() const { return keys_; }
  std::size_t row(std::size_t i) const { return identity_ ? i : entries_.data().row[i]; }

  // The row that a loop at position i should prefetch.
  std::size_t row_ahead(std::size_t i) const { return row(std::min(i + kAhead, size_ - 1)); }

 private:
  static constexpr std::size_t kAhead = 64;  // rows that take as long as a read from memory
  static constexpr std::size_t kPatience = 2;

  static bool is_sorted(const double* keys, std::size_t n, const Execution& execution) {
    // Keys in no order show it at once, and start no threads.
    const std::size_t head = std::min(n, kPieceRows);
    if (!std::is_sorted(keys, keys + head)) return false;
    std::atomic<bool> sorted{true};
    parallel_rows(n - head, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      if (!std::is_sorted(keys + head + begin - 1, keys + head + end)) sorted = false;
    });
    return sorted;
  }

  bool repair(const double* keys, const double* weights) {
    if (size_ > kInCache) return false;  // The gather would cost what the sort does.
    const Entries entries = entries_.data();
    for (std::size_t i = 0; i < size_; ++i) {
      if (weights && weights[entries.row[i]] == 0) return false;
      entries.key[i] = keys[entries.row[i]];
    }
    return repair_order(entries, size_, kPatience);
  }

  BucketSort sort_;
  EntryBuffer entries_;
  const double* keys_ = nullptr;
  std::size_t rows_ = 0, size_ = 0;
  bool identity_ = true;
};

}  // namespace sitr::detail
