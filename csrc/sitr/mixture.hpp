// The posterior of one curve, which is a finite mixture of normals. sitr/smoothing/_mixture.py has
// the formulas and the letters. Only the shared components change from round to round, so the
// others' part in each sum is made once. Every inner loop runs over the atoms.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/elementary.hpp"
#include "sitr/knot_products.hpp"
#include "sitr/simd.hpp"

namespace sitr::detail {

inline constexpr std::size_t kShared = 3;  // of a curve's components

struct Basis {
  std::size_t knots, n_atoms, n_components;
  KnotProducts information;
  const double *atoms, *prior, *components, *variances;
  const double *overlap, *left;  // (R, A) and (A)

  std::size_t shared() const { return std::min(kShared, n_components); }
};

struct SizePrior {
  std::size_t n_sizes, n_deviations, n_paired;
  const double *sizes, *deviations;
  const std::int64_t* paired;  // (S, P): the first of each size's is no deviation
  const double* log_paired;
  double wary;
};

class Mixture {
 public:
  // The doubles of scratch that one needs.
  static std::size_t room(const Basis& basis, const SizePrior& prior, std::size_t k) {
    const std::size_t members = prior.n_sizes * prior.n_paired;
    return round_up(basis.n_atoms, kWidestPack) *
           (1 + kShared + prior.n_deviations * (2 * k + 5) + 2 * members);
  }

  Mixture(const Basis& basis, const SizePrior& prior, std::size_t k, double* scratch)
      : basis_(basis),
        prior_(prior),
        k_(k),
        wide_(round_up(basis.n_atoms, kWidestPack)),
        plane_(prior.n_deviations * wide_),
        log_prior_(scratch),
        overlap_(log_prior_ + wide_),
        rough_seen_(overlap_ + kShared * wide_),
        rough_scores_(rough_seen_ + plane_),
        seen_(rough_scores_ + k * plane_),
        by_atom_(seen_ + plane_),
        squares_(by_atom_ + k * plane_),
        kept_(squares_ + plane_),
        second_(kept_ + plane_),
        odds_(second_ + plane_),
        variance_(odds_ + prior.n_sizes * prior.n_paired * wide_),
        scores_(k * basis.n_components),
        free_(prior.n_deviations * basis.n_components),
        spread_(free_.size()),
        rough_logs_(prior.n_deviations),
        logs_(prior.n_deviations),
        weights_(prior.n_deviations),
        totals_(prior.n_sizes) {}

  // Takes the (m, k) scores, and their variances by the rows' own residuals.
  template <int W>
  SITR_INLINE void observe(const double* scores, const KnotProducts& meat) {
    const std::size_t m = basis_.knots, atoms = basis_.n_atoms, waves = basis_.n_components;
    const double wary = prior_.wary * static_cast<double>(k_);
    double *excess = seen_, *own = by_atom_;  // Neither is in use yet.
    std::vector<double> of_waves(waves, -1.0);
    std::fill(log_prior_, squares_, 0.0);
    meat.add_squares(basis_.atoms, m, atoms, excess);
    meat.add_squares(basis_.components, m, waves, of_waves.data());
    std::copy_n(basis_.prior, atoms, log_prior_);
    for (std::size_t a = 0; a < wide_; a += W) {
      const auto over = larger(Pack<W>::load(excess + a) - Pack<W>::all(1), Pack<W>::all(0));
      const auto chance = Pack<W>::load(log_prior_ + a) + Pack<W>::all(kTiny);
      (logarithm(chance) - over * wary).store(log_prior_ + a);
    }
    std::fill(log_prior_ + atoms, log_prior_ + wide_, -1 / kTiny);
    for (std::size_t r = 0; r < basis_.shared(); ++r) {
      std::copy_n(basis_.overlap + r * atoms, atoms, overlap_ + r * wide_);
    }
    for (std::size_t c = 0; c < k_; ++c) {
      double* by_component = &scores_[c * waves];
      for (std::size_t i = 0; i < m; ++i) {
        add_multiple(own + c * wide_, scores[i * k_ + c], basis_.atoms + i * atoms, atoms);
        add_multiple(by_component, scores[i * k_ + c], basis_.components + i * waves, waves);
      }
      for (std::size_t r = 0; r < waves; ++r) {
        add_multiple(own + c * wide_, -by_component[r], basis_.overlap + r * atoms, atoms);
      }
    }
    for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
      double* __restrict seen = rough_seen_ + t * wide_;
      std::copy_n(basis_.left, atoms, seen);
      for (std::size_t c = 0; c < k_; ++c) {
        std::copy_n(own + c * wide_, atoms, rough_scores_ + c * plane_ + t * wide_);
      }
      double by_chance = 0;
      for (std::size_t r = 0; r < waves; ++r) {
        const double log_factor = set(t, r, 1), free = free_[t * waves + r];
        by_chance += spread_[t * waves + r] * of_waves[r];
        if (r < basis_.shared()) continue;
        rough_logs_[t] += log_factor;
        const double* overlap = basis_.overlap + r * atoms;
        for (std::size_t a = 0; a < atoms; ++a) seen[a] += free * overlap[a] * overlap[a];
        for (std::size_t c = 0; c < k_; ++c) {
          add_multiple(rough_scores_ + c * plane_ + t * wide_, free * scores_[c * waves + r],
                       overlap, atoms);
        }
      }
      rough_logs_[t] -= wary * std::max(by_chance, 0.0);
    }
  }

