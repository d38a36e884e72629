// The scan of an index: round each query to 8-bit weights, and pass the rows of its cells by it.
//
// A task is a run of queries. It goes cell by cell and serves all the queries that visit a cell at
// once, so the cell is read from memory once. If the queries are too few to go round the threads,
// each run is split into parts by rows or by cells, and the parts' results are merged.
#include <cmath>

#include "search/tile_scan.h"

namespace sh {
namespace {

constexpr int kGroup = 32;                    // Weights whose magnitudes must add up to one byte.
constexpr int64_t kTaskBytes = 2 << 20;       // Of one task's tables and lists.
constexpr int64_t kStretchBytes = 192 << 10;  // Of the codes that all of a task's queries pass by.

// Rounds a query's weights to integers, by the finest step at which the magnitudes of each group,
// each rounded up by as much as a half, add up to less than 256. Returns the step.
// `round_weights` in kernels/index/weights.py gives the same bits.
float round_weights(const float* coordinates, const Planes& planes, float* exact, int8_t* rounded) {
  const int64_t padded = kGroup * ceil_div(planes.count, kGroup);
  for (int64_t i = 0; i < planes.count; ++i) {
    exact[i] = coordinates[planes.coordinates[i]] * planes.weights[i];
  }
  std::fill(exact + planes.count, exact + padded, 0.0f);
  double largest_sum = 0;
  float largest = 0;
  for (int64_t group = 0; group < padded; group += kGroup) {
    double sum = 0;
    for (int i = 0; i < kGroup; ++i) {
      sum += std::abs(exact[group + i]);
      largest = std::max(largest, std::abs(exact[group + i]));
    }
    largest_sum = std::max(largest_sum, sum);
  }
  const float step = std::max(largest_sum / (255 - kGroup / 2), largest / 127.0);
  const float divisor = step > 0 ? step : 1;
  constexpr float kRounder = 0x1.8p23f;  // Adding it leaves the nearest integer in the low bits.
  for (int64_t i = 0; i < padded; i += kLanes) {
    const I32 integers = (I32)(load<F32>(exact + i) / divisor + kRounder);
    SH_UNROLL for (int lane = 0; lane < kLanes; ++lane) rounded[i + lane] = integers[lane];
  }
  return step;
}

struct Plan : IndexScan {
  Threads team;
  int64_t task_queries, runs, parts;
  // If there are parts: their results as [query][part], and the least cutoff that any has reached.
  mutable std::vector<Best> partial;
  mutable std::vector<std::atomic<Key>> cutoffs;

  Plan(const IndexScan& problem, const Threads& threads, int64_t table_bytes) : IndexScan(problem) {
    double rows = 0;
    for (int64_t s = 0; s < segments.count; ++s) rows += segments.items[s].count;
    const double visited = rows * queries.probes / segments.cells;
    const double bytes = visited * (segments.leading_bytes + 8);
    const double query_cycles = 2 * bytes / kBytes + 2e3;
    team = threads.worth(bytes / kBytesPerCycle + queries.count * query_cycles);

    const bool few_queries = queries.count < 16 * team.count && visited > 64 * top * team.count;
    parts = few_queries ? team.count : 1;
    // A lone query has more parts than threads, so that a thread that wakes late costs little.
    if (parts > 1 && queries.count == 1) parts *= queries.cells ? 2 : 4;
    if (queries.cells) parts = std::min(parts, queries.probes);

    const int64_t query_bytes = table_bytes + 12 * top + 16 * queries.probes;
    const int64_t most =
        std::clamp<int64_t>(kTaskBytes / query_bytes, 8, queries.cells ? 512 : 128);
    const int64_t sharers = parts > 1 ? 1 : team.count;
    const int64_t even_runs = ceil_div(queries.count, most * sharers) * sharers;
    task_queries = ceil_div(queries.count, even_runs);
    if (task_queries > 8) task_queries = 8 * ceil_div(task_queries, 8);
    runs = ceil_div(queries.count, task_queries);
    if (parts == 1) return;
    partial.resize(queries.count * parts);
    cutoffs = std::vector<std::atomic<Key>>(queries.count);
    for (auto& cutoff : cutoffs) cutoff = key_of(kInfinity, 0);
  }

