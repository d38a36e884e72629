// Checks the scan of codes that lie one after the other.
#include <algorithm>

#include "check.h"

namespace {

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
  for (const bool weighted : {false, true}) {
    for (int i = 0; i < 150; ++i, ++cases)
      check_scan(weighted, i % 11, below(i % 7 ? 400 : 3), 1 + i, below(30));
    for (const int width : {32, 64, 128, 1100}) check_scan(weighted, 1, 300, width, 10);
    check_scan(weighted, 1, 200000, 9, 100);
    check_scan(weighted, 130, 8000, 12, 3);
  }
  std::printf("%d-byte vectors: all cases agree\n", sh::kBytes);
}
