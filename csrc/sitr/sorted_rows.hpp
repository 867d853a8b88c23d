// A problem's rows of positive weight, copied into the order of one direction's index.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "sitr/buffer.hpp"
#include "sitr/parallel.hpp"
#include "sitr/problem.hpp"
#include "sitr/sort.hpp"

namespace sitr::detail {

// Use: sort, then gather every range of rows, then read. Position i is in sorted order.
class SortedRows {
 public:
  void sort(const Problem& problem, const Evaluation& evaluation, const Execution& execution) {
    const std::size_t p = problem.p;
    double* index = index_.reserve(problem.n);
    std::vector<std::size_t> used;
    for (std::size_t l = 0; l < p; ++l) {
      if (evaluation.direction[l] != 0) used.push_back(l);
    }
    parallel_rows(problem.n, execution, [&](std::size_t begin, std::size_t end, std::size_t) {
      for (std::size_t i = begin; i < end; ++i) {
        double sum = 0;
        for (const std::size_t l : used) sum += problem.x[i * p + l] * evaluation.direction[l];
        index[i] = sum;
      }
    });
    order_.arrange(index, evaluation.weights, problem.n, execution);
    regressor_at_ = 2 + (problem.regressor ? problem.k : 0);
    record_size_ = regressor_at_ + problem.k;
    records_.reserve(size() * record_size_);
    arms_.reserve(size());
  }

  // K is the problem's k where that is 1, so that the loops unroll, and otherwise 0. The
  // arguments are copies, which the compiler can see that no store overwrites.
  template <std::size_t K>
  void gather(const Problem problem, const Evaluation evaluation, std::size_t begin,
              std::size_t end) {
    const std::size_t k = K ? K : problem.k;
    for (std::size_t i = begin; i < end; ++i) {
      const std::size_t from = row(i);
      double* to = record(i);
      to[0] = evaluation.weights ? evaluation.weights[from] : 1.0;
      to[1] = evaluation.response[from];
      for (std::size_t a = 0; a < k; ++a) {
        to[2 + a] = problem.instrument[from * k + a];
        if (problem.regressor) to[2 + k + a] = problem.regressor[from * k + a];
      }
      arms_[i] = problem.arm[from];
    }
  }

  std::size_t size() const { return order_.size(); }
  std::size_t row(std::size_t i) const { return order_.row(i); }  // its place in the problem
  const double* index() const { return order_.keys(); }
  double weight(std::size_t i) const { return record(i)[0]; }
  double response(std::size_t i) const { return record(i)[1]; }
  const double* instrument(std::size_t i) const { return record(i) + 2; }
  const double* regressor(std::size_t i) const { return record(i) + regressor_at_; }
  const std::uint8_t* arms() const { return arms_.data(); }

 private:
  // (weight, response, instruments, regressors), the last only where they differ.
  double* record(std::size_t i) const { return records_.data() + i * record_size_; }

  Ordering order_;
  Buffer<double> index_, records_;
  Buffer<std::uint8_t> arms_;
  std::size_t record_size_ = 0, regressor_at_ = 0;
};

}  // namespace sitr::detail
