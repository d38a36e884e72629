// Hashing by convolution, kLanes rows at a time: load them, convolve them, and pack the signs while
// they are in the cache.
#include <cmath>

#include "project/hadamard.h"
#include "project/lane_convolution.h"
#include "base/lanes.h"
#include "project/projection.h"

namespace sh {
namespace {

struct Plan : Tasks {
  const LaneConvolution* prepared;

  Plan(const Projection& problem, const LaneConvolution* prepared, const Threads& threads)
      : Tasks(problem), prepared(prepared) {
    const double cycles = 2.0 * pools() * length * std::log2(2 * length);
    divide(threads, kLanes, 1e6 / cycles, cycles, length * (kBytes + 8 * pools()));
  }
};

class Projector {
 public:
  Projector(const Plan& plan, int64_t group)
      : p_(plan),
        group_(plan, group, plan.prepared),
        panel_(group_.convolution.panel_vectors()),
        words_(ceil_div(p_.bits, 32)) {}

  void run(int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; row += kLanes) {
      run_panel(row, std::min<int64_t>(kLanes, end - row));
    }
  }

 private:
  void run_panel(int64_t first, int lanes) {
    const float* inputs[kLanes];
    uint8_t* codes[kLanes];
    float* floats[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int64_t row = first + std::min(lane, lanes - 1);  // Spare lanes repeat the last row.
      inputs[lane] = p_.input(group_.index, row);
      codes[lane] = p_.output(group_.index, row);
      floats[lane] = reinterpret_cast<float*>(codes[lane]);
    }
    Prefetcher ahead = p_.ahead(group_.index, first + lanes, kLanes);
    F32* panel = panel_.floats();
    const uint32_t* places = group_.convolution.places().data();
    const auto column = [panel, places](int64_t i) { return panel[places[i]]; };
    for (int64_t pool = 0, begin = 0; begin < p_.bits; ++pool, begin += p_.rows_per_pool) {
      load_panel(inputs, pool);
      group_.convolution.apply(panel, pool, std::exchange(ahead, {}));
      const int64_t end = std::min(begin + p_.rows_per_pool, p_.bits);
      if (p_.packed) {
        pack_signs(column, begin, end, words_.words());
      } else {
        store_floats(column, begin, end, floats, lanes);
      }
    }
    if (p_.packed) store_codes(words_.words(), p_.bits, codes, lanes);
  }

  void load_panel(const float* const* inputs, int64_t pool) {
    F32* x = panel_.floats();
    const float* signs = group_.signs + pool * p_.width;
    const I32 largest = load_lanes(inputs, group_.mix ? group_.mix : signs, p_.dim, x);
    if (p_.packed) rescale_extremes(largest, p_.dim, x);
    std::memset(x + p_.dim, 0, (p_.length - p_.dim) * kBytes);
    if (!group_.mix) return;
    hadamard_lanes(x, p_.width);
    const float scale = 1 / std::sqrt(static_cast<double>(p_.width));
    for (int64_t j = 0, width = p_.width; j < width; ++j) x[j] *= signs[j] * scale;
  }

  const Plan& p_;
  const Group<LaneConvolution> group_;
  Scratch panel_, words_;
};

}  // namespace

void project_by_lanes(const Projection& problem, const LaneConvolution* prepared,
                      const Threads& threads) {
  const Plan plan(problem, prepared, threads);
  run_tasks<ForEachGroup<Plan, Projector>>(plan.team, plan.count(), plan);
}

}  // namespace sh
