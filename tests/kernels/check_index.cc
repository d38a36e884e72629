// Checks the kernels of an index. Small whole numbers keep most scores exact, and make many ties.
#include <algorithm>
#include <cmath>
#include <numeric>

#include "check.h"
#include "index.h"

namespace {

constexpr int kThreads = 3;
using Ranked = std::vector<std::pair<double, int32_t>>;

int bit_of(const uint8_t* code, int64_t i) { return code[i / 8] >> (7 - i % 8) & 1; }
uint16_t to_bfloat16(float value) { return sh::load<uint32_t>(&value) >> 16; }

// z0 of each step, from z0 . h0 = z1 . h1.
std::vector<int> free_bits_of(const std::vector<int>& low) {
  std::vector<int> free(low.size());
  const auto at = [](const std::vector<int>& bits, int64_t t) { return t < 0 ? 0 : bits[t]; };
  for (int64_t t = 0; t < static_cast<int64_t>(low.size()); ++t) {
    free[t] = at(low, t - 2) ^ at(free, t - 1) ^ at(free, t - 3);
  }
  return free;
}

void expect_best(Ranked wanted, int64_t top, const float* scores, const int32_t* labels) {
  std::sort(wanted.begin(), wanted.end());
  for (int64_t i = 0; i < top; ++i) {
    const bool filled = i < static_cast<int64_t>(wanted.size());
    expect(labels[i] == (filled ? wanted[i].second : -1), "label");
    expect(scores[i] == (filled ? wanted[i].first : INFINITY), "score");
  }
}

struct Row {
  std::vector<uint8_t> code;
  float offset, scale, correction;
  int64_t cell;
  bool allowed;
};

// Random rows, both as a plain list and laid out as a segment.
struct Part {
  Buffer<uint8_t> tiles, trailing, allowed;
  Buffer<float> offsets, scales;
  Buffer<uint16_t> narrow_scales, corrections;
  std::vector<int64_t> cell_starts;
  sh::Segment segment;

