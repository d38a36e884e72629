// What is done to an input row before it meets the matrix.
#pragma once

#include <algorithm>
#include <cmath>

#include "project/hadamard.h"

namespace sh {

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

// to = H (x * mix), with x padded by zeros to `width`. Returns the magnitudes of x.
inline Magnitudes mix_row(const float* x, const float* mix, int64_t dim, int64_t width, F32* to) {
  const float scale = 1 / std::sqrt(static_cast<double>(width));
  const int64_t whole = dim / kLanes, vectors = ceil_div(width, kLanes);
  Magnitudes seen;
  const auto put = [&](int64_t j, int64_t bytes) __attribute__((always_inline)) {
    const F32 values = load_first<F32>(x + j * kLanes, bytes);
    seen.see(values);
    to[j] = hadamard_across(values * (load_first<F32>(mix + j * kLanes, bytes) * scale));
  };
  int64_t j = 0;
  for (; j < whole; ++j) put(j, kBytes);
  if (dim % kLanes) put(j++, 4 * (dim % kLanes));
  for (; j < vectors; ++j) to[j] = F32{};
  hadamard_lanes(to, vectors);
  return seen;
}

// Copies x, brought near 1 by an exact power of two, so that its signs survive the sums.
inline const float* rescale_row(const float* x, int64_t length, F32* to) {
  const int64_t vectors = ceil_div(length, kLanes);
  Magnitudes seen;
  for (int64_t j = 0; j < vectors; ++j) {
    to[j] = load_first<F32>(x + j * kLanes, 4 * (length - j * kLanes));
    seen.see(to[j]);
  }
  int32_t exponent = 0;  // With float32's bias of 127.
  for (int lane = 0; lane < kLanes; ++lane) exponent = std::max(exponent, seen.largest[lane] >> 23);
  const int32_t inverse = (exponent ? std::max(254 - exponent, 1) : 127) << 23;
  for (int64_t j = 0; j < vectors; ++j) to[j] *= load<float>(&inverse);
  return reinterpret_cast<const float*>(to);
}

}  // namespace sh
