// Compares a few queries with a group of rows, read as they lie in a segment's tiles.
//
// A query is a weight for each bit. A row's cost is the sum of the magnitudes of the weights whose
// sign its bits contradict. Each way of finding it has the same three parts:
//   kRows             the rows of a group
//   prepare(...)      turns a query into table_bytes(width) bytes
//   find<Q>(...)      the costs of Q queries for one group, in the order of its rows
#pragma once

#include "index.h"
#include "search/nibbles.h"

namespace sh {

constexpr int kLineBytes = 4 * kTileRows;  // Four bytes of each row of a tile.

// One 16-entry table for each nibble, as [four bytes][high, low][byte][16].
struct NibbleTables {
  static int64_t table_bytes(int64_t width) { return 2 * kLineBytes * ceil_div(width, 4); }
  static constexpr int64_t high_table(int64_t byte) { return byte / 4 * 128 + byte % 4 * 16; }
  static constexpr int64_t low_table(int64_t byte) { return high_table(byte) + 64; }

  // `weights` is padded with zeros to a multiple of 32.
  static void prepare(const int8_t* weights, const uint8_t*, int64_t width, uint8_t* tables) {
    for (int64_t byte = 0; byte < 4 * ceil_div(width, 4); ++byte) {
      store(tables + high_table(byte), nibble_costs(weights + 8 * byte));
      store(tables + low_table(byte), nibble_costs(weights + 8 * byte + 4));
    }
  }
};

// For any CPU: one row to a byte lane, and one look-up for each nibble. The costs of `Run` bytes
// must fit one byte.
template <int Run>
struct ByteCosts : NibbleTables {
  static constexpr int kRows = kBytes;
  static constexpr int kVectors = 4;
  static constexpr int kWideRun = 256 * Run;  // Bytes whose costs fit 16 bits.

  template <int Q>
  static SH_INLINE void find(const uint8_t* const (&tables)[Q], const uint8_t* tiles, int64_t width,
                             I32 (&costs)[Q][kVectors]) {
    for (int64_t begin = 0; begin < width; begin += kWideRun) {
      const int64_t end = std::min(begin + kWideRun, width);
      WideSum wide[Q];
      for (int64_t at = begin; at < end; at += Run) {
        U8 sums[Q] = {};
        for (int64_t word = at; word < std::min(at + Run, end); word += 4) {
          add_word(tables, tiles, width, word, sums);
        }
        SH_UNROLL for (int q = 0; q < Q; ++q) wide[q].add(sums[q]);
      }
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        const U16 in_order[2] = {shuffle<Interleave<0>>(wide[q].even(), wide[q].odd),
                                 shuffle<Interleave<1>>(wide[q].even(), wide[q].odd)};
        SH_UNROLL for (int v = 0; v < kVectors; ++v) {
          const auto* narrow = reinterpret_cast<const NarrowU16*>(in_order) + v;
          costs[q][v] = (begin ? costs[q][v] : I32{}) + (I32)widen(*narrow);
        }
      }
    }
  }

 private:
  template <int Half>
  struct Interleave {
    static constexpr int lane(int i) { return Half * kLanes + i / 2 + i % 2 * 2 * kLanes; }
  };

  template <int Q>
  static SH_INLINE void add_word(const uint8_t* const (&tables)[Q], const uint8_t* tiles,
                                 int64_t width, int64_t word, U8 (&sums)[Q]) {
    const auto add_byte = [&](int64_t byte) __attribute__((always_inline)) {
      const U8 codes = load_pieces([&](int p) { return tiles + (p * width + word + byte) * 16; });
      const U8 high = (U8)((U16)codes >> 4) & 15;
      const U8 low = codes & 15;
      const int64_t table = 32 * word + 16 * byte;
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        sums[q] += lookup(load_table(tables[q] + table), high);
        sums[q] += lookup(load_table(tables[q] + table + 64), low);
      }
    };
    const int64_t bytes = std::min<int64_t>(4, width - word);
    if (Q <= 2 && bytes == 4) {  // For more queries, unrolling runs out of registers.
      SH_UNROLL for (int byte = 0; byte < 4; ++byte) add_byte(byte);
    } else {
      _Pragma("GCC unroll 1") for (int64_t byte = 0; byte < bytes; ++byte) add_byte(byte);
    }
  }
};