  void write(int64_t query, Best& best) const {
    best.write(scores + query * top, slots + query * top);
  }
};

template <class Costs, bool Weighted>
class Scanner {
 public:
  explicit Scanner(const Plan& plan)
      : p_(plan),
        width_(plan.segments.leading_bytes),
        table_vectors_(ceil_div(Costs::table_bytes(width_), kBytes)),
        tables_(plan.task_queries * table_vectors_),
        exact_(kGroup * ceil_div(width_, 4)),
        rounded_(exact_.size()),
        visitors_(plan.task_queries) {}

  void operator()(int64_t task) {
    const int64_t part = task % p_.parts;
    const int64_t first = task / p_.parts * p_.task_queries;
    const int64_t count = std::min(p_.task_queries, p_.queries.count - first);
    if (std::exchange(prepared_, first) != first) {
      for (int64_t q = 0; q < count; ++q) prepare(first + q, q);
    }
    for (int64_t q = 0; q < count; ++q) {
      visitors_[q].best.reset(p_.top);
      if (p_.parts > 1) visitors_[q].best.tighten(p_.cutoffs[first + q]);
    }
    if (p_.queries.cells) {
      // The nearest cell goes first, so that the bounds are tight for all the others.
      // A lone query keeps that order throughout.
      const int64_t probes = p_.queries.probes;
      const int64_t nearest = count == 1 ? 0 : std::min(probes, p_.parts);
      visit_cells(first, count, part, nearest);
      visit_cells(first, count, nearest + part, probes);
    } else {
      visit_all(count, part);
    }
    for (int64_t q = 0; q < count; ++q) finish(first + q, part, visitors_[q].best);
  }

 private:
  struct CellVisit {
    int32_t cell;
    Visit visit;
  };

  void prepare(int64_t query, int64_t q) {
    const Queries& queries = p_.queries;
    Visitor& visitor = visitors_[q];
    const uint8_t* code = Weighted ? nullptr : queries.codes + query * width_;
    if constexpr (Weighted) {
      const float* coordinates = queries.coordinates + query * queries.dim;
      visitor.step = round_weights(coordinates, p_.planes, exact_.data(), rounded_.data());
      int64_t total = 0;
      for (const int8_t weight : rounded_) total += std::abs(weight);
      visitor.total = total;
      visitor.offset_weight = queries.offset_weights ? queries.offset_weights[query] : 1;
    } else if constexpr (!std::is_same_v<Costs, WordDistances>) {
      for (int64_t i = 0; i < 8 * width_; ++i)
        rounded_[i] = code[i / 8] >> (7 - i % 8) & 1 ? 1 : -1;
    }
    auto* tables = reinterpret_cast<uint8_t*>(tables_.bytes() + q * table_vectors_);
    Costs::prepare(rounded_.data(), code, width_, tables);
    visitor.tables = tables;
  }

  // Without cells: this part's share of every segment.
  void visit_all(int64_t count, int64_t part) {
    visits_.clear();
    for (int64_t q = 0; q < count; ++q) visits_.push_back({&visitors_[q], 0});
    int64_t first_slot = 0;
    for (int64_t s = 0; s < p_.segments.count; ++s) {
      const Segment& segment = p_.segments.items[s];
      const int64_t share = 64 * ceil_div(segment.count, 64 * p_.parts);
      const int64_t end = std::min(segment.count, (part + 1) * share);
      scan(visits_.data(), count, {segment, first_slot, part * share, end, width_, {}});
      first_slot += segment.count;
    }
  }

  // With cells: the probes begin, begin + parts, ... before `end` of each query.
  void visit_cells(int64_t first, int64_t count, int64_t begin, int64_t end) {
    const Queries& queries = p_.queries;
    wanted_.clear();
    for (int64_t q = 0; q < count; ++q) {
      for (int64_t probe = begin; probe < end; probe += p_.parts) {
        const int64_t at = (first + q) * queries.probes + probe;
        if (queries.cells[at] < 0) continue;
        wanted_.push_back({queries.cells[at], {&visitors_[q], queries.biases[at]}});
      }
    }
    if (count > 1) sort_by_cell();
    for (size_t at = 0; at < wanted_.size();) {
      const int32_t cell = wanted_[at].cell;
      visits_.clear();
      for (; at < wanted_.size() && wanted_[at].cell == cell; ++at) {
        visits_.push_back(wanted_[at].visit);
      }
      const bool has_next = at < wanted_.size() && p_.segments.count;
      Upcoming next = has_next ? announce(wanted_[at].cell) : Upcoming{};
      int64_t first_slot = 0;
      for (int64_t s = 0; s < p_.segments.count; ++s) {
        const Segment& segment = p_.segments.items[s];
        const int64_t* starts = segment.cell_starts + cell;
        scan(visits_.data(), visits_.size(),
             {segment, first_slot, starts[0], starts[1], width_, std::exchange(next, {})});
        first_slot += segment.count;
      }
    }
  }

