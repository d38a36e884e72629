// What is done to an input row before it meets the matrix.
#pragma once

#include <algorithm>

#include "hadamard.h"

namespace sh {

// The first `count` values, fewer than kLanes, and then zeros.
SH_INLINE F32 load_partial(const float* x, int64_t count) {
  F32 values = {};
  std::memcpy(&values, x, 4 * count);
  return values;
}

// The bits of the largest magnitude seen in each lane.
struct Magnitudes {
  I32 largest = {};

  SH_INLINE void see(F32 values) {
    const I32 magnitude = (I32)values & 0x7fffffff;
    largest = largest > magnitude ? largest : magnitude;
  }

  // Whether sums of such values can neither overflow nor vanish.
  bool moderate() const {
    const I32 exponent = (largest >> 23) - 127;
    return bitmask((U8)(exponent >= -40)) && !bitmask((U8)(exponent > 40));
  }
};

// to = x * signs, padded with zeros to `vectors`.
SH_INLINE void load_row(const float* x, const float* signs, int64_t length, int64_t vectors,
                        F32* to, Magnitudes& seen) {
  Magnitudes local = seen;  // A copy, which the stores below cannot alias.
  int64_t j = 0;
  for (; j < length / kLanes; ++j) {
    const F32 values = load<F32>(x + j * kLanes);
    local.see(values);
    to[j] = values * load<F32>(signs + j * kLanes);
  }
  if (const int64_t rest = length % kLanes) {
    const F32 values = load_partial(x + j * kLanes, rest);
    local.see(values);
    to[j] = values * load_partial(signs + j * kLanes, rest);
    ++j;
  }
  for (; j < vectors; ++j) to[j] = F32{};
  seen = local;
}

// to = H (x * mix), with x padded by zeros to `width`. Returns the magnitudes of x.
inline Magnitudes mix_row(const float* x, const float* mix, int64_t dim, int64_t width, F32* to) {
  Magnitudes seen;
  load_row(x, mix, dim, ceil_div(width, kLanes), to, seen);
  hadamard_row(reinterpret_cast<const float*>(to), width, to);
  return seen;
}

// Copies x, brought near 1 by an exact power of two, so that its signs survive the sums.
inline const float* rescale_row(const float* x, int64_t length, F32* to) {
  const int64_t whole = length / kLanes, vectors = ceil_div(length, kLanes);
  Magnitudes seen;
  for (int64_t j = 0; j < vectors; ++j) {
    to[j] = j < whole ? load<F32>(x + j * kLanes) : load_partial(x + j * kLanes, length % kLanes);
    seen.see(to[j]);
  }
  int32_t exponent = 0;  // With float32's bias of 127.
  for (int lane = 0; lane < kLanes; ++lane) exponent = std::max(exponent, seen.largest[lane] >> 23);
  const int32_t inverse = (exponent ? std::max(254 - exponent, 1) : 127) << 23;
  for (int64_t j = 0; j < vectors; ++j) to[j] *= load<float>(&inverse);
  return reinterpret_cast<const float*>(to);
}

}  // namespace sh
