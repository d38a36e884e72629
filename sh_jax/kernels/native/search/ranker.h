// From a query's candidates to its result: refine, rescore, and judge whether they were enough.
#pragma once

#include "search/refiner.h"
#include "search/rescorer.h"

namespace sh {

// The mean and variance of some scores, which are taken to be Gaussian.
struct Spread {
  double mean = 0, variance = 0;

  template <class Value>
  Spread(int64_t begin, int64_t end, Value value) {
    for (int64_t i = begin; i < end; ++i) mean += value(i);
    mean /= end - begin;
    for (int64_t i = begin; i < end; ++i) variance += (value(i) - mean) * (value(i) - mean);
    variance /= end - begin;
  }
  Spread(double mean, double variance) : mean(mean), variance(variance) {}

  double share_below(double limit) const {
    return variance > 0 ? std::erfc((mean - limit) / std::sqrt(2 * variance)) / 2 : mean < limit;
  }
};

// A true score, as slope * estimate + error. The less a code tells, the further the slope is below
// 1, since the rows with the best estimates are then mostly the lucky ones.
struct Regression {
  double slope;
  Spread errors;

  double share_below(Spread estimates, double limit) const {
    const double variance = slope * slope * estimates.variance + errors.variance;
    return Spread(slope * estimates.mean + errors.mean, variance).share_below(limit);
  }
};

class Ranker {
 public:
  explicit Ranker(const Search& search) : search_(search), params_(search.params) {
    if (params_.refines) refiner_.emplace(search);
    if (params_.rescores) rescorer_.emplace(search.index);
  }

  // Writes the query's result. Or returns false, if rows that it needs may well lie beyond its
  // candidates, which a scan listed to this depth.
  bool finish(QueryState& query, int64_t depth) {
    if (refiner_) refiner_->score(query);
    if (params_.by_hamming && params_.shortlist_loss > 0) {  // To compare them with true scores.
      for (Candidate& each : query.candidates) each.score = estimate(query, each.score);
    }
    list_by_codes(query);
    const int64_t found = query.candidates.size();
    const int64_t listed = list_.size();
    const bool may_deepen = found == depth && depth < params_.most_depth && listed >= params_.top;
    true_scores_.clear();
    if (params_.shortlist_loss > 0) {
      const Regression truth = rescore_until_sure(query);
      if (may_deepen && hits_beyond(query, truth) > 2 * allowed_misses()) return false;
    } else {
      if (may_deepen) {
        const double share =
            spread(query, found / 2, found).share_below(list_[params_.top - 1].score);
        if (share * depth / 2 > params_.tail_hits) return false;
      }
      if (rescorer_) rescore(query, listed, params_.top);
    }
    write(query);
    return true;
  }

 private:
  static constexpr int64_t kLeastRescored = 24;  // Half of them show the estimates' errors.
  static constexpr double kSlowestDecay = 0.7;
  // Where codes tell nothing, the errors are the true scores, whose tail is heavier than a
  // Gaussian's.
  static constexpr double kTailWidening = 0.3;

  // The best candidates by their codes, with ties to the earlier.
  void list_by_codes(const QueryState& query) {
    const std::vector<Candidate>& candidates = query.candidates;
    const int64_t length = std::min<int64_t>(params_.length, candidates.size());
    list_.assign(candidates.begin(), candidates.begin() + length);
    if (!refiner_ || !length) return;
    list_.resize(
        sort(candidates.size(), length, [&](int64_t i) { return key_of(candidates[i].score, i); }));
    for (size_t i = 0; i < list_.size(); ++i) list_[i] = candidates[label_of(keys_[i])];
  }

  // Leaves the `top` lowest of `count` keys in keys_, and returns their number.
  template <class KeyOf>
  int64_t sort(int64_t count, int64_t top, KeyOf key) {
    best_.reset(top);
    for (int64_t i = 0; i < count; ++i) {
      best_.offer(key(i));
      best_.make_room();
    }
    keys_.resize(top);
    return best_.write(keys_.data());
  }

  // Rescores the list up to `end`. The `top` best rows so far are then in keys_.
  void rescore(const QueryState& query, int64_t end, int64_t top) {
    const int64_t begin = true_scores_.size();
    true_scores_.resize(end);
    if (!rescorer_->score(query, list_.data() + begin, end - begin, true_scores_.data() + begin)) {
      search_.status = Status::kBadKept;
    }
    const auto key = [&](int64_t i) { return key_of(true_scores_[i], list_[i].row); };
    if (!params_.lists) keys_.resize(sort(end, top, key));
  }

  int64_t witnesses() const { return std::max(params_.top, kLeastWitnesses); }

  // Half of the loss is for listed rows that are not rescored, and half for rows beyond the list.
  double allowed_misses() const { return params_.shortlist_loss * witnesses() / 2; }

