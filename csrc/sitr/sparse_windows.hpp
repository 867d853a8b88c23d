// Widening of windows that hold too few patients of some arm. A window without an arm says nothing
// about its contrast, and its system is singular.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/buffer.hpp"

namespace sitr::detail {

// The kernel vanishes at the edge, so the window reaches past the last patient that it needs.
inline constexpr double kReach = 1.25;

class ArmPositions {
 public:
  // `index` is sorted, and arm[i] < arms.
  void assign(const double* index, const std::uint8_t* arm, std::size_t n, std::size_t arms) {
    start_.assign(arms + 1, 0);
    for (std::size_t i = 0; i < n; ++i) ++start_[arm[i] + 1u];
    for (std::size_t a = 0; a < arms; ++a) start_[a + 1] += start_[a];
    std::vector<std::size_t> cursor(start_);
    double* positions = positions_.reserve(n);
    for (std::size_t i = 0; i < n; ++i) positions[cursor[arm[i]]++] = index[i];
  }

  // Grows each sorted anchor's half-width to hold its `needed` nearest patients of every arm.
  void widen(const double* anchor, double* half_width, std::size_t count, double bandwidth,
             std::size_t needed) const {
    std::fill_n(half_width, count, bandwidth);
    for (std::size_t a = 0; a + 1 < start_.size(); ++a) {
      const double* t = positions_.data() + start_[a];
      const std::size_t size = start_[a + 1] - start_[a], k = std::min(needed, size);
      if (k == 0) continue;
      // The nearest k are a run t[s .. s + k), and s only moves right as the anchor does.
      auto behind = [=](const double& first, double at) { return (&first)[k] - at < at - first; };
      auto radius = [=](std::size_t s, double at) {
        return kReach * std::max(at - t[s], t[s + k - 1] - at);
      };
      auto s = static_cast<std::size_t>(std::lower_bound(t, t + size - k, anchor[0], behind) - t);
      if (std::max(radius(s, anchor[0]), radius(s, anchor[count - 1])) <= bandwidth) continue;
      for (std::size_t j = 0; j < count; ++j) {
        while (s + k < size && behind(t[s], anchor[j])) ++s;
        half_width[j] = std::max(half_width[j], radius(s, anchor[j]));
      }
    }
  }

 private:
  Buffer<double> positions_;
  std::vector<std::size_t> start_;
};

}  // namespace sitr::detail