  // From the shared components' (r, k) scores and (r) information, writes the (2, S) log Bayes
  // factors of a plain line and of any curve.
  template <int W>
  SITR_INLINE void weigh(const double* scores, const double* information, double* evidence) {
    using P = Pack<W>;
    condition<W>(scores, information);
    const double k = static_cast<double>(k_);
    for (std::size_t s = 0; s < prior_.n_sizes; ++s) {
      const double flatness = 1 / (prior_.sizes[s] * prior_.sizes[s]);
      const double level = k / 2 * std::log(flatness);
      const std::size_t first = s * prior_.n_paired * wide_, count = prior_.n_paired * wide_;
      P top = P::all(-1 / kTiny);
      for (std::size_t d = 0; d < prior_.n_paired; ++d) {
        const std::size_t t = paired(s, d), to = first + d * wide_;
        const P shift = P::all(level + logs_[t] + prior_.log_paired[d]);
        for (std::size_t a = 0; a < wide_; a += W) {
          const P precision = P::load(seen_ + t * wide_ + a) + P::all(flatness);
          const P variance = P::all(1) / precision;
          const P logs = P::load(squares_ + t * wide_ + a) * variance * 0.5 -
                         logarithm(precision) * (k / 2) + (P::load(log_prior_ + a) + shift);
          variance.store(variance_ + to + a);
          logs.store(odds_ + to + a);
          top = larger(top, logs);
        }
      }
      evidence[s] = odds_[first] - prior_.log_paired[0] - std::log(basis_.prior[0]);
      const double most = largest(top);
      P sum{};
      for (std::size_t at = first; at < first + count; at += W) {
        const P odds = exponential(P::load(odds_ + at) - P::all(most), -100);
        odds.store(odds_ + at);
        sum = sum + odds;
      }
      evidence[prior_.n_sizes + s] = most + std::log(totals_[s] = total(sum));
    }
  }

