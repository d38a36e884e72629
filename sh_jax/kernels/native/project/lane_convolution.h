// Multiplies kLanes rows at once by all the windows of a short strip, one row to a lane.
//
// While its panel fits in the cache, this beats RowConvolution, which must shuffle within a row.
#pragma once

#include "project/fourier.h"
#include "kernels.h"

namespace sh {

// The transformed strips of one matrix. It is immutable, and can be shared between threads.
class LaneConvolution {
 public:
  // Whether this is the method for a problem. The batch has no say, so it cannot change a result.
  static bool suits(const Projection& problem);

  // The shapes are those of `problem`.
  LaneConvolution(const Projection& problem, const float* strips, const uint32_t* starts);

  int64_t panel_vectors() const { return fourier_.work_vectors(); }

  // Where in the panel each matrix row's result lies.
  const std::vector<uint32_t>& places() const { return places_; }

  // Convolves the panel with a pool's strip, in place, and meanwhile fetches `ahead`.
  void apply(F32* panel, int64_t pool, Prefetcher ahead) const;

 private:
  const Fourier& fourier_;
  std::vector<Twiddle> filters_;  // For each pool and each leaf, its kLeafVectors values.
  std::vector<uint32_t> places_;
};

}  // namespace sh