  Part(int64_t count, const sh::Segments& sizes, bool corrected, std::vector<Row>& rows)
      : tiles((sh::ceil_div(count, 16) + sh::kSpareTiles) * 16 * sizes.leading_bytes),
        trailing(count * sizes.trailing_bytes),
        allowed(count, [] { return below(3) > 0; }),
        offsets(count, [] { return below(8); }),
        scales(count, [] { return below(4); }),
        narrow_scales(count),
        corrections(count),
        cell_starts(sizes.cells + 1, count) {
    for (int64_t cell = 0; cell < sizes.cells; ++cell) cell_starts[cell] = cell ? below(count) : 0;
    std::sort(cell_starts.begin(), cell_starts.end());
    const bool masked = below(2);
    for (int64_t slot = 0, cell = 0; slot < count; ++slot) {
      while (cell_starts[cell + 1] <= slot) ++cell;
      const float correction = corrected ? below(5) - 2 : 0;
      Row row{{}, offsets[slot], scales[slot], correction, cell, !masked || allowed[slot]};
      narrow_scales[slot] = to_bfloat16(row.scale);
      corrections[slot] = to_bfloat16(correction);
      for (int64_t i = 0; i < sizes.leading_bytes; ++i) {
        row.code.push_back(below(256));
        tiles[(slot / 16 * sizes.leading_bytes + i) * 16 + slot % 16] = row.code.back();
      }
      for (int64_t i = 0; i < sizes.trailing_bytes; ++i) {
        row.code.push_back(below(256));
        trailing[slot * sizes.trailing_bytes + i] = row.code.back();
      }
      rows.push_back(row);
    }
    segment = {tiles.data(),
               trailing.data(),
               offsets.data(),
               corrected ? static_cast<void*>(narrow_scales.data()) : scales.data(),
               corrected ? corrections.data() : nullptr,
               masked ? allowed.data() : nullptr,
               cell_starts.data(),
               count};
  }
};

// Scans, and then refines what the scan found.
void check_search(bool hamming, int64_t count, int64_t most_rows, int64_t width, int64_t top) {
  const int64_t cells = hamming || below(2) ? 1 : 2 + below(20);
  sh::Segments segments{nullptr, 1 + below(3), cells, width, hamming ? 0 : below(3) * below(50)};
  const bool corrected = below(2);
  std::vector<Row> rows;
  std::vector<std::unique_ptr<Part>> parts;
  std::vector<sh::Segment> items;
  for (int64_t s = 0; s < segments.count; ++s) {
    const int64_t size = s ? 1 + below(std::min<int64_t>(most_rows, 300)) : most_rows;
    parts.push_back(std::make_unique<Part>(size, segments, corrected, rows));
    items.push_back(parts.back()->segment);
  }
  segments.items = items.data();

  // Coordinate 0 is 127 and only plane 0 has it, so the step is 1 and no weight is rounded.
  const int64_t dim = 9, leading = 8 * width - below(8), probes = 1 + below(cells);
  const int64_t stored = 8 * (width + segments.trailing_bytes);
  const int64_t first_low = below(stored), free_count = below(stored - first_low + 1);
  Buffer<int32_t> owners(stored + free_count, [&] { return 1 + below(dim - 1); });
  Buffer<float> weights(stored + free_count, sign), offset_weights(count, [] { return below(3); });
  Buffer<float> coordinates(count * dim, [] { return below(7) - 3; });
  Buffer<float> biases(count * probes, [] { return below(50); });
  Buffer<uint8_t> codes(count * width, [] { return below(256); });
  Buffer<int32_t> visited(count * probes);
  owners[0] = 0;
  for (int64_t q = 0; q < count; ++q) {
    coordinates[q * dim] = 127;
    std::vector<int32_t> order(cells);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), generator);
    std::copy_n(order.begin(), probes, &visited[q * probes]);
  }
  const sh::Queries queries{coordinates.data(),
                            hamming ? codes.data() : nullptr,
                            offset_weights.data(),
                            cells > 1 ? visited.data() : nullptr,
                            cells > 1 ? biases.data() : nullptr,
                            count,
                            dim,
                            probes};
  const auto score = [&](int64_t q, const Row& row, bool whole) -> double {
    const int32_t* own = &visited[q * probes];
    const int64_t probe = std::find(own, own + probes, row.cell) - own;
    if (probe == probes || !row.allowed) return INFINITY;
    std::vector<int> bits;
    for (int64_t i = 0; i < stored; ++i) bits.push_back(bit_of(row.code.data(), i));
    double total = 0;
    for (int64_t i = 0; hamming && i < stored; ++i)
      total += bits[i] != bit_of(&codes[q * width], i);
    if (hamming) return total;
    const auto free = free_bits_of({&bits[first_low], &bits[first_low] + whole * free_count});
    bits.insert(bits.end(), free.begin(), free.end());
    for (int64_t i = 0; i < (whole ? stored + free_count : leading); ++i) {
      total += (2 * bits[i] - 1) * weights[i] * coordinates[q * dim + owners[i]];
    }
    const double offset = row.offset + (whole ? 0 : row.correction);
    const double bias = cells > 1 ? biases[q * probes + probe] : 0;
    return bias + offset_weights[q] * offset - row.scale * total;
  };

  Buffer<float> scores(count * top);
  Buffer<int32_t> slots(count * top);
  const sh::Planes planes{owners.data(), weights.data(), leading};
  const sh::IndexScan scan{segments, planes, queries, top, scores.data(), slots.data()};
  expect(sh_jax_scan_index(&scan, kThreads), "memory");
  for (int64_t q = 0; q < count; ++q) {
    Ranked wanted;
    for (size_t slot = 0; slot < rows.size(); ++slot) {
      const double value = score(q, rows[slot], false);
      if (value < INFINITY) wanted.emplace_back(value, slot);
    }
    expect_best(wanted, top, &scores[q * top], &slots[q * top]);
  }
  if (hamming) return;

  const int64_t few = 1 + below(top);
  Buffer<float> refined(count * few), means(count), deviations(count);
  Buffer<int32_t> best(count * few);
  const sh::Refinement refinement{segments,
                                  {owners.data(), weights.data(), stored + free_count},
                                  first_low,
                                  free_count,
                                  queries,
                                  slots.data(),
                                  top,
                                  few,
                                  refined.data(),
                                  best.data(),
                                  means.data(),
                                  deviations.data()};
  expect(sh_jax_refine(&refinement, kThreads), "memory");
  for (int64_t q = 0; q < count; ++q) {
    const int32_t* shortlist = &slots[q * top];
    Ranked wanted;
    double tail = 0;
    for (int64_t i = 0; i < top && shortlist[i] >= 0; ++i) {
      wanted.emplace_back(score(q, rows[shortlist[i]], true), i);
      if (i >= top / 2) tail += wanted.back().first / (top - top / 2);
    }
    expect(shortlist[top - 1] < 0 ? means[q] == INFINITY : std::abs(means[q] - tail) < 1e-2,
           "tail");
    std::vector<int32_t> places;
    for (int64_t i = 0; i < few; ++i) {
      const int32_t slot = best[q * few + i];
      places.push_back(slot < 0 ? -1 : std::find(shortlist, shortlist + top, slot) - shortlist);
    }
    expect_best(wanted, few, &refined[q * few], places.data());
  }
}

