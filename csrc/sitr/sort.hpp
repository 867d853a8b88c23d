// Sorting rows by their index. Ties keep row order, so there is one right answer, whichever route
// reaches it.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/parallel.hpp"

namespace sitr::detail {

struct Entry {
  double key;
  std::size_t row;
  bool operator<(const Entry& other) const {
    return key < other.key || (key == other.key && row < other.row);
  }
};

// Insertion sort that gives up, returning false, once it averages `patience` moves an entry.
inline bool repair_order(Entry* entries, std::size_t n, std::size_t patience) {
  std::size_t moves = 0;
  for (std::size_t i = 1; i < n; ++i) {
    if (entries[i - 1].key < entries[i].key) continue;
    const Entry entry = entries[i];
    std::size_t j = i;
    for (; j > 0 && entry < entries[j - 1]; --j) entries[j] = entries[j - 1];
    entries[j] = entry;
    moves += i - j;
    if (moves > patience * (i + 16)) return false;
  }
  return true;
}

// Splits the keys' range into equal buckets, and recurses into the full ones. Linear time for
// smooth densities and for ties; a comparison sort takes over where the splits make no headway.
class BucketSort {
 public:
  // `entries` must arrive in row order.
  void operator()(Entry* entries, std::size_t n, const Execution& execution) {
    split(entries, spare_.reserve(n), n, 0, execution);
  }

 private:
  static constexpr std::size_t kSmall = 24;       // insertion sort wins below this
  static constexpr std::size_t kInCache = 16384;  // entries that fit L2 with their copy
  static constexpr std::size_t kFanOut = 1024;    // write streams that the cache sustains
  static constexpr std::size_t kShares = 16;      // parts of a large pass, for threads to share
  static constexpr int kMaxDepth = 6;

  static void split(Entry* entries, Entry* spare, std::size_t n, int depth,
                    const Execution& execution) {
    if (n <= kSmall) return static_cast<void>(repair_order(entries, n, kSmall));
    const bool large = n > kInCache;
    const std::size_t shares = large ? kShares : 1, buckets = large ? kFanOut : n;
    auto each_share = [&](auto&& work) {
      parallel_for(shares, execution, [&](std::size_t share, std::size_t) {
        work(share, share * n / shares, (share + 1) * n / shares);
      });
    };

    double lows[kShares], highs[kShares];
    each_share([&](std::size_t share, std::size_t begin, std::size_t end) {
      double low = entries[begin].key, high = low;
      for (std::size_t i = begin; i < end; ++i) {
        low = std::min(low, entries[i].key);
        high = std::max(high, entries[i].key);
      }
      lows[share] = low;
      highs[share] = high;
    });
    const double low = *std::min_element(lows, lows + shares);
    const double high = *std::max_element(highs, highs + shares);
    if (low == high) return;
    const double scale = (static_cast<double>(buckets) - 0.5) / (high - low);
    if (depth == kMaxDepth || !std::isnormal(scale)) return std::sort(entries, entries + n);
    auto bucket_of = [=](const Entry& entry) {
      return static_cast<std::size_t>(static_cast<std::ptrdiff_t>((entry.key - low) * scale));
    };

    std::vector<std::size_t> cursors(shares * buckets, 0);
    each_share([&](std::size_t share, std::size_t begin, std::size_t end) {
      std::size_t* counts = &cursors[share * buckets];
      for (std::size_t i = begin; i < end; ++i) ++counts[bucket_of(entries[i])];
    });
    std::size_t filled = 0;
    for (std::size_t bucket = 0; bucket < buckets; ++bucket) {
      for (std::size_t share = 0; share < shares; ++share) {
        const std::size_t count = cursors[share * buckets + bucket];
        cursors[share * buckets + bucket] = filled;
        filled += count;
      }
    }
    each_share([&](std::size_t share, std::size_t begin, std::size_t end) {
      std::size_t* cursor = &cursors[share * buckets];
      for (std::size_t i = begin; i < end; ++i) spare[cursor[bucket_of(entries[i])]++] = entries[i];
    });

    const std::size_t* ends = &cursors[(shares - 1) * buckets];
    auto start = [=](std::size_t bucket) { return bucket == 0 ? 0 : ends[bucket - 1]; };
    auto size = [=](std::size_t bucket) { return ends[bucket] - start(bucket); };
    auto finish = [&](std::size_t bucket, const Execution& inner) {
      split(entries + start(bucket), spare + start(bucket), size(bucket), depth + 1, inner);
    };
    if (!large) {
      std::copy(spare, spare + n, entries);
      for (std::size_t bucket = 0; bucket < buckets; ++bucket) {
        if (size(bucket) > kSmall) finish(bucket, execution);
      }
      repair_order(entries, n, kSmall);
      return;
    }
    // A bucket that holds much of the data gets every thread; the rest get one each.
    const Execution serial{1, execution.isa};
    auto dominant = [=](std::size_t bucket) { return size(bucket) > n / 4; };
    parallel_for(buckets, execution, [&](std::size_t bucket, std::size_t) {
      std::copy(spare + start(bucket), spare + ends[bucket], entries + start(bucket));
      if (!dominant(bucket)) finish(bucket, serial);
    });
    for (std::size_t bucket = 0; bucket < buckets; ++bucket) {
      if (dominant(bucket)) finish(bucket, execution);
    }
  }

  Buffer<Entry> spare_;
};

// The rows of positive weight, in order of key.
class Ordering {
 public:
  // `weights` may be null. The previous order is tried first: a new bandwidth leaves it as it was,
  // and a solver's last steps nearly so.
  void arrange(const double* keys, const double* weights, std::size_t n,
               const Execution& execution) {
    keys_ = keys;
    const std::size_t previous = identity_ || n != rows_ ? 0 : size_;
    rows_ = size_ = n;
    if (weights) size_ -= static_cast<std::size_t>(std::count(weights, weights + n, 0.0));
    identity_ = size_ == n && std::is_sorted(keys, keys + n);
    if (identity_ || (previous == size_ && repair(weights))) return;
    Entry* entries = entries_.reserve(size_);
    if (size_ == n) {
      parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
        for (std::size_t i = begin; i < end; ++i) entries[i] = {keys[i], i};
      });
    } else {
      for (std::size_t i = 0; i < n; ++i) {
        if (weights[i] != 0) *entries++ = {keys[i], i};
      }
    }
    sort_(entries_.data(), size_, execution);
  }

  std::size_t size() const { return size_; }
  std::size_t row(std::size_t i) const { return identity_ ? i : entries_[i].row; }
  double key(std::size_t i) const { return identity_ ? keys_[i] : entries_[i].key; }

  // The row that a loop at position i should prefetch.
  std::size_t row_ahead(std::size_t i) const { return row(std::min(i + 16, size_ - 1)); }

 private:
  static constexpr std::size_t kRepairUpTo = 16384;  // beyond, the gather costs what the sort does
  static constexpr std::size_t kPatience = 2;

  bool repair(const double* weights) {
    if (size_ > kRepairUpTo) return false;
    for (std::size_t i = 0; i < size_; ++i) {
      if (weights && weights[entries_[i].row] == 0) return false;
      entries_[i].key = keys_[entries_[i].row];
    }
    return repair_order(entries_.data(), size_, kPatience);
  }

  BucketSort sort_;
  Buffer<Entry> entries_;
  const double* keys_ = nullptr;
  std::size_t rows_ = 0, size_ = 0;
  bool identity_ = true;
};

}  // namespace sitr::detail
