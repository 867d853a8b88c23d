// What the index solver asks of the kernel. sitr/smoothing/_types.py defines each output.
#pragma once

#include <cstddef>
#include <cstdint>

#include "sitr/power_sums.hpp"

namespace sitr::detail {

struct Problem {
  std::size_t n, p, k;
  const double* x;           // (n, p)
  const double* instrument;  // (n, k)
  const double* regressor;   // (n, k), or null: the instrument
  const double* variance;    // (n, k, k), or null: the same for every row
  const std::uint8_t* arm;   // (n)
  std::size_t arms, min_per_arm;
  bool level;
  Kernel kernel;
};

// One direction. Null outputs are not computed.
struct Evaluation {
  const double* direction;  // (p)
  const double* response;   // (n)
  const double* weights;    // (n), or null
  double bandwidth;
  bool centre;
  double* fit;          // (2): loss, gain. The next five need it
  double* score;        // (p + 1)
  double* information;  // (p + 1, p + 1)
  double* pull;         // (n): each row's factor in the score, which it needs
  double* residual;     // (n)
  double* slope;        // (n, k)
  const double* knots;  // (m), sorted
  std::size_t m;
  double* curve;  // (m, k)
};

// Caps the factor 1 / (1 - leverage) of a leave-one-out residual at 20.
inline constexpr double kMaxLeverage = 0.95;
inline constexpr double kRidge = 1e-10;  // of the window's weight: keeps an empty arm's effect at 0

}  // namespace sitr::detail
