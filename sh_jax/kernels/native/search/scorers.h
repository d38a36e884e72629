// Scores a block of codes against a few queries by table look-up, and offers the good ones.
#pragma once

#include "search/counting.h"
#include "search/nibbles.h"

namespace sh {

constexpr int64_t kLookAhead = 4096;  // Bytes. The CPU's own prefetch stops at the end of a page.

struct CodeBlock {
  const U8* vectors;        // As the scorer transposed them.
  const F32* factors;       // [kSpan][4][offset, scale]: lane l of part p is code 4 l + p.
  const uint64_t* allowed;  // [kSpan] bit masks.
  const uint8_t* codes;     // All codes, as given.
  int64_t first, width;
};

// The vector pass is a filter: its sums may wrap, but only downward, so no near code is missed.
// What passes is counted again exactly.
struct HammingScorer : NibbleLayout {
  static constexpr bool kWeighted = false;
  static constexpr int kRun = 32;  // Bytes between widenings.

  struct Query {
    CountingTopK best;
    const uint8_t* code;
    uint16_t limit;  // The bound less one, as far as the filter's lanes can hold it.

    void prepare(const char* query, const float*, int64_t width, uint8_t* tables) {
      code = reinterpret_cast<const uint8_t*>(query);
      fill_tables([this](int64_t i) { return 2 * (code[i / 8] >> (7 - i % 8) & 1) - 1; }, width,
                  tables);
      tighten(width);
    }

    SH_INLINE void tighten(int64_t width) {
      limit = std::clamp(best.bound - 1, 0, width <= kRun ? 255 : 65535);
    }
  };

  static SH_INLINE int distance(const uint8_t* a, const uint8_t* b, int64_t width) {
    int total = 0;
    int64_t at = 0;
    SH_UNROLL for (; at + 8 <= width; at += 8) {
      total += __builtin_popcountll(load<uint64_t>(a + at) ^ load<uint64_t>(b + at));
    }
    for (; at < width; ++at) total += __builtin_popcount(a[at] ^ b[at]);
    return total;
  }

  // For a single query, transposing the codes costs more than counting their bits as they lie.
  // A Width above 0 is the width, known to the compiler.
  template <int Width>
  static __attribute__((noinline)) void stream(Query& query, const uint8_t* codes, int64_t width,
                                               const uint8_t* allowed, int64_t begin, int64_t end) {
    if (Width) width = Width;
    uint8_t own[std::max(Width, 1)];  // A copy that nothing aliases can stay in registers.
    const uint8_t* code =
        Width ? static_cast<uint8_t*>(std::memcpy(own, query.code, Width)) : query.code;
    for (int64_t row = begin, bound = query.best.bound; row < end; ++row) {
      for (int64_t at = 0; at < width; at += 64)
        __builtin_prefetch(codes + row * width + at + kLookAhead);
      const int score = distance(code, codes + row * width, width);
      if (__builtin_expect(score >= bound, 1) || (allowed && !allowed[row])) continue;
      query.best.offer(score, row);
      bound = query.best.bound;
    }
  }

  static void offer(Query& query, const CodeBlock& block, int span, uint64_t lanes) {
    for_each_bit(lanes, [&](int lane) {
      const int64_t row = block.first + span * kBytes + lane;
      query.best.offer(distance(query.code, block.codes + row * block.width, block.width), row);
    });
    query.tighten(block.width);
  }

