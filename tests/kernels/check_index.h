// What the checks of an index's kernels share.
#pragma once

#include <algorithm>
#include <cmath>

#include "check.h"
#include "index.h"

constexpr int kThreads = 3;
using Ranked = std::vector<std::pair<double, int32_t>>;

inline int bit_of(const uint8_t* code, int64_t i) { return code[i / 8] >> (7 - i % 8) & 1; }
inline uint16_t to_bfloat16(float value) { return sh::load<uint32_t>(&value) >> 16; }

// z0 of each step, from z0 . h0 = z1 . h1.
inline std::vector<int> free_bits_of(const std::vector<int>& low) {
  std::vector<int> free(low.size());
  const auto at = [](const std::vector<int>& bits, int64_t t) { return t < 0 ? 0 : bits[t]; };
  for (int64_t t = 0; t < static_cast<int64_t>(low.size()); ++t) {
    free[t] = at(low, t - 2) ^ at(free, t - 1) ^ at(free, t - 3);
  }
  return free;
}

template <class Score>
void expect_best(Ranked wanted, int64_t top, const Score* scores, const int32_t* labels) {
  for (int64_t i = 0; i < top; ++i) {
    const bool filled = i < static_cast<int64_t>(wanted.size());
    expect(labels[i] == (filled ? wanted[i].second : -1), "label");
    expect(scores[i] == (filled ? wanted[i].first : INFINITY), "score");
  }
}

inline Ranked first_of(Ranked ranked, size_t count) {
  std::sort(ranked.begin(), ranked.end());
  ranked.resize(std::min(count, ranked.size()));
  return ranked;
}

inline int64_t small() { return below(7) - 3; }
