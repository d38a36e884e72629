// The lowest few of a row of scores that are all at hand.
#pragma once

#include "base/top_k.h"

namespace sh {

class Selector {
 public:
  // Writes the keys of the `top` lowest finite scores in order, and returns their number. A label
  // is the column, unless labels are given.
  int64_t select(const float* scores, const int32_t* labels, int64_t columns, int64_t top,
                 Key* keys) {
    best_.reset(top);
    best_.tighten(first_cutoff(scores, columns, top));
    float bound = best_.bound(0);
    for (int64_t at = 0; at < columns; at += kLanes) {
      const int64_t lanes = std::min<int64_t>(kLanes, columns - at);
      const uint32_t near = less_mask(load_first<F32>(scores + at, 4 * lanes), splat(bound));
      if (!near) continue;
      for_each_bit(near & ((1u << lanes) - 1), [&](int lane) {
        const int64_t column = at + lane;
        best_.offer(key_of(scores[column], labels ? labels[column] : column));
      });
      if (best_.make_room()) bound = best_.bound(0);
    }
    return best_.write(keys);
  }

 private:
  // Deals the scores into 2 * top piles or more. The top-th lowest of the piles' minima is no lower
  // than the top-th lowest score, and little higher, so few others are ever offered.
  Key first_cutoff(const float* scores, int64_t columns, int64_t top) {
    const int64_t piles = kLanes * ceil_div(2 * top, kLanes);
    if (columns < 4 * piles) return key_of(kInfinity, 0);
    minima_.reset(top);
    for (int64_t pile = 0; pile < piles; pile += kLanes) {
      F32 least = splat(kInfinity);
      for (int64_t at = pile; at + kLanes <= columns; at += piles) {
        const F32 values = load<F32>(scores + at);
        least = values < least ? values : least;
      }
      for (int lane = 0; lane < kLanes; ++lane) minima_.offer(key_of(least[lane], pile + lane));
      minima_.make_room();
    }
    minima_.cut();
    const float highest = score_of(minima_.cutoff());
    return key_of(highest, highest < kInfinity ? std::numeric_limits<int32_t>::max() : 0);
  }

  TopK best_, minima_;
};

}  // namespace sh
