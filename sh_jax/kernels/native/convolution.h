// Real cyclic convolution of each lane with one filter, for lengths 2^a * {1, 3, 5, 7}.
//
// Convolution is multiplication of polynomials modulo t^N - 1, and the transform splits that
// modulus into factors:
//
//   t^N - 1 = (t^(N/2) + 1) (t^(N/4) + 1) (t^(N/4) - 1), where the last factor splits likewise;
//   a real polynomial modulo t^(2M) + 1 is a complex one modulo t^M - i, its halves being the real
//   and the imaginary parts: the half-length real transform, with no pass to untangle it;
//   t^M - w splits into four (or two) factors t^(M/4) - r, with one twiddle r for the whole block.
//
// A factor of degree below 8 is multiplied directly, which also takes care of 3, 5 and 7. The walk
// is depth first, down and back up, so nothing is reordered and small blocks stay in the cache.
#pragma once

#include <atomic>
#include <complex>
#include <vector>

#include "simd.h"

namespace sh {

constexpr int kLargestLeaf = 7;
constexpr int kLargestRealLeaf = 4 * kLargestLeaf;

constexpr int radix_of(int64_t length) { return length % 4 ? 2 : 4; }

// The roots that a walk meets, in its order.
struct Roots {
  std::vector<float> twiddles;               // r, ..., r^(radix - 1) for each block
  std::vector<std::complex<double>> leaves;  // w for each factor t^L - w

  static const Roots& of(int64_t length) {
    // Never freed, since threads may outlive main, and under no lock, since a fork may come.
    static std::atomic<const Roots*> known[64][4];
    const int twos = __builtin_ctzll(length);
    std::atomic<const Roots*>& slot = known[twos][length >> twos >> 1];
    const Roots* found = slot;
    if (found) return *found;
    auto made = std::make_unique<const Roots>(length);
    return slot.compare_exchange_strong(found, made.get()) ? *made.release() : *found;
  }

  explicit Roots(int64_t length) {
    for (; length % 8 == 0; length /= 4) {
      visit(length / 4, 0.25);
      visit(length / 8, 0.25);
    }
  }

 private:
  static std::complex<double> root(double turns) { return std::polar(1.0, 2 * M_PI * turns); }

  void visit(int64_t length, double turns) {
    if (length <= kLargestLeaf) return leaves.push_back(root(turns));
    const int radix = radix_of(length);
    for (int power = 1; power < radix; ++power) {
      const auto r = root(turns * power / radix);
      twiddles.insert(twiddles.end(), {static_cast<float>(r.real()), static_cast<float>(r.imag())});
    }
    for (int part = 0; part < radix; ++part) visit(length / radix, (turns + part) / radix);
  }
};

struct Complex {
  F32 re, im;

  SH_INLINE Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  SH_INLINE Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  SH_INLINE Complex plus_i(Complex b) const { return {re - b.im, im + b.re}; }
  SH_INLINE Complex minus_i(Complex b) const { return {re + b.im, im - b.re}; }
  SH_INLINE Complex times(const float* w) const {
    return {re * w[0] - im * w[1], re * w[1] + im * w[0]};
  }
  SH_INLINE Complex over(const float* w) const {  // w lies on the unit circle.
    return {re * w[0] + im * w[1], im * w[0] - re * w[1]};
  }
};

// Complex coefficients, with the real and the imaginary parts apart.
struct Block {
  F32 *re, *im;

  SH_INLINE Complex operator[](int64_t j) const { return {re[j], im[j]}; }
  SH_INLINE void set(int64_t j, Complex value) const { re[j] = value.re, im[j] = value.im; }
  SH_INLINE Block from(int64_t j) const { return {re + j, im + j}; }
};

template <int Radix>
SH_INLINE void split(Block z, int64_t part, const float* twiddles) {
  float r[2 * Radix - 2];  // A copy, which the stores below cannot alias.
  std::memcpy(r, twiddles, sizeof r);
  for (int64_t j = 0; j < part; ++j) {
    const Complex a = z[j], b = z[j + part].times(r);
    if constexpr (Radix == 2) {
      z.set(j, a + b);
      z.set(j + part, a - b);
    } else {
      const Complex c = z[j + 2 * part].times(r + 2), d = z[j + 3 * part].times(r + 4);
      z.set(j, (a + c) + (b + d));
      z.set(j + 2 * part, (a + c) - (b + d));
      z.set(j + part, (a - c).plus_i(b - d));
      z.set(j + 3 * part, (a - c).minus_i(b - d));
    }
  }
}

// Undoes split, up to a factor Radix.
template <int Radix>
SH_INLINE void join(Block z, int64_t part, const float* twiddles) {
  float r[2 * Radix - 2];
  std::memcpy(r, twiddles, sizeof r);
  for (int64_t j = 0; j < part; ++j) {
    const Complex a = z[j], b = z[j + part];
    if constexpr (Radix == 2) {
      z.set(j, a + b);
      z.set(j + part, (a - b).over(r));
    } else {
      const Complex c = z[j + 2 * part], d = z[j + 3 * part];
      z.set(j, (a + c) + (b + d));
      z.set(j + 2 * part, ((a + c) - (b + d)).over(r + 2));
      z.set(j + part, (a - c).minus_i(b - d).over(r));
      z.set(j + 3 * part, (a - c).plus_i(b - d).over(r + 4));
    }
  }
}

// Splits x down to its smallest factors, hands each to Leaves, and joins them again if asked.
template <class Leaves>
struct Walk {
  const float* twiddles;
  Leaves leaves;

