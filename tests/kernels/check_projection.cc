// Checks the Hadamard transform, the projections and the host's thread pool.
#if !defined(_WIN32)
#include <sys/wait.h>
#include <unistd.h>
#endif

#include <chrono>
#include <cmath>
#include <numeric>

#include "check.h"
#include "base/pool.h"
#include "project/row_convolution.h"

#if defined(__SANITIZE_THREAD__)
#define SH_CHECK_THREAD_SANITIZER
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define SH_CHECK_THREAD_SANITIZER
#endif
#endif

namespace {

std::vector<double> plain_hadamard(const std::vector<double>& x) {
  std::vector<double> y(x.size());
  for (size_t i = 0; i < x.size(); ++i) {
    for (size_t j = 0; j < x.size(); ++j) y[i] += __builtin_parityll(i & j) ? -x[j] : x[j];
    y[i] /= std::sqrt(x.size());
  }
  return y;
}

void check_hadamard(int64_t rows, int64_t length) {
  ++cases;
  Buffer<float> x(rows * length, gaussian), y(rows * length);
  sh::hadamard(x.data(), rows, length, y.data(), Pool().threads);
  for (int64_t r = 0; r < rows; ++r) {
    const auto wanted = plain_hadamard({&x[r * length], &x[r * length] + length});
    for (int64_t i = 0; i < length; ++i) {
      expect(std::abs(y[r * length + i] - wanted[i]) < 1e-4, "Hadamard transform");
    }
  }
}

// The sizes of a projection, with random values for those that the caller leaves open.
sh::Projection draw_sizes(sh::Method method, int64_t rows, int64_t dim, int64_t bits, bool mixes) {
  sh::Projection p{};
  p.method = method;
  p.rows = rows;
  p.dim = dim;
  p.bits = bits;
  p.mix.item_bytes = mixes ? 4 * dim : 0;
  p.width = mixes ? 1 : dim;
  while (p.width < dim) p.width *= 2;
  p.length = method == sh::Method::kBlocks ? p.width : p.width + below(9);
  if (method == sh::Method::kConvolution) {
    for (p.length = 1 + 2 * below(4); p.length < p.width;) p.length *= 2;
  }
  p.rows_per_pool = 1 + below(bits);
  p.block = std::min(1 + below(5), p.width);
  if (method == sh::Method::kHadamard) {
    for (p.block = 1 + below(2); p.block < p.width;) p.block *= 2;
    p.length = p.block * (2 + below(3));
    p.rows_per_pool = std::min(bits, p.block);
  }
  return p;
}

// A random problem of the given sizes, whose windows start within `span` places if that is given.
struct Example {
  sh::Projection p;
  const bool permutes = p.method == sh::Method::kBlocks;
  const bool has_rounds = p.method == sh::Method::kHadamard;
  const int64_t starts_per_row = permutes ? sh::ceil_div(p.width, p.block) : 1;
  const int64_t code_bytes = sh::ceil_div(p.bits, 8);
  Buffer<float> x{p.rows * p.dim, gaussian}, mix{p.mixes() * p.dim, sign};
  Buffer<float> signs{p.pools() * p.width, sign}, values{p.pools() * p.length, gaussian};
  Buffer<uint32_t> starts{has_rounds ? below(2) * p.pools() * p.block : p.bits * starts_per_row};
  Buffer<float> floats{p.rows * p.bits};
  Buffer<uint8_t> codes{p.rows * code_bytes, [] { return 255; }};

  explicit Example(const sh::Projection& sizes, int64_t span = 0) : p(sizes) {
    ++cases;
    if (has_rounds) {
      draw_permutations();
    } else {
      draw_starts(span);
    }
    p.x = x;
    p.mix = mix;
    p.signs = signs;
    p.values = values;
    p.starts = starts;
    for (const bool packed : {false, true}) {
      p.packed = packed;
      p.result = packed ? sh::Array(codes) : sh::Array(floats);
      sh::project(p, Pool().threads);
    }
  }

  void draw_starts(int64_t span) {
    const int64_t choices = p.method == sh::Method::kWindows ? p.length - p.width + 1 : p.length;
    if (!span) span = choices;
    const int64_t lowest = below(choices - span + 1);
    const bool in_order = below(2);  // As a circulant's are.
    for (int64_t i = 0; i < p.bits; ++i) {
      uint32_t* order = &starts[i * starts_per_row];
      *order = lowest + (in_order ? span - 1 - i % span : below(span));
      if (!permutes) continue;
      std::iota(order, order + starts_per_row, 0);
      std::shuffle(order, order + starts_per_row, generator);
    }
  }

  void draw_permutations() {
    for (uint32_t* order = starts.data(); order < starts.data() + starts.size; order += p.block) {
      std::iota(order, order + p.block, 0);
      std::shuffle(order, order + p.block, generator);
    }
  }