  template <int Q>
  static SH_INLINE void score(Query* queries, const uint8_t* tables, const CodeBlock& block) {
    U8 near[Q][kSpan], any = {};
    if (block.width <= kRun) {
      sum_costs(tables, block.width, block.vectors, 0, block.width, near);
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        const U8 limit = U8{} + static_cast<uint8_t>(queries[q].limit);
        SH_UNROLL for (int s = 0; s < kSpan; ++s) any |= near[q][s] = (U8)(near[q][s] <= limit);
      }
    } else {
      WideSum sums[Q][kSpan];
      sum_wide_costs(tables, block.width, block.vectors, 0, block.width, kRun, sums);
      SH_UNROLL for (int q = 0; q < Q; ++q) {
        const U16 limit = U16{} + queries[q].limit;
        SH_UNROLL for (int s = 0; s < kSpan; ++s) {
          const U16 even = (U16)(sums[q][s].even() <= limit), odd = (U16)(sums[q][s].odd <= limit);
          any |= near[q][s] = (U8)(even >> 8 | odd << 8);
        }
      }
    }
    if (__builtin_expect(!bitmask(any), 1)) return;
    uint64_t lanes[Q * kSpan], spans = 0;
    SH_UNROLL for (int i = 0; i < Q * kSpan; ++i) {
      lanes[i] = bitmask(near[i / kSpan][i % kSpan]) & block.allowed[i % kSpan];
      spans |= uint64_t{lanes[i] != 0} << i;
    }
    for_each_bit(spans, [&](int i) { offer(queries[i / kSpan], block, i % kSpan, lanes[i]); });
  }
};

// <weights, signs> is the sum of the weights' magnitudes less twice the cost.
struct WeightedScorer : NibbleLayout {
  static constexpr bool kWeighted = true;
  static constexpr int kRun = 4;         // 32 weights fit a byte...
  static constexpr int kWideRun = 1024;  // ...and 256 such sums fit 16 bits.

  struct Query {
    TopK best;
    float bound;
    float step;
    int32_t total;

    void prepare(const char* query, const float* query_step, int64_t width, uint8_t* tables) {
      const auto* weights = reinterpret_cast<const int8_t*>(query);
      total = fill_tables([weights](int64_t i) { return weights[i]; }, width, tables);
      step = *query_step;
      bound = kInfinity;
    }
  };

  template <int Q>
  static SH_INLINE void score(Query* queries, const uint8_t* tables, const CodeBlock& block) {
    U32 earlier[Q][kSpan][4];  // Only codes longer than kWideRun bytes use this.
    for (int64_t at = 0; at < block.width; at += kWideRun) {
      const int64_t end = std::min(at + kWideRun, block.width);
      WideSum sums[Q][kSpan];
      sum_wide_costs(tables, block.width, block.vectors, at, end, kRun, sums);
      SH_UNROLL for (int i = 0; i < Q * kSpan; ++i) {
        const int q = i / kSpan, s = i % kSpan;
        const U32 even = (U32)sums[q][s].even(), odd = (U32)sums[q][s].odd;
        U32 costs[4] = {even & 0xffff, odd & 0xffff, even >> 16, odd >> 16};
        if (at > 0) {
          SH_UNROLL for (int p = 0; p < 4; ++p) costs[p] += earlier[q][s][p];
        }
        if (end == block.width) {
          finish(queries[q], block, s, costs);
        } else {
          SH_UNROLL for (int p = 0; p < 4; ++p) earlier[q][s][p] = costs[p];
        }
      }
    }
  }

  static SH_INLINE void finish(Query& query, const CodeBlock& block, int span, const U32* costs) {
    F32 scores[4];
    I32 any = {};
    SH_UNROLL for (int p = 0; p < 4; ++p) {
      const F32 dot = __builtin_convertvector(query.total - (I32)(costs[p] + costs[p]), F32);
      const F32* factors = block.factors + 8 * span + 2 * p;
      scores[p] = factors[0] - factors[1] * (dot * query.step);
      any |= scores[p] < query.bound;
    }
    if (__builtin_expect(bitmask((U8)any) != 0, 0)) {
      offer(query, block, span, scores[0], scores[1], scores[2], scores[3]);
    }
  }

  static __attribute__((noinline)) void offer(Query& query, const CodeBlock& block, int span, F32 a,
                                              F32 b, F32 c, F32 d) {
    const F32 scores[4] = {a, b, c, d};
    U32 near = {};
    SH_UNROLL for (int p = 0; p < 4; ++p) {
      near |= (U32)(scores[p] < query.bound) & 0xffu << 8 * p;
    }
    for_each_bit(bitmask((U8)near) & block.allowed[span], [&](int lane) {
      query.best.offer(key_of(scores[lane % 4][lane / 4], block.first + span * kBytes + lane));
    });
    if (query.best.make_room()) query.bound = score_of(query.best.cutoff());
  }
};

}  // namespace sh
