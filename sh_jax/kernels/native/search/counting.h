// The best rows by Hamming distance, among rows that arrive in rising order.
//
// A histogram keeps the bound exact at constant cost for each offer. TopK's bound lags, and the
// offers that it lets through make a scan of 64-bit codes for a top of 100 a sixth slower.
#pragma once

#include "base/top_k.h"

namespace sh {

class CountingTopK {
 public:
  int32_t bound;  // Only a lower distance can enter.

  void reset(int64_t top, int64_t bits) {
    keys_.clear();
    counts_.assign(bits + 1, 0);
    top_ = top, below_ = 0, bound = bits + 1;
  }

  SH_INLINE void offer(int32_t distance, uint32_t row) {
    if (distance >= bound) return;
    keys_.push_back(Key{distance} << 32 | row);
    ++counts_[distance], ++below_;
    while (below_ >= top_) below_ -= counts_[--bound];
    if (keys_.size() > 3 * top_ + 64) drop_beaten();
  }

  // Offers what it holds. A float holds any distance exactly, since codes have at most 2^24 bits.
  void pour_into(TopK& best) {
    drop_beaten();
    for (const Key key : keys_) {
      best.offer(key_of(key >> 32, label_of(key)));
      best.make_room();
    }
  }

 private:
  // Ties at the bound number at most `top`, since they entered while the bound was higher.
  void drop_beaten() {
    size_t kept = 0;
    for (const Key key : keys_) {
      keys_[kept] = key;
      kept += key >> 32 <= bound;
    }
    keys_.resize(kept);
  }

  std::vector<Key> keys_;
  std::vector<uint32_t> counts_;
  size_t top_, below_;
};

}  // namespace sh
