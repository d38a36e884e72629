// Checks the kernels of an index. Small whole numbers keep most scores exact, and make many ties.
#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>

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

template <class Score>
void expect_best(Ranked wanted, int64_t top, const Score* scores, const int32_t* labels) {
  for (int64_t i = 0; i < top; ++i) {
    const bool filled = i < static_cast<int64_t>(wanted.size());
    expect(labels[i] == (filled ? wanted[i].second : -1), "label");
    expect(scores[i] == (filled ? wanted[i].first : INFINITY), "score");
  }
}

Ranked first_of(Ranked ranked, size_t count) {
  std::sort(ranked.begin(), ranked.end());
  ranked.resize(std::min(count, ranked.size()));
  return ranked;
}

int64_t small() { return below(7) - 3; }

struct Slot {
  std::vector<uint8_t> code;
  float offset, scale, correction;
  int64_t cell;
  bool allowed;
  int32_t row;
  const float* kept;
};

// Random rows, both as a plain list of slots and laid out as a segment.
struct Part {
  Buffer<uint8_t> tiles, trailing, allowed;
  Buffer<float> offsets, scales, kept;
  Buffer<uint16_t> narrow_scales, corrections;
  Buffer<int32_t> rows, slot_pairs;
  Buffer<int64_t> source_rows;
  std::vector<int64_t> cell_starts;
  sh::Segment segment;
  const uint8_t* mask;

  Part(int64_t count, const sh::IndexView& index, int64_t cells, std::vector<Slot>& slots)
      : tiles((sh::ceil_div(count, 16) + sh::kSpareTiles) * 16 * index.leading_bytes),
        trailing(count * index.trailing_bytes),
        allowed(count, [] { return below(3) > 0; }),
        offsets(count, [] { return below(8); }),
        scales(count, [] { return below(4); }),
        kept(count * index.centring.dim, small),
        narrow_scales(count),
        corrections(count),
        rows(count),
        slot_pairs(count),
        source_rows(count, [&] { return below(count); }),
        cell_starts(cells + 1, count),
        mask(below(2) ? allowed.data() : nullptr) {
    for (int64_t cell = 0; cell < cells; ++cell) cell_starts[cell] = cell ? below(count) : 0;
    std::sort(cell_starts.begin(), cell_starts.end());
    for (int64_t slot = 0; slot < count; ++slot) rows[slot] = slot / index.copies;
    if (cells > 1) std::shuffle(rows.data(), rows.data() + count, generator);
    for (int64_t slot = 0; slot < count; ++slot) {
      slot_pairs[index.copies * rows[slot] + index.copies - 1] = slot;
      slot_pairs[index.copies * rows[count - 1 - slot]] = count - 1 - slot;
    }
    const bool corrected = below(2), refers = below(2);
    const int64_t first_row = slots.size() / index.copies, dim = index.centring.dim;
    for (int64_t at = 0, cell = 0; at < count; ++at) {
      while (cell_starts[cell + 1] <= at) ++cell;
      const float correction = corrected ? below(5) - 2 : 0;
      Slot slot{{}, offsets[at], scales[at], correction, cell, !mask || allowed[at], 0, nullptr};
      slot.row = first_row + rows[at];
      slot.kept = &kept[(refers ? source_rows[rows[at]] : rows[at]) * dim];
      narrow_scales[at] = to_bfloat16(slot.scale);
      corrections[at] = to_bfloat16(correction);
      for (int64_t i = 0; i < index.leading_bytes; ++i) {
        slot.code.push_back(below(256));
        tiles[(at / 16 * index.leading_bytes + i) * 16 + at % 16] = slot.code.back();
      }
      for (int64_t i = 0; i < index.trailing_bytes; ++i) {
        slot.code.push_back(below(256));
        trailing[at * index.trailing_bytes + i] = slot.code.back();
      }
      slots.push_back(slot);
    }
    segment = {tiles.data(),
               trailing.data(),
               offsets.data(),
               corrected ? static_cast<void*>(narrow_scales.data()) : scales.data(),
               corrected ? corrections.data() : nullptr,
               cell_starts.data(),
               count,
               cells > 1 ? rows.data() : nullptr,
               slot_pairs.data(),
               {reinterpret_cast<char*>(kept.data()), 4 * dim, 4, 4, 'f', false},
               refers ? source_rows.data() : nullptr};
  }
};

