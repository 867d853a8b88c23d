// The exponential, the logarithm and short sums, on packs. The C library has them only one by one.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>

#include "sitr/simd.hpp"

namespace sitr::detail {

template <int W>
struct Bits {
  typedef std::uint64_t Vector __attribute__((vector_size(sizeof(double) * W)));
  Vector v;

  static SITR_INLINE Bits of(const Pack<W>& values) {
    Bits bits;
    std::memcpy(&bits.v, &values.v, sizeof bits.v);
    return bits;
  }
  SITR_INLINE Pack<W> values() const {
    Pack<W> pack;
    std::memcpy(&pack.v, &v, sizeof v);
    return pack;
  }
};

template <int W>
SITR_INLINE Pack<W> larger(const Pack<W>& a, const Pack<W>& b) {
  return {a.v > b.v ? a.v : b.v};
}

template <int W>
SITR_INLINE double largest(const Pack<W>& pack) {
  double most = pack.v[0];
  for (int lane = 1; lane < W; ++lane) most = pack.v[lane] > most ? pack.v[lane] : most;
  return most;
}

template <int W>
SITR_INLINE double total(const Pack<W>& pack) {
  if constexpr (W == 2) {
    return pack.v[0] + pack.v[1];
  } else {
    double lanes[W];
    pack.store(lanes);
    return total(Pack<W / 2>::load(lanes) + Pack<W / 2>::load(lanes + W / 2));
  }
}

// Asks for a value that lies ahead, if there is one. The processor does not foresee it when many
// arrays are read by turns, a short run of each.
template <class T>
SITR_INLINE void prefetch(const T* values, std::size_t ahead) {
  const auto address = reinterpret_cast<std::uintptr_t>(values) + ahead * sizeof(T);
  __builtin_prefetch(reinterpret_cast<const void*>(address));
}

template <std::size_t... Lane>
SITR_INLINE Pack<sizeof...(Lane)> gathered(const double* values, const std::uint32_t* at,
                                           std::index_sequence<Lane...>) {
  return {typename Pack<sizeof...(Lane)>::Vector{values[at[Lane]]...}};
}

// The values at W positions.
template <int W>
SITR_INLINE Pack<W> gathered(const double* values, const std::uint32_t* at) {
  return gathered(values, at, std::make_index_sequence<W>{});
}

// As `dot`, for so few values that its remainder would be most of the work.
template <int W>
SITR_INLINE double short_dot(const double* a, const double* b, std::size_t n) {
  Pack<W> sums{};
  std::size_t i = 0;
  for (; i + W <= n; i += W) sums = sums + Pack<W>::load(a + i) * Pack<W>::load(b + i);
  double sum = total(sums);
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

SITR_INLINE void add_multiple(double* __restrict to, double by, const double* from, std::size_t n) {
  for (std::size_t i = 0; i < n; ++i) to[i] += by * from[i];
}

// Sets `count` sums, a few packs of them at a time. add(sum, row, column) returns the pack that
// starts at a column with one more of the `rows` in it.
template <int W, class Add>
SITR_INLINE void sum_rows(std::size_t rows, std::size_t count, double* out, Add add) {
  auto block = [=](std::size_t column, auto lanes, auto packs) SITR_LAMBDA {
    Pack<decltype(lanes)::value> sums[decltype(packs)::value] = {};
    for (std::size_t row = 0; row < rows; ++row) {
      for (int p = 0; p < packs; ++p) sums[p] = add(sums[p], row, column + p * W);
    }
    for (int p = 0; p < packs; ++p) sums[p].store(out + column + p * W);
  };
  // The last block overlaps the one before it.
  if (count >= 4 * W) {
    for (std::size_t c = 0; c < count; c += 4 * W) {
      block(std::min(c, count - 4 * W), Constant<W>{}, Constant<4>{});
    }
  } else if (count >= W) {
    for (std::size_t c = 0; c < count; c += W)
      block(std::min(c, count - W), Constant<W>{}, Constant<1>{});
  } else {
    for (std::size_t c = 0; c < count; ++c) block(c, Constant<1>{}, Constant<1>{});
  }
}

// out (count): the sum of a matrix's rows, which are `step` apart, each times weight(row).
template <int W, class Weight>
SITR_INLINE void combine_rows(const double* matrix, std::size_t rows, std::size_t count,
                              std::size_t step, double* out, Weight weight) {
  sum_rows<W>(rows, count, out, [=](const auto& sum, std::size_t row, std::size_t c) SITR_LAMBDA {
    return sum + sum.load(matrix + row * step + c) * weight(row);
  });
}

inline constexpr double kLogTwo = 0.6931471805599453;

// For x up to 700. Below `least`, which is -700 or more, x counts as that.
template <int W>
SITR_INLINE Pack<W> exponential(const Pack<W>& x, double least = -700) {
  constexpr double kRounder = 6755399441055744.0;  // 1.5 2^52: a sum with it ends in an integer
  constexpr double kHigh = 0.693145751953125, kLow = 1.4286068203094173e-06;  // parts of log 2
  const auto bounded = larger(x, Pack<W>::all(least)).v;
  const auto shifted = bounded * (1 / kLogTwo) + kRounder, twos = shifted - kRounder;
  const auto r = bounded - twos * kHigh - twos * kLow, square = r * r;
  // Taylor's series, as its even and odd terms, whose steps do not wait for each other.
  auto even = square * (1.0 / 479001600) + 1.0 / 3628800;
  auto odd = square * (1.0 / 39916800) + 1.0 / 362880;
  even = (((even * square + 1.0 / 40320) * square + 1.0 / 720) * square + 1.0 / 24) * square + 0.5;
  odd = (((odd * square + 1.0 / 5040) * square + 1.0 / 120) * square + 1.0 / 6) * square + 1;
  const Pack<W> near_one{even * square + odd * r + 1};
  return Bits<W>{Bits<W>::of(near_one).v + (Bits<W>::of({shifted}).v << 52)}.values();
}

// For x that is positive, finite and normal.
template <int W>
SITR_INLINE Pack<W> logarithm(const Pack<W>& x) {
  constexpr std::uint64_t kOne = 0x3ff0000000000000, kRootHalf = 0x3fe6a09e667f3bcd;
  constexpr std::uint64_t kFraction = 0x000fffffffffffff, kTwoTo52 = 0x4330000000000000;
  const auto bits = Bits<W>::of(x).v + (kOne - kRootHalf);
  const auto twos = Bits<W>{(bits >> 52) | kTwoTo52}.values().v - (4503599627370496.0 + 1023);
  const auto near_one = Bits<W>{(bits & kFraction) + kRootHalf}.values().v;
  // The series of 2 atanh(s), likewise in two halves.
  const auto s = (near_one - 1) / (near_one + 1), square = s * s, fourth = square * square;
  const auto even =
      (((fourth * (2.0 / 17) + 2.0 / 13) * fourth + 2.0 / 9) * fourth + 2.0 / 5) * fourth + 2;
  const auto odd = ((fourth * (2.0 / 15) + 2.0 / 11) * fourth + 2.0 / 7) * fourth + 2.0 / 3;
  return {(odd * square + even) * s + twos * kLogTwo};
}

}  // namespace sitr::detail
