// The Walsh-Hadamard transform, in Sylvester's order.
#pragma once

#include <cmath>

#include "base/simd.h"

namespace sh {

template <int Radix>
SH_INLINE void hadamard_pass(F32* x, int64_t stride) {
  for (int64_t j = 0; j < stride; ++j) {
    F32 v[Radix];
    SH_UNROLL for (int i = 0; i < Radix; ++i) v[i] = x[j + i * stride];
    SH_UNROLL for (int level = 0; level < __builtin_ctz(Radix); ++level) {
      SH_UNROLL for (int i = 0; i < Radix; ++i) {
        if (i >> level & 1) continue;
        const F32 a = v[i], b = v[i + (1 << level)];
        v[i] = a + b;
        v[i + (1 << level)] = a - b;
      }
    }
    SH_UNROLL for (int i = 0; i < Radix; ++i) x[j + i * stride] = v[i];
  }
}

// Transforms each lane, unnormalised, and depth first so that most passes stay in the cache.
inline void hadamard_lanes(F32* x, int64_t length) {
  if (length == 2) hadamard_pass<2>(x, 1);
  if (length == 4) hadamard_pass<4>(x, 1);
  if (length < 8) return;
  const int64_t part = length / 8;
  if (part <= 8) {
    for (F32* at = x; at < x + length; at += 8) hadamard_pass<8>(at, 1);
    if (part == 2) hadamard_pass<2>(x, 8);
    if (part == 4) hadamard_pass<4>(x, 8);
    if (part == 8) hadamard_pass<8>(x, 8);
    return;
  }
  for (int i = 0; i < 8; ++i) hadamard_lanes(x + i * part, part);
  hadamard_pass<8>(x, part);
}

// Transforms the kLanes values of one vector.
template <int Distance = 1>
SH_INLINE F32 hadamard_across(F32 v) {
  if constexpr (Distance == kLanes) {
    return v;
  } else {
    F32 signs = {};
    SH_UNROLL for (int i = 0; i < kLanes; ++i) signs[i] = i & Distance ? -1.0f : 1.0f;
    return hadamard_across<2 * Distance>(v * signs + shuffle<Partner<Distance>>(v, v));
  }
}

// The orthonormal transform of one row, which may be `result` itself. A row shorter than a vector
// must be padded with zeros, which only repeats its transform along the vector.
inline void hadamard_row(const float* x, int64_t length, F32* result) {
  const float scale = 1 / std::sqrt(static_cast<double>(length));
  const int64_t vectors = ceil_div(length, kLanes);
  for (int64_t j = 0; j < vectors; ++j)
    result[j] = hadamard_across(load<F32>(x + j * kLanes) * scale);
  hadamard_lanes(result, vectors);
}

}  // namespace sh
