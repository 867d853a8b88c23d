// The local systems of a block of anchors, solved side by side in vector lanes.
//
// Widened windows give diagonally dominant or positive definite systems, so there is no pivoting,
// and every anchor follows the same instructions.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/problem.hpp"
#include "sitr/simd.hpp"
#include "sitr/window_moments.hpp"

namespace sitr::detail {

// Where each product lies among the smoothed columns. Column 0 is the weight.
struct TermLayout {
  std::size_t terms = 0, columns = 0;
  std::vector<std::size_t> product;  // (terms, terms): instrument a times regressor b
  std::size_t response = 0;          // instrument a times the response is column response + a

  TermLayout() = default;
  TermLayout(std::size_t k, bool level, bool symmetric) : terms(k + level), product(terms * terms) {
    columns = level ? 0 : 1;
    for (std::size_t a = 0; a < terms; ++a) {
      for (std::size_t b = 0; b < terms; ++b) {
        product[a * terms + b] = symmetric && b < a ? product[b * terms + a] : columns++;
      }
    }
    response = columns;
    columns += terms;
  }
};

class BlockSolver {
 public:
  // (terms, kBlock): the weighted instruments of the row at each anchor, for the caller to fill.
  double* anchor_instruments(std::size_t terms) { return instruments_.reserve(terms * kBlock); }

  // Rows [0, terms) are the values and [terms, 2 terms) the slopes, per unit of the moments.
  const double* solution(std::size_t row) const { return solutions_.data() + 2 * row * kBlock; }
  // The change in the solution for each unit of the anchor's own response.
  const double* influence(std::size_t row) const { return solution(row) + kBlock; }

  // A window whose index varies by less than `least_variance` has its slope shrunk toward 0.
  void solve(const WindowMoments& moments, const TermLayout& layout, double least_variance,
             Isa isa) {
    const std::size_t count = moments.count, size = 2 * layout.terms;
    solutions_.reserve(2 * size * kBlock);
    system_.reserve(size * (size + 2) * kWidestPack);
    with_isa(isa, [&](auto width) SITR_LAMBDA {
      constexpr int W = decltype(width)::value;
      transpose(moments, count, round_up(count, W), layout);
      floor_diagonal(round_up(count, W), layout, least_variance);
      for (std::size_t j = 0; j < count; j += W) {
        layout.terms == 2 ? eliminate<W, 2>(j, layout) : eliminate<W, 0>(j, layout);
      }
    });
  }

 private:
  double* column(std::size_t order, std::size_t c) const {
    return columns_.data() + (3 * c + order) * kBlock;
  }

  SITR_INLINE void transpose(const WindowMoments& moments, std::size_t count, std::size_t padded,
                             const TermLayout& layout) {
    columns_.reserve(3 * layout.columns * kBlock);
    const std::size_t stride = moments.stride();
    for (std::size_t c = 0; c < layout.columns; ++c) {
      for (std::size_t order = 0; order < (c < layout.response ? 3u : 2u); ++order) {
        const double* from = moments.moment(0, order) + c;
        double* to = column(order, c);
        for (std::size_t j = 0; j < count; ++j) to[j] = from[j * stride];
        std::fill(to + count, to + padded, to[0]);
      }
    }
    for (std::size_t a = 0; a < layout.terms; ++a) {
      std::fill(instruments_.data() + a * kBlock + count, instruments_.data() + a * kBlock + padded,
                0.0);
    }
  }

  SITR_INLINE void floor_diagonal(std::size_t count, const TermLayout& layout,
                                  double least_variance) {
    double ridge[kBlock];
    for (std::size_t j = 0; j < count; ++j) ridge[j] = kRidge * column(0, 0)[j];
    for (std::size_t a = 0; a < layout.terms; ++a) {
      const std::size_t c = layout.product[a * layout.terms + a];
      double *m0 = column(0, c), *m1 = column(1, c), *m2 = column(2, c);
      for (std::size_t j = 0; j < count; ++j) {
        m0[j] += ridge[j];
        const double least = m1[j] * m1[j] / m0[j] + least_variance * m0[j];
        m2[j] = (m2[j] > least ? m2[j] : least) + ridge[j] * least_variance;
      }
    }
  }

  // Terms is the layout's, where known at compile time, and otherwise 0.
  template <int W, std::size_t Terms>
  SITR_INLINE void eliminate(std::size_t j, const TermLayout& layout) {
    using P = Pack<W>;
    const std::size_t terms = Terms ? Terms : layout.terms, size = 2 * terms, width = size + 2;
    double* system = system_.data();
    auto at = [=](std::size_t r, std::size_t c)
                  SITR_LAMBDA { return system + (r * width + c) * W; };
    for (std::size_t r = 0; r < 2; ++r) {
      for (std::size_t a = 0; a < terms; ++a) {
        const std::size_t row = r * terms + a;
        for (std::size_t b = 0; b < terms; ++b) {
          const std::size_t c = layout.product[a * terms + b];
          P::load(column(r, c) + j).store(at(row, b));
          P::load(column(r + 1, c) + j).store(at(row, terms + b));
        }
        P::load(column(r, layout.response + a) + j).store(at(row, size));
        (r == 0 ? P::load(instruments_.data() + a * kBlock + j) : P::all(0))
            .store(at(row, size + 1));
      }
    }
    for (std::size_t k = 0; k < size; ++k) {
      const P inverse = P::all(1) / P::load(at(k, k));
      for (std::size_t c = k + 1; c < width; ++c) (P::load(at(k, c)) * inverse).store(at(k, c));
      for (std::size_t r = k + 1; r < size; ++r) {
        const P factor = P::load(at(r, k));
        for (std::size_t c = k + 1; c < width; ++c) {
          (P::load(at(r, c)) - factor * P::load(at(k, c))).store(at(r, c));
        }
      }
    }
    for (std::size_t r = size; r-- > 0;) {
      for (std::size_t side = 0; side < 2; ++side) {
        P value = P::load(at(r, size + side));
        for (std::size_t c = r + 1; c < size; ++c) {
          value = value - P::load(at(r, c)) * P::load(at(c, size + side));
        }
        value.store(at(r, size + side));
        value.store(solutions_.data() + (2 * r + side) * kBlock + j);
      }
    }
  }

  Buffer<double> columns_, instruments_, system_, solutions_;
};

}  // namespace sitr::detail
