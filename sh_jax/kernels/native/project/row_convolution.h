// Multiplies a row by all the windows of a strip at once, by fast convolution.
//
// Matrix row i is strip[(starts[i] + j) mod length], for j below the width. If the starts span only
// k places, no transform of the whole width n is needed: the input is cut into blocks a few times k
// long, each block is transformed and multiplied by its own stretch of the strip, and the products
// are summed before a single transform back. That is the paper's O(n log k) method. With starts all
// over the strip there is one block.
#pragma once

#include "project/fourier.h"
#include "kernels.h"
#include "project/rows.h"

namespace sh {

// How an input is cut.
struct Blocking {
  int64_t transform_length, block_length, blocks;

  // The cheapest for these sizes. The batch has no say, so it cannot change a result.
  static Blocking choose(int64_t width, int64_t span, int64_t strip_length);

  double cycles() const;  // A rough price for one row and one pool.
};

// The transformed strips of one matrix. It is immutable, and can be shared between threads.
class RowConvolution {
 public:
  // The working memory of one thread.
  struct Work {
    explicit Work(const RowConvolution& convolution)
        : row(convolution.fourier_.work_vectors()),
          sums(convolution.blocking_.blocks > 1 ? convolution.spectrum_vectors() : 0) {}

    Scratch row, sums;
  };

  // The shapes are those of `problem`.
  RowConvolution(const Projection& problem, const float* strips, const uint32_t* starts);

  // The vectors that `apply` gives for each pool.
  int64_t output_vectors() const { return ceil_div(span_, kLanes); }

  // Where each matrix row's result lies, if the pools' outputs are laid end to end.
  const std::vector<uint32_t>& places() const { return places_; }

  // Whether those places are 0, 1, 2, ..., with each pool's bits starting a byte.
  bool in_order() const { return in_order_; }

  const Blocking& blocking() const { return blocking_; }

  // Convolves x * signs with a pool's strip, and meanwhile fetches `ahead`, the next input. The
  // result lies in `work`.
  const F32* apply(const float* x, const float* signs, int64_t pool, Prefetcher ahead, Work& work,
                   Magnitudes& seen) const;

 private:
  int64_t spectrum_vectors() const { return fourier_.leaves().size() * 2 * kLeafVectors; }
  LeafValues* filter(int64_t pool, int64_t block) const;
  void prepare_filter(const float* strip, int64_t strip_length, int64_t block, F32* scratch,
                      LeafValues* filter) const;

  int64_t width_, last_start_, span_;
  Blocking blocking_;
  const Fourier& fourier_;
  Scratch filters_;
  std::vector<uint32_t> places_;
  bool in_order_;
};

}  // namespace sh
