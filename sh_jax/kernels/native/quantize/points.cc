// From vectors to the points of an index's space, and true scores from kept vectors. Both take the
// same steps, so a copy of a query is at a distance of exactly 0.
#include <cmath>

#include "index.h"
#include "base/simd.h"

namespace sh {
namespace {

constexpr float kSafe = 0x1p80f;  // Squared norms within this factor of 1 are safe in float32.
constexpr int64_t kTaskValues = 1 << 16;

int64_t value_bytes(Number number) { return number == Number::kFloat32 ? 4 : 2; }

// The sum of term(j) over a row of `vectors` vectors, in one fixed order.
template <class Term>
SH_INLINE float sum_terms(int64_t vectors, Term term) {
  F32 even = {};
  F32 odd = {};
  int64_t j = 0;
  for (; j + 2 <= vectors; j += 2) {
    even = term(j, even);
    odd = term(j + 1, odd);
  }
  if (j < vectors) even = term(j, even);
  return sum_lanes(even + odd);
}

// Holds one point at a time, padded with zeros to whole vectors.
class Point {
 public:
  explicit Point(const Space& space)
      : space_(space),
        vectors_(ceil_div(space.dim, kLanes)),
        values_(vectors_),
        centre_(vectors_),
        remainder_(vectors_) {
    read(space.centre, centre_.floats());
    read(space.centre_remainder, remainder_.floats());
  }

  int64_t vectors() const { return vectors_; }
  const F32* values() const { return values_.floats(); }

  void read(const float* row, F32* to) const {
    for (int64_t j = 0; j < vectors_; ++j) {
      to[j] = load_first<F32>(row + j * kLanes, 4 * (space_.dim - j * kLanes));
    }
  }

  // Returns the squared norm of the point, or NaN if float32 cannot serve.
  __attribute__((noinline)) float enter(const char* row, Number number) {
    F32* x = values_.floats();
    const int64_t dim = space_.dim;
    const float length = sum_terms(vectors_, [=](int64_t j, F32 sum) {
      const int64_t left = dim - j * kLanes;
      x[j] = number == Number::kFloat32
                 ? load_first<F32>(row + j * kBytes, 4 * left)
                 : from_float16(load_first<NarrowU16>(row + j * kBytes / 2, 2 * left));
      return sum + x[j] * x[j];
    });
    if (space_.normalises && !(length > 1 / kSafe && length < kSafe)) return NAN;
    const float factor = space_.normalises ? 1 / std::sqrt(length) : 1;
    const F32* centre = centre_.floats();
    const F32* remainder = remainder_.floats();
    const float squared_norm = sum_terms(vectors_, [=](int64_t j, F32 sum) {
      x[j] = (x[j] * factor - centre[j]) - remainder[j];
      return sum + x[j] * x[j];
    });
    return squared_norm < kSafe ? squared_norm : NAN;
  }

 private:
  const Space& space_;
  const int64_t vectors_;
  Scratch values_, centre_, remainder_;
};

class Enterer {
 public:
  explicit Enterer(const Entry& problem) : p_(problem), point_(problem.space) {}

  static int64_t task_rows(const Entry& p) { return ceil_div(kTaskValues, p.space.dim); }

  void operator()(int64_t task) {
    const int64_t first = task * task_rows(p_);
    const int64_t dim = p_.space.dim;
    for (int64_t row = first; row < std::min(first + task_rows(p_), p_.count); ++row) {
      const char* vector = p_.vectors.data + row * p_.vectors.row_bytes;
      p_.squared_norms[row] = point_.enter(vector, p_.vectors.number);
      std::memcpy(p_.points + row * dim, point_.values(), 4 * dim);
    }
  }

 private:
  const Entry& p_;
  Point point_;
};

class Rescorer {
 public:
  explicit Rescorer(const Rescoring& problem)
      : p_(problem), point_(problem.space), query_(point_.vectors()) {}

  static int64_t task_rows(const Rescoring& p) { return ceil_div(4 * kTaskValues, p.space.dim); }

  void operator()(int64_t task) {
    const int64_t first = task * task_rows(p_);
    const int64_t end = std::min(first + task_rows(p_), p_.count * p_.shortlist);
    for (int64_t at = first; at < std::min(first + kRowsAhead, end); ++at) prefetch(at);
    for (int64_t at = first; at < end; ++at) {
      if (at == first || at % p_.shortlist == 0) {
        point_.read(p_.queries + at / p_.shortlist * p_.space.dim, query_.floats());
      }
      if (at + kRowsAhead < end) prefetch(at + kRowsAhead);
      if (p_.rows[at] >= 0) p_.scores[at] = score(vector(at));
    }
  }

 private:
  static constexpr int64_t kRowsAhead = 4;

  const char* vector(int64_t at) const {
    return p_.vectors.data + p_.rows[at] * p_.vectors.row_bytes;
  }

  SH_INLINE void prefetch(int64_t at) const {
    if (p_.rows[at] < 0) return;
    const int64_t bytes = std::min<int64_t>(p_.space.dim * value_bytes(p_.vectors.number), 4096);
    for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch(vector(at) + i, 0, 2);
    __builtin_prefetch(vector(at) + bytes - 1, 0, 2);
  }

  float score(const char* vector) {
    if (std::isnan(point_.enter(vector, p_.vectors.number))) return NAN;
    const F32* x = point_.values();
    const F32* query = query_.floats();
    if (p_.inner_product) {
      return -sum_terms(point_.vectors(),
                        [=](int64_t j, F32 sum) { return sum + x[j] * query[j]; });
    }
    return sum_terms(point_.vectors(), [=](int64_t j, F32 sum) {
      const F32 difference = x[j] - query[j];
      return sum + difference * difference;
    });
  }

  const Rescoring& p_;
  Point point_;
  Scratch query_;
};

template <class Worker, class Problem>
bool for_each_row(const Problem& problem, int64_t rows, int64_t threads) {
  return within_memory([&] {
    const Threads team = host_threads(threads).worth(1.0 * rows * problem.space.dim);
    run_tasks<Worker>(team, ceil_div(rows, Worker::task_rows(problem)), problem);
  });
}

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_enter(const sh::Entry* problem, int64_t threads) {
  return sh::for_each_row<sh::Enterer>(*problem, problem->count, threads);
}

SH_EXPORT bool sh_jax_rescore(const sh::Rescoring* problem, int64_t threads) {
  return sh::for_each_row<sh::Rescorer>(*problem, problem->count * problem->shortlist, threads);
}
