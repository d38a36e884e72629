// Hashing by convolution, a row at a time.
#include "project/projection.h"
#include "project/row_convolution.h"
#include "project/signs.h"

namespace sh {
namespace {

struct Plan : Tasks {
  const RowConvolution* prepared;

  Plan(const Projection& problem, const RowConvolution* prepared, const Threads& threads)
      : Tasks(problem), prepared(prepared) {
    const Blocking blocking = prepared ? prepared->blocking() : Blocking{length, width, 1};
    const double row_cycles = pools() * blocking.cycles();
    const int64_t tables = std::max(1e6 / (row_cycles * SignTable::kRows), 1.0);
    divide(threads, 1, tables * SignTable::kRows, row_cycles, length * (12 + 12 * pools()));
  }
};

class Projector {
 public:
  Projector(const Plan& plan, int64_t group)
      : p_(plan),
        pools_(plan.pools()),
        group_(plan, group, plan.prepared),
        work_(group_.convolution),
        mixed_(group_.mix ? ceil_div(p_.width, kLanes) : 0) {}

  void run(int64_t begin, int64_t end) {
    if (!p_.packed) {
      for (int64_t row = begin; row < end; ++row) project(row);
    } else if (group_.convolution.in_order()) {
      for (int64_t row = begin; row < end; ++row) encode_in_order(row);
    } else {
      for (int64_t row = begin; row < end; row += SignTable::kRows) {
        encode_by_table(row, std::min<int64_t>(SignTable::kRows, end - row));
      }
    }
  }

 private:
  void project(int64_t row) {
    float* result = reinterpret_cast<float*>(p_.output(group_.index, row));
    convolve(row, [&](int64_t pool, const F32* outputs) { pick(pool, outputs, result); });
  }

  void encode_in_order(int64_t row) {
    uint8_t* code = p_.output(group_.index, row);
    convolve(row, [&](int64_t pool, const F32* outputs) {
      const int64_t first = pool * p_.rows_per_pool;
      pack_in_order(outputs, std::min(p_.rows_per_pool, p_.bits - first), code + first / 8);
    });
  }

  void encode_by_table(int64_t first, int rows) {
    const int64_t vectors = group_.convolution.output_vectors();
    if (!table_) table_.emplace(pools_ * vectors);
    uint8_t* codes[SignTable::kRows];
    for (int slot = 0; slot < rows; ++slot) {
      codes[slot] = p_.output(group_.index, first + slot);
      convolve(first + slot, [&](int64_t pool, const F32* outputs) {
        table_->note(slot, outputs, pool * vectors, vectors);
      });
    }
    table_->write_codes(group_.convolution.places(), codes, rows);
  }

  // Hands each pool's outputs to `use`.
  template <class Use>
  void convolve(int64_t row, Use use) {
    const float* x = p_.input(group_.index, row);
    Magnitudes seen;
    const F32* outputs = apply(x, 0, p_.ahead(group_.index, row + 1, 1), seen);
    if (p_.packed && !seen.moderate()) {
      if (!rescaled_) rescaled_.emplace(ceil_div(p_.dim, kLanes));
      x = rescale_row(x, p_.dim, rescaled_->floats());
      outputs = apply(x, 0, {}, seen);
    }
    use(0, outputs);
    for (int64_t pool = 1; pool < pools_; ++pool) use(pool, apply(x, pool, {}, seen));
  }

  // The first pool's call mixes the row for the others too.
  const F32* apply(const float* x, int64_t pool, Prefetcher ahead, Magnitudes& seen) {
    if (group_.mix) {
      if (pool == 0) seen = mix_row(x, group_.mix, p_.dim, p_.width, mixed_.floats());
      x = reinterpret_cast<const float*>(mixed_.floats());
    }
    return group_.convolution.apply(x, group_.signs + pool * p_.width, pool, ahead, work_, seen);
  }

  // Copies the results of a pool's matrix rows out of its outputs.
  void pick(int64_t pool, const F32* outputs, float* result) const {
    const float* values = reinterpret_cast<const float*>(outputs);
    const uint32_t* places = group_.convolution.places().data();
    const uint32_t first_place = pool * group_.convolution.output_vectors() * kLanes;
    const int64_t end = std::min((pool + 1) * p_.rows_per_pool, p_.bits);
    U32 in_order = {};
    SH_UNROLL for (int lane = 0; lane < kLanes; ++lane) in_order[lane] = lane;
    int64_t i = pool * p_.rows_per_pool;
    for (; i + kLanes <= end; i += kLanes) {
      if (!bitmask((U8)(load<U32>(places + i) != in_order + places[i]))) {
        store(result + i, load<F32>(values + (places[i] - first_place)));
        continue;
      }
      SH_UNROLL for (int64_t j = i; j < i + kLanes; ++j) result[j] =
          values[places[j] - first_place];
    }
    for (; i < end; ++i) result[i] = values[places[i] - first_place];
  }

  const Plan& p_;
  const int64_t pools_;
  const Group<RowConvolution> group_;
  RowConvolution::Work work_;
  Scratch mixed_;
  std::optional<Scratch> rescaled_;
  std::optional<SignTable> table_;
};

}  // namespace

void project_by_rows(const Projection& problem, const RowConvolution* prepared,
                     const Threads& threads) {
  const Plan plan(problem, prepared, threads);
  run_tasks<ForEachGroup<Plan, Projector>>(plan.team, plan.count(), plan);
}

}  // namespace sh