  void real(F32* x, int64_t length) {
    if (length % 8) return leaves.real(x, length);
    const int64_t q = length / 4;
    for (int64_t j = 0; j < q; ++j) {
      const F32 a = x[j], b = x[j + q], c = x[j + 2 * q], d = x[j + 3 * q];
      x[j] = (a + c) + (b + d), x[j + q] = (a + c) - (b + d);
      x[j + 2 * q] = a - c, x[j + 3 * q] = b - d;
    }
    complex({x + 2 * q, x + 3 * q}, q);
    complex({x + q, x + q + q / 2}, q / 2);
    real(x, q);
    for (int64_t j = 0; Leaves::kJoin && j < q; ++j) {
      const F32 a = x[j] + x[j + q], b = x[j] - x[j + q], c = x[j + 2 * q], d = x[j + 3 * q];
      x[j] = a + c, x[j + q] = b + d, x[j + 2 * q] = a - c, x[j + 3 * q] = b - d;
    }
  }

  void complex(Block z, int64_t length) {
    switch (length) {
      case 1:
        return leaves.template complex<1>(z);
      case 2:
        return leaves.template complex<2>(z);
      case 3:
        return leaves.template complex<3>(z);
      case 4:
        return leaves.template complex<4>(z);
      case 5:
        return leaves.template complex<5>(z);
      case 6:
        return leaves.template complex<6>(z);
      case 7:
        return leaves.template complex<7>(z);
      case 8:
        return last_block<2>(z);
      case 12:
        return last_block<3>(z);
      case 16:
        return last_block<4>(z);
    }
    const auto descend = [this](Block part, int64_t size) { complex(part, size); };
    radix_of(length) == 4 ? block<4>(z, length / 4, descend) : block<2>(z, length / 2, descend);
  }

  template <int Radix, class Descend>
  SH_INLINE void block(Block z, int64_t part, Descend descend) {
    const float* r = std::exchange(twiddles, twiddles + 2 * Radix - 2);
    split<Radix>(z, part, r);
    for (int i = 0; i < Radix; ++i) descend(z.from(i * part), part);
    if (Leaves::kJoin) join<Radix>(z, part, r);
  }

  // The commonest small blocks, with their sizes known to the compiler.
  template <int L>
  void last_block(Block z) {
    block<4>(z, L, [this](Block part, int64_t) { leaves.template complex<L>(part); });
  }
};

// Records the filter (lane 0) in each factor as the diagonals of the matrix that multiplies by it,
// scaled to make up for the joins.
struct RecordFilter {
  static constexpr bool kJoin = false;
  const std::complex<double>* roots;
  double length;
  float* diagonals;

  void real(const F32* x, int64_t size) {
    for (int64_t d = 1; d < 2 * size; ++d) *diagonals++ = x[d % size][0] * (size / length);
  }

  template <int L>
  void complex(Block z) {
    const std::complex<double> w = *roots++;
    const double scale = 2 * L / length;
    for (int d = 1; d < 2 * L; ++d) {
      const double re = z.re[d % L][0] * scale, im = z.im[d % L][0] * scale;
      *diagonals++ = d < L ? re * w.real() - im * w.imag() : re;
      *diagonals++ = d < L ? re * w.imag() + im * w.real() : im;
    }
  }
};

struct ApplyFilter {
  static constexpr bool kJoin = true;
  const float* diagonals;
  Prefetcher ahead;

  void real(F32* x, int64_t size) {
    F32 y[kLargestRealLeaf];
    for (int64_t p = 0; p < size; ++p) {
      F32 sum = {};
      for (int64_t q = 0; q < size; ++q) sum += x[q] * diagonals[size - 1 + p - q];
      y[p] = sum;
    }
    std::memcpy(x, y, size * sizeof(F32));
    diagonals += 2 * size - 1;
  }

  template <int L>
  SH_INLINE void complex(Block z) {
    const float* diagonal = std::exchange(diagonals, diagonals + 4 * L - 2) + 2 * (L - 1);
    ahead.fetch(ceil_div(L * kBytes, 32));
    Complex y[L];
    SH_UNROLL for (int p = 0; p < L; ++p) y[p] = z[0].times(diagonal + 2 * p);
    SH_UNROLL for (int q = 1; q < L; ++q) {
      const Complex x = z[q];
      SH_UNROLL for (int p = 0; p < L; ++p) {
        const float* c = diagonal + 2 * (p - q);
        y[p] = {y[p].re + x.re * c[0] - x.im * c[1], y[p].im + x.re * c[1] + x.im * c[0]};
      }
    }
    SH_UNROLL for (int p = 0; p < L; ++p) z.set(p, y[p]);
  }
};

class Convolution {
 public:
  explicit Convolution(int64_t length) : length_(length), roots_(Roots::of(length)) {}

  static bool supports(int64_t length) {
    return length > 0 && length >> __builtin_ctzll(length) <= kLargestLeaf;
  }

  int64_t filter_size() const { return 2 * length_; }

  // Prepares the filter under which output -s mod N is the sum of strip[(s + j) mod N] * x[j].
  void prepare(const float* strip, F32* scratch, float* filter) const {
    for (int64_t j = 0; j < length_; ++j) scratch[j] = F32{} + strip[j ? length_ - j : 0];
    const RecordFilter record{roots_.leaves.data(), static_cast<double>(length_), filter};
    Walk<RecordFilter>{roots_.twiddles.data(), record}.real(scratch, length_);
  }

  void apply(const float* filter, F32* x, Prefetcher ahead) const {
    Walk<ApplyFilter>{roots_.twiddles.data(), {filter, ahead}}.real(x, length_);
  }

 private:
  int64_t length_;
  const Roots& roots_;
};

}  // namespace sh
