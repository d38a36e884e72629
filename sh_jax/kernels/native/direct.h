// Plain multiplication, a few rows of the matrix at a time. Every sum runs in the order of the
// columns, so a vector's result is the same in any batch.
#pragma once

#include <algorithm>

#include "simd.h"

namespace sh {

// 6 rows by 2 vectors of lanes: the 12 sums and their operands fill 16 registers.
constexpr int kDirectRows = 6;

// y0[r] = rows[r] . x0 and y1[r] = rows[r] . x1
inline void multiply_rows(const float* const* rows, int64_t length, const F32* x0, const F32* x1,
                          F32* y0, F32* y1, Prefetcher& ahead) {
  F32 sum0[kDirectRows] = {}, sum1[kDirectRows] = {};
  for (int64_t begin = 0; begin < length; begin += 32) {
    ahead.fetch(kBytes / 4);
    for (int64_t j = begin, end = std::min(length, begin + 32); j < end; ++j) {
      const F32 a = x0[j], b = x1[j];
      SH_UNROLL for (int r = 0; r < kDirectRows; ++r) {
        sum0[r] += a * rows[r][j];
        sum1[r] += b * rows[r][j];
      }
    }
  }
  SH_UNROLL for (int r = 0; r < kDirectRows; ++r) y0[r] = sum0[r], y1[r] = sum1[r];
}

// Lays the blocks of `pool` out in the given order. The pool's last block may be short.
template <class Index>
void arrange_blocks(const float* pool, int64_t length, int64_t block, const Index* order,
                    float* row) {
  const int64_t blocks = ceil_div(length, block);
  for (int64_t slot = 0, at = 0; slot < blocks; ++slot) {
    const int64_t from = std::min<int64_t>(order[slot], blocks - 1) * block;
    const int64_t size = std::min({block, length - from, length - at});
    // A copy of constant size is one instruction, and 4 is the default block.
    size == 4 ? std::memcpy(row + at, pool + from, 16) : std::memcpy(row + at, pool + from, 4 * size);
    at += size;
  }
}

}  // namespace sh
