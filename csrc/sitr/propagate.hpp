// Expectation propagation among the curves of a sum. sitr/smoothing/_propagation.py has the method.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <utility>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/elementary.hpp"
#include "sitr/mixture.hpp"
#include "sitr/parallel.hpp"
#include "sitr/shared_prior.hpp"
#include "sitr/team.hpp"

namespace sitr::detail {

// The curves' knots lie end to end, M in all, and so do their shared components, Q in all.
struct SumLikelihood {
  std::vector<Basis> bases;
  std::size_t k;
  const double *scores, *current;  // (M, k)
  KnotProducts meats;
  const double *coupling, *errors;  // (Q, Q) and (J)
};

struct SumPosterior {
  double *site_precision, *site_means;  // (Q) and (Q, k). They also give the start.
  double *means, *kinds, *rough;        // (M, k), (J, 2 S) and (J)
  double *covariance, *variances;       // (Q, Q) and (Q)
  double *cavity_scores, *information;  // (Q, k) and (Q)
  double log_evidence = 0, count = 0, cost = 0;
};

// Inverts a positive definite matrix, whose rows are padded to `wide`, by Gauss and Jordan's
// elimination, a few pivots at a time. Returns its log determinant.
template <int W>
SITR_INLINE double invert(double* matrix, std::size_t size, std::size_t wide) {
  constexpr std::size_t kPivots = 4;
  double log_determinant = 0;
  for (std::size_t first = 0; first < size; first += kPivots) {
    const std::size_t end = std::min(first + kPivots, size);
    for (std::size_t p = first; p < end; ++p) {
      double* pivot_row = matrix + p * wide;
      const double inverse = 1 / std::exchange(pivot_row[p], 1.0);
      log_determinant -= std::log(std::abs(inverse));
      for (std::size_t c = 0; c < wide; ++c) pivot_row[c] *= inverse;
      for (std::size_t i = first; i < end; ++i) {
        double* row = matrix + i * wide;
        if (i != p) add_multiple(row, -std::exchange(row[p], 0.0), pivot_row, wide);
      }
    }
    const double* pivots[kPivots];
    for (std::size_t p = 0; p < kPivots; ++p) {
      pivots[p] = matrix + std::min(first + p, end - 1) * wide;
    }
    for (std::size_t i = 0; i < size; ++i) {
      if (i >= first && i < end) continue;
      double *row = matrix + i * wide, factors[kPivots] = {};
      for (std::size_t p = first; p < end; ++p) factors[p - first] = std::exchange(row[p], 0.0);
      for (std::size_t c = 0; c < wide; c += W) {
        Pack<W> sum = Pack<W>::load(row + c);
        for (std::size_t p = 0; p < kPivots; ++p) {
          sum = sum - Pack<W>::load(pivots[p] + c) * factors[p];
        }
        sum.store(row + c);
      }
    }
  }
  return log_determinant;
}

class Propagation {
 public:
  Propagation(const SumLikelihood& data, const SizePrior& sizes, SharedPrior& prior,
              SumPosterior& out, const Execution& execution)
      : data_(data),
        sizes_(sizes),
        prior_(prior),
        out_(out),
        execution_(execution),
        k_(data.k),
        team_(data.bases.size(), count_threads(data, execution)) {
    std::size_t room = 0;
    for (const Basis& basis : data.bases) {
      knot_.push_back(knot_.back() + basis.knots);
      first_.push_back(first_.back() + basis.shared());
      room += Mixture::room(basis, sizes, k_);
    }
    q_ = first_.back();
    double* scratch = scratch_.reserve(room);
    mixtures_.reserve(data.bases.size());
    for (const Basis& basis : data.bases) {
      mixtures_.emplace_back(basis, sizes, k_, scratch);
      scratch += Mixture::room(basis, sizes, k_);
    }
    own_.resize(knot_.back() * k_);
    for (auto* each : {&total_, &score_, &new_score_, &joint_, &means_}) each->resize(q_ * k_);
    new_information_.resize(q_);
    evidence_.resize(data.bases.size() * 2 * sizes.n_sizes);
  }

  void run() {
    constexpr int kRounds = 40;
    constexpr double kSettled = 0.02, kStep = 0.7;
    observe();
    cavities();
    score_ = new_score_;
    std::copy_n(new_information_.data(), q_, out_.information);
    double step = 1, last = std::numeric_limits<double>::infinity();
    for (int round = 1;; ++round) {
      if (execution_.poll) execution_.poll();
      tilt();
      match_sites();
      cavities();
      const double change = disagreement();
      if (change < kSettled * kSettled || round == kRounds) break;
      step = change > last ? std::max(0.1, step / 2) : std::min(kStep, step * 1.2);
      last = change;
      for (std::size_t at = 0; at < q_ * k_; ++at) {
        score_[at] += step * (new_score_[at] - score_[at]);
      }
      for (std::size_t i = 0; i < q_; ++i) {
        out_.information[i] += step * (new_information_[i] - out_.information[i]);
      }
    }
    conclude();
  }

