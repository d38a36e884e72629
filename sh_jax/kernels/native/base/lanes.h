// Moves rows into and out of the layout that short convolutions work in: one input vector to a
// lane, so that x[j] holds coordinate j of kLanes vectors. Arithmetic then needs no shuffle, and a
// vector's result cannot depend on its neighbours.
#pragma once

#include <algorithm>

#include "base/simd.h"

namespace sh {

// x[j] = signs[j] * rows[lane][j]. Returns the bits of each lane's largest magnitude.
inline I32 load_lanes(const float* const* rows, const float* signs, int64_t length, F32* x) {
  I32 largest = {};
  const auto put = [&](int64_t j, F32 column) {
    const I32 magnitude = (I32)column & 0x7fffffff;
    largest = largest > magnitude ? largest : magnitude;
    x[j] = column * signs[j];
  };
  int64_t j = 0;
  for (; j + kLanes <= length; j += kLanes) {
    F32 squares[kPieces][4];
    SH_UNROLL for (int i = 0; i < 4; ++i) {
      SH_UNROLL for (int s = 0; s < kPieces; ++s) {
        squares[s][i] = (F32)load_pieces([&](int p) { return rows[4 * p + i] + j + 4 * s; });
      }
    }
    SH_UNROLL for (int s = 0; s < kPieces; ++s) {
      transpose_pieces(squares[s]);
      SH_UNROLL for (int i = 0; i < 4; ++i) put(j + 4 * s + i, squares[s][i]);
    }
  }
  for (; j < length; ++j) {
    F32 column = {};
    for (int lane = 0; lane < kLanes; ++lane) column[lane] = rows[lane][j];
    put(j, column);
  }
  return largest;
}

// Brings very large and very small vectors near 1, by an exact power of two, so that their signs
// survive the sums that follow.
inline void rescale_extremes(I32 largest, int64_t length, F32* x) {
  const I32 exponent = largest >> 23;
  const I32 extreme = (exponent > 127 + 40) | ((exponent < 127 - 40) & (exponent > 0));
  if (!bitmask((U8)extreme)) return;
  const I32 inverse = exponent < 253 ? 254 - exponent : I32{} + 1;
  const F32 factor = (F32)((extreme ? inverse : I32{} + 127) << 23);
  for (int64_t j = 0; j < length; ++j) x[j] *= factor;
}

// rows[lane][i] = column(i), for i in [begin, end) and the first `lanes` lanes.
template <class Column>
void store_floats(Column column, int64_t begin, int64_t end, float* const* rows, int lanes) {
  int64_t i = begin;
  for (; lanes == kLanes && i + 4 <= end; i += 4) {
    F32 square[4] = {column(i), column(i + 1), column(i + 2), column(i + 3)};
    transpose_pieces(square);
    SH_UNROLL for (int lane = 0; lane < kLanes; ++lane) {
      std::memcpy(rows[lane] + i, reinterpret_cast<char*>(&square[lane % 4]) + lane / 4 * 16, 16);
    }
  }
  for (; i < end; ++i) {
    const F32 values = column(i);
    for (int lane = 0; lane < lanes; ++lane) rows[lane][i] = values[lane];
  }
}

// Shifts the bits column(i) >= 0, for i in [begin, end), into words[i / 32] from the right.
template <class Column>
void pack_signs(Column column, int64_t begin, int64_t end, U32* words) {
  for (int64_t i = begin; i < end;) {
    U32& word = words[i / 32];
    U32 bits = i % 32 ? word : U32{};
    for (; i + 8 <= end && i % 32 <= 24;) {
      U32 byte = {};
      SH_UNROLL for (int b = 0; b < 8; ++b) byte |= (U32)(column(i + b) >= 0) & (128u >> b);
      bits = bits << 8 | byte;
      if ((i += 8) % 32 == 0) break;
    }
    for (; i < end && &words[i / 32] == &word; ++i) bits = bits + bits - (U32)(column(i) >= 0);
    word = bits;
  }
}

// Writes the words of pack_signs as bytes, first bit highest, padded with zero bits.
inline void store_codes(const U32* words, int64_t bits, uint8_t* const* rows, int lanes) {
  const int64_t whole = bits / 32, rest = bits % 32;
  for (int lane = 0; lane < lanes; ++lane) {
    uint8_t* code = rows[lane];
    for (int64_t w = 0; w < whole; ++w) store(code + 4 * w, __builtin_bswap32(words[w][lane]));
    if (!rest) continue;
    const uint32_t last = __builtin_bswap32(words[whole][lane] << (32 - rest));
    std::memcpy(code + 4 * whole, &last, ceil_div(rest, 8));
  }
}

}  // namespace sh
