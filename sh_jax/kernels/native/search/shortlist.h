// The best candidates of one query. Rows arrive in rising order, so a tie never displaces a row.
#pragma once

#include <algorithm>
#include <limits>
#include <vector>

#include "base/simd.h"

namespace sh {

// A score's rank above its row: sorting these sorts by score, ties to the lowest row.
using Candidate = uint64_t;

inline void keep_best(std::vector<Candidate>& candidates, size_t top) {
  if (candidates.size() <= top) return;
  std::nth_element(candidates.begin(), candidates.begin() + top - 1, candidates.end());
  candidates.resize(top);
}

// For Hamming distances. A histogram keeps the bound exact at constant cost for each candidate.
class CountingShortlist {
 public:
  using Score = int32_t;
  static constexpr Score kWorst = std::numeric_limits<Score>::max();
  static Score score_of(Candidate candidate) { return candidate >> 32; }

  std::vector<Candidate> candidates;
  Score bound;  // Only a lower score can enter.

  void reset(int64_t top, int64_t bits) {
    candidates.clear();
    counts_.assign(bits + 1, 0);
    top_ = top, below_ = 0, bound = bits + 1;
  }

  SH_INLINE void offer(Score score, uint32_t row) {
    if (score >= bound) return;
    candidates.push_back(Candidate{static_cast<uint32_t>(score)} << 32 | row);
    ++counts_[score], ++below_;
    while (below_ >= top_) below_ -= counts_[--bound];
    if (candidates.size() > 3 * top_ + 64) drop_beaten();
  }

  // Ties at the bound number at most `top`, since they entered while the bound was higher.
  void drop_beaten() {
    size_t kept = 0;
    for (const Candidate candidate : candidates) {
      candidates[kept] = candidate;
      kept += score_of(candidate) <= bound;
    }
    candidates.resize(kept);
  }

 private:
  std::vector<uint32_t> counts_;
  size_t top_, below_;
};

// For float scores. The bound tightens whenever the list is cut back.
class FloatShortlist {
 public:
  using Score = float;
  static constexpr Score kWorst = std::numeric_limits<Score>::infinity();
  static Score score_of(Candidate candidate) {
    const uint32_t rank = candidate >> 32, bits = rank >> 31 ? rank ^ 0x80000000u : ~rank;
    return load<Score>(&bits);
  }

  std::vector<Candidate> candidates;
  Score bound;

  void reset(int64_t top, int64_t) {
    candidates.clear();
    top_ = top, bound = kWorst;
  }

  SH_INLINE void offer(Score score, uint32_t row) {
    if (!(score < bound)) return;
    score += 0.0f;  // -0 and +0 tie.
    const uint32_t bits = load<uint32_t>(&score), rank = bits >> 31 ? ~bits : bits ^ 0x80000000u;
    candidates.push_back(Candidate{rank} << 32 | row);
    if (candidates.size() >= 2 * top_) drop_beaten();
  }

  void drop_beaten() {
    if (candidates.size() <= top_) return;
    keep_best(candidates, top_);
    bound = score_of(candidates.back());
  }

 private:
  size_t top_;
};

}  // namespace sh