  std::vector<double> through_rounds(const std::vector<double>& input) const {
    std::vector<double> outputs;
    for (int64_t pool = 0; pool < p.pools(); ++pool) {
      const float* factors = &values[pool * p.length];
      std::vector<double> z(p.block);
      for (int64_t j = 0; j < p.width; ++j) z[j] = input[j] * signs[pool * p.width + j];
      for (int64_t round = 0; round + 1 < p.length / p.block; ++round, factors += p.block) {
        std::vector<double> scaled(p.block);
        for (int64_t j = 0; j < p.block; ++j) {
          scaled[j] = factors[j] * z[round == 1 && starts.size ? starts[pool * p.block + j] : j];
        }
        z = plain_hadamard(scaled);
      }
      for (int64_t j = 0; j < p.block; ++j) outputs.push_back(factors[j] * z[j]);
    }
    return outputs;
  }

  std::vector<double> matrix_row(int64_t i) const {
    const uint32_t* order = &starts[i * starts_per_row];
    const float* pool = &values[i / p.rows_per_pool * p.length];
    std::vector<double> row;
    for (int64_t b = 0; permutes && b < starts_per_row; ++b) {
      const int64_t from = order[b] * p.block;
      row.insert(row.end(), pool + from, pool + std::min(p.width, from + p.block));
    }
    for (int64_t j = 0; !permutes && j < p.width; ++j) row.push_back(pool[(*order + j) % p.length]);
    for (int64_t j = 0; j < p.width; ++j) row[j] *= signs[i / p.rows_per_pool * p.width + j];
    return row;
  }

  std::vector<double> mixed_input(int64_t r) const {
    std::vector<double> input(p.width);
    for (int64_t j = 0; j < p.dim; ++j) input[j] = x[r * p.dim + j] * (p.mixes() ? mix[j] : 1);
    return p.mixes() ? plain_hadamard(input) : input;
  }
};

void check_against_loops(const Example& e) {
  const sh::Projection& p = e.p;
  std::vector<std::vector<double>> matrix;
  for (int64_t i = 0; i < p.bits && !e.has_rounds; ++i) matrix.push_back(e.matrix_row(i));
  for (int64_t r = 0; r < p.rows; ++r) {
    const std::vector<double> input = e.mixed_input(r);
    const float* found = &e.floats[r * p.bits];
    std::vector<double> wanted = e.has_rounds ? e.through_rounds(input) : std::vector<double>();
    for (const std::vector<double>& row : matrix) {
      wanted.push_back(std::inner_product(input.begin(), input.end(), row.begin(), 0.0));
    }
    for (int64_t i = 0; i < p.bits; ++i) {
      expect(std::abs(found[i] - wanted[i]) < 1e-4 * std::sqrt(p.width), "projection");
    }
    for (int64_t i = 0; i < 8 * e.code_bytes; ++i) {
      const bool bit = e.codes[r * e.code_bytes + i / 8] >> (7 - i % 8) & 1;
      expect(bit == (i < p.bits && found[i] >= 0), "bit");
    }
  }
}

// Whether rows [first, first + rows) come out as they did in the whole batch, to the last bit.
bool prepared_agrees(const Example& e, const sh::PreparedProjection& prepared, int64_t first,
                     int64_t rows) {
  Buffer<float> floats(rows * e.p.bits);
  Buffer<uint8_t> codes(rows * e.code_bytes);
  prepared.run(&e.x[first * e.p.dim], rows, floats.data(), false, sh::host_threads(3));
  prepared.run(&e.x[first * e.p.dim], rows, codes.data(), true, sh::host_threads(3));
  return !std::memcmp(floats.data(), &e.floats[first * e.p.bits], 4 * floats.size) &&
         !std::memcmp(codes.data(), &e.codes[first * e.code_bytes], codes.size);
}

// A power of two changes no sign, however near it takes a row to the ends of float32's range.
void check_extremes(const Example& e, const sh::PreparedProjection& prepared) {
  Buffer<float> x(e.x.size);
  for (int64_t i = 0; i < x.size; ++i) {
    const int exponents[] = {0, 124, -90};
    x[i] = std::ldexp(e.x[i], exponents[i / e.p.dim % 3]);
  }
  Buffer<uint8_t> codes(e.codes.size);
  prepared.run(x.data(), e.p.rows, codes.data(), true, sh::host_threads(1));
  expect(!std::memcmp(codes.data(), e.codes.data(), codes.size), "code of an extreme row");
}

void check_projection(const sh::Projection& sizes, int64_t span = 0) {
  const Example e(sizes, span);
  check_against_loops(e);
  const sh::PreparedProjection prepared(e.p);
  expect(prepared_agrees(e, prepared, 0, e.p.rows), "prepared batch");
  if (e.p.rows) expect(prepared_agrees(e, prepared, below(e.p.rows), 1), "single row");
  check_extremes(e, prepared);
}

// A strip one longer than a transform's length leaves the choice to RowConvolution.
void check_every_transform_length() {
  for (const int odd : {1, 3, 5, 7}) {
    for (int64_t length = 4 * odd; length <= 20000; length *= 2) {
      for (const int extra : {0, 1}) {
        sh::Projection p = draw_sizes(sh::Method::kConvolution, 2, length, 60, false);
        p.length = length + extra;
        p.rows_per_pool = 60;
        check_projection(p);
      }
    }
  }
}

// Both ways of packing a row's signs, over several pools and more rows than a SignTable holds.
void check_signs_of_rows() {
  for (int i = 0; i < 24; ++i) {
    const int64_t rows_per_pool = i % 2 ? 64 : 70;
    sh::Projection p = draw_sizes(sh::Method::kConvolution, 70, 90, 1 + below(200), i % 3 == 0);
    p.length = 211;
    p.rows_per_pool = rows_per_pool;
    check_projection(p, std::min(rows_per_pool, p.bits));
  }
}

void check_block_method() {
  for (int i = 0; i < 30; ++i) {
    const int64_t dim = 2100 + below(5000), span = 1 + below(200);
    const sh::Projection p = draw_sizes(sh::Method::kConvolution, 3, dim, 1 + below(70), false);
    expect(sh::Blocking::choose(dim, span, p.length).blocks > 1, "choice of a single block");
    check_projection(p, span);
  }
  check_projection(draw_sizes(sh::Method::kConvolution, 2, 2100, 40, true), 20);
  const sh::Blocking blocking = sh::Blocking::choose(1 << 17, 256, 1 << 17);
  expect(blocking.transform_length <= 32 * 256, "choice of blocks");
}

void check_hadamard_rounds() {
  for (int i = 0; i < 120; ++i) {
    const int64_t dim = 1 + below(i % 3 ? 20 : 200), bits = 1 + below(i % 5 ? 40 : 300);
    check_projection(draw_sizes(sh::Method::kHadamard, i % 5, dim, bits, i % 4 == 0));
  }
}

// Callers share one prepared projection and one pool.
void check_many_callers(const Example& e, const sh::PreparedProjection& prepared) {
  std::vector<std::thread> callers;
  for (int caller = 0; caller < 4; ++caller) {
    callers.emplace_back([&, caller] {
      for (int call = 0; call < 20; ++call) {
        const int64_t rows = call % 2 ? e.p.rows - caller : 1;
        expect(prepared_agrees(e, prepared, caller, rows), "result among many callers");
      }
    });
  }
  for (std::thread& caller : callers) caller.join();
}

// Tasks that end only once `wanted` of them have begun, and the gate is open.
struct Meeting {
  int64_t wanted;
  std::atomic<bool> open;
  mutable std::atomic<int64_t> begun{0};

