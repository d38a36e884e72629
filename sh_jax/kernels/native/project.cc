// Hashing: load a tile of vectors, multiply it, and pack the signs while they are in the cache.
#include <cmath>

#include "convolution.h"
#include "direct.h"
#include "hadamard.h"
#include "kernels.h"
#include "lanes.h"

namespace sh {
namespace {

constexpr int64_t kTileBytes = 256 << 10;     // Half of a small L2 cache.
constexpr int64_t kScratchBytes = 512 << 20;  // For all threads together.
constexpr int kMostPanels = 8;

// A panel is kLanes vectors; a tile is the panels in work at once; a task is a run of tiles.
struct Plan : Projection {
  Batch batch;
  int64_t pools, panel_size, panels, task_rows, tasks_per_group;
  double cycles;

  Plan(const Projection& p, int64_t threads)
      : Projection(p), batch(p.result, p.rows, {&p.mix, &p.signs, &p.values, &p.starts}) {
    pools = ceil_div(bits, rows_per_pool);
    const bool fast = method == Method::kConvolution;
    panel_size = fast ? length : width + rows_per_pool + kDirectRows;
    // More panels reuse a large matrix; a small one stays in the cache anyway.
    const int64_t useful = std::min({kTileBytes / (panel_size * kBytes) + 1, bits / 32,
                                     ceil_div(batch.rows(), kLanes) + 1});
    panels = fast ? 1 : std::clamp<int64_t>(useful, 2, kMostPanels) / 2 * 2;
    const double panel_cycles = fast ? 2.0 * pools * length * std::log2(2 * length)
                                     : 0.5 * width * (bits + 8 * pools);
    cycles = panel_cycles * batch.groups() * ceil_div(batch.rows(), kLanes);
    const int64_t tiles = ceil_div(batch.rows(), panels * kLanes);
    const int64_t tiles_per_task = std::clamp<double>(
        1e6 / (panel_cycles * panels), 1, ceil_div(tiles * batch.groups(), 4 * threads));
    task_rows = tiles_per_task * panels * kLanes;
    tasks_per_group = ceil_div(batch.rows(), task_rows);
  }
};

class Projector {
 public:
  explicit Projector(const Plan& plan)
      : p_(plan),
        words_per_panel_(ceil_div(p_.bits, 32)),
        tile_(p_.panels * p_.panel_size),
        words_(p_.panels * words_per_panel_) {
    if (p_.method == Method::kConvolution) {
      convolution_.emplace(p_.length);
      filters_.resize(p_.pools * convolution_->filter_size());
      outputs_.resize(p_.bits);
    }
    if (p_.method == Method::kBlocks) arranged_.resize(kDirectRows * p_.width);
  }

  void operator()(int64_t task) {
    enter_group(task / p_.tasks_per_group);
    const int64_t begin = task % p_.tasks_per_group * p_.task_rows;
    const int64_t end = std::min(begin + p_.task_rows, p_.batch.rows());
    for (int64_t row = begin; row < end; row += p_.panels * kLanes) run_tile(row, end);
  }

 private:
  void enter_group(int64_t group) {
    if (group == group_) return;
    group_ = group;
    mix_ = p_.mix.item_bytes ? p_.batch.item<float>(p_.mix, group) : nullptr;
    signs_ = p_.batch.item<float>(p_.signs, group);
    values_ = p_.batch.item<float>(p_.values, group);
    starts_ = p_.batch.item<char>(p_.starts, group);
    if (!convolution_) return;
    for (int64_t pool = 0; pool < p_.pools; ++pool) {
      convolution_->prepare(values_ + pool * p_.length, panel(0), filter(pool));
    }
    for (int64_t i = 0; i < p_.bits; ++i) outputs_[i] = start(i) ? p_.length - start(i) : 0;
  }

  void run_tile(int64_t first, int64_t end) {
    count_ = std::min(p_.panels * kLanes, end - first);
    const int64_t result_bytes = p_.packed ? ceil_div(p_.bits, 8) : 4 * p_.bits;
    for (int64_t i = 0; i < p_.panels * kLanes; ++i) {
      const int64_t row = first + std::min(i, count_ - 1);  // Spare lanes repeat the last row.
      inputs_[i] = p_.batch.row<const float>(p_.x, group_, row, p_.dim);
      codes_[i] = p_.batch.row<uint8_t>(p_.result, group_, row, result_bytes);
      floats_[i] = reinterpret_cast<float*>(codes_[i]);
    }
    Prefetcher ahead = next_tile(first + count_, end);
    for (int64_t pool = 0; pool < p_.pools; ++pool) {
      for (int64_t i = 0; i < p_.panels; ++i) load_panel(i, pool);
      const int64_t begin = pool * p_.rows_per_pool;
      const int64_t stop = std::min(begin + p_.rows_per_pool, p_.bits);
      if (convolution_) {
        convolution_->apply(filter(pool), panel(0), std::exchange(ahead, {}));
        emit(0, [y = panel(0), at = outputs_.data()](int64_t i) { return y[at[i]]; }, begin, stop);
      } else {
        multiply(pool, begin, stop, ahead);
      }
    }
    for (int64_t i = 0; p_.packed && i < p_.panels; ++i) {
      store_codes(words(i), p_.bits, codes_ + i * kLanes, lanes(i));
    }
  }