  // From the (2, S) posterior probabilities that go with that evidence, writes the shared
  // components' (r, k) means and (r) variances.
  template <int W>
  SITR_INLINE void given(const double* kinds, double* means, double* variances) {
    using P = Pack<W>;
    mix<W>(kinds);
    const std::size_t waves = basis_.n_components, shared = basis_.shared();
    const double k = static_cast<double>(k_);
    std::fill_n(means, shared * k_, 0.0);
    for (std::size_t r = 0; r < shared; ++r) {
      double second = 0;
      for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
        const double free = free_[t * waves + r], spread = spread_[t * waves + r];
        const double *overlap = overlap_ + r * wide_, *kept = kept_ + t * wide_;
        P of_atoms{};
        for (std::size_t a = 0; a < wide_; a += W) {
          const P each = P::load(overlap + a);
          of_atoms = of_atoms + P::load(second_ + t * wide_ + a) * each * each;
        }
        second += free * free * total(of_atoms) + weights_[t] * spread;
        for (std::size_t c = 0; c < k_; ++c) {
          const double* by_atom = by_atom_ + c * plane_ + t * wide_;
          P sum{};
          for (std::size_t a = 0; a < wide_; a += W) {
            sum = sum + P::load(kept + a) * P::load(by_atom + a) * P::load(overlap + a);
          }
          const double from_atoms = free * total(sum), own = spread * scores_[c * waves + r];
          means[r * k_ + c] += from_atoms + weights_[t] * own;
          second += (2 * from_atoms + weights_[t] * own) * own / k;
        }
      }
      variances[r] = second - short_dot<W>(means + r * k_, means + r * k_, k_) / k;
    }
  }

  // Writes the (m, k) posterior mean, after `given`.
  template <int W>
  SITR_INLINE void at_knots(double* curve) {
    const std::size_t atoms = basis_.n_atoms, waves = basis_.n_components;
    double* __restrict first = seen_, * __restrict heights = squares_;  // Neither is needed again.
    std::vector<double> deviation(waves);
    for (std::size_t c = 0; c < k_; ++c) {
      std::fill_n(heights, atoms, 0.0);
      std::fill(deviation.begin(), deviation.end(), 0.0);
      for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
        for (std::size_t a = 0; a < atoms; ++a) {
          heights[a] += first[a] = kept_[t * wide_ + a] * by_atom_[c * plane_ + t * wide_ + a];
        }
        for (std::size_t r = 0; r < waves; ++r) {
          const double from_atoms = short_dot<W>(first, basis_.overlap + r * atoms, atoms);
          deviation[r] += from_atoms * (free_[t * waves + r] - 1) +
                          weights_[t] * spread_[t * waves + r] * scores_[c * waves + r];
        }
      }
      for (std::size_t i = 0; i < basis_.knots; ++i) {
        curve[i * k_ + c] = short_dot<W>(basis_.atoms + i * atoms, heights, atoms) +
                            short_dot<W>(basis_.components + i * waves, deviation.data(), waves);
      }
    }
  }

  // The posterior probability of a deviation, after `given`.
  double rough() const {
    double sum = 0;
    for (std::size_t t = 1; t < prior_.n_deviations; ++t) sum += weights_[t];
    return sum;
  }

 private:
  std::size_t paired(std::size_t s, std::size_t d) const {
    return static_cast<std::size_t>(prior_.paired[s * prior_.n_paired + d]);
  }

  // Sets one component under one deviation, and returns its log Bayes factor.
  SITR_INLINE double set(std::size_t t, std::size_t r, double information) {
    const std::size_t waves = basis_.n_components;
    const double variance = prior_.deviations[t] * prior_.deviations[t] * basis_.variances[r];
    const double free = free_[t * waves + r] = 1 / (1 + information * variance);
    double squares = 0;
    for (std::size_t c = 0; c < k_; ++c) squares += scores_[c * waves + r] * scores_[c * waves + r];
    spread_[t * waves + r] = variance * free;
    if (variance == 0) return 0;
    return (variance * free * squares + static_cast<double>(k_) * std::log(free)) / 2;
  }

  // Adds the shared components' part to what each deviation leaves to each atom.
  template <int W>
  SITR_INLINE void condition(const double* scores, const double* information) {
    using P = Pack<W>;
    const std::size_t waves = basis_.n_components, shared = basis_.shared();
    for (std::size_t at = 0; at < shared * k_; ++at) {
      scores_[at % k_ * waves + at / k_] = scores[at];
    }
    for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
      logs_[t] = rough_logs_[t];
      for (std::size_t r = 0; r < shared; ++r) logs_[t] += set(t, r, information[r]);
      const double* free = &free_[t * waves];
      for (std::size_t a = 0, at = t * wide_; a < wide_; a += W, at += W) {
        P seen = P::load(rough_seen_ + at), squares{};
        for (std::size_t r = 0; r < shared; ++r) {
          const P overlap = P::load(overlap_ + r * wide_ + a);
          seen = seen + overlap * overlap * (free[r] * information[r]);
        }
        for (std::size_t c = 0; c < k_; ++c) {
          P score = P::load(rough_scores_ + c * plane_ + at);
          for (std::size_t r = 0; r < shared; ++r) {
            score = score + P::load(overlap_ + r * wide_ + a) * (free[r] * scores[r * k_ + c]);
          }
          score.store(by_atom_ + c * plane_ + at);
          squares = squares + score * score;
        }
        seen.store(seen_ + at);
        squares.store(squares_ + at);
      }
    }
  }

  // Sums the members over their sizes: their probability, that over b's precision, and that times
  // b's mean square.
  template <int W>
  SITR_INLINE void mix(const double* kinds) {
    using P = Pack<W>;
    const double per_column = 1 / static_cast<double>(k_);
    std::fill(kept_, odds_, 0.0);
    std::fill(weights_.begin(), weights_.end(), 0.0);
    for (std::size_t s = 0; s < prior_.n_sizes; ++s) {
      const double share = kinds[prior_.n_sizes + s] / totals_[s];
      for (std::size_t d = 0; d < prior_.n_paired; ++d) {
        const std::size_t t = paired(s, d), from = (s * prior_.n_paired + d) * wide_;
        P sum{};
        for (std::size_t a = 0, at = t * wide_; a < wide_; a += W, at += W) {
          P weight = P::load(odds_ + from + a) * share;
          if (a + d == 0) weight = weight + P{{kinds[s]}};  // the plain line
          const P variance = P::load(variance_ + from + a), kept = weight * variance;
          (P::load(kept_ + at) + kept).store(kept_ + at);
          const P second = kept + kept * variance * P::load(squares_ + at) * per_column;
          (P::load(second_ + at) + second).store(second_ + at);
          sum = sum + weight;
        }
        weights_[t] += total(sum);
      }
    }
  }

  Basis basis_;
  SizePrior prior_;
  std::size_t k_, wide_, plane_;  // the atoms are padded to `wide_`, and a plane is (T, wide_)
  double *log_prior_, *overlap_, *rough_seen_, *rough_scores_;
  double *seen_, *by_atom_, *squares_, *kept_, *second_;
  double *odds_, *variance_;                    // (S, P, wide_)
  std::vector<double> scores_, free_, spread_;  // (k, R), and (T, R)
  std::vector<double> rough_logs_, logs_, weights_, totals_;
};

}  // namespace sitr::detail
