// Everything that the index solver needs at one direction, in one pass: the index, its order, the
// local fit, the leave-one-out loss and the score.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

#include "sitr/block_solver.hpp"
#include "sitr/centring.hpp"
#include "sitr/cross_products.hpp"
#include "sitr/problem.hpp"
#include "sitr/smoother.hpp"
#include "sitr/sorted_rows.hpp"
#include "sitr/sparse_windows.hpp"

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
    solvers_.resize(std::max(solvers_.size(), workers));
    load_rows(execution);
    if (evaluation.curve) fit_knots(execution);
    if (!evaluation.fit) return;
    fit_rows(execution);
    if (evaluation.information) {
      weighted_gram(problem.x, problem.n, problem.p, information_factors_.data(),
                    evaluation.information, execution);
    }
    if (!evaluation.score) return;
    double* factors = score_factors_.data();
    if (evaluation.centre) {
      centring_.subtract(problem, rows_, evaluation.bandwidth, smoother_, factors, execution);
    }
    if (evaluation.pull) std::copy_n(factors, problem.n, evaluation.pull);
    weighted_sum(problem.x, problem.n, problem.p, factors, evaluation.score, execution);
  }

 private:
  struct Totals {
    double weight = 0, loss = 0, loss_without_effect = 0;
    void add(const Totals& other) {
      weight += other.weight;
      loss += other.loss;
      loss_without_effect += other.loss_without_effect;
    }
  };

  void load_rows(const Execution& execution) {
    rows_.sort(problem_, evaluation_, execution);
    smoother_.load(rows_.index(), rows_.size(), layout_.columns,
                   {problem_.kernel, 3, evaluation_.bandwidth}, execution,
                   [&](std::size_t begin, std::size_t end) {
                     problem_.k == 1 ? fill_columns<1>(begin, end) : fill_columns<0>(begin, end);
                   });
    positions_.assign(rows_.index(), rows_.arms(), rows_.size(), problem_.arms);
  }

  // K is the problem's k where that is 1, so that the loops unroll, and otherwise 0.
  template <std::size_t K>
  void fill_columns(std::size_t begin, std::size_t end) {
    const std::size_t k = K ? K : problem_.k, level = problem_.level, terms = k + level;
    rows_.gather<K>(problem_, evaluation_, begin, end);
    for (std::size_t i = begin; i < end; ++i) {
      const double weight = rows_.weight(i), response = rows_.response(i);
      const double *instrument = rows_.instrument(i), *regressor = rows_.regressor(i);
      double* values = smoother_.new_row(i);
      auto multiply = [&](std::size_t a, double weighted) {
        const std::size_t* column = &layout_.product[a * terms];
        if (level) values[column[0]] = weighted;
        for (std::size_t b = 0; b < k; ++b) values[column[level + b]] = weighted * regressor[b];
        values[layout_.response + a] = weighted * response;
      };
      values[0] = weight;
      if (level) multiply(0, weight);
      for (std::size_t a = 0; a < k; ++a) multiply(level + a, weight * instrument[a]);
    }
  }

  // Solves the local systems at m sorted anchors, in widened windows. For each block,
  // set_instruments(block, out) fills BlockSolver::anchor_instruments, then use(block, solver)
  // runs.
  template <class SetInstruments, class Use>
  void solve_at(const double* anchors, std::size_t m, SetInstruments set_instruments,
                const Execution& execution, Use use) {
    const double spread = kLeastSpread * std::min(evaluation_.bandwidth, 1.0) / smoother_.unit();
    auto widen = [&](WindowMoments& block) {
      positions_.widen(block.anchor, block.half_width, block.count, evaluation_.bandwidth,
                       problem_.min_per_arm);
    };
    auto solve = [&](const WindowMoments& block) {
      BlockSolver& solver = solvers_[block.worker];
      set_instruments(block, solver.anchor_instruments(layout_.terms));
      solver.solve(block, layout_, spread * spread, execution.isa);
      use(block, solver);
    };
    smoother_.sweep(anchors, m, widen, execution, solve);
  }

  void fit_knots(const Execution& execution) {
    auto no_row = [&](const WindowMoments&, double* out) {
      std::fill_n(out, layout_.terms * kBlock, 0.0);
    };
    auto store = [&](const WindowMoments& block, const BlockSolver& solver) {
      double* curve = evaluation_.curve + block.first * problem_.k;
      for (std::size_t a = 0; a < problem_.k; ++a) {
        for (std::size_t j = 0; j < block.count; ++j) {
          curve[j * problem_.k + a] = solver.solution(problem_.level + a)[j];
        }
      }
    };
    solve_at(evaluation_.knots, evaluation_.m, no_row, execution, store);
  }

  void fit_rows(const Execution& execution) {
    const std::size_t n = rows_.size(), level = problem_.level;
    for (Buffer<double>* factors : {&score_factors_, &information_factors_}) {
      factors->reserve(problem_.n);
      if (n < problem_.n) std::fill_n(factors->data(), problem_.n, 0.0);
    }
    double* centring_terms = evaluation_.centre ? centring_.score_terms(problem_, n) : nullptr;
    std::vector<Totals> totals(count_pieces(n));
    auto set_instruments = [&](const WindowMoments& block, double* out) {
      for (std::size_t a = 0; a < layout_.terms; ++a) {
        for (std::size_t j = 0, i = block.first; j < block.count; ++j, ++i) {
          out[a * kBlock + j] =
              a < level ? rows_.weight(i) : rows_.weight(i) * rows_.instrument(i)[a - level];
        }
      }
    };
    auto score = [&](const WindowMoments& block, const BlockSolver& solver) {
      totals[block.first / kPieceRows].add(problem_.k == 1
                                               ? score_block<1>(block, solver, centring_terms)
                                               : score_block<0>(block, solver, centring_terms));
    };
    solve_at(rows_.index(), n, set_instruments, execution, score);
    Totals all;
    for (const Totals& total : totals) all.add(total);
    evaluation_.fit[0] = all.loss / all.weight;
    evaluation_.fit[1] = (all.loss_without_effect - all.loss) / all.weight;
  }

  // Writes what a block's rows give to the outputs, and returns their leave-one-out losses.
  template <std::size_t K>
  Totals score_block(const WindowMoments& block, const BlockSolver& solver,
                     double* centring_terms) {
    const std::size_t k = K ? K : problem_.k, level = problem_.level, slopes = 2 * level + k;
    const std::size_t side = K ? K : ScoreCentring::side(problem_);
    const double per_unit = 1 / smoother_.unit();
    Totals totals;
    for (std::size_t j = 0; j < block.count; ++j) {
      const std::size_t i = block.first + j, row = rows_.row(i);
      const double weight = rows_.weight(i), response = rows_.response(i);
      const double *instrument = rows_.instrument(i), *regressor = rows_.regressor(i);
      const double baseline = level ? solver.solution(0)[j] : 0;
      const double baseline_leverage = level ? solver.influence(0)[j] : 0;
      double residual = response - baseline, leverage = baseline_leverage, gradient = 0;
      for (std::size_t a = 0; a < k; ++a) {
        residual -= regressor[a] * solver.solution(level + a)[j];
        leverage += regressor[a] * solver.influence(level + a)[j];
        gradient += instrument[a] * solver.solution(slopes + a)[j] * per_unit;
      }
      const double left_out = residual / (1 - std::min(leverage, kMaxLeverage));
      const double without_effect = response - baseline + baseline_leverage * left_out;
      totals.add({weight, weight * left_out * left_out, weight * without_effect * without_effect});
      score_factors_[row] = weight * residual * gradient;
      information_factors_[row] = weight * gradient * gradient;
      if (evaluation_.residual) evaluation_.residual[row] = left_out;
      for (std::size_t a = 0; evaluation_.slope && a < k; ++a) {
        evaluation_.slope[row * k + a] = solver.solution(slopes + a)[j] * per_unit;
      }
      if (centring_terms && side == 1) centring_terms[i] = weight * residual * gradient;
      for (std::size_t a = 0; centring_terms && side > 1 && a < k; ++a) {
        centring_terms[i * k + a] = weight * residual * solver.solution(slopes + a)[j] * per_unit;
      }
    }
    return totals;
  }

  Problem problem_{};
  Evaluation evaluation_{};
  TermLayout layout_;
  SortedRows rows_;
  Smoother smoother_;
  ArmPositions positions_;
  ScoreCentring centring_;
  std::vector<BlockSolver> solvers_;  // one a thread
  // Each row's factor of (x, 1) in the score, and of its square in the information.
  Buffer<double> score_factors_, information_factors_;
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
