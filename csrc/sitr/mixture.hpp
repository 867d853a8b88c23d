// The posterior of one curve, which is a finite mixture of normals. sitr/smoothing/_mixture.py has
// the formulas and the letters. Only the shared components change from round to round, so the
// others' part in each sum is made once. Every inner loop runs over the atoms.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>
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
           (1 + basis.n_components + prior.n_deviations * (2 * k + 4) + members);
  }

  Mixture(const Basis& basis, const SizePrior& prior, std::size_t k, double* scratch)
      : basis_(basis),
        prior_(prior),
        k_(k),
        wide_(round_up(basis.n_atoms, kWidestPack)),
        plane_(prior.n_deviations * wide_),
        log_prior_(scratch),
        overlap_(log_prior_ + wide_),
        rough_seen_(overlap_ + basis.n_components * wide_),
        rough_scores_(rough_seen_ + plane_),
        seen_(rough_scores_ + k * plane_),
        by_atom_(seen_ + plane_),
        squares_(by_atom_ + k * plane_),
        kept_(squares_ + plane_),
        odds_(kept_ + plane_),
        scores_(k * basis.n_components),
        free_(prior.n_deviations * basis.n_components),
        spread_(free_.size()),
        rough_logs_(prior.n_deviations),
        logs_(prior.n_deviations),
        weights_(prior.n_deviations),
        totals_(prior.n_sizes),
        members_(prior.n_sizes * prior.n_paired) {}

  // Takes the (m, k) scores, and their variances by the rows' own residuals.
  template <int W>
  SITR_INLINE void observe(const double* scores, const KnotProducts& meat) {
    using P = Pack<W>;
    const std::size_t m = basis_.knots, atoms = basis_.n_atoms, waves = basis_.n_components;
    const std::size_t k = k_, wide = wide_, shared = basis_.shared();
    const double wary = prior_.wary * static_cast<double>(k);
    double *excess = seen_, *left = squares_, *own = by_atom_;  // None is in use yet.
    auto pad = [=](const double* values, double* out)
                   SITR_LAMBDA { std::fill(std::copy_n(values, atoms, out), out + wide, 0.0); };
    pad(basis_.prior, log_prior_);
    pad(basis_.left, left);
    for (std::size_t r = 0; r < waves; ++r) pad(basis_.overlap + r * atoms, overlap_ + r * wide);

    std::vector<double> of_waves(waves);
    std::fill(excess + atoms, excess + wide, 0.0);
    meat.squares<W>(basis_.atoms, m, atoms, excess);
    meat.squares<W>(basis_.components, m, waves, of_waves.data());
    for (std::size_t a = 0; a < wide; a += W) {
      const P over = larger(P::load(excess + a) - P::all(1), P::all(0));
      const P logs = logarithm(P::load(log_prior_ + a) + P::all(kTiny));
      (logs * larger(over, P::all(1)) - over * wary).store(log_prior_ + a);
    }
    std::fill(log_prior_ + atoms, log_prior_ + wide, -1 / kTiny);

    for (std::size_t c = 0; c < k; ++c) {
      double *by_component = &scores_[c * waves], *by_atom = own + c * wide;
      auto score = [=](std::size_t i) SITR_LAMBDA { return scores[i * k + c]; };
      combine_rows<W>(basis_.atoms, m, atoms, atoms, by_atom, score);
      std::fill(by_atom + atoms, by_atom + wide, 0.0);
      combine_rows<W>(basis_.components, m, waves, waves, by_component, score);
      for (std::size_t r = 0; r < waves; ++r) {
        add_multiple(by_atom, -by_component[r], overlap_ + r * wide, wide);
      }
    }
    const double* rough = overlap_ + shared * wide;
    for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
      set(t, 0, shared, nullptr);
      rough_logs_[t] = set(t, shared, waves, nullptr);
      double by_chance = 0;
      for (std::size_t r = 0; r < waves; ++r)
        by_chance += spread_[t * waves + r] * (of_waves[r] - 1);
      rough_logs_[t] -= wary * std::max(by_chance, 0.0);

      const double* free = free_.data() + t * waves + shared;
      auto add = [=](const auto& sum, std::size_t r, std::size_t a) SITR_LAMBDA {
        const auto overlap = sum.load(rough + r * wide + a);
        return sum + overlap * overlap * free[r];
      };
      sum_rows<W>(waves - shared, wide, rough_seen_ + t * wide, add);
      add_multiple(rough_seen_ + t * wide, 1, left, wide);
      for (std::size_t c = 0; c < k; ++c) {
        const double* score = scores_.data() + c * waves + shared;
        double* out = rough_scores_ + c * plane_ + t * wide;
        combine_rows<W>(rough, waves - shared, wide, wide, out,
                        [=](std::size_t r) SITR_LAMBDA { return free[r] * score[r]; });
        add_multiple(out, 1, own + c * wide, wide);
      }
    }
  }

  // From the shared components' (r, k) scores and (r) information, writes the (2, S) log Bayes
  // factors of a plain line and of any curve.
  template <int W>
  SITR_INLINE void weigh(const double* scores, const double* information, double* evidence) {
    using P = Pack<W>;
    condition<W>(scores, information);
    const double k = static_cast<double>(k_), *log_prior = log_prior_;
    const double log_of_line = std::log(basis_.prior[0]);
    const std::size_t wide = wide_, count = prior_.n_paired * wide;
    for (std::size_t s = 0; s < prior_.n_sizes; ++s) {
      const double flatness = 1 / (prior_.sizes[s] * prior_.sizes[s]);
      const double level = k / 2 * std::log(flatness);
      double* odds = odds_ + s * count;
      P top = P::all(-1 / kTiny);
      for (std::size_t d = 0; d < prior_.n_paired; ++d) {
        const std::size_t t = paired(s, d);
        const double *seen = seen_ + t * wide, *squares = squares_ + t * wide;
        const P shift = P::all(level + logs_[t] + prior_.log_paired[d]);
        for (std::size_t a = 0; a < wide; a += W) {
          const P precision = P::load(seen + a) + P::all(flatness);
          const P logs = P::load(squares + a) / precision * 0.5 - logarithm(precision) * (k / 2) +
                         (P::load(log_prior + a) + shift);
          logs.store(odds + d * wide + a);
          top = larger(top, logs);
        }
      }
      evidence[s] = odds[0] - prior_.log_paired[0] - log_of_line;
      const double most = largest(top);
      P sum{};
      for (std::size_t at = 0; at < count; at += W) {
        const P each = exponential(P::load(odds + at) - P::all(most), -100);
        each.store(odds + at);
        sum = sum + each;
      }
      evidence[prior_.n_sizes + s] = most + std::log(totals_[s] = total(sum));
    }
  }

  // From the (2, S) posterior probabilities that go with that evidence, writes the shared
  // components' (r, k) means and (r) variances.
  template <int W>
  SITR_INLINE void given(const double* kinds, double* means, double* variances) {
    using P = Pack<W>;
    const std::size_t waves = basis_.n_components, shared = basis_.shared(), wide = wide_;
    const double k = static_cast<double>(k_), *overlap[kShared];
    shared_overlaps(overlap);
    double second[kShared] = {};
    std::fill_n(means, shared * k_, 0.0);
    for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
      const double *free = &free_[t * waves], *spread = &spread_[t * waves];
      P of_atoms[kShared] = {};
      mix<W>(t, kinds, overlap, of_atoms);
      for (std::size_t r = 0; r < shared; ++r) {
        second[r] += free[r] * free[r] * total(of_atoms[r]) + weights_[t] * spread[r];
      }
      for (std::size_t c = 0; c < k_; ++c) {
        const double *kept = kept_ + t * wide, *by_atom = by_atom_ + c * plane_ + t * wide;
        P sums[kShared] = {};
        for (std::size_t a = 0; a < wide; a += W) {
          const P first = P::load(kept + a) * P::load(by_atom + a);
          for (std::size_t r = 0; r < kShared; ++r)
            sums[r] = sums[r] + first * P::load(overlap[r] + a);
        }
        for (std::size_t r = 0; r < shared; ++r) {
          const double from_atoms = free[r] * total(sums[r]);
          const double own = spread[r] * scores_[c * waves + r];
          means[r * k_ + c] += from_atoms + weights_[t] * own;
          second[r] += (2 * from_atoms + weights_[t] * own) * own / k;
        }
      }
    }
    for (std::size_t r = 0; r < shared; ++r) {
      variances[r] = second[r] - short_dot<W>(means + r * k_, means + r * k_, k_) / k;
    }
  }

  // Writes the (m, k) posterior mean, after the last `given`. It uses up the scratch.
  template <int W>
  SITR_INLINE void at_knots(double* curve) {
    const std::size_t atoms = basis_.n_atoms, waves = basis_.n_components;
    const std::size_t wide = wide_, deviations = prior_.n_deviations;
    double *heights = squares_, *taken = rough_seen_;  // Neither is needed again.
    std::vector<double> deviation(waves);
    for (std::size_t c = 0; c < k_; ++c) {
      double* __restrict first = by_atom_ + c * plane_;
      for (std::size_t at = 0; at < plane_; ++at) first[at] *= kept_[at];
      combine_rows<W>(first, deviations, wide, wide, heights,
                      [](std::size_t) SITR_LAMBDA { return 1.0; });
      for (std::size_t r = 0; r < waves; ++r) {
        const double* free = &free_[r];
        combine_rows<W>(first, deviations, wide, wide, taken,
                        [=](std::size_t t) SITR_LAMBDA { return 1 - free[t * waves]; });
        deviation[r] = -short_dot<W>(taken, overlap_ + r * wide, wide);
        for (std::size_t t = 0; t < deviations; ++t) {
          deviation[r] += weights_[t] * spread_[t * waves + r] * scores_[c * waves + r];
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
  // The atoms at one size and one of its deviations.
  struct Member {
    const double* odds;
    double flatness;        // the precision of b's prior
    double share, of_line;  // of the odds; and the plain line's probability, if that is among them
  };

  // A curve with fewer shared components repeats its last, so that loops have a fixed length.
  void shared_overlaps(const double** out) const {
    for (std::size_t r = 0; r < kShared; ++r) {
      out[r] = overlap_ + std::min(r, basis_.shared() - 1) * wide_;
    }
  }

  std::size_t paired(std::size_t s, std::size_t d) const {
    return static_cast<std::size_t>(prior_.paired[s * prior_.n_paired + d]);
  }

  // Sets some components under one deviation, and returns their log Bayes factor. Their information
  // is 1 if it is not given.
  SITR_INLINE double set(std::size_t t, std::size_t begin, std::size_t end,
                         const double* information) {
    const std::size_t waves = basis_.n_components;
    double explained = 0, product = 1, logs = 0;
    for (std::size_t r = begin; r < end; ++r) {
      const double variance = prior_.deviations[t] * prior_.deviations[t] * basis_.variances[r];
      const double free = 1 / (1 + (information ? information[r] : 1) * variance);
      free_[t * waves + r] = free;
      spread_[t * waves + r] = variance * free;
      for (std::size_t c = 0; c < k_; ++c) {
        explained += variance * free * scores_[c * waves + r] * scores_[c * waves + r];
      }
      if ((product *= free) < 1e-150) logs += std::log(std::exchange(product, 1.0));
    }
    return (explained + static_cast<double>(k_) * (logs + std::log(product))) / 2;
  }

  // Adds the shared components' part to what each deviation leaves to each atom.
  template <int W>
  SITR_INLINE void condition(const double* scores, const double* information) {
    using P = Pack<W>;
    const std::size_t waves = basis_.n_components, shared = basis_.shared(), wide = wide_;
    for (std::size_t at = 0; at < shared * k_; ++at) {
      scores_[at % k_ * waves + at / k_] = scores[at];
    }
    for (std::size_t t = 0; t < prior_.n_deviations; ++t) {
      logs_[t] = rough_logs_[t] + set(t, 0, shared, information);
      const double *free = &free_[t * waves], *overlap[kShared], *rough = rough_seen_ + t * wide;
      double by[kShared] = {}, *seen = seen_ + t * wide, *squares = squares_ + t * wide;
      shared_overlaps(overlap);
      for (std::size_t r = 0; r < shared; ++r) by[r] = free[r] * information[r];
      for (std::size_t a = 0; a < wide; a += W) {
        P sum = P::load(rough + a);
        for (std::size_t r = 0; r < kShared; ++r) {
          sum = sum + P::load(overlap[r] + a) * P::load(overlap[r] + a) * by[r];
        }
        sum.store(seen + a);
      }
      for (std::size_t c = 0; c < k_; ++c) {
        double* by_atom = by_atom_ + c * plane_ + t * wide;
        rough = rough_scores_ + c * plane_ + t * wide;
        for (std::size_t r = 0; r < shared; ++r) by[r] = free[r] * scores[r * k_ + c];
        for (std::size_t a = 0; a < wide; a += W) {
          P score = P::load(rough + a);
          for (std::size_t r = 0; r < kShared; ++r) score = score + P::load(overlap[r] + a) * by[r];
          score.store(by_atom + a);
          (c ? P::load(squares + a) + score * score : score * score).store(squares + a);
        }
      }
    }
  }

  // Sums one deviation's members over their sizes: their probability, and that over b's precision.
  // Adds to `of_atoms` that times b's mean square, times each shared overlap's square.
  template <int W>
  SITR_INLINE void mix(std::size_t t, const double* kinds, const double* const* overlap,
                       Pack<W>* of_atoms) {
    using P = Pack<W>;
    const std::size_t wide = wide_;
    Member *const members = members_.data(), *end = members;
    for (std::size_t s = 0; s < prior_.n_sizes; ++s) {
      for (std::size_t d = 0; d < prior_.n_paired; ++d) {
        if (paired(s, d) != t) continue;
        const std::size_t at = (s * prior_.n_paired + d) * wide;
        *end++ = {odds_ + at, 1 / (prior_.sizes[s] * prior_.sizes[s]),
                  kinds[prior_.n_sizes + s] / totals_[s], d ? 0 : kinds[s]};
      }
    }
    const double per_column = 1 / static_cast<double>(k_), *squares = squares_ + t * wide;
    const double* seen = seen_ + t * wide;
    double* out = kept_ + t * wide;
    P sum{}, is_line{{1}};
    for (std::size_t a = 0; a < wide; a += W, is_line = P{}) {
      P weights{}, kept{}, twice{};
      for (const Member* member = members; member < end; ++member) {
        const P weight = P::load(member->odds + a) * member->share + is_line * member->of_line;
        const P variance = P::all(1) / (P::load(seen + a) + P::all(member->flatness)),
                once = weight * variance;
        weights = weights + weight;
        kept = kept + once;
        twice = twice + once * variance;
      }
      sum = sum + weights;
      kept.store(out + a);
      const P second = kept + twice * P::load(squares + a) * per_column;
      for (std::size_t r = 0; r < kShared; ++r) {
        of_atoms[r] = of_atoms[r] + second * P::load(overlap[r] + a) * P::load(overlap[r] + a);
      }
    }
    weights_[t] = total(sum);
  }

  Basis basis_;
  SizePrior prior_;
  std::size_t k_, wide_, plane_;  // the atoms are padded to `wide_`, and a plane is (T, wide_)
  double *log_prior_, *overlap_, *rough_seen_, *rough_scores_;
  double *seen_, *by_atom_, *squares_, *kept_;
  double* odds_;                                // (S, P, wide_)
  std::vector<double> scores_, free_, spread_;  // (k, R), and (T, R)
  std::vector<double> rough_logs_, logs_, weights_, totals_;
  std::vector<Member> members_;  // of one deviation
};

}  // namespace sitr::detail
