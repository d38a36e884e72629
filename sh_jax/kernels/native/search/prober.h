// Chooses the cells that a query visits, a round at a time. search/recall_model.py has the rule.
#pragma once

#include <cmath>

#include "search/query.h"
#include "search/selector.h"

namespace sh {

class Prober {
 public:
  explicit Prober(const Search& search)
      : search_(search), params_(search.params), rule_(params_.rule), cells_(search.cells()) {}

  void start(QueryState& query) {
    query.visited = 0;
    query.wanted = params_.probes;
    query.probes.clear();
    if (!search_.has_cells()) return;
    if (rule_.loss > 0) {
      sort_cells(query, std::max(query.wanted, cells_ / 20 + 1));
      query.flatness = flatness(query);
      if (search_.queries.radii) query.wanted = predict(query, search_.queries.radii[query.number]);
    }
    sort_cells(query, query.wanted);
  }

  // How many of a query's best rows `go_on` needs as candidates.
  int64_t witnesses() const {
    if (rule_.loss == 0) return params_.top;
    return search_.queries.radii ? params_.depth : std::max(params_.top, kLeastWitnesses);
  }

  // After a round. Returns whether the query wants another.
  bool go_on(QueryState& query) {
    query.visited = query.wanted;
    if (query.visited == cells_) return false;
    query.wanted = std::min(wanted(query), cells_);
    sort_cells(query, query.wanted);
    return query.wanted > query.visited;
  }

 private:
  static constexpr double kMostLack = 3;  // As a multiple of the score.

  int64_t wanted(const QueryState& query) const {
    const std::vector<Candidate>& found = query.candidates;
    const int64_t count = found.size();
    if (!params_.lists && count < params_.top) return kWidening * query.visited;
    if (rule_.loss == 0) return query.visited;
    const int64_t further = query.visited + ceil_div(query.visited, 2);
    int64_t witnesses = 0;
    if (search_.queries.radii) {
      const float limit = search_.queries.radii[query.number] - query.squared_norm;
      while (witnesses < count && found[witnesses].score <= limit) ++witnesses;
    } else {
      witnesses = this->witnesses();
      if (count < witnesses) return kWidening * query.visited;
      // The prediction falls as nearer rows are found, so a long way is not gone at once.
      const int64_t predicted = predict(query, query.squared_norm + found[witnesses - 1].score);
      const int64_t stride = std::clamp(2 * predicted / 3, further, kWidening * query.visited);
      if (predicted > query.visited) return std::min(predicted, stride);
    }
    return are_late(query, witnesses) ? further : query.visited;
  }

  // The rank of cell within which the rows at this true score lie, all but a share `loss` of them.
  int64_t predict(const QueryState& query, float score) const {
    const double lack = std::min(rule_.least_norm - query.squared_norm, kMostLack * score);
    const double distance =
        std::max(score + rule_.distance_shift + std::max(lack, 0.0), rule_.least_distance);
    const double rank = std::exp(rule_.intercept + rule_.by_distance * std::log(distance) +
                                 rule_.by_flatness * query.flatness);
    return rank < cells_ ? std::max<int64_t>(std::ceil(rank), 1) : cells_;
  }

  // Whether far more of the best rows came from the later half of the visited cells than the rule
  // allows for. It was fitted to rows of the index, and this query is then not like them.
  bool are_late(const QueryState& query, int64_t witnesses) const {
    if (query.visited < 2) return false;
    const Key first_late = query.probes[ceil_div(query.visited, 2)];
    int64_t late = 0;
    for (int64_t i = 0; i < witnesses; ++i) {
      const Candidate& found = query.candidates[i];
      const auto is_late = [&](const Candidate& row) {
        const int32_t cell = row.cell(cells_);
        return key_of(query.cell_scores[cell], cell) >= first_late;
      };
      late += search_.index.copies == 1 ? is_late(found)
                                        : is_late(found.copy(0)) && is_late(found.copy(1));
    }
    const double expected = 2 * rule_.loss * witnesses;
    return late > expected + 2 * std::sqrt(expected) + 1;
  }

  // How far the nearest cell stands out from the nearest twentieth, as a share of how far it does
  // from the average one.
  double flatness(const QueryState& query) const {
    double sums[4] = {};
    for (int64_t cell = 0; cell < cells_; ++cell) sums[cell % 4] += query.cell_scores[cell];
    const double nearest = score_of(query.probes[0]);
    const double spread = (sums[0] + sums[1] + sums[2] + sums[3]) / cells_ - nearest;
    return spread > 0 ? (score_of(query.probes[cells_ / 20]) - nearest) / spread : 0;
  }

  // A place for which no cell has a finite score gets the cell -1.
  void sort_cells(QueryState& query, int64_t count) {
    if (count <= static_cast<int64_t>(query.probes.size())) return;
    query.probes.assign(count, key_of(kInfinity, -1));
    selector_.select(query.cell_scores, nullptr, cells_, count, query.probes.data());
  }

  const Search& search_;
  const SearchParams& params_;
  const ProbeRule& rule_;
  const int64_t cells_;
  Selector selector_;
};

}  // namespace sh
