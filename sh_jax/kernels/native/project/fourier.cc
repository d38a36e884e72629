#include "project/fourier.h"

#include <algorithm>
#include <atomic>
#include <cmath>

namespace sh {
namespace {

Twiddle root(double turns) {
  constexpr double kTurn = 6.283185307179586476925;
  const double angle = kTurn * turns;
  return {static_cast<float>(std::cos(angle)), static_cast<float>(std::sin(angle))};
}

// The twiddles that split a factor whose root is at `turns`, for all lanes or for some.
void set_twiddles(Twiddle* w, int radix, double turns) {
  for (int power = 1; power < radix; ++power) w[power - 1] = root(turns * power / radix);
}

void set_twiddles(Complex* w, int radix, double turns, int first_lane, int lanes) {
  Twiddle powers[3];
  set_twiddles(powers, radix, turns);
  for (int i = 0; i < radix - 1; ++i) {
    for (int lane = first_lane; lane < first_lane + lanes; ++lane) {
      w[i].re[lane] = powers[i].re;
      w[i].im[lane] = powers[i].im;
    }
  }
}

LaneTwiddles lane_twiddles_of(double turns) {
  LaneTwiddles w{};
  for (int vector = 0; vector < kLeafVectors; ++vector) {
    // exchange_pieces spreads this vector over one piece of each vector in its run.
    const int run = vector / kPieces, piece = vector % kPieces;
    const double vector_turns = (turns + vector) / 4;
    set_twiddles(w.of_pieces + run * (kPieces - 1), kPieces, vector_turns, 4 * piece, 4);
    for (int part = 0; part < kPieces; ++part) {
      const int lane = 4 * piece + run * kPieces + part;  // Where exchange_lanes takes this part.
      set_twiddles(w.of_lanes, 4, (vector_turns + part) / kPieces, lane, 1);
    }
  }
  return w;
}

}  // namespace

const Fourier& Fourier::of(int64_t length, Layout layout) {
  // Never freed, since threads may outlive main, and under no lock, since a fork may come.
  static std::atomic<const Fourier*> known[2][64][4];
  const int twos = __builtin_ctzll(length);
  const int64_t odd = length >> twos;
  std::atomic<const Fourier*>& slot = known[static_cast<int>(layout)][twos][odd / 2];
  const Fourier* found = slot;
  if (found) return *found;
  auto made = std::make_unique<const Fourier>(length, layout);
  return slot.compare_exchange_strong(found, made.get()) ? *made.release() : *found;
}

Fourier::Fourier(int64_t length, Layout layout)
    : length_(length), vectors_(length / shortest(layout) * kLeafVectors), layout_(layout) {
  if (layout == Layout::kOneRow) lane_twiddles_.reserve(work_vectors() / (2 * kLeafVectors));
  plan_real(vectors_);
}

void Fourier::plan_real(int64_t vectors) {
  if (vectors == kLeafVectors) return plan_leaf(0, vectors_, 0, 1);
  const int odd = vectors >> __builtin_ctzll(vectors);
  const int radix = odd > 1 ? odd : vectors == 2 * kLeafVectors ? 2 : 4;
  const int64_t part = vectors / radix;
  passes_.push_back(
      {true, radix, 0, 0, part, {root(1. / radix), root(2. / radix), root(3. / radix)}});
  const int real_parts = odd > 1 ? 1 : 2;
  for (int q = 1, at = real_parts; at < radix; ++q, at += 2) {
    plan_complex(at * part, (at + 1) * part, part, static_cast<double>(q) / radix);
  }
  if (real_parts == 2 && part == kLeafVectors) {
    plan_leaf(part, vectors_ + kLeafVectors, 0.5, 1);
  } else if (real_parts == 2) {
    plan_complex(part, part + part / 2, part / 2, 0.25);
  }
  plan_real(part);
}

void Fourier::plan_complex(int64_t re, int64_t im, int64_t vectors, double turns) {
  if (vectors == kLeafVectors) return plan_leaf(re, im, turns, 2);
  const int levels = __builtin_ctzll(vectors / kLeafVectors);
  // Three levels in one pass save a sweep over memory, where the registers can hold them.
  const bool three_levels = kRegisters >= 32 && (levels == 3 || levels == 6);
  const int radix = three_levels ? 8 : levels == 1 ? 2 : 4;
  const int64_t part = vectors / radix;
  Pass pass{false, radix, re, im, part, {}};
  if (radix == 8) {
    set_twiddles(pass.twiddles, 2, turns);
    set_twiddles(pass.twiddles + 1, 4, turns / 2);
    set_twiddles(pass.twiddles + 4, 4, (turns + 1) / 2);
  } else {
    set_twiddles(pass.twiddles, radix, turns);
  }
  passes_.push_back(pass);
  for (int i = 0; i < radix; ++i) {
    // two_then_four leaves the even roots in the first half, and the odd ones in the second.
    const int root_index = radix == 8 ? i / 4 + i % 4 * 2 : i;
    plan_complex(re + i * part, im + i * part, part, (turns + root_index) / radix);
  }
}

void Fourier::plan_leaf(int64_t re, int64_t im, double turns, int conjugates) {
  Leaf leaf{re, im, static_cast<float>(conjugates) / length_, {}};
  set_twiddles(leaf.twiddles, 4, turns);
  leaves_.push_back(leaf);
  if (layout_ == Layout::kOneRow) lane_twiddles_.push_back(lane_twiddles_of(turns));
}

template <Direction Way>
SH_INLINE void Fourier::run(const Pass& pass, F32* x) {
  if (pass.real) {
    run_real<Way>(
        pass, [x](int64_t j) { return x[j]; }, x);
  } else if (pass.radix == 8) {
    complex_pass<Way, 8>(x + pass.re, x + pass.im, pass.part, pass.twiddles);
  } else if (pass.radix == 4) {
    complex_pass<Way, 4>(x + pass.re, x + pass.im, pass.part, pass.twiddles);
  } else {
    complex_pass<Way, 2>(x + pass.re, x + pass.im, pass.part, pass.twiddles);
  }
}

void Fourier::finish_splitting(F32* x) const {
  SH_UNROLL for (int i = 0; i < 2 * kLeafVectors; ++i) x[vectors_ + i] = F32{};
  for (size_t i = 1; i < passes_.size(); ++i) run<Direction::kSplit>(passes_[i], x);
}

void Fourier::to_leaves(F32* x) const {
  if (!passes_.empty()) run<Direction::kSplit>(passes_[0], x);
  finish_splitting(x);
}

void Fourier::from_leaves(F32* x) const {
  for (auto pass = passes_.rbegin(); pass != passes_.rend(); ++pass) {
    run<Direction::kJoin>(*pass, x);
  }
}

}  // namespace sh
