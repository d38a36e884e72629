// Turns the outputs of a RowConvolution into packed codes. A bit is set for a value >= 0. The first
// bit of a byte is its highest, and the last byte is padded with zero bits.
#pragma once

#include <algorithm>
#include <vector>

#include "base/simd.h"

namespace sh {

// Byte i of the result is that which pack_in_order filled for bit i ^ 7.
struct CodeOrder {
  static constexpr int lane(int i) { return (i ^ 7) % kLanes * 4 + (i ^ 7) / kLanes; }
};

// For outputs that lie in the order of the code. It reads them four vectors at a time.
inline void pack_in_order(const F32* outputs, int64_t bits, uint8_t* code) {
  const auto next_mask = [&outputs]() __attribute__((always_inline)) {
    U32 flags = {};
    SH_UNROLL for (int b = 0; b < 4; ++b) flags = outputs[b] >= 0 ? flags | 128u << 8 * b : flags;
    outputs += 4;
    return bitmask(shuffle<CodeOrder>((U8)flags, (U8)flags));
  };
  for (; bits >= kBytes; bits -= kBytes, code += kBytes / 8) {
    const uint64_t mask = next_mask();
    std::memcpy(code, &mask, kBytes / 8);
  }
  if (!bits) return;
  const uint64_t mask = next_mask();
  std::memcpy(code, &mask, ceil_div(bits, 8));
  if (bits % 8) code[bits / 8] &= 0xff00 >> bits % 8;
}

// For outputs in any other order, where fetching them one by one would cost half as much as the
// convolution. The signs of up to 32 rows are first gathered in one word for each place, a bit to a
// row, and each word is then fetched once for all of them.
class SignTable {
 public:
  static constexpr int kRows = 32;

  explicit SignTable(int64_t vectors) : words_(vectors) {}

  // Notes the signs of a row's outputs, from vector `first` on. Row 0 starts the table anew.
  void note(int row, const F32* outputs, int64_t first, int64_t vectors) {
    U32* words = words_.words() + first;
    const uint32_t bit = 1u << row;
    if (row == 0) std::memset(words, 0, vectors * kBytes);
    for (int64_t j = 0; j < vectors; ++j) {
      const U32 word = words[j];
      words[j] = outputs[j] >= 0 ? word | bit : word;
    }
  }

  // Bit i of each row's code is its sign at places[i].
  void write_codes(const std::vector<uint32_t>& places, uint8_t* const* codes, int rows) const {
    const int64_t bits = places.size();
    int64_t first = 0;
    for (; first + kBytes <= bits; first += kBytes) {
      write_bits(&places[first], kBytes, codes, first / 8, rows);
    }
    if (first < bits) write_bits(&places[first], bits - first, codes, first / 8, rows);
  }

 private:
  // Up to kBytes bits of each code: one for each byte of a vector, from which bitmask takes them.
  SH_INLINE void write_bits(const uint32_t* places, int count, uint8_t* const* codes,
                            int64_t offset, int rows) const {
    const uint32_t* words = reinterpret_cast<const uint32_t*>(words_.words());
    uint32_t fetched[4][kLanes] = {};  // [b][lane] is bound for byte b of that lane.
    SH_UNROLL for (int i = 0; i < count; ++i) {
      const int byte = i ^ 7;
      fetched[byte % 4][byte / 4] = words[places[i]];
    }
    for (int first_row = 0; first_row < rows; first_row += 8) {
      U32 eight_rows = {};
      SH_UNROLL for (int b = 0; b < 4; ++b) {
        eight_rows |= (load<U32>(fetched[b]) >> first_row & 255) << 8 * b;
      }
      for (int row = first_row; row < std::min(first_row + 8, rows); ++row) {
        const uint64_t mask = bitmask((U8)(eight_rows << (7 - row % 8)));
        std::memcpy(codes[row] + offset, &mask, (count + 7) / 8);
      }
    }
  }

  Scratch words_;
};

}  // namespace sh
