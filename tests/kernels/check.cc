// Checks the kernels against plain loops, without XLA, for the sanitizers and for other CPUs.
// Buffers are of exactly the size needed and off the vector alignment.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "kernels.h"
#include "simd.h"

namespace {

std::mt19937 generator(0);
int cases = 0;

int64_t below(int64_t n) { return generator() % n; }
float gaussian() { return std::normal_distribution<float>()(generator); }
float sign() { return below(2) ? 1 : -1; }

void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "case %d: wrong %s\n", cases, what);
  std::exit(1);
}

template <class T>
struct Buffer {
  std::unique_ptr<T[]> memory;
  int64_t size;

  template <class Draw>
  Buffer(int64_t size, Draw draw) : memory(new T[size + 1]), size(size) {
    for (int64_t i = 0; i < size; ++i) (*this)[i] = draw();
  }
  explicit Buffer(int64_t size) : Buffer(size, [] { return T{}; }) {}
  T& operator[](int64_t i) const { return memory[i + 1]; }
  T* data() const { return memory.get() + 1; }
  operator sh::Array() const {
    return {reinterpret_cast<char*>(data()), {}, size * static_cast<int64_t>(sizeof(T))};
  }
};

struct Pool {
  std::vector<std::thread> started;
  const sh::Threads threads{3, [this](std::function<void()> work) { started.emplace_back(work); }};
  ~Pool() {
    for (std::thread& thread : started) thread.join();
  }
};

std::vector<double> plain_hadamard(const std::vector<double>& x) {
  std::vector<double> y(x.size());
  for (size_t i = 0; i < x.size(); ++i) {
    for (size_t j = 0; j < x.size(); ++j) y[i] += __builtin_parityll(i & j) ? -x[j] : x[j];
    y[i] /= std::sqrt(x.size());
  }
  return y;
}

void check_hadamard(int64_t rows, int64_t length) {
  Buffer<float> x(rows * length, gaussian), y(rows * length);
  sh::hadamard(x.data(), rows, length, y.data(), Pool().threads);
  for (int64_t r = 0; r < rows; ++r) {
    const auto wanted = plain_hadamard({&x[r * length], &x[r * length] + length});
    for (int64_t i = 0; i < length; ++i)
      expect(std::abs(y[r * length + i] - wanted[i]) < 1e-4, "H");
  }
}

void check_projection(sh::Method method, int64_t rows, int64_t dim, int64_t bits, bool mixes) {
  int64_t width = mixes ? 1 : dim;
  while (width < dim) width *= 2;
  const bool permutes = method == sh::Method::kBlocks;
  int64_t length = permutes ? width : width + below(9);
  if (method == sh::Method::kConvolution) {
    for (length = 1 + 2 * below(4); length < width;) length *= 2;
  }
  const int64_t per_pool = 1 + below(bits), pools = sh::ceil_div(bits, per_pool);
  const int64_t block = std::min(1 + below(5), width),
                blocks = permutes ? sh::ceil_div(width, block) : 1;
  const int64_t choices = method == sh::Method::kWindows ? length - width + 1 : length;
  Buffer<float> x(rows * dim, gaussian), mix(mixes * dim, sign), signs(pools * width, sign);
  Buffer<float> values(pools * length, gaussian), floats(rows * bits);
  Buffer<uint32_t> starts(bits * blocks, [&] { return below(choices); });
  Buffer<uint8_t> codes(rows * sh::ceil_div(bits, 8), [] { return 255; });
  std::vector<double> matrix;
  for (int64_t i = 0; i < bits; ++i) {
    uint32_t* order = &starts[i * blocks];
    const float* pool = &values[i / per_pool * length];
    if (permutes) {
      std::iota(order, order + blocks, 0);
      std::shuffle(order, order + blocks, generator);
      for (int64_t b = 0; b < blocks; ++b) {
        matrix.insert(matrix.end(), pool + order[b] * block,
                      pool + std::min(width, (order[b] + 1) * block));
      }
    } else {
      for (int64_t j = 0; j < width; ++j) matrix.push_back(pool[(*order + j) % length]);
    }
  }
  sh::Projection p{x,     mix,    signs, values,   starts, floats, rows, dim,
                   width, length, bits,  per_pool, block,  method, false};
  sh::project(p, Pool().threads);
  p.result = codes, p.packed = true;
  sh::project(p, Pool().threads);
  for (int64_t r = 0; r < rows; ++r) {
    std::vector<double> v(width);
    for (int64_t j = 0; j < dim; ++j) v[j] = x[r * dim + j] * (mixes ? mix[j] : 1);
    if (mixes) v = plain_hadamard(v);
    for (int64_t i = 0; i < 8 * sh::ceil_div(bits, 8); ++i) {
      const bool bit = codes[r * sh::ceil_div(bits, 8) + i / 8] >> (7 - i % 8) & 1;
      expect(bit == (i < bits && floats[r * bits + i] >= 0), "bit");
      if (i >= bits) continue;
      double wanted = 0;
      for (int64_t j = 0; j < width; ++j)
        wanted += matrix[i * width + j] * signs[i / per_pool * width + j] * v[j];
      expect(std::abs(floats[r * bits + i] - wanted) < 1e-4 * std::sqrt(width), "projection");
    }
  }
}

