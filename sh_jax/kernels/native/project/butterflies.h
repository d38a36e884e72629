// The steps of the transform in fourier.h. Each one takes a polynomial modulo t^M - w to its
// remainders modulo the factors of that modulus ("split"), or back ("join"). A join undoes its
// split up to a constant factor.
#pragma once

#include "base/simd.h"

namespace sh {

// A power of a factor's root, the same in all lanes. Where the lanes differ it is a Complex.
struct Twiddle {
  float re, im;
};

struct Complex {
  F32 re, im;

  SH_INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  SH_INLINE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  SH_INLINE Complex plus_i(Complex b) const { return {re - b.im, im + b.re}; }
  SH_INLINE Complex minus_i(Complex b) const { return {re + b.im, im - b.re}; }

  template <class Factor>
  SH_INLINE Complex times(const Factor& w) const {
    return {re * w.re - im * w.im, re * w.im + im * w.re};
  }

  template <class Factor>
  SH_INLINE Complex times_conjugate(const Factor& w) const {
    return {re * w.re + im * w.im, im * w.re - re * w.im};
  }
};

// z holds the Radix parts of a polynomial modulo t^M - r^Radix, and w is r, r^2, ... Afterwards
// z[i] is the remainder modulo t^(M / Radix) - r * u^i, u being the Radix-th root of unity.
template <int Radix, class Factor>
SH_INLINE void split(Complex* z, const Factor* w) {
  if constexpr (Radix == 2) {
    const Complex a = z[0], b = z[1].times(w[0]);
    z[0] = a + b;
    z[1] = a - b;
  } else if constexpr (Radix == 4) {
    const Complex a = z[0], b = z[1].times(w[0]), c = z[2].times(w[1]), d = z[3].times(w[2]);
    z[0] = (a + c) + (b + d);
    z[1] = (a - c).plus_i(b - d);
    z[2] = (a + c) - (b + d);
    z[3] = (a - c).minus_i(b - d);
  }
}

template <int Radix, class Factor>
SH_INLINE void join(Complex* z, const Factor* w) {
  if constexpr (Radix == 2) {
    const Complex a = z[0], b = z[1];
    z[0] = a + b;
    z[1] = (a - b).times_conjugate(w[0]);
  } else if constexpr (Radix == 4) {
    const Complex a = z[0], b = z[1], c = z[2], d = z[3];
    z[0] = (a + c) + (b + d);
    z[1] = (a - c).minus_i(b - d).times_conjugate(w[0]);
    z[2] = ((a + c) - (b + d)).times_conjugate(w[1]);
    z[3] = (a - c).plus_i(b - d).times_conjugate(w[2]);
  }
}

enum class Direction { kSplit, kJoin };

// A split in two by w[0], and then of its halves in four by w[1...3] and w[4...6]; or the reverse.
template <Direction Way>
SH_INLINE void two_then_four(Complex* z, const Twiddle* w) {
  if (Way == Direction::kJoin) {
    join<4>(z, w + 1);
    join<4>(z + 4, w + 4);
  }
  SH_UNROLL for (int i = 0; i < 4; ++i) {
    Complex pair[2] = {z[i], z[i + 4]};
    Way == Direction::kSplit ? split<2>(pair, w) : join<2>(pair, w);
    z[i] = pair[0];
    z[i + 4] = pair[1];
  }
  if (Way == Direction::kSplit) {
    split<4>(z, w + 1);
    split<4>(z + 4, w + 4);
  }
}

// Splits or joins a complex polynomial in memory, whose parts are `part` vectors long.
template <Direction Way, int Radix>
SH_INLINE void complex_pass(F32* re, F32* im, int64_t part, const Twiddle* twiddles) {
  Twiddle w[Radix - 1];  // A copy, which the stores below cannot alias.
  std::memcpy(w, twiddles, sizeof w);
  for (int64_t j = 0; j < part; ++j) {
    Complex z[Radix];
    SH_UNROLL for (int i = 0; i < Radix; ++i) z[i] = {re[j + i * part], im[j + i * part]};
    if constexpr (Radix == 8) {
      two_then_four<Way>(z, w);
    } else {
      Way == Direction::kSplit ? split<Radix>(z, w) : join<Radix>(z, w);
    }
    SH_UNROLL for (int i = 0; i < Radix; ++i) {
      re[j + i * part] = z[i].re;
      im[j + i * part] = z[i].im;
    }
  }
}

// w^exponent for an odd Radix-th root of unity, given its first Radix / 2 powers.
template <int Radix>
SH_INLINE Twiddle odd_power(const Twiddle* w, int exponent) {
  const int e = exponent % Radix;
  if (e <= Radix / 2) return w[e - 1];
  return {w[Radix - e - 1].re, -w[Radix - e - 1].im};
}

// Splits a real polynomial modulo t^(Radix * P) - 1, P being a part's length. The first part
// becomes the remainder modulo t^P - 1. For Radix 2 and 4 the second is that modulo t^P + 1. The
// others are, in pairs, the real and imaginary parts modulo t^P - w^q, for q = 1, 2, ... and
// w = exp(2 pi i / Radix). `w` is w, w^2, ..., of which an odd Radix needs the first Radix / 2.
template <int Radix>
SH_INLINE void split_real(F32* x, const Twiddle* w) {
  if constexpr (Radix == 2) {
    const F32 a = x[0], b = x[1];
    x[0] = a + b;
    x[1] = a - b;
  } else if constexpr (Radix == 4) {
    const F32 a = x[0], b = x[1], c = x[2], d = x[3];
    x[0] = (a + c) + (b + d);
    x[1] = (a + c) - (b + d);
    x[2] = a - c;
    x[3] = b - d;
  } else {
    constexpr int kHalf = Radix / 2;
    const F32 first = x[0];
    F32 sums[kHalf], differences[kHalf];
    SH_UNROLL for (int p = 1; p <= kHalf; ++p) {
      sums[p - 1] = x[p] + x[Radix - p];
      differences[p - 1] = x[p] - x[Radix - p];
      x[0] += sums[p - 1];
    }
    SH_UNROLL for (int q = 1; q <= kHalf; ++q) {
      F32 re = first, im = {};
      SH_UNROLL for (int p = 1; p <= kHalf; ++p) {
        const Twiddle power = odd_power<Radix>(w, p * q);
        re += sums[p - 1] * power.re;
        im += differences[p - 1] * power.im;
      }
      x[2 * q - 1] = re;
      x[2 * q] = im;
    }
  }
}

// The transpose of split_real. It undoes it once each complex remainder is doubled, to stand for
// its conjugate as well.
template <int Radix>
SH_INLINE void join_real(F32* x, const Twiddle* w) {
  if constexpr (Radix == 2) {
    split_real<2>(x, w);
  } else if constexpr (Radix == 4) {
    const F32 a = x[0] + x[1], b = x[0] - x[1], c = x[2], d = x[3];
    x[0] = a + c;
    x[1] = b + d;
    x[2] = a - c;
    x[3] = b - d;
  } else {
    constexpr int kHalf = Radix / 2;
    const F32 first = x[0];
    Complex remainders[kHalf];
    SH_UNROLL for (int q = 1; q <= kHalf; ++q) {
      remainders[q - 1] = {x[2 * q - 1], x[2 * q]};
      x[0] += x[2 * q - 1];
    }
    SH_UNROLL for (int p = 1; p <= kHalf; ++p) {
      F32 even = first, odd = {};
      SH_UNROLL for (int q = 1; q <= kHalf; ++q) {
        const Twiddle power = odd_power<Radix>(w, p * q);
        even += remainders[q - 1].re * power.re;
        odd += remainders[q - 1].im * power.im;
      }
      x[p] = even + odd;
      x[Radix - p] = even - odd;
    }
  }
}

// Splits or joins a real polynomial, whose vector j is source(j), into x.
template <Direction Way, int Radix, class Source>
SH_INLINE void real_pass(Source source, F32* x, int64_t part, const Twiddle* twiddles) {
  Twiddle w[3];
  std::memcpy(w, twiddles, sizeof w);
  for (int64_t j = 0; j < part; ++j) {
    F32 parts[Radix];
    SH_UNROLL for (int i = 0; i < Radix; ++i) parts[i] = source(j + i * part);
    Way == Direction::kSplit ? split_real<Radix>(parts, w) : join_real<Radix>(parts, w);
    SH_UNROLL for (int i = 0; i < Radix; ++i) x[j + i * part] = parts[i];
  }
}

// The even or the odd pieces of two vectors.
template <int Parity>
struct UnzipPieces {
  static constexpr int lane(int i) { return (i / 4 * 2 + Parity) * 4 + i % 4; }
};

// Piece p of z[s] changes places with piece s of z[p], for kPieces vectors.
SH_INLINE void exchange_pieces(Complex* z) {
  SH_UNROLL for (int round = 0; round < __builtin_ctz(kPieces); ++round) {
    Complex next[kPieces] = {};
    SH_UNROLL for (int i = 0; i < kPieces / 2; ++i) {
      const Complex a = z[2 * i], b = z[2 * i + 1];
      next[i] = {shuffle<UnzipPieces<0>>(a.re, b.re), shuffle<UnzipPieces<0>>(a.im, b.im)};
      next[i + kPieces / 2] = {shuffle<UnzipPieces<1>>(a.re, b.re),
                               shuffle<UnzipPieces<1>>(a.im, b.im)};
    }
    SH_UNROLL for (int i = 0; i < kPieces; ++i) z[i] = next[i];
  }
}

// In every piece, lane l of z[s] changes places with lane s of z[l], for four vectors.
SH_INLINE void exchange_lanes(Complex* z) {
  F32 re[4] = {z[0].re, z[1].re, z[2].re, z[3].re};
  F32 im[4] = {z[0].im, z[1].im, z[2].im, z[3].im};
  transpose_pieces(re);
  transpose_pieces(im);
  SH_UNROLL for (int i = 0; i < 4; ++i) z[i] = {re[i], im[i]};
}

}  // namespace sh