// A random index and queries, which are searched in several ways.
class SearchCheck {
 public:
  SearchCheck(bool hamming, int64_t count, int64_t most_rows, int64_t width)
      : hamming_(hamming),
        count_(count),
        width_(width),
        cells_(hamming || below(2) ? 1 : 2 + below(60)),
        stored_(8 * (width + (hamming ? 0 : below(3) * below(50)))),
        first_low_(below(stored_)),
        free_(below(stored_ - first_low_ + 1)),
        owners_(stored_ + free_, [] { return 1 + below(kDim - 1); }),
        weights_(stored_ + free_, sign),
        offset_weights_(count, [] { return below(3); }),
        points_(count * kDim, small),
        norms_(count, [] { return below(9); }),
        coordinates_(count * kDim, small),
        panel_(sh::kPanelColumns * kDim, small),
        panel_biases_(sh::kPanelColumns, small),
        cell_biases_(cells_, small),
        codes_(count * width, [] { return below(256); }) {
    // Coordinate 0 is 127 and only plane 0 has it, so the step is 1 and no weight is rounded.
    owners_[0] = 0;
    for (int64_t q = 0; q < count; ++q) coordinates_[q * kDim] = 127;
    index_.centring = {origin_, origin_parts_, 1, kDim, false};
    index_.inner_product = below(2);
    index_.basis = {panel_.data(), nullptr, panel_biases_.data(), kDim, kDim};
    index_.coordinates = kDim;
    index_.centroids = {panel_.data(), nullptr, panel_biases_.data(), kDim,
                        cells_ > 1 ? cells_ : 0};
    index_.cell_biases = cell_biases_.data();
    index_.leading = {owners_.data(), weights_.data(), 8 * width - below(8)};
    index_.whole = {owners_.data(), weights_.data(), stored_ + free_};
    index_.first_low_bit = first_low_;
    index_.free_bits = free_;
    index_.leading_bytes = width;
    index_.trailing_bytes = stored_ / 8 - width;
    index_.segment_count = 1 + below(3);
    index_.copies = cells_ > 1 ? 1 + below(2) : 1;
    for (int64_t s = 0; s < index_.segment_count; ++s) {
      const int64_t rows = s ? 1 + below(std::min<int64_t>(most_rows, 300)) : most_rows;
      parts_.push_back(std::make_unique<Part>(rows * index_.copies, index_, cells_, slots_));
      segments_.push_back(parts_.back()->segment);
      masks_.push_back(parts_.back()->mask);
    }
    index_.segments = segments_.data();
    batch_.count = count;
    if (hamming) {
      batch_.codes = codes_.data();
      return;
    }
    batch_.points = points_.data();
    batch_.squared_norms = norms_.data();
    batch_.coordinates = coordinates_.data();
    batch_.offset_weights = offset_weights_.data();
  }

  // The lists of a scan of some cells, and of refining those.
  void check_lists(int64_t depth) const {
    sh::SearchParams params = fixed(depth);
    Result scanned(*this, batch_, params);
    params.length = 1 + below(depth);
    params.refines = !hamming_;
    Result refined(*this, batch_, params);
    for (int64_t q = 0; q < count_; ++q) {
      const Ranked found = candidates(q, params.probes, depth);
      scanned.expect_rows(q, to_rows(q, found));
      if (hamming_) continue;
      Ranked by_place, best;
      for (const auto& each : found)
        by_place.emplace_back(score(q, each.second, true), by_place.size());
      for (const auto& each : first_of(by_place, params.length)) {
        best.emplace_back(each.first, found[each.second].second);
      }
      refined.expect_rows(q, to_rows(q, best));
    }
  }

  // From the vectors, with one cell at first and a list that proves too short, rescoring all that
  // can be found gives the truly nearest.
  void check_whole_way(int64_t top) const {
    const std::vector<Ranked> wanted = truly_nearest(top);
    if (!count_ || static_cast<int64_t>(wanted[0].size()) < top) return;
    const int64_t all = slots_.size();
    sh::SearchParams params{top, all, 1, top, all, -1};
    params.refines = params.combines = params.rescores = true;
    params.rule = {9, 0, 0, 0, 1, 0.1};
    sh::QueryBatch batch{{reinterpret_cast<char*>(points_.data()), 4 * kDim, 4, 4, 'f', false}};
    batch.count = count_;
    Result result(*this, batch, params);
    for (int64_t q = 0; q < count_; ++q) result.expect_rows(q, wanted[q]);

    // The rules that choose cells and shortlists give a query the same alone as in a batch.
    params.rule = {0, 0.3, 1, 50, 1, 0.05};
    params.shortlist_loss = 0.02;
    Result together(*this, batch, params);
    batch.count = 1;
    Result alone(*this, batch, params);
    Ranked first;
    for (int64_t i = 0; i < top; ++i) first.emplace_back(alone.scores[i], alone.rows[i]);
    together.expect_rows(0, first);
  }

 private:
  static constexpr int64_t kDim = 9;

  struct Result {
    const int64_t width;
    Buffer<double> scores;
    Buffer<int32_t> rows;

