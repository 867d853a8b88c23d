// The prior that the curves of a sum share, averaged over its grid of H points.
// sitr/smoothing/_shared_prior.py has the formulas. Every inner loop runs over the grid.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/elementary.hpp"
#include "sitr/mixture.hpp"

namespace sitr::detail {

struct Hyperprior {
  std::size_t points, n_kinds;  // H, and 2 S
  const double *prior, *counts;
  const double *kinds, *any_size;  // (H, 2 S) and (2 S)
};

class SharedPrior {
 public:
  double log_evidence = 0, count = 0;

  // `shares` and `columns` are of each of `curves` curves.
  SharedPrior(const Hyperprior& grid, const double* shares, const std::int64_t* columns,
              std::size_t curves)
      : grid_(grid),
        shares_(shares),
        wide_(round_up(grid.points, kWidestPack)),
        kinds_(grid.n_kinds * wide_),
        log_prior_(wide_, -1 / kTiny),
        present_(curves * wide_),
        odds_(present_.size()),
        factors_(curves * grid.n_kinds),
        posterior_(wide_) {
    for (std::size_t h = 0; h < grid.points; ++h) {
      log_prior_[h] = std::log(grid.prior[h]);
      for (std::size_t s = 0; s < grid.n_kinds; ++s) {
        kinds_[s * wide_ + h] = grid.kinds[h * grid.n_kinds + s];
      }
    }
    for (std::size_t j = 0; j < curves; ++j) {
      const auto column = static_cast<std::size_t>(columns[j]);
      columns_.resize(std::max(columns_.size(), column + 1));
      columns_[column].curves.push_back(j);
      chance_of_any(shares[j], &present_[j * wide_]);
    }
    for (Column& column : columns_) {
      column.apart.assign(wide_, 1.0);
      if (column.curves.size() < 2) continue;
      double share = 0;
      for (const std::size_t j : column.curves) share += shares[j];
      column.pooled.resize(wide_);
      column.as_pool.resize(grid.n_kinds);
      chance_of_any(share, column.pooled.data());
      for (double& each : column.pooled) each /= 2;
    }
  }

  // From the curves' (J, 2 S) log Bayes factors, writes their posterior probabilities.
  template <int W>
  SITR_INLINE void weigh(const double* evidence, double* kinds) {
    using P = Pack<W>;
    const std::size_t n_kinds = grid_.n_kinds;
    std::vector<double> logs(wide_);
    posterior_ = log_prior_;
    for (Column& column : columns_) {
      std::fill(logs.begin(), logs.end(), 0.0);
      for (const std::size_t j : column.curves) add_curve<W>(j, evidence, logs.data());
      if (!column.pooled.empty()) pool<W>(column, evidence, logs.data());
      add_multiple(posterior_.data(), 1, logs.data(), wide_);
    }
    const double top = *std::max_element(posterior_.begin(), posterior_.end());
    P sum{};
    for (std::size_t h = 0; h < wide_; h += W) {
      const P odds = exponential(P::load(&posterior_[h]) - P::all(top), -200);
      odds.store(&posterior_[h]);
      sum = sum + odds;
    }
    log_evidence = top + std::log(total(sum));
    for (double& each : posterior_) each /= total(sum);
    count = short_dot<W>(posterior_.data(), grid_.counts, grid_.points);

    for (const Column& column : columns_) {
      for (const std::size_t j : column.curves) {
        double* odds = &odds_[j * wide_];
        P apart{}, all{};
        for (std::size_t h = 0; h < wide_; h += W) {
          const P chance = P::load(&posterior_[h]) * P::load(&column.apart[h]);
          const P each = chance * P::load(odds + h);
          each.store(odds + h);
          apart = apart + chance;
          all = all + each;
        }
        for (std::size_t s = 0; s < n_kinds; ++s) {
          double& kind = kinds[j * n_kinds + s];
          kind = factors_[j * n_kinds + s] *
                 (is_sure(j) ? total(all) : short_dot<W>(odds, &kinds_[s * wide_], wide_));
          if (!column.pooled.empty()) kind += std::max(1 - total(apart), 0.0) * column.as_pool[s];
        }
      }
    }
  }

 private:
  struct Column {
    std::vector<std::size_t> curves;
    std::vector<double> apart;            // (H): the probability that its levels are not pooled
    std::vector<double> pooled, as_pool;  // (H) and (2 S), if it has several levels
  };

  bool is_sure(std::size_t j) const { return std::isinf(shares_[j]); }

  void chance_of_any(double share, double* out) const {
    for (std::size_t h = 0; h < grid_.points; ++h) {
      const bool as_before = h && grid_.counts[h] == grid_.counts[h - 1];
      out[h] = as_before ? out[h - 1] : -std::expm1(-grid_.counts[h] * share);
    }
  }

  // Adds to `logs` one curve's log Bayes factor at each point, were it apart from its column.
  template <int W>
  SITR_INLINE void add_curve(std::size_t j, const double* evidence, double* logs) {
    using P = Pack<W>;
    const std::size_t n_kinds = grid_.n_kinds;
    const double* own = evidence + j * n_kinds;
    const bool sure = is_sure(j);
    double top = *std::max_element(own, own + n_kinds), *factors = &factors_[j * n_kinds], sum = 0;
    top = sure ? top : std::max(top, 0.0);
    for (std::size_t s = 0; s < n_kinds; ++s) {
      sum += factors[s] = std::exp(std::max(own[s] - top, -500.0)) * (sure ? grid_.any_size[s] : 1);
    }
    const double without = std::exp(-std::clamp(top, 0.0, 500.0));
    for (std::size_t h = 0; h < wide_; h += W) {
      P with = P::all(sure ? sum : 0);
      for (std::size_t s = 0; !sure && s < n_kinds; ++s) {
        with = with + P::load(&kinds_[s * wide_ + h]) * factors[s];
      }
      const P present = P::load(&present_[j * wide_ + h]);
      const P each = present * with + (P::all(1) - present) * without;
      (present / each).store(&odds_[j * wide_ + h]);
      (P::load(logs + h) + logarithm(each) + P::all(top)).store(logs + h);
    }
  }

  // Allows in `logs` for a column's levels all differing, as random effects of one size.
  template <int W>
  SITR_INLINE void pool(Column& column, const double* evidence, double* logs) const {
    using P = Pack<W>;
    std::vector<double>& together = column.as_pool;
    for (std::size_t s = 0; s < grid_.n_kinds; ++s) {
      together[s] = std::log(grid_.any_size[s] + kTiny);
      for (const std::size_t j : column.curves) together[s] += evidence[j * grid_.n_kinds + s];
    }
    double top = *std::max_element(together.begin(), together.end()), sum = 0;
    for (double& each : together) sum += each = std::exp(each - top);
    for (double& each : together) each /= sum;
    const P at_any_size = P::all(top + std::log(sum));
    for (std::size_t h = 0; h < wide_; h += W) {
      const P own = P::load(logs + h), most = larger(own, at_any_size);
      const P pooled = P::load(&column.pooled[h]);
      const P apart = (P::all(1) - pooled) * exponential(own - most, -200);
      const P either = apart + pooled * exponential(at_any_size - most, -200);
      (apart / either).store(&column.apart[h]);
      (most + logarithm(either)).store(logs + h);
    }
  }

  Hyperprior grid_;
  const double* shares_;
  std::size_t wide_;  // H, padded
  std::vector<double> kinds_, log_prior_, present_, odds_, factors_, posterior_;
  std::vector<Column> columns_;
};

}  // namespace sitr::detail
