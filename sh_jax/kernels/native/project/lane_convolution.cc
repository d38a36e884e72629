#include "project/lane_convolution.h"

#include <algorithm>

#include "base/denormals.h"

namespace sh {

// RowConvolution is kLanes times quicker for a lone row, so it takes over as soon as it is as quick
// in a batch. That is earlier for many outputs in order, whose signs it packs cheaply.
bool LaneConvolution::suits(const Projection& problem) {
  if (!Fourier::supports(problem.length, Layout::kRowPerLane)) return false;
  const auto* starts = reinterpret_cast<const uint32_t*>(problem.starts.data);
  const bool many_in_order = problem.bits >= 256 && starts[0] == starts[1] + 1;
  return many_in_order ? problem.length < 1024 : problem.length <= 2048;
}

// Tap d of the filter is the strip at -d, so that the window that starts at s is output -s.
LaneConvolution::LaneConvolution(const Projection& problem, const float* strips,
                                 const uint32_t* starts)
    : fourier_(Fourier::of(problem.length, Layout::kRowPerLane)), places_(problem.bits) {
  const FlushDenormals as_in_xla;
  const int64_t length = problem.length;
  const auto negated = [length](int64_t place) { return place ? length - place : 0; };
  std::transform(starts, starts + problem.bits, places_.begin(), negated);
  const Scratch panel(panel_vectors());
  filters_.reserve(problem.pools() * fourier_.leaves().size() * kLeafVectors);
  for (int64_t pool = 0; pool < problem.pools(); ++pool) {
    const float* strip = strips + pool * length;
    for (int64_t d = 0; d < length; ++d) panel.floats()[d] = F32{} + strip[negated(d)];
    fourier_.to_leaves(panel.floats());
    for (const Leaf& leaf : fourier_.leaves()) {
      LeafValues z;
      leaf.load(panel.floats(), z);
      split<4>(z, leaf.twiddles);
      for (const Complex& value : z) {
        filters_.push_back({value.re[0] * leaf.weight, value.im[0] * leaf.weight});
      }
    }
  }
}

void LaneConvolution::apply(F32* panel, int64_t pool, Prefetcher ahead) const {
  const Twiddle* filter = &filters_[pool * fourier_.leaves().size() * kLeafVectors];
  fourier_.to_leaves(panel);
  for (const Leaf& leaf : fourier_.leaves()) {
    ahead.fetch(sizeof(LeafValues) / 64);
    LeafValues z;
    leaf.load(panel, z);
    split<4>(z, leaf.twiddles);
    SH_UNROLL for (int v = 0; v < kLeafVectors; ++v) z[v] = z[v].times(filter[v]);
    join<4>(z, leaf.twiddles);
    leaf.store(z, panel);
    filter += kLeafVectors;
  }
  fourier_.from_leaves(panel);
}

}  // namespace sh