    Result(const SearchCheck& check, const sh::QueryBatch& batch, const sh::SearchParams& params)
        : width(params.lists ? params.length : params.top),
          scores(batch.count * width),
          rows(batch.count * width) {
      const sh::Status status = sh_jax_search(&check.index_, check.masks_.data(), &params, &batch,
                                              nullptr, scores.data(), rows.data(), kThreads);
      expect(status == sh::Status::kDone, "status");
    }

    void expect_rows(int64_t q, const Ranked& wanted) const {
      expect_best(wanted, width, &scores[q * width], &rows[q * width]);
    }
  };

  sh::SearchParams fixed(int64_t depth) const {
    return {1,    depth, 1 + below(cells_), depth, depth, 0, 0, hamming_, false, false, false,
            true, {}};
  }

  double cell_score(int64_t q, int64_t cell) const {
    double score = panel_biases_[cell];
    for (int64_t j = 0; j < kDim; ++j) score += points_[q * kDim + j] * panel_[j * 64 + cell];
    return score;
  }

  double score(int64_t q, int64_t at, bool whole) const {
    const Slot& slot = slots_[at];
    std::vector<int> bits;
    for (int64_t i = 0; i < stored_; ++i) bits.push_back(bit_of(slot.code.data(), i));
    double total = 0;
    for (int64_t i = 0; hamming_ && i < stored_; ++i) {
      total += bits[i] != bit_of(&codes_[q * width_], i);
    }
    if (hamming_) return total;
    const auto free = free_bits_of({&bits[first_low_], &bits[first_low_] + whole * free_});
    bits.insert(bits.end(), free.begin(), free.end());
    for (int64_t i = 0; i < (whole ? index_.whole : index_.leading).count; ++i) {
      total += (2 * bits[i] - 1) * weights_[i] * coordinates_[q * kDim + owners_[i]];
    }
    const double offset = slot.offset + (whole ? 0 : slot.correction);
    const double bias = cells_ > 1 ? cell_score(q, slot.cell) - cell_biases_[slot.cell] : 0;
    return bias + offset_weights_[q] * offset - slot.scale * total;
  }

  // The best slot of each of the best rows.
  Ranked candidates(int64_t q, int64_t probes, size_t depth) const {
    Ranked cells, all, distinct;
    for (int64_t cell = 0; cell < cells_; ++cell) cells.emplace_back(cell_score(q, cell), cell);
    std::set<int32_t> visited, seen;
    for (const auto& cell : first_of(cells, probes)) visited.insert(cell.second);
    for (size_t at = 0; at < slots_.size(); ++at) {
      if (slots_[at].allowed && visited.count(slots_[at].cell))
        all.emplace_back(score(q, at, false), at);
    }
    for (const auto& each : first_of(all, all.size())) {
      if (distinct.size() < depth && seen.insert(slots_[each.second].row).second)
        distinct.push_back(each);
    }
    return distinct;
  }

  Ranked to_rows(int64_t q, Ranked ranked) const {
    for (auto& [score, label] : ranked) {
      score += hamming_ ? 0 : norms_[q];
      label = slots_[label].row;
    }
    return ranked;
  }

  std::vector<Ranked> truly_nearest(int64_t top) const {
    std::vector<Ranked> nearest;
    for (int64_t q = 0; q < count_; ++q) {
      std::set<std::pair<double, int32_t>> all;
      for (const Slot& slot : slots_) {
        double score = 0;
        for (int64_t j = 0; j < kDim; ++j) {
          const double x = slot.kept[j], own = points_[q * kDim + j];
          score += index_.inner_product ? -x * own : (x - own) * (x - own);
        }
        if (slot.allowed) all.emplace(score, slot.row);
      }
      nearest.push_back(first_of({all.begin(), all.end()}, top));
    }
    return nearest;
  }

  const bool hamming_;
  const int64_t count_, width_, cells_, stored_, first_low_, free_;
  const double origin_[kDim] = {};
  const float origin_parts_[2 * kDim] = {};
  Buffer<int32_t> owners_;
  Buffer<float> weights_, offset_weights_, points_, norms_, coordinates_;
  Buffer<float> panel_, panel_biases_, cell_biases_;
  Buffer<uint8_t> codes_;
  std::vector<Slot> slots_;
  std::vector<std::unique_ptr<Part>> parts_;
  std::vector<sh::Segment> segments_;
  std::vector<const uint8_t*> masks_;
  sh::IndexView index_{};
  sh::QueryBatch batch_{};
};

