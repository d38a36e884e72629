// Hashing by convolution: load kLanes vectors, convolve them, and pack the signs while they are in
// the cache.
#include <cmath>

#include "convolution.h"
#include "denormals.h"
#include "hadamard.h"
#include "lanes.h"
#include "projection.h"

namespace sh {
namespace {

struct Plan : Tasks {
  int64_t pools;

  Plan(const Projection& p, const Threads& threads)
      : Tasks(p), pools(ceil_div(bits, rows_per_pool)) {
    const double cycles = 2.0 * pools * length * std::log2(2 * length);
    divide(threads, kLanes, 1e6 / cycles, cycles, length * (kBytes + 8 * pools));
  }
};

class Convolver {
 public:
  explicit Convolver(const Plan& plan)
      : p_(plan),
        panel_(p_.length),
        words_(ceil_div(p_.bits, 32)),
        convolution_(p_.length),
        filters_(p_.pools * convolution_.filter_size()),
        outputs_(p_.bits) {}

  void operator()(int64_t task) {
    const FlushDenormals as_in_xla;
    const auto [group, begin, end] = p_.rows_of(task);
    if (std::exchange(group_, group) != group) prepare();
    for (int64_t row = begin; row < end; row += kLanes)
      run(row, std::min<int64_t>(kLanes, end - row));
  }

 private:
  void prepare() {
    const float* values = p_.batch.item<float>(p_.values, group_);
    for (int64_t pool = 0; pool < p_.pools; ++pool) {
      convolution_.prepare(values + pool * p_.length, panel_.floats(), filter(pool));
    }
    const uint32_t* starts = p_.batch.item<uint32_t>(p_.starts, group_);
    for (int64_t i = 0; i < p_.bits; ++i) outputs_[i] = starts[i] ? p_.length - starts[i] : 0;
  }

  void run(int64_t first, int lanes) {
    const float* inputs[kLanes];
    uint8_t* codes[kLanes];
    float* floats[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int64_t row = first + std::min(lane, lanes - 1);  // Spare lanes repeat the last row.
      inputs[lane] = p_.batch.row<float>(p_.x, group_, row, p_.dim);
      codes[lane] = p_.output(group_, row);
      floats[lane] = reinterpret_cast<float*>(codes[lane]);
    }
    Prefetcher ahead = p_.ahead(group_, first + lanes, kLanes);
    const auto column = [y = panel_.floats(), at = outputs_.data()](int64_t i) { return y[at[i]]; };
    for (int64_t pool = 0; pool < p_.pools; ++pool) {
      load_panel(inputs, pool);
      convolution_.apply(filter(pool), panel_.floats(), std::exchange(ahead, {}));
      const int64_t begin = pool * p_.rows_per_pool,
                    end = std::min(begin + p_.rows_per_pool, p_.bits);
      p_.packed ? pack_signs(column, begin, end, words_.words())
                : store_floats(column, begin, end, floats, lanes);
    }
    if (p_.packed) store_codes(words_.words(), p_.bits, codes, lanes);
  }

  void load_panel(const float* const* inputs, int64_t pool) {
    F32* x = panel_.floats();
    const float* signs = p_.batch.item<float>(p_.signs, group_) + pool * p_.width;
    const float* mix = p_.mix.item_bytes ? p_.batch.item<float>(p_.mix, group_) : nullptr;
    const I32 largest = load_lanes(inputs, mix ? mix : signs, p_.dim, x);
    if (p_.packed) rescale_extremes(largest, p_.dim, x);
    std::memset(x + p_.dim, 0, (p_.length - p_.dim) * kBytes);
    if (!mix) return;
    hadamard_lanes(x, p_.width);
    const float scale = 1 / std::sqrt(static_cast<double>(p_.width));
    for (int64_t j = 0, width = p_.width; j < width; ++j) x[j] *= signs[j] * scale;
  }

  float* filter(int64_t pool) { return filters_.data() + pool * convolution_.filter_size(); }

  const Plan& p_;
  Scratch panel_, words_;
  Convolution convolution_;
  std::vector<float> filters_;
  std::vector<uint32_t> outputs_;  // Where the convolution leaves each row's result.
  int64_t group_ = -1;
};

}  // namespace

void project(const Projection& problem, const Threads& threads) {
  if (problem.method != Method::kConvolution) return project_directly(problem, threads);
  const Plan plan(problem, threads);
  run_tasks<Convolver>(plan.team, plan.count(), plan);
}

PreparedProjection::PreparedProjection(const Projection& problem) : problem_(problem) {}

void PreparedProjection::run(const float* x, int64_t rows, void* result, bool packed,
                             const Threads& threads) const {
  Projection problem = problem_;
  problem.x.data = reinterpret_cast<char*>(const_cast<float*>(x));
  problem.result.data = static_cast<char*>(result);
  problem.rows = rows;
  problem.packed = packed;
  project(problem, threads);
}

}  // namespace sh