  Prefetcher next_tile(int64_t first, int64_t end) const {
    if (first == end) return {};
    const int64_t count = std::min(p_.panels * kLanes, end - first), bytes = 4 * p_.dim;
    const char* from = p_.batch.row<char>(p_.x, group_, first, bytes);
    const char* to = p_.batch.row<char>(p_.x, group_, first + count - 1, bytes) + bytes;
    return to - from == count * bytes ? Prefetcher{from, to} : Prefetcher{};
  }

  void load_panel(int64_t i, int64_t pool) {
    F32* x = panel(i);
    const float* signs = signs_ + pool * p_.width;
    const I32 largest = load_lanes(inputs_ + i * kLanes, mix_ ? mix_ : signs, p_.dim, x);
    if (p_.packed) rescale_extremes(largest, p_.dim, x);
    std::memset(x + p_.dim, 0, ((convolution_ ? p_.length : p_.width) - p_.dim) * kBytes);
    if (!mix_) return;
    hadamard_lanes(x, p_.width);
    const float scale = 1 / std::sqrt(static_cast<double>(p_.width));
    for (int64_t j = 0, width = p_.width; j < width; ++j) x[j] *= signs[j] * scale;
  }

  void multiply(int64_t pool, int64_t begin, int64_t end, Prefetcher& ahead) {
    for (int64_t first = begin; first < end; first += kDirectRows) {
      const float* rows[kDirectRows];
      for (int r = 0; r < kDirectRows; ++r) {
        rows[r] = first + r < end ? matrix_row(pool, first + r, r) : rows[0];
      }
      const int64_t to = p_.width + first - begin;
      for (int64_t i = 0; i < p_.panels; i += 2) {
        multiply_rows(rows, p_.width, panel(i), panel(i + 1), panel(i) + to, panel(i + 1) + to, ahead);
      }
    }
    for (int64_t i = 0; i < p_.panels; ++i) {
      emit(i, [y = panel(i) + p_.width, begin](int64_t row) { return y[row - begin]; }, begin, end);
    }
  }

  const float* matrix_row(int64_t pool, int64_t row, int slot) {
    const float* values = values_ + pool * p_.length;
    if (p_.method == Method::kWindows) return values + start(row);
    const int64_t order_bytes = p_.starts.item_bytes / p_.bits;
    const void* order = starts_ + row * order_bytes;
    float* arranged = arranged_.data() + slot * p_.width;
    const auto arrange = [&](auto* typed) {
      arrange_blocks(values, p_.width, p_.block, typed, arranged);
    };
    switch (order_bytes / ceil_div(p_.width, p_.block)) {
      case 1: arrange(static_cast<const uint8_t*>(order)); break;
      case 2: arrange(static_cast<const uint16_t*>(order)); break;
      default: arrange(static_cast<const uint32_t*>(order));
    }
    return arranged;
  }

  template <class Column>
  void emit(int64_t i, Column column, int64_t begin, int64_t end) {
    if (p_.packed) return pack_signs(column, begin, end, words(i));
    store_floats(column, begin, end, floats_ + i * kLanes, lanes(i));
  }

  F32* panel(int64_t i) const { return tile_.floats() + i * p_.panel_size; }
  U32* words(int64_t i) const { return words_.words() + i * words_per_panel_; }
  int lanes(int64_t i) const { return std::clamp<int64_t>(count_ - i * kLanes, 0, kLanes); }
  float* filter(int64_t pool) { return filters_.data() + pool * convolution_->filter_size(); }
  uint32_t start(int64_t row) const { return load<uint32_t>(starts_ + 4 * row); }

  const Plan& p_;
  const int64_t words_per_panel_;
  Scratch tile_, words_;
  std::optional<Convolution> convolution_;
  std::vector<float> filters_, arranged_;
  std::vector<uint32_t> outputs_;  // Where the convolution leaves each row's result.

  int64_t group_ = -1;
  const float *mix_, *signs_, *values_;
  const char* starts_;

  int64_t count_;  // Rows in the tile.
  const float* inputs_[kMostPanels * kLanes];
  uint8_t* codes_[kMostPanels * kLanes];
  float* floats_[kMostPanels * kLanes];
};

}  // namespace

void project(const Projection& problem, const Threads& threads) {
  for (const int64_t axis : problem.result.axes) {
    if (axis == 0) return;
  }
  if (problem.rows == 0) return;
  const Plan plan(problem, threads.count);
  Threads team = threads.worth(plan.cycles);
  team.count = std::clamp<int64_t>(kScratchBytes / (plan.panels * plan.panel_size * kBytes), 1, team.count);
  run_tasks<Projector>(team, plan.batch.groups() * plan.tasks_per_group, plan);
}

}  // namespace sh
