// The Fourier transform of real values, in an order that suits convolution.
//
// Cyclic convolution is multiplication of polynomials modulo t^N - 1, and the transform splits that
// modulus into factors:
//
//   t^N - 1 gives real factors t^P - 1 and t^P + 1, and complex ones t^P - w. Of two conjugate
//   factors only one is kept, which halves the work with no pass to untangle it;
//   a real polynomial modulo t^(2M) + 1 is a complex one modulo t^M - i, its halves being the real
//   and the imaginary parts;
//   t^M - w splits into four (or two) factors t^(M/4) - r, with one twiddle r for the whole of it.
//
// These passes treat all lanes alike, and stop at a leaf: a factor of four vectors. A leaf is split
// to single values in registers. The values stay in whatever order that leaves them, since they are
// only multiplied and then joined again.
#pragma once

#include <vector>

#include "project/butterflies.h"

namespace sh {

// What the lanes of a vector hold. In neither layout can a row's result depend on another row.
enum class Layout {
  kOneRow,      // Neighbouring values of one row. A leaf is then split across its lanes too.
  kRowPerLane,  // The same value of kLanes rows. It needs no shuffle, but kLanes times the cache.
};

constexpr int kLeafVectors = 4;
using LeafValues = Complex[kLeafVectors];

struct Leaf {
  int64_t re, im;  // Where its coefficients lie, in vectors.
  float weight;    // What its values must be multiplied by, for the joins to undo the splits.
  Twiddle twiddles[3];

  SH_INLINE void load(const F32* x, Complex* z) const {
    SH_UNROLL for (int i = 0; i < kLeafVectors; ++i) z[i] = {x[re + i], x[im + i]};
  }

  SH_INLINE void store(const Complex* z, F32* x) const {
    F32 *to_re = x + re, *to_im = x + im;
    SH_UNROLL for (int i = 0; i < kLeafVectors; ++i) {
      to_re[i] = z[i].re;
      to_im[i] = z[i].im;
    }
  }
};

// The twiddles that split a leaf further in Layout::kOneRow: each vector into its pieces, and each
// piece into its lanes.
struct LaneTwiddles {
  Complex of_pieces[3];  // kPieces - 1 for each run of kPieces vectors.
  Complex of_lanes[3];
};

// Splits Count leaves of one row to single values. A leaf is one long chain of dependent steps, so
// several take each step in turn.
template <int Count>
SH_INLINE void to_values(const Leaf* leaves, const LaneTwiddles* w, LeafValues (&z)[Count]) {
  SH_UNROLL for (int i = 0; i < Count; ++i) split<4>(z[i], leaves[i].twiddles);
  SH_UNROLL for (int run = 0; run < kLeafVectors / kPieces; ++run) {
    SH_UNROLL for (int i = 0; i < Count; ++i) exchange_pieces(z[i] + run * kPieces);
    SH_UNROLL for (int i = 0; i < Count; ++i) {
      split<kPieces>(z[i] + run * kPieces, w[i].of_pieces + run * (kPieces - 1));
    }
  }
  SH_UNROLL for (int i = 0; i < Count; ++i) exchange_lanes(z[i]);
  SH_UNROLL for (int i = 0; i < Count; ++i) split<4>(z[i], w[i].of_lanes);
}

template <int Count>
SH_INLINE void from_values(const Leaf* leaves, const LaneTwiddles* w, LeafValues (&z)[Count]) {
  SH_UNROLL for (int i = 0; i < Count; ++i) join<4>(z[i], w[i].of_lanes);
  SH_UNROLL for (int i = 0; i < Count; ++i) exchange_lanes(z[i]);
  SH_UNROLL for (int run = 0; run < kLeafVectors / kPieces; ++run) {
    SH_UNROLL for (int i = 0; i < Count; ++i) {
      join<kPieces>(z[i] + run * kPieces, w[i].of_pieces + run * (kPieces - 1));
    }
    SH_UNROLL for (int i = 0; i < Count; ++i) exchange_pieces(z[i] + run * kPieces);
  }
  SH_UNROLL for (int i = 0; i < Count; ++i) join<4>(z[i], leaves[i].twiddles);
}

// The plan of a transform of one length.
class Fourier {
 public:
  // The lengths are shortest(layout) * 2^a * {1, 3, 5, 7}.
  static constexpr int64_t shortest(Layout layout) {
    return layout == Layout::kOneRow ? kLeafVectors * kLanes : kLeafVectors;
  }

  static bool supports(int64_t length, Layout layout) {
    return length > 0 && length % shortest(layout) == 0 && length >> __builtin_ctzll(length) <= 7;
  }

  // Made once for each length, and shared by all threads.
  static const Fourier& of(int64_t length, Layout layout);

  Fourier(int64_t length, Layout layout);

  // Of working memory: the values, and then the imaginary parts of the two leaves that are real.
  int64_t work_vectors() const { return vectors_ + 2 * kLeafVectors; }

  const std::vector<Leaf>& leaves() const { return leaves_; }
  const std::vector<LaneTwiddles>& lane_twiddles() const { return lane_twiddles_; }

  // Fills x with the coefficients of the leaves. source(j) gives vector j of the input, and may
  // read it from x.
  template <class Source>
  SH_INLINE void to_leaves(Source source, F32* x) const {
    if (passes_.empty()) {
      for (int64_t j = 0; j < vectors_; ++j) x[j] = source(j);
    } else {
      run_real<Direction::kSplit>(passes_[0], source, x);
    }
    finish_splitting(x);
  }

  void to_leaves(F32* x) const;  // In place.

  // From the coefficients of the leaves back to those of the whole, in place.
  void from_leaves(F32* x) const;

 private:
  struct Pass {
    bool real;  // Then it starts at vector 0, and has no use for `re` and `im`.
    int radix;
    int64_t re, im, part;  // In vectors.
    Twiddle twiddles[7];
  };

  // Each plans the splitting of one factor. Its root lies `turns` of the way round the unit circle.
  void plan_real(int64_t vectors);
  void plan_complex(int64_t re, int64_t im, int64_t vectors, double turns);
  void plan_leaf(int64_t re, int64_t im, double turns, int conjugates);

  void finish_splitting(F32* x) const;

  template <Direction Way>
  static void run(const Pass& pass, F32* x);

  template <Direction Way, class Source>
  static SH_INLINE void run_real(const Pass& pass, Source source, F32* x) {
    switch (pass.radix) {
      case 2:
        return real_pass<Way, 2>(source, x, pass.part, pass.twiddles);
      case 3:
        return real_pass<Way, 3>(source, x, pass.part, pass.twiddles);
      case 4:
        return real_pass<Way, 4>(source, x, pass.part, pass.twiddles);
      case 5:
        return real_pass<Way, 5>(source, x, pass.part, pass.twiddles);
      default:
        return real_pass<Way, 7>(source, x, pass.part, pass.twiddles);
    }
  }

  int64_t length_, vectors_;
  Layout layout_;
  std::vector<Pass> passes_;  // Depth first, so that small factors stay in the cache.
  std::vector<Leaf> leaves_;
  std::vector<LaneTwiddles> lane_twiddles_;
};

}  // namespace sh
