// Everything that the index solver needs at one direction, in one pass: the index, its order, the
// local fit, the leave-one-out loss and the score.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/block_solver.hpp"
#include "sitr/cross_products.hpp"
#include "sitr/problem.hpp"
#include "sitr/small_solve.hpp"
#include "sitr/sort.hpp"
#include "sitr/sparse_windows.hpp"
#include "sitr/window_moments.hpp"

namespace sitr::detail {

inline constexpr double kLeastSpread = 0.1;  // of min(bandwidth, 1); only ties fall below it

// Holds its memory from one evaluation to the next.
class Profiler {
 public:
  void evaluate(const Problem& problem, const Evaluation& evaluation, const Execution& execution) {
    problem_ = problem;
    evaluation_ = evaluation;
    layout_ = TermLayout(problem.k, problem.level, problem.regressor == nullptr);
    const std::size_t workers = count_workers(std::max(problem.n, evaluation.m), execution);
    if (moments_.size() < workers) {
      moments_.resize(workers);
      solvers_.resize(workers);
    }
    arrange(execution);
    if (evaluation.curve) fit_knots(execution);
    if (!evaluation.fit) return;
    fit_rows(execution);
    if (evaluation.information) {
      weighted_gram(problem.x, problem.n, problem.p, curvature_.data(), evaluation.information,
                    execution);
    }
    if (!evaluation.score) return;
    if (evaluation.centre) subtract_centring(execution);
    if (evaluation.pull) std::copy_n(pull_.data(), problem.n, evaluation.pull);
    weighted_sum(problem.x, problem.n, problem.p, pull_.data(), evaluation.score, execution);
  }

 private:
  // A sorted row is (weight, response, instruments, regressors), the last only where they differ.
  std::size_t record_size() const { return 2 + problem_.k * (problem_.regressor ? 2 : 1); }
  double* record(std::size_t i) const { return records_.data() + i * record_size(); }
  const double* regressors(const double* record) const {
    return record + record_size() - problem_.k;
  }
  // The side of the matrices that are smoothed for centring. A constant variance cancels.
  std::size_t side() const { return problem_.variance ? problem_.k : 1; }