  // About the least variance of an estimate, from the codes alone. Copies of a row all have one
  // error, so the errors that are seen can spread far less. A trellis errs by the weight of a free
  // bit.
  double implied_variance(const QueryState& query) const {
    const Planes& planes = search_.index.whole;
    const int64_t free_bits = search_.index.free_bits;
    double weights = 0, scales = 0;
    for (int64_t i = free_bits ? planes.count - free_bits : 0; i < planes.count; ++i) {
      const double weight = query.coordinates[planes.coordinates[i]] * planes.weights[i];
      weights += weight * weight;
    }
    for (const Candidate& row : list_) scales += double{row.scale()} * row.scale();
    return (free_bits ? weights : weights / 3) * scales / std::max<size_t>(list_.size(), 1);
  }

  // Of true scores on estimates, less its standard error. The first rows are left out: a copy
  // of the query is estimated well by any code.
  double slope(int64_t end) const {
    const int64_t begin = end / 8;
    const Spread estimates(begin, end, [&](int64_t i) { return list_[i].score; });
    const Spread truths(begin, end, [&](int64_t i) { return true_scores_[i]; });
    if (!(estimates.variance > 0)) return 1;
    const Spread products(begin, end, [&](int64_t i) {
      return (list_[i].score - estimates.mean) * (true_scores_[i] - truths.mean);
    });
    const double fitted = products.mean / estimates.variance;
    const double unexplained =
        std::max(truths.variance / estimates.variance - fitted * fitted, 0.0);
    return std::clamp(fitted - std::sqrt(unexplained / (end - begin)), 0.0, 1.0);
  }

  // Rescores ever more of the list, until few of the rest can be among the best.
  Regression rescore_until_sure(const QueryState& query) {
    const int64_t listed = list_.size();
    const double implied = implied_variance(query);
    for (int64_t end = std::max(params_.top + params_.top / 2, kLeastRescored);; end += end / 3) {
      end = std::min(end, listed);
      rescore(query, end, witnesses());
      if (static_cast<int64_t>(keys_.size()) < params_.top) return {1, {0, 0}};
      const double slope = this->slope(end);
      Spread errors(end / 2, end,
                    [&](int64_t i) { return true_scores_[i] - slope * list_[i].score; });
      errors.variance *= std::pow(1 + kTailWidening * (1 - slope), 2);
      // The error comes from the query's offset from a centroid, and not from the whole query.
      const double farthest = score_of(keys_.back());
      const bool is_nearer = !search_.index.inner_product && farthest < query.squared_norm;
      const double share = is_nearer ? farthest / query.squared_norm : 1;
      // Errors that spread less than that are of copies, and then their mean is in doubt as well.
      errors.variance += 3 * std::max(share * implied - errors.variance, 0.0);
      double misses = 0;
      for (int64_t i = end; i < listed && misses <= allowed_misses(); ++i) {
        misses += errors.share_below(farthest - slope * list_[i].score);
      }
      if (misses <= allowed_misses()) return {slope, errors};
    }
  }

  // The best rows that may be expected beyond the candidates, if each doubling of the depth goes on
  // to add a share of what the one before it added. It is too high by twice or more, since scores
  // thin out faster than Gaussian ones.
  double hits_beyond(const QueryState& query, const Regression& truth) const {
    const int64_t found = query.candidates.size();
    if (found < 4 || keys_.empty()) return 0;
    const auto hits = [&](int64_t begin, int64_t end) {
      return (end - begin) * truth.share_below(spread(query, begin, end), score_of(keys_.back()));
    };
    const double last = hits(found / 2, found);
    const double before = hits(found / 4, found / 2);
    const double decay = last < kSlowestDecay * before ? last / before : kSlowestDecay;
    return last * decay / (1 - decay);
  }

  static Spread spread(const QueryState& query, int64_t begin, int64_t end) {
    return {begin, end, [&](int64_t i) { return query.candidates[i].score; }};
  }

  void write(const QueryState& query) const {
    const int64_t width = params_.lists ? params_.length : params_.top;
    double* scores = search_.scores + query.number * width;
    int32_t* rows = search_.rows + query.number * width;
    const bool by_keys = rescorer_ && !params_.lists;
    const int64_t count = std::min<int64_t>(width, by_keys ? keys_.size() : list_.size());
    for (int64_t i = 0; i < count; ++i) {
      rows[i] = by_keys ? label_of(keys_[i]) : list_[i].row;
      scores[i] = by_keys     ? score_of(keys_[i])
                  : rescorer_ ? true_scores_[i]
                              : estimate(query, list_[i].score);
    }
    std::fill(scores + count, scores + width, kInfinity);
    std::fill(rows + count, rows + width, -1);
    if (count < width && !params_.lists) search_.status = Status::kBadRows;
  }

  // The true score that a candidate's suggests. A query that is only a code gets its own back.
  double estimate(const QueryState& query, float score) const {
    if (!params_.by_hamming) return query.squared_norm + score;
    if (search_.queries.codes) return score;
    // As if a neighbour were as far from the centre as its query.
    const double angle = 3.14159265358979323846 / search_.index.coordinates * score;
    return 2.0 * query.squared_norm * (1 - std::cos(angle));
  }

  const Search& search_;
  const SearchParams& params_;
  std::optional<Refiner> refiner_;
  std::optional<Rescorer> rescorer_;
  std::vector<Candidate> list_;
  std::vector<float> true_scores_;  // Of the list's first rows.
  std::vector<Key> keys_;
  TopK best_;
};

}  // namespace sh