 private:
  static constexpr double kFlat = 1e-7;

  static std::size_t count_threads(const SumLikelihood& data, const Execution& execution) {
    constexpr std::size_t kAtomsEach = 400;  // whose work in a few rounds pays for a thread
    std::size_t atoms = 0;
    for (const Basis& basis : data.bases) atoms += round_up(basis.n_atoms, kWidestPack);
    return std::min(atoms / kAtomsEach, execution.threads);
  }

  // Calls work(j, pack) for each curve.
  template <class Work>
  void each_curve(Work work) {
    team_.each([&](std::size_t j) {
      with_isa(execution_.isa, [&](auto pack) SITR_LAMBDA { work(j, pack); });
    });
  }

  // out (shared, k): one curve's shared components times its (m, k) sums.
  void project(std::size_t j, const double* sums, double* out) const {
    const Basis& basis = data_.bases[j];
    for (std::size_t at = 0; at < basis.shared() * k_; ++at) {
      const double *component = basis.components + at / k_, *column = sums + at % k_;
      double sum = 0;
      for (std::size_t i = 0; i < basis.knots; ++i) {
        sum += component[i * basis.n_components] * column[i * k_];
      }
      out[at] = sum;
    }
  }

  // A (Q, Q) matrix times (Q, k) values.
  std::vector<double> times(const double* matrix, const std::vector<double>& values) const {
    std::vector<double> product(q_ * k_), column(q_);
    with_isa(execution_.isa, [&](auto pack) SITR_LAMBDA {
      for (std::size_t c = 0; c < k_; ++c) {
        for (std::size_t i = 0; i < q_; ++i) column[i] = values[i * k_ + c];
        for (std::size_t i = 0; i < q_; ++i) {
          product[i * k_ + c] =
              short_dot<decltype(pack)::value>(matrix + i * q_, column.data(), q_);
        }
      }
    });
    return product;
  }

  // Puts the current curves back into the scores.
  void observe() {
    std::vector<double> now(q_ * k_);
    each_curve([&](std::size_t j, auto pack) SITR_LAMBDA {
      const Basis& basis = data_.bases[j];
      const double* scores = data_.scores + knot_[j] * k_;
      double* own = &own_[knot_[j] * k_];
      basis.information.times(data_.current + knot_[j] * k_, basis.knots, k_, own);
      project(j, scores, &total_[first_[j] * k_]);
      project(j, own, &now[first_[j] * k_]);
      for (std::size_t at = 0; at < basis.knots * k_; ++at) {
        own[at] = (own[at] + scores[at]) / data_.errors[j];
      }
      mixtures_[j].observe<decltype(pack)::value>(own, data_.meats.from(knot_[j]));
    });
    add_multiple(total_.data(), 1, times(data_.coupling, now).data(), q_ * k_);
  }

  void cavities() {
    const std::size_t wide = round_up(q_, kWidestPack);
    with_isa(execution_.isa, [&](auto pack) SITR_LAMBDA {
      double* matrix = matrix_.reserve(q_ * wide);
      for (std::size_t i = 0; i < q_; ++i) {
        double* end = std::copy_n(data_.coupling + i * q_, q_, matrix + i * wide);
        std::fill_n(end, wide - q_, 0.0);
        matrix[i * wide + i] += out_.site_precision[i];
      }
      log_determinant_ = invert<decltype(pack)::value>(matrix, q_, wide);
      for (std::size_t i = 0; i < q_; ++i) {
        const double* row = matrix + i * wide;
        std::copy_n(row, q_, out_.covariance + i * q_);
        const double left =
            short_dot<decltype(pack)::value>(row, data_.coupling + i * q_, q_) / row[i];
        new_information_[i] = std::clamp(left, kFlat, 1.0);
      }
    });
    for (std::size_t at = 0; at < q_ * k_; ++at) joint_[at] = total_[at] + out_.site_means[at];
    joint_ = times(out_.covariance, joint_);
    const auto fitted = times(data_.coupling, joint_);
    for (std::size_t at = 0; at < q_ * k_; ++at) {
      new_score_[at] = total_[at] - fitted[at] + new_information_[at / k_] * joint_[at];
    }
  }