  void arrange(const Execution& execution) {
    const std::size_t p = problem_.p, k = problem_.k;
    double* keys = keys_.reserve(problem_.n);
    parallel_rows(problem_.n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t i = begin; i < end; ++i) {
        double sum = 0;
        for (std::size_t l = 0; l < p; ++l) sum += problem_.x[i * p + l] * evaluation_.direction[l];
        keys[i] = sum;
      }
    });
    order_.arrange(keys, evaluation_.weights, problem_.n, execution);
    const std::size_t n = order_.size();
    records_.reserve(n * record_size());
    arm_.reserve(n);
    sums_.resize(n, layout_.columns);
    parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      k == 1 ? fill_rows<1>(begin, end) : fill_rows<0>(begin, end);
    });
    positions_.assign(sums_.index(), arm_.data(), n, problem_.arms);
    sums_.build(problem_.kernel, 3, evaluation_.bandwidth, execution);
  }

  // K is the problem's k where that is 1, so that the loops unroll, and otherwise 0.
  template <std::size_t K>
  void fill_rows(std::size_t begin, std::size_t end) {
    const std::size_t k = K ? K : problem_.k, level = problem_.level, terms = layout_.terms;
    for (std::size_t i = begin; i < end; ++i) {
      const std::size_t row = order_.row(i);
      double* to = record(i);
      sums_.index()[i] = order_.key(i);
      arm_[i] = problem_.arm[row];
      to[0] = evaluation_.weights ? evaluation_.weights[row] : 1.0;
      to[1] = evaluation_.response[row];
      for (std::size_t a = 0; a < k; ++a) {
        to[2 + a] = problem_.instrument[row * k + a];
        if (problem_.regressor) to[2 + k + a] = problem_.regressor[row * k + a];
      }
    }
    for (std::size_t i = begin; i < end; ++i) {
      const double *from = record(i), *regressor = regressors(from);
      double* values = sums_.new_row(i);
      auto multiply = [&](std::size_t a, double instrument) {
        const std::size_t* column = &layout_.product[a * terms];
        if (level) values[column[0]] = instrument;
        for (std::size_t b = 0; b < k; ++b) values[column[level + b]] = instrument * regressor[b];
        values[layout_.response + a] = instrument * from[1];
      };
      values[0] = from[0];
      if (level) multiply(0, from[0]);
      for (std::size_t a = 0; a < k; ++a) multiply(level + a, from[0] * from[2 + a]);
    }
  }

  void solve_block(const double* anchors, std::size_t count, std::size_t worker, Isa isa) {
    WindowMoments& moments = moments_[worker];
    std::copy_n(anchors, count, moments.anchor);
    positions_.widen(anchors, moments.half_width, count, evaluation_.bandwidth,
                     problem_.min_per_arm);
    moments.compute(sums_, count);
    const double spread = kLeastSpread * std::min(evaluation_.bandwidth, 1.0) / sums_.unit();
    solvers_[worker].solve(moments, count, layout_, spread * spread, isa);
  }

  void fit_knots(const Execution& execution) {
    BlockSolver& solver = solvers_[0];
    std::fill_n(solver.own(layout_.terms), layout_.terms * kBlock, 0.0);
    for (std::size_t first = 0; first < evaluation_.m; first += kBlock) {
      const std::size_t count = std::min(kBlock, evaluation_.m - first);
      solve_block(evaluation_.knots + first, count, 0, execution.isa);
      for (std::size_t a = 0; a < problem_.k; ++a) {
        for (std::size_t j = 0; j < count; ++j) {
          evaluation_.curve[(first + j) * problem_.k + a] = solver.solution(problem_.level + a)[j];
        }
      }
    }
  }

  void fit_rows(const Execution& execution) {
    const std::size_t n = order_.size();
    pull_.reserve(problem_.n);
    curvature_.reserve(problem_.n);
    if (n < problem_.n) {
      std::fill_n(pull_.data(), problem_.n, 0.0);
      std::fill_n(curvature_.data(), problem_.n, 0.0);
    }
    if (evaluation_.centre) pushed_.reserve(n * side());
    std::vector<Totals> totals(count_pieces(n));
    parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t worker) {
      for (std::size_t first = begin; first < end; first += kBlock) {
        const std::size_t count = std::min(kBlock, end - first);
        double* own = solvers_[worker].own(layout_.terms);
        for (std::size_t a = 0; a < layout_.terms; ++a) {
          for (std::size_t j = 0; j < count; ++j) {
            const double* row = record(first + j);
            own[a * kBlock + j] =
                a < problem_.level ? row[0] : row[0] * row[2 + a - problem_.level];
          }
        }
        solve_block(sums_.index() + first, count, worker, execution.isa);
        Totals& total = totals[begin / kPieceRows];
        problem_.k == 1 ? score_block<1>(solvers_[worker], first, count, total)
                        : score_block<0>(solvers_[worker], first, count, total);
      }
    });
    Totals all;
    for (const Totals& total : totals) all.add(total);
    evaluation_.fit[0] = all.loss / all.weight;
    evaluation_.fit[1] = (all.loss_without_effect - all.loss) / all.weight;
  }

  struct Totals {
    double weight = 0, loss = 0, loss_without_effect = 0;
    void add(const Totals& other) {
      weight += other.weight;
      loss += other.loss;
      loss_without_effect += other.loss_without_effect;
    }
  };

  template <std::size_t K>
  void score_block(const BlockSolver& solver, std::size_t first, std::size_t count, Totals& total) {
    const std::size_t k = K ? K : problem_.k, level = problem_.level, slopes = 2 * level + k;
    const double per_unit = 1 / sums_.unit();
    Totals block;
    for (std::size_t j = 0; j < count; ++j) {
      const std::size_t i = first + j, row = order_.row(i);
      const double *values = record(i), *regressor = regressors(values), weight = values[0];
      const double baseline = level ? solver.solution(0)[j] : 0;
      const double baseline_leverage = level ? solver.influence(0)[j] : 0;
      double residual = values[1] - baseline, leverage = baseline_leverage, gradient = 0;
      for (std::size_t a = 0; a < k; ++a) {
        residual -= regressor[a] * solver.solution(level + a)[j];
        leverage += regressor[a] * solver.influence(level + a)[j];
        gradient += values[2 + a] * solver.solution(slopes + a)[j] * per_unit;
      }
      const double left_out = residual / (1 - std::min(leverage, kMaxLeverage));
      const double without_effect = values[1] - baseline + baseline_leverage * left_out;
      block.add({weight, weight * left_out * left_out, weight * without_effect * without_effect});
      pull_[row] = weight * residual * gradient;
      curvature_[row] = weight * gradient * gradient;
      if (evaluation_.residual) evaluation_.residual[row] = left_out;
      for (std::size_t a = 0; evaluation_.slope && a < k; ++a) {
        evaluation_.slope[row * k + a] = solver.solution(slopes + a)[j] * per_unit;
      }
      if (evaluation_.centre && side() == 1) pushed_[i] = weight * residual * gradient;
      for (std::size_t a = 0; evaluation_.centre && side() > 1 && a < k; ++a) {
        pushed_[i * k + a] = weight * residual * solver.solution(slopes + a)[j] * per_unit;
      }
    }
    total.add(block);
  }

  // The score needs u only in sum_i c_i u(t_i). Swapping the sums smooths c over its denominator
  // instead: a few columns whatever p is, and the covariates are never permuted.
  void subtract_centring(const Execution& execution) {
    const std::size_t n = order_.size(), s = side(), cells = s * s;
    double* smoothed = smoothed_.reserve(n * cells);
    double* variance = variances_.reserve(n * cells);
    auto smooth = [&](const double* columns, auto use) {
      sums_.resize(n, cells);
      parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
        for (std::size_t i = begin; i < end; ++i) {
          double* values = sums_.new_row(i);
          for (std::size_t c = 0; c < cells; ++c) values[c] = columns[i * cells + c];
        }
      });
      sums_.build(problem_.kernel, 1, evaluation_.bandwidth, execution);
      sweep(
          sums_, n, [&](std::size_t i) { return sums_.index()[i]; },
          [&](std::size_t) { return evaluation_.bandwidth; }, moments_.data(), execution, use);
    };
    parallel_rows(n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t i = begin; i < end; ++i) {
        for (std::size_t c = 0; c < cells; ++c) {
          const double cell = problem_.variance ? problem_.variance[order_.row(i) * cells + c] : 1;
          variance[i * cells + c] = record(i)[0] * cell;
        }
      }
    });
    smooth(variance, [&](const WindowMoments& moments, std::size_t first, std::size_t count) {
      std::vector<double> system(s * (s + 1));
      for (std::size_t j = 0; j < count; ++j) {
        divide(moments.moment(j, 0), first + j, system.data(), smoothed + (first + j) * cells);
      }
    });
    smooth(smoothed, [&](const WindowMoments& moments, std::size_t first, std::size_t count) {
      for (std::size_t j = 0; j < count; ++j) {
        double sum = 0;
        for (std::size_t c = 0; c < cells; ++c) {
          sum += variance[(first + j) * cells + c] * moments.moment(j, 0)[c];
        }
        pull_[order_.row(first + j)] -= sum;
      }
    });
  }

  // out = (denominator^-1 D_i) pushed_i'
  void divide(const double* denominator, std::size_t i, double* system, double* out) const {
    const std::size_t s = side();
    if (s == 1) {
      *out = *denominator > 0 ? pushed_[i] / *denominator : 0;
      return;
    }
    double trace = 0;
    for (std::size_t a = 0; a < s; ++a) trace += denominator[a * s + a];
    for (std::size_t a = 0; a < s; ++a) {
      std::copy_n(denominator + a * s, s, system + a * (s + 1));
      system[a * (s + 1) + a] += kRidge * trace;
      system[a * (s + 1) + s] = record(i)[2 + a];
    }
    const bool ok = solve_in_place(system, s, s + 1, 0);
    for (std::size_t a = 0; a < s; ++a) {
      for (std::size_t b = 0; b < s; ++b) {
        out[a * s + b] = ok ? system[a * (s + 1) + s] * pushed_[i * s + b] : 0;
      }
    }
  }

  Problem problem_{};
  Evaluation evaluation_{};
  TermLayout layout_;
  Ordering order_;
  PowerSums sums_;
  ArmPositions positions_;
  std::vector<WindowMoments> moments_;
  std::vector<BlockSolver> solvers_;
  Buffer<std::uint8_t> arm_;
  // pull and curvature are each row's factor in the score and the information, in row order.
  Buffer<double> keys_, records_, pull_, curvature_, pushed_, smoothed_, variances_;
};

// Runs a batch. Small problems give each thread whole evaluations; large ones share each one's
// rows.
class BatchProfiler {
 public:
  void evaluate(const Problem& problem, const std::vector<Evaluation>& batch,
                const Execution& execution) {
    const bool by_evaluation = problem.n <= 8 * kPieceRows && batch.size() > 1;
    Execution outer = execution;
    if (!by_evaluation || problem.n * batch.size() < kSerialRows) outer.threads = 1;
    outer.threads = std::max<std::size_t>(1, std::min(outer.threads, batch.size()));
    if (profilers_.size() < outer.threads) profilers_.resize(outer.threads);
    const Execution serial{1, execution.isa};
    parallel_for(batch.size(), outer, [&](std::size_t item, std::size_t worker) {
      profilers_[worker].evaluate(problem, batch[item], by_evaluation ? serial : execution);
    });
  }

 private:
  static constexpr std::size_t kSerialRows = 3000;  // under this, starting a thread costs more

  std::vector<Profiler> profilers_;
};

}  // namespace sitr::detail