void check_scan(bool weighted, int64_t rows, int64_t capacity, int64_t width, int64_t top) {
  const int64_t length = weighted ? 8 * width : width;
  Buffer<uint8_t> queries(rows * length, [&] { return weighted ? below(15) - 7 : below(256); });
  Buffer<uint8_t> codes(capacity * width, [] { return below(256); });
  Buffer<uint8_t> allowed(below(2) * capacity, [] { return below(3) > 0; });
  // Small whole numbers keep every score exact, and make many ties.
  Buffer<float> steps(rows, [] { return 0.5; }), factors(2 * capacity, [] { return below(4); });
  Buffer<int32_t> count(1, [&] { return capacity - below(capacity / 4 + 1); });
  Buffer<int32_t> scores(rows * top), found(rows * top);
  sh::scan({queries, steps, codes, factors, allowed, count, scores, found, rows, width, capacity,
            top, weighted},
           Pool().threads);
  for (int64_t r = 0; r < rows; ++r) {
    std::vector<std::pair<double, int32_t>> wanted;
    for (int32_t c = 0; c < count[0]; ++c) {
      double score = 0;
      for (int64_t i = 0; i < 8 * width; ++i) {
        const auto bit = [i](const uint8_t* code) { return code[i / 8] >> (7 - i % 8) & 1; };
        const int own = bit(&codes[c * width]);
        score += weighted ? static_cast<int8_t>(queries[r * length + i]) * (2 * own - 1)
                          : own != bit(&queries[r * length]);
      }
      if (weighted) score = factors[2 * c] - factors[2 * c + 1] * score * steps[r];
      if (!allowed.size || allowed[c]) wanted.emplace_back(score, c);
    }
    std::sort(wanted.begin(), wanted.end());
    for (int64_t i = 0; i < top; ++i) {
      const bool filled = i < static_cast<int64_t>(wanted.size());
      const int32_t& score = scores[r * top + i];
      expect(found[r * top + i] == (filled ? wanted[i].second : -1), "row");
      expect(!filled || wanted[i].first == (weighted ? sh::load<float>(&score) : score), "score");
    }
  }
}

}  // namespace

int main() {
  for (int64_t length = 1; length <= 2048; length *= 2, ++cases) check_hadamard(below(4), length);
  for (const auto method : {sh::Method::kWindows, sh::Method::kConvolution, sh::Method::kBlocks}) {
    for (int i = 0; i < 120; ++i, ++cases) {
      check_projection(method, i % 40, 1 + below(i % 3 ? 40 : 300), 1 + below(i % 5 ? 40 : 300),
                       i % 4 == 0);
    }
    check_projection(method, 300, 1030, 150, false);  // Enough work for several threads.
  }
  for (const bool weighted : {false, true}) {
    for (int i = 0; i < 150; ++i, ++cases)
      check_scan(weighted, i % 11, below(i % 7 ? 400 : 3), 1 + i, below(30));
    for (const int width : {32, 64, 128, 1100}) check_scan(weighted, 1, 300, width, 10);
    check_scan(weighted, 1, 200000, 9, 100);
    check_scan(weighted, 130, 8000, 12, 3);
  }
  std::printf("%d-byte vectors: all cases agree\n", sh::kBytes);
}
