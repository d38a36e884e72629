// Hashing by rounds of a diagonal and a Hadamard transform (SORF, Fastfood), a row at a time.
#include "project/projection.h"
#include "project/rows.h"
#include "project/signs.h"

namespace sh {
namespace {

struct Plan : Tasks {
  int64_t rounds, vectors;  // The vectors that one transform fills.
  bool permutes;

  Plan(const Projection& problem, const Threads& threads)
      : Tasks(problem),
        rounds(length / block - 1),
        vectors(ceil_div(block, kLanes)),
        permutes(starts.item_bytes > 0) {
    const double row_cycles = pools() * rounds * (10.0 * vectors + 20);
    divide(threads, 1, 1e6 / row_cycles, row_cycles, 4 * (4 * block + bits));
  }
};

class Projector {
 public:
  Projector(const Plan& plan, int64_t group)
      : p_(plan),
        group_(group),
        mix_(p_.mixes() ? p_.batch.item<float>(p_.mix, group) : nullptr),
        signs_(p_.batch.item<float>(p_.signs, group)),
        values_(p_.batch.item<float>(p_.values, group)),
        orders_(p_.permutes ? p_.batch.item<uint32_t>(p_.starts, group) : nullptr),
        mixed_(mix_ ? p_.vectors : 0),
        work_(p_.vectors),
        permuted_(orders_ ? p_.vectors : 0),
        outputs_(p_.packed ? 4 * ceil_div(p_.bits, kBytes) : 0) {
    // pack_in_order reads four vectors at a time.
    if (p_.packed) std::memset(outputs_.floats(), 0, 4 * ceil_div(p_.bits, kBytes) * kBytes);
  }

  void run(int64_t begin, int64_t end) {
    for (int64_t row = begin; row < end; ++row) {
      const float* x = p_.input(group_, row);
      uint8_t* result = p_.output(group_, row);
      ahead_ = p_.ahead(group_, row + 1, 1);
      if (p_.packed) {
        encode(x, result);
      } else {
        project(x, reinterpret_cast<float*>(result));
      }
    }
  }

 private:
  void encode(const float* x, uint8_t* code) {
    float* outputs = reinterpret_cast<float*>(outputs_.floats());
    if (!project(x, outputs).moderate()) {
      if (!rescaled_) rescaled_.emplace(ceil_div(p_.dim, kLanes));
      project(rescale_row(x, p_.dim, rescaled_->floats()), outputs);
    }
    pack_in_order(outputs_.floats(), p_.bits, code);
  }

  // Returns the magnitudes of x.
  Magnitudes project(const float* x, float* result) {
    Magnitudes before_mixing, seen;
    if (mix_) {
      before_mixing = mix_row(x, mix_, p_.dim, p_.width, mixed_.floats());
      x = reinterpret_cast<const float*>(mixed_.floats());
    }
    for (int64_t pool = 0, first = 0; first < p_.bits; ++pool, first += p_.block) {
      const float* diagonals = values_ + pool * p_.length;
      const int64_t rows = std::min(p_.block, p_.bits - first);
      seen = first_round(x, signs_ + pool * p_.width, diagonals);
      for (int64_t round = 1; round < p_.rounds; ++round) {
        const F32* from = round == 1 && orders_ ? permute(pool) : work_.floats();
        later_round(from, diagonals + round * p_.block, round + 1 < p_.rounds ? p_.block : rows);
      }
      scale(diagonals + p_.rounds * p_.block, rows, result + first);
    }
    return mix_ ? before_mixing : seen;
  }

  // work = H (diagonal * signs * x), with x padded by zeros. Returns the magnitudes of x.
  Magnitudes first_round(const float* x, const float* signs, const float* diagonal) {
    F32* work = work_.floats();
    const float unit = unit_;
    const int64_t whole = p_.width / kLanes, rest = p_.width % kLanes, vectors = p_.vectors;
    Magnitudes seen;
    const auto put = [&](int64_t j, int64_t bytes) __attribute__((always_inline)) {
      const F32 values = load_first<F32>(x + j * kLanes, bytes);
      const F32 factors = load_first<F32>(signs + j * kLanes, bytes) *
                          load_first<F32>(diagonal + j * kLanes, bytes);
      seen.see(values);
      work[j] = hadamard_across(values * (factors * unit));
    };
    int64_t j = 0;
    for (; j < whole; ++j) put(j, kBytes);
    if (rest) put(j++, 4 * rest);
    for (; j < vectors; ++j) work[j] = F32{};
    hadamard_lanes(work, vectors);
    return seen;
  }

  // work = H (diagonal * from), of which only the first `wanted` values need be right. The first m
  // values of a transform, for a power of two m, are the transform of the sum of its runs of m.
  void later_round(const F32* from, const float* diagonal, int64_t wanted) {
    F32* work = work_.floats();
    const float unit = unit_;
    const int64_t vectors = p_.vectors;
    if (p_.block < kLanes) {
      work[0] = hadamard_across(from[0] * (load_first<F32>(diagonal, 4 * p_.block) * unit));
      return;
    }
    int64_t kept = 1;
    while (kept * kLanes < wanted) kept *= 2;
    Prefetcher ahead = ahead_;
    for (int64_t j = 0; j < kept; ++j) {
      F32 sum = from[j] * load<F32>(diagonal + j * kLanes);
      for (int64_t at = j + kept; at < vectors; at += kept) {
        sum += from[at] * load<F32>(diagonal + at * kLanes);
      }
      ahead.fetch<1>(1);
      work[j] = hadamard_across(sum * unit);
    }
    ahead_ = ahead;
    hadamard_lanes(work, kept);
  }

  const F32* permute(int64_t pool) {
    const float* from = reinterpret_cast<const float*>(work_.floats());
    const uint32_t* order = orders_ + pool * p_.block;
    const int64_t size = p_.block;
    permuted_.floats()[0] = F32{};  // A transform may be shorter than a vector.
    float* to = reinterpret_cast<float*>(permuted_.floats());
    // The mask keeps an order that a user has damaged from reading elsewhere.
    SH_UNROLL for (int64_t j = 0; j < size; ++j) to[j] = from[order[j] & (size - 1)];
    return permuted_.floats();
  }

  void scale(const float* factors, int64_t count, float* result) const {
    const float* work = reinterpret_cast<const float*>(work_.floats());
    int64_t i = 0;
    for (; i + kLanes <= count; i += kLanes) {
      store(result + i, load<F32>(work + i) * load<F32>(factors + i));
    }
    for (; i < count; ++i) result[i] = work[i] * factors[i];
  }

  const Plan& p_;
  const int64_t group_;
  const float *mix_, *signs_, *values_;
  const uint32_t* orders_;
  const float unit_ = 1 / std::sqrt(static_cast<double>(p_.block));  // Makes H orthonormal.
  Scratch mixed_, work_, permuted_, outputs_;
  std::optional<Scratch> rescaled_;
  Prefetcher ahead_;
};

}  // namespace

void project_by_hadamard(const Projection& problem, const Threads& threads) {
  const Plan plan(problem, threads);
  run_tasks<ForEachGroup<Plan, Projector>>(plan.team, plan.count(), plan);
}

}  // namespace sh