void check_product_and_selection(int64_t count, int64_t dim, int64_t columns, int64_t top) {
  const int64_t padded = sh::ceil_div(columns, sh::kPanelColumns) * sh::kPanelColumns;
  const auto small = [] { return below(7) - 3; };
  Buffer<float> x(count * dim, small), panels(padded * dim, small), biases(padded, small);
  Buffer<float> result(count * columns), scores(count * top);
  Buffer<int32_t> labels(count * columns), best(count * top);
  for (int64_t i = 0; i < count * columns; ++i) labels[i] = 3 * (columns - i % columns);
  Buffer<uint16_t> narrow(padded * dim);
  for (int64_t i = 0; i < padded * dim; ++i) narrow[i] = to_bfloat16(panels[i]);
  const sh::Product product{
      x.data(), panels.data(), biases.data(), count,
      dim,      columns,       result.data(), dim % 2 ? narrow.data() : nullptr};
  expect(sh_jax_multiply(&product, kThreads), "memory");
  const bool labelled = below(2);
  const sh::Selection selection{
      result.data(), labelled ? labels.data() : nullptr, count, columns, top, scores.data(),
      best.data()};
  expect(sh_jax_select(&selection, kThreads), "memory");
  for (int64_t r = 0; r < count; ++r) {
    Ranked wanted;
    for (int64_t c = 0; c < columns; ++c) {
      double sum = biases[c];
      for (int64_t j = 0; j < dim; ++j)
        sum += x[r * dim + j] * panels[(c / 64 * dim + j) * 64 + c % 64];
      expect(result[r * columns + c] == sum, "product");
      wanted.emplace_back(sum, labelled ? labels[c] : c);
    }
    expect_best(wanted, top, &scores[r * top], &best[r * top]);
  }
}

void check_points(int64_t count, int64_t dim, bool halves, bool normalises) {
  Buffer<uint16_t> narrow(count * dim, [] { return (1 + below(0x4400)) | below(2) << 15; });
  Buffer<float> wide(count * dim), centre(dim, gaussian), remainder(dim, gaussian);
  for (int64_t i = 0; i < count * dim; ++i) {
    const int exponent = narrow[i] >> 10 & 31, fraction = narrow[i] & 1023;
    const float size =
        std::ldexp(exponent ? fraction + 1024 : fraction, std::max(exponent, 1) - 25);
    wide[i] = narrow[i] >> 15 ? -size : size;
  }
  const sh::Space space{centre.data(), remainder.data(), dim, normalises};
  const sh::Vectors vectors =
      halves ? sh::Vectors{reinterpret_cast<char*>(narrow.data()), 2 * dim, sh::Number::kFloat16}
             : sh::Vectors{reinterpret_cast<char*>(wide.data()), 4 * dim, sh::Number::kFloat32};
  Buffer<float> points(count * dim), norms(count), scores(3 * count, [] { return -7; });
  const sh::Entry entry{space, vectors, count, points.data(), norms.data()};
  expect(sh_jax_enter(&entry, kThreads), "memory");
  Buffer<int64_t> rows(3 * count);
  for (int64_t r = 0; r < count; ++r) rows[3 * r] = r, rows[3 * r + 1] = 0, rows[3 * r + 2] = -1;
  const bool product = below(2);
  const sh::Rescoring rescoring{space, vectors, points.data(), rows.data(),
                                count, 3,       product,       scores.data()};
  expect(sh_jax_rescore(&rescoring, kThreads), "memory");
  for (int64_t r = 0; r < count; ++r) {
    const float *x = &wide[r * dim], *point = &points[r * dim];
    const double length = normalises ? std::sqrt(std::inner_product(x, x + dim, x, 0.0)) : 1;
    double norm = 0, to_first = 0;
    for (int64_t j = 0; j < dim; ++j) {
      expect(std::abs(point[j] - (x[j] / length - centre[j] - remainder[j])) < 1e-5, "point");
      norm += point[j] * point[j];
      to_first += product ? -point[j] * points[j] : std::pow(point[j] - points[j], 2);
    }
    expect(std::abs(norms[r] - norm) <= 1e-5 * norm, "norm");
    expect(scores[3 * r] == (product ? -norms[r] : 0), "own score");
    expect(std::abs(scores[3 * r + 1] - to_first) < 1e-4 * dim, "true score");
    expect(scores[3 * r + 2] == -7, "skipped row");
  }
}

