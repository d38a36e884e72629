#include "project/row_convolution.h"

#include <cmath>

#include "base/denormals.h"

namespace sh {
namespace {

constexpr int kLeavesAtOnce = kRegisters >= 32 ? 2 : 1;

// Multiplies the spectrum of a block by its filter. The first block starts the sums, and the last
// one turns them back into the coefficients of the leaves.
template <bool First, bool Last, int Count>
SH_INLINE void multiply_leaves(const Leaf* leaves, const LaneTwiddles* twiddles,
                               const LeafValues* filter, LeafValues* sums, int64_t at, F32* x) {
  LeafValues z[Count];
  SH_UNROLL for (int i = 0; i < Count; ++i) leaves[at + i].load(x, z[i]);
  to_values(leaves + at, twiddles + at, z);
  SH_UNROLL for (int i = 0; i < Count; ++i) {
    SH_UNROLL for (int v = 0; v < kLeafVectors; ++v) {
      z[i][v] = z[i][v].times(filter[at + i][v]);
      if (!First) z[i][v] = z[i][v] + sums[at + i][v];
      if (!Last) sums[at + i][v] = z[i][v];
    }
  }
  if (!Last) return;
  from_values(leaves + at, twiddles + at, z);
  SH_UNROLL for (int i = 0; i < Count; ++i) leaves[at + i].store(z[i], x);
}

template <bool First, bool Last>
void multiply_block(const Fourier& fourier, const LeafValues* filter, LeafValues* sums, F32* x,
                    Prefetcher ahead) {
  const Leaf* leaves = fourier.leaves().data();
  const LaneTwiddles* twiddles = fourier.lane_twiddles().data();
  const int64_t count = fourier.leaves().size();
  int64_t at = 0;
  for (; at + kLeavesAtOnce <= count; at += kLeavesAtOnce) {
    ahead.fetch(kLeavesAtOnce * sizeof(LeafValues) / 64);
    multiply_leaves<First, Last, kLeavesAtOnce>(leaves, twiddles, filter, sums, at, x);
  }
  if (at < count) multiply_leaves<First, Last, 1>(leaves, twiddles, filter, sums, at, x);
}

auto multiplier_for(bool first_block, bool last_block) {
  if (first_block) return last_block ? multiply_block<true, true> : multiply_block<true, false>;
  return last_block ? multiply_block<false, true> : multiply_block<false, false>;
}

// Splits x * signs, padded with zeros, to its leaves.
void load_block(const Fourier& fourier, const float* x, const float* signs, int64_t length,
                F32* row, Magnitudes& seen) {
  const int64_t whole = length / kLanes, rest = length % kLanes;
  Magnitudes local = seen;  // A copy, which the stores cannot alias.
  const F32 last = load_first<F32>(x + whole * kLanes, 4 * rest) *
                   load_first<F32>(signs + whole * kLanes, 4 * rest);
  local.see(last);
  const auto source = [&](int64_t j) __attribute__((always_inline)) {
    if (j >= whole) return j == whole ? last : F32{};
    const F32 values = load<F32>(x + j * kLanes) * load<F32>(signs + j * kLanes);
    local.see(values);
    return values;
  };
  fourier.to_leaves(source, row);
  seen = local;
}

}  // namespace

// One transform for each block and one back, each priced by its leaves and its passes.
double Blocking::cycles() const {
  const double vectors = ceil_div(transform_length, kLanes);
  const int64_t odd = transform_length >> __builtin_ctzll(transform_length);
  const double leaves = vectors / (2 * kLeafVectors) + 1;
  return (blocks + 1) * (40 + 45 * leaves + vectors * (0.6 * std::log2(vectors) + 0.1 * odd));
}

Blocking Blocking::choose(int64_t width, int64_t span, int64_t strip_length) {
  Blocking best{};
  const auto consider = [&best](const Blocking& blocking) {
    if (!best.blocks || blocking.cycles() < best.cycles()) best = blocking;
  };
  // A transform of the strip's own length wraps around just as the windows do.
  if (Fourier::supports(strip_length, Layout::kOneRow)) consider({strip_length, width, 1});
  for (const int odd : {1, 3, 5, 7}) {
    for (int64_t length = odd * Fourier::shortest(Layout::kOneRow);; length *= 2) {
      const int64_t room = length - span + 1;  // The inputs that fit before any output wraps.
      if (room >= width) {
        consider({length, width, 1});
        break;
      }
      const int64_t block = room / kLanes * kLanes;
      if (block > 0) consider({length, block, ceil_div(width, block)});
    }
  }
  return best;
}

RowConvolution::RowConvolution(const Projection& problem, const float* strips,
                               const uint32_t* starts)
    : width_(problem.width),
      last_start_(*std::max_element(starts, starts + problem.bits)),
      span_(last_start_ - *std::min_element(starts, starts + problem.bits) + 1),
      blocking_(Blocking::choose(width_, span_, problem.length)),
      fourier_(Fourier::of(blocking_.transform_length, Layout::kOneRow)),
      filters_(problem.pools() * blocking_.blocks * spectrum_vectors()),
      places_(problem.bits),
      in_order_(problem.pools() == 1 || problem.rows_per_pool % 8 == 0) {
  const FlushDenormals as_in_xla;
  const Scratch scratch(fourier_.work_vectors());
  for (int64_t pool = 0; pool < problem.pools(); ++pool) {
    const float* strip = strips + pool * problem.length;
    for (int64_t block = 0; block < blocking_.blocks; ++block) {
      prepare_filter(strip, problem.length, block, scratch.floats(), filter(pool, block));
    }
    const int64_t end = std::min((pool + 1) * problem.rows_per_pool, problem.bits);
    for (int64_t i = pool * problem.rows_per_pool; i < end; ++i) {
      places_[i] = pool * output_vectors() * kLanes + last_start_ - starts[i];
      in_order_ &= places_[i] == i;
    }
  }
}

LeafValues* RowConvolution::filter(int64_t pool, int64_t block) const {
  const int64_t index = pool * blocking_.blocks + block;
  return reinterpret_cast<LeafValues*>(filters_.floats() + index * spectrum_vectors());
}

// Output o is to be the window that starts at last_start_ - o. So tap d of the filter, which takes
// input j to output j + d, is the strip at last_start_ - d past the block's beginning.
void RowConvolution::prepare_filter(const float* strip, int64_t strip_length, int64_t block,
                                    F32* scratch, LeafValues* filter) const {
  const int64_t length = blocking_.transform_length;
  float* taps = reinterpret_cast<float*>(scratch);
  int64_t from = (block * blocking_.block_length + last_start_ - (span_ - 1)) % strip_length;
  for (int64_t d = span_ - 1; d >= span_ - length; --d) {
    taps[d < 0 ? d + length : d] = strip[from];
    if (++from == strip_length) from = 0;
  }
  fourier_.to_leaves(scratch);
  for (size_t at = 0; at < fourier_.leaves().size(); ++at) {
    const Leaf& leaf = fourier_.leaves()[at];
    LeafValues z[1];
    leaf.load(scratch, z[0]);
    to_values(&leaf, &fourier_.lane_twiddles()[at], z);
    for (int v = 0; v < kLeafVectors; ++v) {
      filter[at][v] = {z[0][v].re * leaf.weight, z[0][v].im * leaf.weight};
    }
  }
}

const F32* RowConvolution::apply(const float* x, const float* signs, int64_t pool, Prefetcher ahead,
                                 Work& work, Magnitudes& seen) const {
  F32* row = work.row.floats();
  LeafValues* sums = reinterpret_cast<LeafValues*>(work.sums.floats());
  const int64_t step = blocking_.block_length;
  for (int64_t block = 0; block < blocking_.blocks; ++block) {
    const int64_t begin = block * step, end = std::min(begin + step, width_);
    load_block(fourier_, x + begin, signs + begin, end - begin, row, seen);
    const bool last = end == width_;
    const auto multiply = multiplier_for(block == 0, last);
    const Prefetcher rest{reinterpret_cast<const char*>(x + end),
                          reinterpret_cast<const char*>(x + width_)};
    multiply(fourier_, filter(pool, block), sums, row, last ? ahead : rest);
  }
  fourier_.from_leaves(row);
  return row;
}

}  // namespace sh
