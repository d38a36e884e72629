// What the two ways of projecting share: how the rows are cut into tasks, and where they lie.
#pragma once

#include <tuple>

#include "kernels.h"
#include "simd.h"

namespace sh {

// A block is the rows in work at once; a task is a run of blocks within one group.
struct Tasks : Projection {
  static constexpr int64_t kScratchBytes = 512 << 20;  // For all threads together.

  Batch batch;
  Threads team;
  int64_t task_rows = 1, per_group = 0;

  explicit Tasks(const Projection& p)
      : Projection(p), batch(p.result, p.rows, {&p.mix, &p.signs, &p.values, &p.starts}) {}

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

  // The group, the first row, and the row after the last.
  std::tuple<int64_t, int64_t, int64_t> rows_of(int64_t task) const {
    const int64_t begin = task % per_group * task_rows;
    return {task / per_group, begin, std::min(begin + task_rows, batch.rows())};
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

void project_directly(const Projection& problem, const Threads& threads);

}  // namespace sh