// A lone query that visits every cell and rescores every row finds the truly nearest.
void check_lone_query(int64_t most_rows, int64_t dim, int64_t cells, int64_t top) {
  const int64_t width = 1 + below(5), coordinates = 1 + below(9);
  sh::Segments segments{nullptr, 1 + below(3), cells, width, below(3)};
  const auto small = [] { return below(7) - 3; };
  Buffer<float> kept(most_rows * dim, small), query(dim, small), origin(dim, [] { return 0; });
  const sh::Vectors vectors{reinterpret_cast<char*>(kept.data()), 4 * dim, sh::Number::kFloat32};
  std::vector<Row> rows;
  std::vector<std::unique_ptr<Part>> parts;
  std::vector<sh::Segment> items;
  std::vector<std::vector<int32_t>> orders(segments.count);
  std::vector<std::vector<int64_t>> sources(segments.count);
  std::vector<sh::Originals> originals;
  Ranked wanted;
  for (int64_t s = 0; s < segments.count; ++s) {
    const int64_t first = rows.size(), count = 1 + below(most_rows);
    parts.push_back(std::make_unique<Part>(count, segments, false, rows));
    items.push_back(parts.back()->segment);
    for (int64_t row = 0; row < count; ++row) {
      orders[s].push_back(row);
      sources[s].push_back(s ? below(most_rows) : row);
    }
    if (cells > 1) std::shuffle(orders[s].begin(), orders[s].end(), generator);
    originals.push_back(
        {cells > 1 ? orders[s].data() : nullptr, vectors, s ? sources[s].data() : nullptr});
    for (int64_t slot = 0; slot < count; ++slot) {
      const float* x = &kept[sources[s][orders[s][slot]] * dim];
      double distance = 0;
      for (int64_t j = 0; j < dim; ++j) distance += std::pow(x[j] - query[j], 2);
      if (rows[first + slot].allowed) wanted.emplace_back(distance, first + orders[s][slot]);
    }
  }
  segments.items = items.data();

  const int64_t stored = 8 * (width + segments.trailing_bytes), length = rows.size() + top;
  Buffer<int32_t> owners(stored, [&] { return below(coordinates); });
  Buffer<float> weights(stored, sign), panel(sh::kPanelColumns * dim, small);
  Buffer<float> biases(sh::kPanelColumns, small), scores(top);
  const sh::LoneIndex index{
      {origin.data(), origin.data(), dim, false},
      false,
      nullptr,
      {nullptr, panel.data(), biases.data(), 0, dim, coordinates, nullptr},
      coordinates,
      {nullptr, panel.data(), biases.data(), 0, dim, cells > 1 ? cells : 0, nullptr},
      biases.data(),
      {owners.data(), weights.data(), 8 * width},
      {owners.data(), weights.data(), stored},
      0,
      0,
      below(2),
      originals.data()};
  const sh::Pass passes[] = {{2, -1e9}, {length, 0}};
  // The first pass leaves the list short, and so in doubt, if it is full and top is more than 2.
  const bool widens = top > 2 && wanted.size() >= 2;
  const sh::Effort effort{cells, passes + !widens, 1 + widens, length, top, true};
  Buffer<int32_t> found(top);
  const sh::Vectors vector{reinterpret_cast<char*>(query.data()), 4 * dim, sh::Number::kFloat32};
  sh::LoneQuery lone{&index, segments, &effort, nullptr, vector, scores.data(), found.data(), -1};
  expect(sh_jax_search_alone(&lone, kThreads), "memory");
  expect(lone.answered == (static_cast<int64_t>(wanted.size()) >= top), "answered");
  if (lone.answered) expect_best(wanted, top, scores.data(), found.data());
}

// The least squared error of any path, by trying every stream u.
double least_error(const float* x, const sh::Encoding& p) {
  double least = INFINITY;
  for (int64_t u = 0; u < 1 << p.dim; ++u) {
    const int64_t z1 = u ^ u << 1 ^ u << 3, z0 = u << 2;
    double total = 0;
    for (int64_t t = 0; t < p.dim; ++t) {
      const int32_t j = p.path[t], levels = 2 << p.depths[j];
      double best = INFINITY;
      for (int level = 2 * (z1 >> t & 1) + (z0 >> t & 1); level < levels; level += 4) {
        best = std::min(best, std::pow(x[j] - (level - (levels - 1) / 2.0) * p.steps[j], 2));
      }
      total += best;
    }
    least = std::min(least, total);
  }
  return least;
}

