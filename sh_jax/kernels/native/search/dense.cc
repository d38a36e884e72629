// Products with a dense matrix that is laid out once, and the lowest few of each row of a result:
// a learned basis, and the nearest centres. BLAS would round a row by its batch, and has threads of
// its own.
#include "base/best.h"
#include "index.h"

namespace sh {
namespace {

constexpr int kRows = 6;                            // Of x, in registers at once...
constexpr int kVectors = kRegisters >= 32 ? 4 : 2;  // ...against this many vectors of columns.
constexpr int kColumns = kVectors * kLanes;
constexpr int64_t kTaskRows = 16 * kRows;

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
    for (int64_t column = first_column; column < end_column; column += kColumns) {
      if (p_.count == 1 && p_.narrow_panels) {
        multiply<1>(p_.narrow_panels, 0, column);
        continue;
      }
      int64_t row = first;
      for (; row + kRows <= end; row += kRows) multiply<kRows>(p_.panels, row, column);
      for (; row + 2 <= end; row += 2) multiply<2>(p_.panels, row, column);
      if (row < end) multiply<1>(p_.panels, row, column);
    }
  }

 private:
  static SH_INLINE F32 load_entries(const float* from) { return load<F32>(from); }
  static SH_INLINE F32 load_entries(const uint16_t* from) {
    return from_bfloat16(load<NarrowU16>(from));
  }

  template <int Rows, class Entry>
  __attribute__((noinline)) void multiply(const Entry* panels, int64_t row, int64_t column) const {
    const int64_t dim = p_.dim;
    const float* x = p_.x + row * dim;
    const Entry* entries = panels + column / kPanelColumns * kPanelColumns * dim;
    entries += column % kPanelColumns;
    F32 sums[Rows][kVectors];
    SH_UNROLL for (int r = 0; r < Rows; ++r) {
      SH_UNROLL for (int v = 0; v < kVectors; ++v) {
        sums[r][v] = load<F32>(p_.biases + column + v * kLanes);
      }
    }
    for (int64_t j = 0; j < dim; ++j, entries += kPanelColumns) {
      F32 columns[kVectors];
      SH_UNROLL for (int v = 0; v < kVectors; ++v) columns[v] = load_entries(entries + v * kLanes);
      SH_UNROLL for (int r = 0; r < Rows; ++r) {
        SH_UNROLL for (int v = 0; v < kVectors; ++v) sums[r][v] += columns[v] * x[r * dim + j];
      }
    }
    const int64_t columns_left = p_.columns - column;
    SH_UNROLL for (int r = 0; r < Rows; ++r) {
      float* result = p_.result + (row + r) * p_.columns + column;
      float last[kColumns];
      float* to = columns_left < kColumns ? last : result;
      SH_UNROLL for (int v = 0; v < kVectors; ++v) store(to + v * kLanes, sums[r][v]);
      if (to == last) std::memcpy(result, last, 4 * columns_left);
    }
  }

  const Product& p_;
};

class Selector {
 public:
  explicit Selector(const Selection& problem) : p_(problem) {}

  static int64_t task_rows(const Selection& p) { return ceil_div(1 << 15, p.columns + 32 * p.top); }

  void operator()(int64_t task) {
    const int64_t first = task * task_rows(p_);
    for (int64_t row = first; row < std::min(first + task_rows(p_), p_.count); ++row) select(row);
  }

 private:
  void select(int64_t row) {
    const float* scores = p_.scores + row * p_.columns;
    const int32_t* labels = p_.labels ? p_.labels + row * p_.columns : nullptr;
    best_.reset(p_.top);
    best_.tighten(first_cutoff(scores));
    float bound = best_.bound(0);
    for (int64_t at = 0; at < p_.columns; at += kLanes) {
      const int64_t lanes = std::min<int64_t>(kLanes, p_.columns - at);
      const uint32_t near = less_mask(load_first<F32>(scores + at, 4 * lanes), splat(bound));
      if (!near) continue;
      for_each_bit(near & ((1u << lanes) - 1), [&](int lane) {
        const int64_t column = at + lane;
        best_.offer(key_of(scores[column], labels ? labels[column] : column));
      });
      if (best_.make_room()) bound = best_.bound(0);
    }
    best_.write(p_.best_scores + row * p_.top, p_.best_labels + row * p_.top);
  }

  // Deals the scores into 2 * top piles or more. The top-th lowest of the piles' minima is no lower
  // than the top-th lowest score, and little higher, so few others are ever offered.
  Key first_cutoff(const float* scores) {
    const int64_t piles = kLanes * ceil_div(2 * p_.top, kLanes);
    if (p_.columns < 4 * piles) return key_of(kInfinity, 0);
    minima_.reset(p_.top);
    for (int64_t pile = 0; pile < piles; pile += kLanes) {
      F32 least = splat(kInfinity);
      for (int64_t at = pile; at + kLanes <= p_.columns; at += piles) {
        const F32 values = load<F32>(scores + at);
        least = values < least ? values : least;
      }
      for (int lane = 0; lane < kLanes; ++lane) minima_.offer(key_of(least[lane], pile + lane));
      minima_.make_room();
    }
    minima_.cut();
    const float highest = score_of(minima_.cutoff());
    return key_of(highest, highest < kInfinity ? std::numeric_limits<int32_t>::max() : 0);
  }

  const Selection& p_;
  Best best_, minima_;
};

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_multiply(const sh::Product* problem, int64_t threads) {
  return sh::within_memory([&] {
    const int64_t panels = sh::ceil_div(problem->columns, sh::kPanelColumns);
    const double entries = 1.0 * problem->dim * problem->columns;
    const double cycles = entries * (4 / sh::kBytesPerCycle + problem->count / (2.0 * sh::kLanes));
    const int64_t tasks = sh::ceil_div(problem->count, sh::kTaskRows) * panels;
    sh::run_tasks<sh::Multiplier>(sh::host_threads(threads).worth(cycles), tasks, *problem);
  });
}

SH_EXPORT bool sh_jax_select(const sh::Selection* problem, int64_t threads) {
  if (!problem->top) return true;
  return sh::within_memory([&] {
    const double cycles = problem->count * (problem->columns + 64.0 * problem->top);
    const int64_t tasks = sh::ceil_div(problem->count, sh::Selector::task_rows(*problem));
    sh::run_tasks<sh::Selector>(sh::host_threads(threads).worth(cycles), tasks, *problem);
  });
}
