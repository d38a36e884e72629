// True scores, from the kept vectors.
#pragma once

#include "quantize/point.h"
#include "search/query.h"

namespace sh {

class Rescorer {
 public:
  explicit Rescorer(const IndexView& index)
      : index_(index), point_(index.centring), query_(ceil_div(index.centring.dim, kLanes)) {}

  // Fills `scores`, and returns false if a kept vector has no point.
  bool score(const QueryState& query, const Candidate* candidates, int64_t count, float* scores) {
    for (int64_t i = 0; i < std::min(kRowsAhead, count); ++i) prefetch(candidates[i]);
    point_.pad(query.point, query_.floats());
    for (int64_t i = 0; i < count; ++i) {
      if (i + kRowsAhead < count) prefetch(candidates[i + kRowsAhead]);
      const Candidate& candidate = candidates[i];
      if (std::isnan(point_.read(candidate.segment->kept, source_row(candidate)))) return false;
      scores[i] = index_.inner_product ? -point_.dot(query_.floats())
                                       : point_.squared_distance(query_.floats());
    }
    return true;
  }

 private:
  static constexpr int64_t kRowsAhead = 4;

  static int64_t source_row(const Candidate& candidate) {
    const int64_t* source_rows = candidate.segment->source_rows;
    return source_rows ? source_rows[candidate.row_in_segment] : candidate.row_in_segment;
  }

  SH_INLINE void prefetch(const Candidate& candidate) const {
    const Vectors& kept = candidate.segment->kept;
    if (kept.value_stride != kept.value_bytes) return;
    const char* vector = kept.data + source_row(candidate) * kept.row_stride;
    const int64_t bytes = std::min<int64_t>(index_.centring.dim * kept.value_bytes, 4096);
    for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch(vector + i, 0, 2);
    __builtin_prefetch(vector + bytes - 1, 0, 2);
  }

  const IndexView& index_;
  Point point_;
  Scratch query_;
};

}  // namespace sh