void check_trellis(int64_t count, int64_t dim) {
  Buffer<int32_t> depths(dim, [] { return 1 + below(below(4) ? 3 : 8); }), path(dim);
  Buffer<float> steps(dim), x(count * dim, gaussian), anchors(count * dim, gaussian);
  std::iota(path.data(), path.data() + dim, 0);
  std::shuffle(path.data(), path.data() + dim, generator);
  std::vector<int32_t> owners, places;
  for (int32_t j = 0; j < dim; ++j) {
    steps[j] = 2.0 / (1 << depths[j]);
    for (int32_t place = 0; place < depths[j]; ++place)
      owners.push_back(j), places.push_back(place);
  }
  const int64_t bits = owners.size(), bytes = sh::ceil_div(bits, 8) + below(2);
  Buffer<float> weights(bits, gaussian), alignments(count), dots(count), leading_dots(count);
  Buffer<uint8_t> codes(count * bytes, [] { return 255; });
  const sh::Planes leading{owners.data(), weights.data(), 1 + below(bits)};
  const sh::Encoding p{x.data(),      anchors.data(),
                       depths.data(), steps.data(),
                       path.data(),   owners.data(),
                       places.data(), leading,
                       count,         dim,
                       bits,          bytes,
                       codes.data(),  alignments.data(),
                       dots.data(),   leading_dots.data()};
  expect(sh_jax_encode_trellis(&p, kThreads), "memory");
  for (int64_t r = 0; r < count; ++r) {
    const uint8_t* code = &codes[r * bytes];
    std::vector<int> levels(dim), low;
    double leading_dot = 0, error = 0, alignment = 0, dot = 0;
    for (int64_t i = 0; i < bits; ++i) levels[owners[i]] += bit_of(code, i) << (places[i] + 1);
    for (int64_t i = bits; i < 8 * bytes; ++i) expect(!bit_of(code, i), "padding");
    for (int64_t i = 0; i < leading.count; ++i) {
      leading_dot += (2 * bit_of(code, i) - 1) * weights[i] * anchors[r * dim + owners[i]];
    }
    for (int64_t t = 0; t < dim; ++t) low.push_back(levels[path[t]] >> 1 & 1);
    const std::vector<int> free = free_bits_of(low);
    for (int64_t t = 0; t < dim; ++t) {
      const int32_t j = path[t];
      const double value = (levels[j] + free[t] - (1 << depths[j]) + 0.5) * steps[j];
      error += std::pow(value - x[r * dim + j], 2);
      alignment += value * x[r * dim + j];
      dot += value * anchors[r * dim + j];
    }
    expect(dim > 9 ? error < 0.4 * dim : error < least_error(&x[r * dim], p) + 1e-4, "path");
    expect(std::abs(alignments[r] - alignment) < 1e-4 * dim, "alignment");
    expect(std::abs(dots[r] - dot) < 1e-4 * dim, "anchor dot");
    expect(std::abs(leading_dots[r] - leading_dot) < 1e-4 * dim, "leading dot");
  }
}

}  // namespace

int main() {
  for (const bool hamming : {false, true}) {
    for (int i = 0; i < 60; ++i, ++cases) {
      check_search(hamming, i % 17, 1 + below(i % 7 ? 200 : 3), 1 + i % 37,
                   1 + below(i % 5 ? 30 : 300));
    }
    check_search(hamming, 2, 40, hamming ? 7300 : 1100, 5);  // Past 16 bits of cost.
    for (int i = 0; i < 3; ++i, ++cases) check_search(hamming, 1 + i / 2, 120000, 3, 20);  // Parts.
    check_search(hamming, 150, 1000, 4, 30);                                               // Runs.
  }
  for (int i = 0; i < 40; ++i, ++cases) {
    check_product_and_selection(i % 15, 1 + below(20), 1 + below(i % 2 ? 70 : 900), 1 + below(40));
    check_points(i % 5, 1 + below(80), i % 2, i % 4 < 2);
    check_trellis(i % 20, 1 + i % 9);
    check_lone_query(1 + below(i % 4 ? 150 : 5), 1 + below(40), 1 + i % 3 * 7, 1 + below(12));
  }
  check_product_and_selection(200, 40, 400, 1);
  check_product_and_selection(1, 301, 700, 9);
  check_points(900, 384, true, true);
  check_trellis(300, 200);
  std::printf("%d-byte vectors: the index's kernels agree\n", sh::kBytes);
}
