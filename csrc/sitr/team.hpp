// Threads that stay for many short steps over the same pieces. Starting them for each step would
// cost as much as they save. No step waits for a thread that has not taken a piece of it.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace sitr::detail {

class Team {
 public:
  Team(std::size_t pieces, std::size_t threads) : taken_(pieces) {
    const std::size_t workers = std::min(threads, pieces);
    helpers_.reserve(workers);
    for (std::size_t worker = 1; worker < workers; ++worker) {
      try {
        helpers_.emplace_back([this, first = worker * pieces / workers] { help(first); });
      } catch (const std::system_error&) {
        break;  // Those already running share the work.
      }
    }
  }

  ~Team() {
    is_over_ = true;
    for (std::thread& helper : helpers_) helper.join();
  }

  // Calls work(piece) for each piece. A piece mostly stays with one thread, and so in its cache.
  void each(std::function<void(std::size_t)> work) {
    work_ = std::move(work);
    left_ = taken_.size();
    drain(++step_, 0);
    while (left_) std::this_thread::yield();
    if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  }

 private:
  void help(std::size_t first) {
    for (std::size_t done = 0; !is_over_; std::this_thread::yield()) {
      if (const std::size_t step = step_; step != done) drain(done = step, first);
    }
  }

  void drain(std::size_t step, std::size_t first) {
    for (std::size_t at = first; at < first + taken_.size(); ++at) {
      std::size_t piece = at % taken_.size(), before = step - 1;
      if (!taken_[piece].compare_exchange_strong(before, step)) continue;
      try {
        work_(piece);
      } catch (...) {
        const std::lock_guard<std::mutex> lock(failure_mutex_);
        failure_ = std::current_exception();
      }
      --left_;
    }
  }

  std::function<void(std::size_t)> work_;
  std::vector<std::atomic<std::size_t>> taken_;  // the last step in which each piece was
  std::atomic<std::size_t> step_{0}, left_{0};
  std::atomic<bool> is_over_{false};
  std::exception_ptr failure_;
  std::mutex failure_mutex_;
  std::vector<std::thread> helpers_;
};

}  // namespace sitr::detail
