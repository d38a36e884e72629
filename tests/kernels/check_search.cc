// Checks the searcher of an index. Small whole numbers keep most scores exact, and make many ties.
#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>

#include "check_index.h"

namespace {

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
    params.rule = {9, 0, 0, 0, 1, 0, 0.1};
    sh::QueryBatch batch{{reinterpret_cast<char*>(points_.data()), 4 * kDim, 4, 4, 'f', false}};
    batch.count = count_;
    Result result(*this, batch, params);
    for (int64_t q = 0; q < count_; ++q) result.expect_rows(q, wanted[q]);

    // The rules that choose cells and shortlists give a query the same alone as in a batch.
    params.rule = {0, 0.3, 1, 50, 1, 20, 0.05};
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
    SearchCheck(false, i % 20, 1 + below(i % 4 ? 400 : 5), 1 + below(5))
        .check_whole_way(1 + below(12));
  }
  std::printf("%d-byte vectors: the searcher agrees\n", sh::kBytes);
}
