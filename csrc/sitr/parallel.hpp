// Threads. Callers cut work into pieces that depend on the data alone, so the thread count never
// changes a result. Threads live for one call, so there is no pool to break across a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "sitr/simd.hpp"

namespace sitr {

// How a computation runs.
struct Execution {
  std::size_t threads = 1;
  Isa isa = best_isa();
  // Called between pieces, on the calling thread only. It may throw to abandon the work.
  std::function<void()> poll = nullptr;
};

namespace detail {

// Rows in one piece: a few hundred microseconds of work, against tens to start a thread.
inline constexpr std::size_t kPieceRows = 8192;

inline std::size_t count_pieces(std::size_t n, std::size_t size = kPieceRows) {
  return (n + size - 1) / size;
}

// The threads that parallel_rows can use on n rows, and so the copies of scratch that it needs.
inline std::size_t count_workers(std::size_t n, const Execution& execution) {
  return std::max<std::size_t>(1, std::min(execution.threads, count_pieces(n)));
}

// Calls work(piece, worker) for each piece, with worker < max(1, execution.threads).
template <class Work>
void parallel_for(std::size_t pieces, const Execution& execution, Work&& work) {
  std::atomic<std::size_t> next{0};
  std::exception_ptr failure;
  std::mutex failure_mutex;
  // Pieces are dealt from as many distant stretches as there are workers. Side by side, threads
  // would queue for the same fresh memory pages.
  const std::size_t workers = std::max<std::size_t>(1, std::min(execution.threads, pieces));
  const std::size_t stretch = count_pieces(pieces, workers), tickets = stretch * workers;
  auto drain = [&](std::size_t worker) {
    try {
      for (std::size_t ticket = next++; ticket < tickets; ticket = next++) {
        const std::size_t piece = ticket % workers * stretch + ticket / workers;
        if (piece < pieces) work(piece, worker);
        if (worker == 0 && execution.poll) execution.poll();
      }
    } catch (...) {
      next = tickets;
      const std::lock_guard<std::mutex> lock(failure_mutex);
      if (!failure) failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  if (workers > 1) helpers.reserve(workers - 1);
  for (std::size_t worker = 1; worker < workers; ++worker) {
    try {
      helpers.emplace_back(drain, worker);
    } catch (const std::system_error&) {
      break;  // The system has no more threads to give: those already running share the work.
    }
  }
  drain(0);
  for (std::thread& helper : helpers) helper.join();
  if (failure) std::rethrow_exception(failure);
}

// Calls work(begin, end, worker) over [0, n), kPieceRows at a time.
template <class Work>
void parallel_rows(std::size_t n, const Execution& execution, Work&& work) {
  parallel_for(count_pieces(n), execution, [&](std::size_t piece, std::size_t worker) {
    work(piece * kPieceRows, std::min(n, (piece + 1) * kPieceRows), worker);
  });
}

}  // namespace detail
}  // namespace sitr