  // Finds each curve's posterior under its cavities.
  void tilt() {
    const std::size_t n_kinds = 2 * sizes_.n_sizes;
    each_curve([&](std::size_t j, auto pack) SITR_LAMBDA {
      for (std::size_t at = first_[j] * k_; at < first_[j + 1] * k_; ++at) {
        out_.cavity_scores[at] = score_[at] / data_.errors[j];
      }
      mixtures_[j].weigh<decltype(pack)::value>(out_.cavity_scores + first_[j] * k_,
                                                out_.information + first_[j],
                                                &evidence_[j * n_kinds]);
    });
    with_isa(execution_.isa, [&](auto pack) SITR_LAMBDA {
      prior_.weigh<decltype(pack)::value>(evidence_.data(), out_.kinds);
    });
    each_curve([&](std::size_t j, auto pack) SITR_LAMBDA {
      mixtures_[j].given<decltype(pack)::value>(out_.kinds + j * n_kinds, &means_[first_[j] * k_],
                                                out_.variances + first_[j]);
      for (std::size_t at = first_[j] * k_; at < first_[j + 1] * k_; ++at) {
        means_[at] *= data_.errors[j];
      }
    });
  }

  void match_sites() {
    const std::size_t n_kinds = 2 * sizes_.n_sizes;
    for (std::size_t j = 0; j < mixtures_.size(); ++j) {
      double taken = 0;
      for (std::size_t s = 0; s < n_kinds; ++s) {
        const double size = sizes_.sizes[s % sizes_.n_sizes];
        taken += out_.kinds[j * n_kinds + s] * size * size / (1 + size * size);
      }
      const double least = 1 / std::clamp(taken, kFlat, 1 - 10 * kFlat) - 1;
      for (std::size_t i = first_[j]; i < first_[j + 1]; ++i) {
        const double information = out_.information[i];
        out_.site_precision[i] =
            std::max(1 / std::max(out_.variances[i], kFlat) - information, least);
        for (std::size_t at = i * k_; at < (i + 1) * k_; ++at) {
          out_.site_means[at] = means_[at] * (information + out_.site_precision[i]) - score_[at];
        }
      }
    }
  }

  // The squared distance between the joint means and each curve's own.
  double disagreement() const {
    std::vector<double> gap = joint_;
    add_multiple(gap.data(), -1, means_.data(), gap.size());
    const auto fitted = times(data_.coupling, gap);
    return std::max(short_dot<2>(gap.data(), fitted.data(), gap.size()),
                    short_dot<2>(gap.data(), gap.data(), gap.size()) / 100);
  }

  void conclude() {
    each_curve([&](std::size_t j, auto pack) SITR_LAMBDA {
      mixtures_[j].at_knots<decltype(pack)::value>(out_.means + knot_[j] * k_);
    });
    double likelihood = 0, entangled = log_determinant_;
    std::vector<double> fitted, shared(kShared * k_);
    for (std::size_t j = 0; j < mixtures_.size(); ++j) {
      const Basis& basis = data_.bases[j];
      double *curve = out_.means + knot_[j] * k_, *own = &own_[knot_[j] * k_];
      out_.rough[j] = mixtures_[j].rough();
      fitted.resize(basis.knots * k_);
      basis.information.times(curve, basis.knots, k_, fitted.data());
      for (std::size_t at = 0; at < fitted.size(); ++at) {
        likelihood += curve[at] * (own[at] - fitted[at] / 2);
      }
      project(j, own, shared.data());
      for (std::size_t r = 0, at = first_[j] * k_; at < first_[j + 1] * k_; ++r, ++at) {
        const double mean = means_[at] / data_.errors[j], offset = 1 - out_.information[at / k_];
        likelihood += mean * (out_.cavity_scores[at] - shared[r] + offset * mean / 2);
      }
    }
    for (std::size_t i = 0; i < q_; ++i) {
      entangled -= std::log(out_.information[i] + out_.site_precision[i]);
    }
    out_.log_evidence = prior_.log_evidence;
    out_.count = prior_.count;
    out_.cost = likelihood - prior_.log_evidence + static_cast<double>(k_) / 2 * entangled;
  }

  const SumLikelihood& data_;
  const SizePrior& sizes_;
  SharedPrior& prior_;
  SumPosterior& out_;
  const Execution& execution_;
  std::size_t k_, q_ = 0;
  std::vector<std::size_t> knot_{0}, first_{0};  // where each curve's knots, and components, start
  Buffer<double> scratch_, matrix_;
  std::vector<Mixture> mixtures_;
  std::vector<double> own_, total_, score_, new_score_, new_information_, joint_, means_, evidence_;
  double log_determinant_ = 0;
  Team team_;
};

}  // namespace sitr::detail
