// The Hadamard transform on its own: rows stay rows, so nothing is transposed.
#include "project/hadamard.h"

#include "kernels.h"

namespace sh {
namespace {

struct Rows {
  const float* x;
  float* result;
  int64_t count, length, per_task;
};

class Transformer {
 public:
  explicit Transformer(const Rows& rows) : rows_(rows), scratch_(ceil_div(rows.length, kLanes)) {}

  void operator()(int64_t task) {
    const int64_t length = rows_.length, end = std::min((task + 1) * rows_.per_task, rows_.count);
    for (int64_t row = task * rows_.per_task; row < end; ++row) {
      const float* x = rows_.x + row * length;
      float* result = rows_.result + row * length;
      F32* v = scratch_.floats();
      if (length < kLanes) {
        v[0] = F32{};
        x = static_cast<float*>(std::memcpy(v, x, 4 * length));
      } else if (reinterpret_cast<uintptr_t>(result) % kBytes == 0) {
        hadamard_row(x, length, reinterpret_cast<F32*>(result));
        continue;
      }
      hadamard_row(x, length, v);
      std::memcpy(result, v, 4 * length);
    }
  }

 private:
  const Rows& rows_;
  Scratch scratch_;
};

}  // namespace

void hadamard(const float* x, int64_t rows, int64_t length, float* result, const Threads& threads) {
  const Rows job{x, result, rows, length, ceil_div(1 << 17, length)};
  run_tasks<Transformer>(threads.worth(2.0 * rows * length), ceil_div(rows, job.per_task), job);
}

}  // namespace sh