// For 64-byte vectors with a wide look-up: one row to a 32-bit lane, four of its bytes at a time.
struct WordLanes {
  static constexpr int kVectors = 2;
  static constexpr int kRows = kVectors * kLanes;

  // Calls step(word, lines) for the four bytes from 4 * word on, padded with zeros.
  template <class Step>
  static SH_INLINE void for_each_word(const uint8_t* tiles, int64_t width, Step step) {
    U8 by_row = {};
    SH_UNROLL for (int half = 0; half < 4; ++half) {
      SH_UNROLL for (int i = 16 * half; i < 16 * half + 16; ++i) {
        by_row[i % kBytes] = i % 4 * kTileRows + i / 4;
      }
    }
    const auto visit = [&](int64_t word, int64_t bytes) __attribute__((always_inline)) {
      U8 lines[kVectors];
      SH_UNROLL for (int v = 0; v < kVectors; ++v) {
        const uint8_t* line = tiles + v * kTileRows * width + word * kLineBytes;
        lines[v] = wide_lookup(load_first<U8>(line, bytes), by_row);
      }
      step(word, lines);
    };
    for (int64_t word = 0; word < width / 4; ++word) visit(word, kLineBytes);
    if (width % 4) visit(width / 4, width % 4 * kTileRows);
  }
};

struct WordCosts : WordLanes, NibbleTables {
  template <int Q>
  static SH_INLINE void find(const uint8_t* const (&tables)[Q], const uint8_t* tiles, int64_t width,
                             I32 (&costs)[Q][kVectors]) {
    SH_UNROLL for (int i = 0; i < Q * kVectors; ++i) costs[i / kVectors][i % kVectors] = I32{};
    const U8 table_starts = (U8)(U32{} + 0x30201000);
    const auto step = [&](int64_t word, const U8* lines) __attribute__((always_inline)) {
      U8 high[kVectors], low[kVectors];
      SH_UNROLL for (int v = 0; v < kVectors; ++v) {
        high[v] = ((U8)((U16)lines[v] >> 4) & 15) | table_starts;
        low[v] = (lines[v] & 15) | table_starts;
      }
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        const U8 high_tables = load<U8>(tables[q] + 128 * word);
        const U8 low_tables = load<U8>(tables[q] + 128 * word + 64);
        SH_UNROLL for (int v = 0; v < kVectors; ++v) {
          const U8 bytes = wide_lookup(high_tables, high[v]) + wide_lookup(low_tables, low[v]);
          costs[q][v] = add_bytes(costs[q][v], bytes);
        }
      }
    };
    for_each_word(tiles, width, step);
  }
};

// Hamming distance by population count. The table is the query's code.
struct WordDistances : WordLanes {
  static int64_t table_bytes(int64_t width) { return 4 * ceil_div(width, 4); }

  static void prepare(const int8_t*, const uint8_t* code, int64_t width, uint8_t* table) {
    std::memset(table, 0, table_bytes(width));
    std::memcpy(table, code, width);
  }

  template <int Q>
  static SH_INLINE void find(const uint8_t* const (&tables)[Q], const uint8_t* tiles, int64_t width,
                             I32 (&costs)[Q][kVectors]) {
    SH_UNROLL for (int i = 0; i < Q * kVectors; ++i) costs[i / kVectors][i % kVectors] = I32{};
    const auto step = [&](int64_t word, const U8* lines) __attribute__((always_inline)) {
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        const uint32_t own = load<uint32_t>(tables[q] + 4 * word);
        SH_UNROLL for (int v = 0; v < kVectors; ++v) costs[q][v] += popcount((U32)lines[v] ^ own);
      }
    };
    for_each_word(tiles, width, step);
  }
};

using WeightedCosts = std::conditional_t<kHasWideLookup, WordCosts, ByteCosts<4>>;
using HammingCosts =
    std::conditional_t<kHasWideLookup && kHasPopcount, WordDistances, ByteCosts<28>>;

}  // namespace sh