void check_product_and_selection(int64_t count, int64_t dim, int64_t columns, int64_t top) {
  const int64_t padded = sh::ceil_div(columns, sh::kPanelColumns) * sh::kPanelColumns;
  Buffer<float> x(count * dim, small), panels(padded * dim, small), biases(padded, small);
  Buffer<float> result(count * columns), scores(count * top);
  Buffer<int32_t> labels(count * columns), best(count * top);
  for (int64_t i = 0; i < count * columns; ++i) labels[i] = 3 * (columns - i % columns);
  Buffer<uint16_t> narrow(padded * dim);
  for (int64_t i = 0; i < padded * dim; ++i) narrow[i] = to_bfloat16(panels[i]);
  const sh::DenseMap map{panels.data(), dim % 2 ? narrow.data() : nullptr, biases.data(), dim,
                         columns};
  expect(sh_jax_multiply(&map, x.data(), count, result.data(), kThreads), "memory");
  const bool labelled = below(2);
  expect(sh_jax_select(result.data(), labelled ? labels.data() : nullptr, count, columns, top,
                       scores.data(), best.data(), kThreads),
         "memory");
  for (int64_t r = 0; r < count; ++r) {
    Ranked wanted;
    for (int64_t c = 0; c < columns; ++c) {
      double sum = biases[c];
      for (int64_t j = 0; j < dim; ++j)
        sum += x[r * dim + j] * panels[(c / 64 * dim + j) * 64 + c % 64];
      expect(result[r * columns + c] == sum, "product");
      wanted.emplace_back(sum, labelled ? labels[c] : c);
    }
    expect_best(first_of(wanted, top), top, &scores[r * top], &best[r * top]);
  }
}

// The same values as float16, as float32, and as big-endian doubles in Fortran order.
void check_points(int64_t count, int64_t dim, bool normalises, double unit) {
  Buffer<uint16_t> halves(count * dim, [] { return (1 + below(0x4400)) | below(2) << 15; });
  Buffer<float> floats(count * dim), parts(2 * dim, gaussian);
  Buffer<uint64_t> swapped(count * dim);
  Buffer<double> centre(dim);
  for (int64_t j = 0; j < dim; ++j) centre[j] = double{parts[j]} + parts[dim + j];
  for (int64_t i = 0; i < count * dim; ++i) {
    const int exponent = halves[i] >> 10 & 31, fraction = halves[i] & 1023;
    const double size =
        std::ldexp(exponent ? fraction + 1024 : fraction, std::max(exponent, 1) - 25);
    const double value = floats[i] = halves[i] >> 15 ? -size : size;
    swapped[i % dim * count + i / dim] = __builtin_bswap64(sh::load<uint64_t>(&value));
  }
  const sh::Centring centring{centre.data(), parts.data(), unit, dim, normalises};
  const sh::Vectors forms[] = {
      {reinterpret_cast<char*>(halves.data()), 2 * dim, 2, 2, 'f', false},
      {reinterpret_cast<char*>(floats.data()), 4 * dim, 4, 4, 'f', false},
      {reinterpret_cast<char*>(swapped.data()), 8, 8 * count, 8, 'f', true}};
  for (const sh::Vectors& vectors : forms) {
    Buffer<float> points(count * dim), norms(count);
    expect(sh_jax_preprocess(&centring, &vectors, count, points.data(), norms.data(), kThreads),
           "memory");
    for (int64_t r = 0; r < count; ++r) {
      const float *x = &floats[r * dim], *point = &points[r * dim];
      const double length = normalises ? std::sqrt(std::inner_product(x, x + dim, x, 0.0)) : 1;
      double norm = 0;
      for (int64_t j = 0; j < dim; ++j) {
        expect(std::abs(point[j] - (x[j] / length - centre[j]) / unit) < 1e-5, "point");
        norm += point[j] * point[j];
      }
      expect(std::abs(norms[r] - norm) <= 1e-5 * norm, "norm");
    }
  }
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
      SearchCheck(hamming, i % 17, 1 + below(i % 7 ? 200 : 3), 1 + i % 37)
          .check_lists(1 + below(i % 5 ? 30 : 300));
    }
    SearchCheck(hamming, 2, 40, hamming ? 7300 : 1100).check_lists(5);  // Past 16 bits of cost.
    for (int i = 0; i < 3; ++i, ++cases)
      SearchCheck(hamming, 1 + i / 2, 80000, 3).check_lists(20);  // Parts.
    SearchCheck(hamming, 150, 1000, 4).check_lists(30);           // Runs.
  }
  for (int i = 0; i < 40; ++i, ++cases) {
    check_product_and_selection(i % 15, 1 + below(20), 1 + below(i % 2 ? 70 : 900), 1 + below(40));
    check_points(i % 5, 1 + below(80), i % 2, i % 4 < 3 ? 1 : 8);
    check_trellis(i % 20, 1 + i % 9);
    SearchCheck(false, i % 20, 1 + below(i % 4 ? 400 : 5), 1 + below(5))
        .check_whole_way(1 + below(12));
  }
  check_product_and_selection(200, 40, 400, 1);
  check_product_and_selection(1, 301, 700, 9);
  check_points(900, 384, true, 1);
  check_trellis(300, 200);
  std::printf("%d-byte vectors: the index's kernels agree\n", sh::kBytes);
}
