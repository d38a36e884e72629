// The whole way of one query, in one call. It runs the same kernels in the same order as
// search/query.py, and so gives the same result. But Python's work between those kernels would take
// a third of a lone query's time.
#include <cmath>
#include <vector>

#include "index.h"

namespace sh {
namespace {

void require_memory(bool succeeded) {
  if (!succeeded) throw std::bad_alloc();
}

struct Ranking {
  explicit Ranking(int64_t length) : scores(length), labels(length) {}

  std::vector<float> scores;
  std::vector<int32_t> labels;
};

class Searcher {
 public:
  Searcher(const LoneQuery& query, int64_t threads)
      : query_(query), index_(*query.index), effort_(*query.effort), threads_(threads) {}

  bool run() {
    if (!take_target()) return false;
    choose_cells();
    Ranking best = index_.refines ? scan_and_refine() : scan(effort_.length);
    if (best.labels[effort_.top - 1] < 0) return false;
    if (effort_.rescores) return rescore(best);
    for (int64_t i = 0; i < effort_.top; ++i) {
      query_.scores[i] = target_.squared_norm + best.scores[i];
      query_.rows[i] = locate(best.labels[i]).row;
    }
    return true;
  }

 private:
  struct Place {
    const Originals* originals;  // Of its segment.
    int64_t row_in_segment, row;
  };

  // Enters the space and projects, unless the caller has.
  bool take_target() {
    if (query_.target) {
      target_ = *query_.target;
      return true;
    }
    point_.resize(index_.space.dim);
    coordinates_.resize(index_.coordinates);
    target_ = {point_.data(), coordinates_.data(), nullptr, 0};
    const Entry entry{index_.space, query_.vector, 1, point_.data(), &target_.squared_norm};
    require_memory(sh_jax_enter(&entry, threads_));
    if (std::isnan(target_.squared_norm)) return false;
    if (index_.rotation) {
      require_memory(sh_jax_run_projection(index_.rotation, point_.data(), 1, coordinates_.data(),
                                           false, threads_));
    } else {
      multiply(index_.basis, coordinates_.data());
    }
    return true;
  }

  void multiply(Product product, float* result) const {
    product.x = target_.point;
    product.count = 1;
    product.result = result;
    require_memory(sh_jax_multiply(&product, threads_));
  }

  void choose_cells() {
    queries_ = {target_.coordinates, nullptr, target_.offset_weight, nullptr, nullptr, 1,
                index_.coordinates,  1};
    const int64_t cells = index_.centres.columns;
    if (!cells) return;
    std::vector<float> scores(cells);
    multiply(index_.centres, scores.data());
    cells_ = Ranking(effort_.probes);
    const Selection selection{
        scores.data(),       nullptr, 1, cells, effort_.probes, cells_.scores.data(),
        cells_.labels.data()};
    require_memory(sh_jax_select(&selection, threads_));
    for (int64_t probe = 0; index_.handicaps && probe < effort_.probes; ++probe) {
      const int32_t cell = cells_.labels[probe];
      if (cell >= 0) cells_.scores[probe] -= index_.handicaps[cell];
    }
    queries_.cells = cells_.labels.data();
    queries_.biases = cells_.scores.data();
    queries_.probes = effort_.probes;
  }

  Ranking scan(int64_t depth) const {
    Ranking best(depth);
    const IndexScan problem{query_.segments, index_.leading,     queries_,
                            depth,           best.scores.data(), best.labels.data()};
    require_memory(sh_jax_scan_index(&problem, threads_));
    return best;
  }

  Ranking scan_and_refine() const {
    Ranking best(effort_.length);
    for (int64_t pass = 0; pass < effort_.pass_count; ++pass) {
      const auto [depth, reach] = effort_.passes[pass];
      const Ranking shortlist = scan(depth);
      float tail_mean, tail_deviation;
      const Refinement problem{query_.segments,
                               index_.whole,
                               index_.first_low_bit,
                               index_.free_bits,
                               queries_,
                               shortlist.labels.data(),
                               depth,
                               effort_.length,
                               best.scores.data(),
                               best.labels.data(),
                               &tail_mean,
                               &tail_deviation};
      require_memory(sh_jax_refine(&problem, threads_));
      // The product of two floats is exact as a double, so a fused multiply-add changes nothing.
      const double hoped_for = tail_mean + double{reach} * tail_deviation;
      const bool in_doubt = hoped_for < best.scores[effort_.top - 1];
      if (!in_doubt) break;
    }
    return best;
  }

  Place locate(int64_t slot) const {
    const Segment* segments = query_.segments.items;
    int64_t number = 0;
    int64_t first = 0;
    while (slot >= first + segments[number].count) first += segments[number++].count;
    const Originals* originals = index_.originals + number;
    const int64_t row = originals->rows ? originals->rows[slot - first] : slot - first;
    return {originals, row, first + row};
  }

  bool rescore(const Ranking& shortlist) const {
    std::vector<Place> places;
    for (const int32_t slot : shortlist.labels) {
      if (slot >= 0) places.push_back(locate(slot));
    }
    const int64_t count = places.size();
    Ranking scored(count);
    std::vector<int64_t> source_rows(count);
    for (int64_t number = 0; number < query_.segments.count; ++number) {
      const Originals& originals = index_.originals[number];
      for (int64_t i = 0; i < count; ++i) source_rows[i] = source_row(originals, places[i]);
      const Rescoring problem{
          index_.space, originals.kept,       target_.point,       source_rows.data(), 1,
          count,        index_.inner_product, scored.scores.data()};
      require_memory(sh_jax_rescore(&problem, threads_));
    }
    for (int64_t i = 0; i < count; ++i) {
      if (!std::isfinite(scored.scores[i])) return false;
      scored.labels[i] = places[i].row;
    }
    const Selection selection{scored.scores.data(), scored.labels.data(), 1,          count,
                              effort_.top,          query_.scores,        query_.rows};
    require_memory(sh_jax_select(&selection, threads_));
    return true;
  }

  // -1 for a place in another segment.
  static int64_t source_row(const Originals& originals, const Place& place) {
    if (place.originals != &originals) return -1;
    const int64_t row = place.row_in_segment;
    return originals.source_rows ? originals.source_rows[row] : row;
  }

  const LoneQuery& query_;
  const LoneIndex& index_;
  const Effort& effort_;
  const int64_t threads_;
  Target target_;
  std::vector<float> point_, coordinates_;
  Ranking cells_{0};
  Queries queries_;
};

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_search_alone(sh::LoneQuery* query, int64_t threads) {
  return sh::within_memory([&] { query->answered = sh::Searcher(*query, threads).run(); });
}
