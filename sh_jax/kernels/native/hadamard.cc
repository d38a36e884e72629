// The Hadamard transform on its own: rows stay rows, so nothing is transposed.
#include "hadamard.h"

#include <cmath>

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
    const int64_t length = rows_.length, vectors = ceil_div(length, kLanes);
    const int64_t end = std::min((task + 1) * rows_.per_task, rows_.count);
    const float scale = 1 / std::sqrt(static_cast<double>(length));
    F32* v = scratch_.floats();
    for (int64_t row = task * rows_.per_task; row < end; ++row) {
      const float* x = rows_.x + row * length;
      if (length < kLanes) {  // Padding with zeros repeats the transform along the vector.
        v[0] = F32{};
        std::memcpy(v, x, 4 * length);
        x = reinterpret_cast<const float*>(v);
      }
      for (int64_t j = 0; j < vectors; ++j) v[j] = hadamard_across(load<F32>(x + j * kLanes) * scale);
      hadamard_lanes(v, vectors);
      std::memcpy(rows_.result + row * length, v, 4 * length);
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