  void sort_by_cell() {
    places_.assign(p_.segments.cells + 1, 0);
    for (const CellVisit& wanted : wanted_) ++places_[wanted.cell + 1];
    for (size_t cell = 1; cell < places_.size(); ++cell) places_[cell] += places_[cell - 1];
    sorted_.resize(wanted_.size());
    for (const CellVisit& wanted : wanted_) sorted_[places_[wanted.cell]++] = wanted;
    wanted_.swap(sorted_);
  }

  // Fetches the factors of a cell in the first segment, which is the largest as a rule, and returns
  // its codes.
  Upcoming announce(int32_t cell) const {
    const Segment& segment = p_.segments.items[0];
    const int64_t begin = segment.cell_starts[cell] / kTileRows * kTileRows;
    const int64_t end = kTileRows * ceil_div(segment.cell_starts[cell + 1], kTileRows);
    const int64_t rows = std::min<int64_t>(segment.cell_starts[cell + 1] - begin, 512);
    const auto fetch = [](const void* from, int64_t bytes) {
      for (int64_t at = 0; at < bytes; at += 64) {
        __builtin_prefetch(static_cast<const char*>(from) + at, 0, 2);
      }
    };
    const int64_t scale_bytes = segment.corrections ? 2 : 4;
    fetch(segment.offsets + begin, 4 * rows);
    fetch(static_cast<const char*>(segment.scales) + scale_bytes * begin, scale_bytes * rows);
    if (segment.corrections) fetch(segment.corrections + begin, 2 * rows);
    return {segment.tiles + begin * width_, std::min((end - begin) * width_, kStretchBytes)};
  }

  void scan(const Visit* visits, int64_t count, SlotRun slots) const {
    const int64_t stretch = 64 * ceil_div(kStretchBytes, 64 * (width_ + 8));
    const int64_t end = slots.end;
    for (; slots.begin < end; slots.begin = slots.end) {
      const bool read_once = count == 1 || count == 2 || count == 4 || count == 8;
      slots.end = read_once ? end : std::min(end, slots.begin + stretch);
      TileScan<Costs, Weighted>::run(visits, count, slots);
      slots.upcoming = {};
    }
  }

  void finish(int64_t query, int64_t part, Best& best) const {
    if (p_.parts == 1) return p_.write(query, best);
    best.cut();
    p_.partial[query * p_.parts + part] = best;
    // Losing a race here only leaves a looser cutoff.
    if (best.cutoff() < p_.cutoffs[query]) p_.cutoffs[query] = best.cutoff();
  }

  const Plan& p_;
  const int64_t width_, table_vectors_;
  Scratch tables_;
  std::vector<float> exact_;
  std::vector<int8_t> rounded_;
  std::vector<Visitor> visitors_;
  std::vector<Visit> visits_;
  std::vector<CellVisit> wanted_, sorted_;
  std::vector<int32_t> places_;
  int64_t prepared_ = -1;  // The first query of the run whose tables are at hand.
};

template <class Costs, bool Weighted>
void scan_with(const IndexScan& problem, const Threads& threads) {
  const Plan plan(problem, threads, Costs::table_bytes(problem.segments.leading_bytes));
  run_tasks<Scanner<Costs, Weighted>>(plan.team, plan.runs * plan.parts, plan);
  if (plan.parts == 1) return;
  Best all;
  for (int64_t query = 0; query < plan.queries.count; ++query) {
    all.reset(plan.top);
    for (int64_t part = 0; part < plan.parts; ++part) {
      all.absorb(plan.partial[query * plan.parts + part]);
    }
    plan.write(query, all);
  }
}

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_scan_index(const sh::IndexScan* problem, int64_t threads) {
  if (!problem->queries.count || !problem->top) return true;
  return sh::within_memory([&] {
    const sh::Threads team = sh::host_threads(threads);
    if (problem->queries.codes) return sh::scan_with<sh::HammingCosts, false>(*problem, team);
    sh::scan_with<sh::WeightedCosts, true>(*problem, team);
  });
}
