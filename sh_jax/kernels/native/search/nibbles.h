// Compares queries with codes by table look-up, four bits of kBytes codes to an instruction.
//
// A query becomes one 16-entry table for each nibble: the cost of meeting each value there. For
// Hamming distance that is the count of differing bits; for asymmetric scoring, their weights.
#pragma once

#include <algorithm>
#include <cstdlib>

#include "base/simd.h"

namespace sh {

// A block of codes fills kSpan vectors for each nibble, one code to a byte lane.
constexpr int kSpan = 2;
constexpr int kBlockCodes = kSpan * kBytes;

template <int Columns>
SH_INLINE void transpose_columns(const uint8_t* codes, int64_t width, int64_t columns, U8* to) {
  U8 square[16];
  SH_UNROLL for (int i = 0; i < 16; ++i) {
    square[i] = load_pieces([&](int p) { return codes + (16 * p + i) * width; });
  }
  transpose_pieces(square);
  SH_UNROLL for (int i = 0; i < Columns; ++i) {
    if (i == columns) break;
    to[2 * i * kSpan] = (U8)((U16)square[i] >> 4) & 15;
    to[(2 * i + 1) * kSpan] = square[i] & 15;
  }
}

struct NibbleLayout {
  static int64_t table_bytes(int64_t width) { return 32 * width; }
  static int64_t block_vectors(int64_t width) { return 2 * width * kSpan; }

  // Turns kBlockCodes codes into block[nibble][kSpan]. Reads up to 15 bytes past the last code.
  static void transpose(const uint8_t* codes, int64_t width, U8* block) {
    for (int s = 0; s < kSpan; ++s) {
      for (int64_t at = 0; at < width; at += 16) {
        const uint8_t* from = codes + s * kBytes * width + at;
        U8* to = block + 2 * at * kSpan + s;
        width - at > 8 ? transpose_columns<16>(from, width, width - at, to)
                       : transpose_columns<8>(from, width, width - at, to);
      }
    }
  }
};

typedef uint8_t NibbleTable __attribute__((vector_size(16)));

// The cost of each value of a nibble whose bits want to be positive or negative by four weights.
SH_INLINE NibbleTable nibble_costs(const int8_t* weights) {
  const NibbleTable values = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  NibbleTable costs = {};
  SH_UNROLL for (int bit = 0; bit < 4; ++bit) {
    const uint8_t place = 8 >> bit;
    const NibbleTable clear = (NibbleTable)((values & place) == 0);
    const uint8_t flip = weights[bit] < 0 ? 255 : 0;
    const uint8_t cost = std::abs(weights[bit]);
    costs += (clear ^ flip) & cost;
  }
  return costs;
}

// The tables of a query whose bit i has weight(i). Returns the sum of the weights' magnitudes.
template <class Weight>
int64_t fill_tables(Weight weight, int64_t width, uint8_t* tables) {
  int64_t total = 0;
  for (int64_t nibble = 0; nibble < 2 * width; ++nibble) {
    int8_t weights[4];
    SH_UNROLL for (int bit = 0; bit < 4; ++bit) {
      weights[bit] = weight(4 * nibble + bit);
      total += std::abs(weights[bit]);
    }
    store(tables + 16 * nibble, nibble_costs(weights));
  }
  return total;
}

// The costs of Q queries over bytes [begin, end) of a block's codes, modulo 256.
template <int Q>
SH_INLINE void sum_costs(const uint8_t* tables, int64_t width, const U8* block, int64_t begin,
                         int64_t end, U8 (&sums)[Q][kSpan]) {
  SH_UNROLL for (int q = 0; q < Q; ++q) {
    SH_UNROLL for (int s = 0; s < kSpan; ++s) sums[q][s] = U8{};
  }
  _Pragma("GCC unroll 1") for (int64_t nibble = 2 * begin; nibble < 2 * end; ++nibble) {
    SH_UNROLL for (int q = 0; q < Q; ++q) {
      const U8 table = load_table(tables + 32 * width * q + 16 * nibble);
      SH_UNROLL for (int s = 0; s < kSpan; ++s) {
        sums[q][s] += lookup(table, block[nibble * kSpan + s]);
      }
    }
  }
}

// 16-bit sums of byte lanes. Adding whole words and their upper halves saves masking each time.
struct WideSum {
  U16 both = {}, odd = {};

  SH_INLINE void add(U8 bytes) { both += (U16)bytes, odd += (U16)bytes >> 8; }
  SH_INLINE U16 even() const { return both - (odd << 8); }
};

// The same as sum_costs modulo 65536, widening after every `run` bytes.
template <int Q>
SH_INLINE void sum_wide_costs(const uint8_t* tables, int64_t width, const U8* block, int64_t begin,
                              int64_t end, int64_t run, WideSum (&wide)[Q][kSpan]) {
  for (int64_t at = begin; at < end; at += run) {
    U8 sums[Q][kSpan];
    sum_costs(tables, width, block, at, std::min(at + run, end), sums);
    SH_UNROLL for (int q = 0; q < Q; ++q) {
      SH_UNROLL for (int s = 0; s < kSpan; ++s) wide[q][s].add(sums[q][s]);
    }
  }
}

}  // namespace sh