  struct Worker {
    const Meeting& meeting;
    explicit Worker(const Meeting& meeting) : meeting(meeting) {}
    void operator()(int64_t) const {
      ++meeting.begun;
      wait_until([this] { return meeting.begun >= meeting.wanted && meeting.open; });
    }
  };

  template <class Condition>
  static void wait_until(Condition holds) {
    for (int waits = 0; !holds(); ++waits) {
      expect(waits < 100000, "progress: the pool is stuck");
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
  }

  void hold(int64_t threads) const {
    sh::run_tasks<Worker>(sh::host_threads(threads), wanted, *this);
  }
};

void check_short_calls_pass_a_long_one() {
  ++cases;
  Meeting long_call{3, false};
  std::thread caller([&] { long_call.hold(3); });
  Meeting::wait_until([&] { return long_call.begun == 3; });  // Every helper is now taken.
  for (int call = 0; call < 2000; ++call) {
    const Meeting short_call{1, true};
    sh::run_tasks<Meeting::Worker>(sh::host_threads(3), 4, short_call);
    expect(short_call.begun == 4, "count of tasks");
  }
  long_call.open = true;
  caller.join();
}

// ThreadSanitizer and qemu allow no new threads in the child of a process that has some.
void check_forked_child_has_helpers() {
#if !defined(SH_CHECK_THREAD_SANITIZER) && defined(__x86_64__) && !defined(_WIN32)
  ++cases;
  const pid_t child = fork();
  if (child == 0) {
    Meeting{3, true}.hold(3);
    _exit(0);
  }
  int status = -1;
  waitpid(child, &status, 0);
  expect(status == 0, "end of a forked child");
#endif
}

}  // namespace

int main() {
  for (int64_t length = 1; length <= 2048; length *= 2) check_hadamard(below(4), length);
  for (const auto method : {sh::Method::kWindows, sh::Method::kConvolution, sh::Method::kBlocks}) {
    for (int i = 0; i < 120; ++i) {
      const int64_t dim = 1 + below(i % 3 ? 40 : 300), bits = 1 + below(i % 5 ? 40 : 300);
      check_projection(draw_sizes(method, i % 40, dim, bits, i % 4 == 0));
    }
    // Enough work for several threads.
    const Example large(draw_sizes(method, 300, 1030, 70, false));
    check_against_loops(large);
    check_many_callers(large, sh::PreparedProjection(large.p));
  }
  check_hadamard_rounds();
  const Example rounds(draw_sizes(sh::Method::kHadamard, 300, 1030, 70, false));
  check_many_callers(rounds, sh::PreparedProjection(rounds.p));
  check_every_transform_length();
  check_signs_of_rows();
  check_block_method();
  check_forked_child_has_helpers();
  check_short_calls_pass_a_long_one();
  std::printf("%d-byte vectors: all %d cases of projection agree\n", sh::kBytes, cases);
}
