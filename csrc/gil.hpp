// Running the kernel without Python's global interpreter lock.
#pragma once

#include <pybind11/pybind11.h>

#include <chrono>
#include <cstddef>
#include <thread>

#include "sitr/parallel.hpp"

namespace sitr::python {

// Python ends a daemon thread that asks for the GIL during shutdown by unwinding its stack, which
// aborts the process if C++ frames are on it. Such a thread waits here for the exit instead.
inline void take_gil(PyThreadState* state) {
  struct Park {
    bool unwinding = true;
    ~Park() {
      while (unwinding) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } park;
  PyEval_RestoreThread(state);
  park.unwinding = false;
}

// Calls work(execution) with the GIL released, looking for Ctrl-C ten times a second.
template <class Work>
void without_gil(std::size_t threads, Isa isa, Work work) {
  using Clock = std::chrono::steady_clock;
  struct Interrupted {};
  PyThreadState* state = nullptr;
  auto poll = [&state, last = Clock::now()]() mutable {
    if (Clock::now() - last < std::chrono::milliseconds(100)) return;
    last = Clock::now();
    take_gil(state);
    const bool interrupted = PyErr_CheckSignals() != 0;
    state = PyEval_SaveThread();
    if (interrupted) throw Interrupted{};
  };
  const Execution execution{threads, isa, poll};
  state = PyEval_SaveThread();
  try {
    work(execution);
  } catch (const Interrupted&) {
    take_gil(state);
    throw pybind11::error_already_set();
  } catch (...) {
    take_gil(state);
    throw;
  }
  take_gil(state);
}

// The threads and the instruction set that a backend's entries run on.
struct Runner {
  std::size_t threads;
  Isa isa;

  template <class Work>
  void run(Work work) const {
    without_gil(threads, isa, work);
  }
};

}  // namespace sitr::python
