// What the programs that check the kernels share. They compare with plain loops and need no XLA, so
// they run under the sanitizers and on other CPUs.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <random>

#include "kernels.h"
#include "base/simd.h"

inline std::mt19937 generator(0);
inline int cases = 0;

inline int64_t below(int64_t n) { return generator() % n; }
inline float gaussian() { return std::normal_distribution<float>()(generator); }
inline float sign() { return below(2) ? 1 : -1; }

inline void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "case %d: wrong %s\n", cases, what);
  std::exit(1);
}

// Of exactly the size needed, and off the vector alignment.
template <class T>
struct Buffer {
  std::unique_ptr<T[]> memory;
  int64_t size;

  template <class Draw>
  Buffer(int64_t size, Draw draw) : memory(new T[size + 1]), size(size) {
    for (int64_t i = 0; i < size; ++i) (*this)[i] = draw();
  }
  explicit Buffer(int64_t size) : Buffer(size, [] { return T{}; }) {}
  T& operator[](int64_t i) const { return memory[i + 1]; }
  T* data() const { return memory.get() + 1; }
  operator sh::Array() const {
    return {reinterpret_cast<char*>(data()), {}, size * static_cast<int64_t>(sizeof(T))};
  }
};

// Stands in for XLA's pool: three threads, whatever the machine has.
struct Pool {
  std::vector<std::thread> started;
  const sh::Threads threads{3, [this](std::function<void()> work) { started.emplace_back(work); }};
  ~Pool() {
    for (std::thread& thread : started) thread.join();
  }
};
