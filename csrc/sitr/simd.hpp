// Vector instructions, chosen at run time. Hot loops are written once, on packs of W doubles, and
// inlined into one entry function for each instruction set. Needs GCC or Clang.
#pragma once

#include <cstddef>
#include <cstring>
#include <type_traits>

#define SITR_LAMBDA __attribute__((always_inline))
#define SITR_INLINE inline __attribute__((always_inline))

namespace sitr {

enum class Isa { portable, avx2, avx512 };

inline bool supported(Isa isa) {
#if defined(__x86_64__)
  if (isa == Isa::avx2) return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (isa == Isa::avx512) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
           __builtin_cpu_supports("avx512dq");
  }
#endif
  return isa == Isa::portable;
}

inline Isa best_isa() {
  if (supported(Isa::avx512)) return Isa::avx512;
  return supported(Isa::avx2) ? Isa::avx2 : Isa::portable;
}

namespace detail {

template <int N>
using Constant = std::integral_constant<int, N>;

inline constexpr std::size_t kWidestPack = 8;

inline std::size_t round_up(std::size_t value, std::size_t multiple) {
  return (value + multiple - 1) / multiple * multiple;
}

template <int W>
struct Pack {
  typedef double Vector __attribute__((vector_size(sizeof(double) * W)));
  Vector v;

  static SITR_INLINE Pack all(double value) { return {value - Vector{}}; }
  static SITR_INLINE Pack load(const double* from) {
    Vector loaded;
    std::memcpy(&loaded, from, sizeof loaded);
    return {loaded};
  }
  SITR_INLINE void store(double* to) const {
    const Vector stored = v;
    std::memcpy(to, &stored, sizeof stored);
  }
  SITR_INLINE double first() const {
    double value;
    std::memcpy(&value, &v, sizeof value);
    return value;
  }
  SITR_INLINE Pack operator+(const Pack& other) const { return {v + other.v}; }
  SITR_INLINE Pack operator-(const Pack& other) const { return {v - other.v}; }
  SITR_INLINE Pack operator*(const Pack& other) const { return {v * other.v}; }
  SITR_INLINE Pack operator/(const Pack& other) const { return {v / other.v}; }
  SITR_INLINE Pack operator*(double factor) const { return {v * factor}; }
};

template <int W>
SITR_INLINE double dot(const double* a, const double* b, std::size_t n) {
  Pack<W> sums[4] = {};
  std::size_t i = 0;
  for (; i + 4 * W <= n; i += 4 * W) {
    for (std::size_t s = 0; s < 4; ++s) {
      sums[s] = sums[s] + Pack<W>::load(a + i + s * W) * Pack<W>::load(b + i + s * W);
    }
  }
  double lanes[W], sum = 0;
  (sums[0] + sums[1] + (sums[2] + sums[3])).store(lanes);
  for (const double lane : lanes) sum += lane;
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

#if defined(__x86_64__)
template <class Work>
__attribute__((target("avx2,fma"))) void run_avx2(Work& work) {
  work(Constant<4>{});
}

template <class Work>
__attribute__((target("avx2,fma,avx512f,avx512vl,avx512dq"))) void run_avx512(Work& work) {
  work(Constant<8>{});
}
#endif

// Calls work(Constant<W>), compiled for the instruction set. `work` must be a SITR_LAMBDA.
template <class Work>
void with_isa([[maybe_unused]] Isa isa, Work&& work) {
#if defined(__x86_64__)
  if (isa == Isa::avx512) return run_avx512(work);
  if (isa == Isa::avx2) return run_avx2(work);
#endif
  work(Constant<2>{});
}

}  // namespace detail
}  // namespace sitr
