// What the ways of projecting share: how the rows are cut into tasks, and where they lie.
#pragma once

#include <optional>

#include "base/denormals.h"
#include "kernels.h"
#include "base/simd.h"

namespace sh {

// Rows [begin, end) of one group.
struct RowRange {
  int64_t group, begin, end;
};

// A block is the rows in work at once; a task is a run of blocks within one group.
struct Tasks : Projection {
  static constexpr int64_t kScratchBytes = 512 << 20;  // For all threads together.

  Batch batch;
  Threads team;
  int64_t task_rows = 1, per_group = 0;

  explicit Tasks(const Projection& p)
      : Projection(p), batch(p.result, p.rows, {&p.mix, &p.signs, &p.values, &p.starts}) {}

  // Chooses the team and the size of a task, given the price of a block and a thread's memory.
  void divide(const Threads& threads, int64_t block_rows, int64_t most_blocks, double block_cycles,
              int64_t thread_bytes) {
    const int64_t blocks = ceil_div(batch.rows(), block_rows) * batch.groups();
    team = threads.worth(block_cycles * blocks);
    team.count = std::clamp<int64_t>(kScratchBytes / thread_bytes, 1, team.count);
    const int64_t shares = team.count > 1 ? 4 * team.count : 1;
    task_rows = block_rows * std::max<int64_t>(std::min(most_blocks, ceil_div(blocks, shares)), 1);
    per_group = ceil_div(batch.rows(), task_rows);
  }

  int64_t count() const { return batch.groups() * per_group; }

  RowRange rows_of(int64_t task) const {
    const int64_t begin = task % per_group * task_rows;
    return {task / per_group, begin, std::min(begin + task_rows, batch.rows())};
  }

  const float* input(int64_t group, int64_t row) const {
    return batch.row<float>(x, group, row, dim);
  }

  uint8_t* output(int64_t group, int64_t row) const {
    return batch.row<uint8_t>(result, group, row, packed ? ceil_div(bits, 8) : 4 * bits);
  }

  // For up to `most` inputs from `first` on, if they lie one after the other.
  Prefetcher ahead(int64_t group, int64_t first, int64_t most) const {
    const int64_t count = std::min(most, batch.rows() - first), bytes = 4 * dim;
    if (count <= 0) return {};
    const char* from = batch.row<char>(x, group, first, bytes);
    const char* to = batch.row<char>(x, group, first + count - 1, bytes) + bytes;
    return to - from == count * bytes ? Prefetcher{from, to} : Prefetcher{};
  }
};

// The rows of one group, and the convolution that serves them.
template <class Convolution>
struct Group {
  const int64_t index;
  const float *signs, *mix;
  std::optional<Convolution> own;  // Empty if one was prepared beforehand.
  const Convolution& convolution;

  Group(const Tasks& tasks, int64_t index, const Convolution* prepared)
      : index(index),
        signs(tasks.batch.item<float>(tasks.signs, index)),
        mix(tasks.mixes() ? tasks.batch.item<float>(tasks.mix, index) : nullptr),
        convolution(prepared ? *prepared
                             : own.emplace(tasks, tasks.batch.item<float>(tasks.values, index),
                                           tasks.batch.item<uint32_t>(tasks.starts, index))) {}
};

// A worker for run_tasks that makes a new Projector for each group that it meets.
template <class Plan, class Projector>
class ForEachGroup {
 public:
  explicit ForEachGroup(const Plan& plan) : plan_(plan) {}

  void operator()(int64_t task) {
    const FlushDenormals as_in_xla;
    const auto [group, begin, end] = plan_.rows_of(task);
    if (!projector_ || group != group_) projector_.emplace(plan_, group);
    group_ = group;
    projector_->run(begin, end);
  }

 private:
  const Plan& plan_;
  std::optional<Projector> projector_;
  int64_t group_ = -1;
};

// A convolution is prepared for each call if none is given.
void project_by_lanes(const Projection& problem, const LaneConvolution* prepared,
                      const Threads& threads);
void project_by_rows(const Projection& problem, const RowConvolution* prepared,
                     const Threads& threads);
void project_by_hadamard(const Projection& problem, const Threads& threads);
void project_directly(const Projection& problem, const Threads& threads);

}  // namespace sh
