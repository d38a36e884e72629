// Products with a dense matrix that is laid out once, and the lowest few of each row of a result:
// a learned basis, and the nearest centroids. BLAS would round a row by its batch, and has threads
// of its own.
#include "index.h"
#include "search/selector.h"

namespace sh {
namespace {

constexpr int kRows = 6;                            // Of x, in registers at once...
constexpr int kVectors = kRegisters >= 32 ? 4 : 2;  // ...against this many vectors of columns.
constexpr int64_t kTaskRows = 16 * kRows;

struct Product : DenseMap {
  const float* x;
  int64_t count;
  float* result;
};

// A task is one panel for a run of rows.
class Multiplier {
 public:
  explicit Multiplier(const Product& problem) : p_(problem) {}

  void operator()(int64_t task) const {
    const int64_t panels = ceil_div(p_.columns, kPanelColumns);
    const int64_t first_column = task % panels * kPanelColumns;
    const int64_t end_column = std::min(first_column + kPanelColumns, p_.columns);
    const int64_t first = task / panels * kTaskRows;
    const int64_t end = std::min(first + kTaskRows, p_.count);
    if (p_.count == 1) {  // With sums for a whole panel, no multiply-add waits for the one before.
      constexpr int kAll = kPanelColumns / kLanes;
      if (p_.narrow_panels) return multiply<1, kAll>(p_.narrow_panels, 0, first_column);
      return multiply<1, kAll>(p_.panels, 0, first_column);
    }
    for (int64_t column = first_column; column < end_column; column += kVectors * kLanes) {
      int64_t row = first;
      for (; row + kRows <= end; row += kRows) multiply<kRows, kVectors>(p_.panels, row, column);
      for (; row + 2 <= end; row += 2) multiply<2, kVectors>(p_.panels, row, column);
      if (row < end) multiply<1, kVectors>(p_.panels, row, column);
    }
  }

 private:
  static SH_INLINE F32 load_entries(const float* from) { return load<F32>(from); }
  static SH_INLINE F32 load_entries(const uint16_t* from) {
    return from_bfloat16(load<NarrowU16>(from));
  }

  template <int Rows, int Vectors, class Entry>
  __attribute__((noinline)) void multiply(const Entry* panels, int64_t row, int64_t column) const {
    constexpr int kColumns = Vectors * kLanes;
    const int64_t dim = p_.dim;
    const float* x = p_.x + row * dim;
    const Entry* entries = panels + column / kPanelColumns * kPanelColumns * dim;
    entries += column % kPanelColumns;
    F32 sums[Rows][Vectors];
    SH_UNROLL for (int r = 0; r < Rows; ++r) {
      SH_UNROLL for (int v = 0; v < Vectors; ++v) {
        sums[r][v] = load<F32>(p_.biases + column + v * kLanes);
      }
    }
    for (int64_t j = 0; j < dim; ++j, entries += kPanelColumns) {
      F32 columns[Vectors];
      SH_UNROLL for (int v = 0; v < Vectors; ++v) columns[v] = load_entries(entries + v * kLanes);
      SH_UNROLL for (int r = 0; r < Rows; ++r) {
        SH_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] += columns[v] * x[r * dim + j];
      }
    }
    const int64_t columns_left = p_.columns - column;
    SH_UNROLL for (int r = 0; r < Rows; ++r) {
      float* result = p_.result + (row + r) * p_.columns + column;
      float last[kColumns];
      float* to = columns_left < kColumns ? last : result;
      SH_UNROLL for (int v = 0; v < Vectors; ++v) store(to + v * kLanes, sums[r][v]);
      if (to == last) std::memcpy(result, last, 4 * columns_left);
    }
  }

  const Product& p_;
};

struct Selection {
  const float* scores;
  const int32_t* labels;
  int64_t count, columns, top, task_rows;
  float* best_scores;
  int32_t* best_labels;
};

class RowSelector {
 public:
  explicit RowSelector(const Selection& problem) : p_(problem), keys_(problem.top) {}

  void operator()(int64_t task) {
    const int64_t end = std::min((task + 1) * p_.task_rows, p_.count);
    for (int64_t row = task * p_.task_rows; row < end; ++row) {
      const int64_t at = row * p_.columns;
      std::fill(keys_.begin(), keys_.end(), key_of(kInfinity, -1));
      selector_.select(p_.scores + at, p_.labels ? p_.labels + at : nullptr, p_.columns, p_.top,
                       keys_.data());
      for (int64_t i = 0; i < p_.top; ++i) {
        p_.best_scores[row * p_.top + i] = score_of(keys_[i]);
        p_.best_labels[row * p_.top + i] = label_of(keys_[i]);
      }
    }
  }

 private:
  const Selection& p_;
  std::vector<Key> keys_;
  Selector selector_;
};

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_multiply(const sh::DenseMap* map, const float* x, int64_t count,
                               float* result, int64_t threads) {
  const sh::Product problem{*map, x, count, result};
  const double entries = 1.0 * map->dim * map->columns;
  const double cycles = entries * (4 / sh::kBytesPerCycle + count / (2.0 * sh::kLanes));
  const int64_t panels = sh::ceil_div(map->columns, sh::kPanelColumns);
  const int64_t tasks = sh::ceil_div(count, sh::kTaskRows) * panels;
  return sh::within_memory([&] {
    sh::run_tasks<sh::Multiplier>(sh::host_threads(threads).worth(cycles), tasks, problem);
  });
}

SH_EXPORT bool sh_jax_select(const float* scores, const int32_t* labels, int64_t count,
                             int64_t columns, int64_t top, float* best_scores, int32_t* best_labels,
                             int64_t threads) {
  if (!top) return true;
  const int64_t rows = sh::ceil_div(1 << 15, columns + 32 * top);
  const sh::Selection problem{scores, labels, count, columns, top, rows, best_scores, best_labels};
  return sh::within_memory([&] {
    const sh::Threads team = sh::host_threads(threads).worth(count * (columns + 64.0 * top));
    sh::run_tasks<sh::RowSelector>(team, sh::ceil_div(count, rows), problem);
  });
}
