// The scan of an index: round each query to 8-bit weights, and pass the rows of its cells by it.
//
// It goes cell by cell and serves all the queries that visit a cell at once, so the cell is read
// from memory once. To share it among threads, it is split into parts by rows or by cells.
#include <cmath>

#include "search/tile_scan.h"

namespace sh {
namespace {

constexpr int kGroup = 32;                    // Weights whose magnitudes must add up to one byte.
constexpr int64_t kStretchBytes = 192 << 10;  // Of the codes that all the queries pass by.

// Rounds a query's weights to integers, by the finest step at which the magnitudes of each group,
// each rounded up by as much as a half, add up to less than 256. Returns the step.
// `round_weights` in kernels/index/planes.py gives the same bits.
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

struct Plan {
  const Search& search;
  const QueryList& queries;
  Threads team;
  int64_t parts = 1;
  // If there are parts: their results as [query][part], and the least cutoff that any has reached.
  mutable std::vector<TopK> partial;
  mutable std::vector<std::atomic<Key>> cutoffs;

  Plan(const Search& search, const QueryList& queries, const Threads& threads)
      : search(search), queries(queries) {
    if (threads.count == 1) return;
    const int64_t count = queries.size();
    int64_t probes = 0;
    for (const QueryState* query : queries) probes += query->wanted - query->visited;
    const double visited = 1.0 * search.slots() * probes / (count * search.cells());
    const double bytes = visited * (search.index.leading_bytes + 8);
    team = threads.worth(bytes / kBytesPerCycle + count * (2 * bytes / kBytes + 2e3));
    // Every part has to fill lists of its own, unless an earlier round has set their bounds.
    const bool has_bounds = queries[0]->visited > 0;
    if (!has_bounds && visited < 16 * queries[0]->best.top() * team.count) team.count = 1;
    parts = team.count;
    // A single query has more parts than threads, so that a thread that wakes late costs little.
    if (parts > 1 && count == 1) parts *= search.has_cells() ? 2 : 4;
    if (search.has_cells()) parts = std::min(parts, ceil_div(probes, count));
    if (parts == 1) return;
    partial.resize(count * parts);
    cutoffs = std::vector<std::atomic<Key>>(count);
    for (int64_t q = 0; q < count; ++q) cutoffs[q] = queries[q]->best.cutoff();
  }
};

template <class Costs, bool Weighted>
class Scanner {
 public:
  explicit Scanner(const Plan& plan)
      : p_(plan),
        index_(plan.search.index),
        width_(index_.leading_bytes),
        stand_ins_(plan.parts > 1 ? plan.queries.size() : 0) {}

  void operator()(int64_t part) {
    for (size_t q = 0; q < stand_ins_.size(); ++q) start_part(q);
    if (p_.search.has_cells()) {
      // The nearest cell goes first, so that the bounds are tight for all the others.
      // A single query keeps that order throughout.
      const bool is_first_round = p_.queries.size() > 1 && p_.queries[0]->visited == 0;
      const int64_t nearest = is_first_round ? p_.parts : 0;
      visit_cells(part, nearest);
      visit_cells(nearest + part, p_.search.cells());
    } else {
      visit_all(part);
    }
    for (size_t q = 0; q < stand_ins_.size(); ++q) finish_part(q, part);
  }

 private:
  QueryState* scanned(size_t q) { return stand_ins_.empty() ? p_.queries[q] : &stand_ins_[q]; }

  void start_part(size_t q) {
    const QueryState& query = *p_.queries[q];
    QueryState& stand_in = stand_ins_[q];
    stand_in.tables = query.tables;
    stand_in.step = query.step;
    stand_in.total = query.total;
    stand_in.offset_weight = query.offset_weight;
    stand_in.best.reset(query.best.top());
    stand_in.best.tighten(p_.cutoffs[q]);
  }

  void finish_part(size_t q, int64_t part) {
    TopK& best = stand_ins_[q].best;
    best.cut();
    // Losing a race here only leaves a looser cutoff.
    if (best.cutoff() < p_.cutoffs[q]) p_.cutoffs[q] = best.cutoff();
    p_.partial[q * p_.parts + part] = std::move(best);
  }

  // Without cells: this part's share of every segment.
  void visit_all(int64_t part) {
    probes_.clear();
    for (size_t q = 0; q < p_.queries.size(); ++q) probes_.push_back({scanned(q), 0, 0});
    int64_t first_slot = 0;
    for (int64_t s = 0; s < index_.segment_count; ++s) {
      const Segment& segment = index_.segments[s];
      const int64_t share = 64 * ceil_div(segment.slots, 64 * p_.parts);
      const int64_t end = std::min(segment.slots, (part + 1) * share);
      scan(probes_.data(), probes_.size(),
           {segment, p_.search.masks[s], first_slot, part * share, end, width_, {}});
      first_slot += segment.slots;
    }
  }

  // With cells: of each query's next probes, numbers begin, begin + parts, ... before `end`.
  void visit_cells(int64_t begin, int64_t end) {
    probes_.clear();
    for (size_t q = 0; q < p_.queries.size(); ++q) {
      const QueryState& query = *p_.queries[q];
      const int64_t last = std::min(query.visited + end, query.wanted);
      for (int64_t probe = query.visited + begin; probe < last; probe += p_.parts) {
        const int32_t cell = label_of(query.probes[probe]);
        if (cell >= 0) probes_.push_back({scanned(q), query.bias(index_, cell), cell});
      }
    }
    if (p_.queries.size() > 1) sort_by_cell();
    for (size_t at = 0, next = 0; at < probes_.size(); at = next) {
      const int32_t cell = probes_[at].cell;
      while (next < probes_.size() && probes_[next].cell == cell) ++next;
      Upcoming upcoming = next < probes_.size() ? announce(probes_[next].cell) : Upcoming{};
      int64_t first_slot = 0;
      for (int64_t s = 0; s < index_.segment_count; ++s) {
        const Segment& segment = index_.segments[s];
        const int64_t* starts = segment.cell_starts + cell;
        scan(&probes_[at], next - at,
             {segment, p_.search.masks[s], first_slot, starts[0], starts[1], width_,
              std::exchange(upcoming, {})});
        first_slot += segment.slots;
      }
    }
  }

  void sort_by_cell() {
    places_.assign(p_.search.cells() + 1, 0);
    for (const Probe& probe : probes_) ++places_[probe.cell + 1];
    for (size_t cell = 1; cell < places_.size(); ++cell) places_[cell] += places_[cell - 1];
    sorted_.resize(probes_.size());
    for (const Probe& probe : probes_) sorted_[places_[probe.cell]++] = probe;
    probes_.swap(sorted_);
  }

  // Fetches the factors of a cell in the first segment, which is the largest as a rule, and returns
  // its codes.
  Upcoming announce(int32_t cell) const {
    const Segment& segment = index_.segments[0];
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

  void scan(const Probe* probes, int64_t count, SlotRun slots) const {
    const int64_t stretch = 64 * ceil_div(kStretchBytes, 64 * (width_ + 8));
    const int64_t end = slots.end;
    for (; slots.begin < end; slots.begin = slots.end) {
      const bool read_once = count == 1 || count == 2 || count == 4 || count == 8;
      slots.end = read_once ? end : std::min(end, slots.begin + stretch);
      TileScan<Costs, Weighted>::run(probes, count, slots);
      slots.upcoming = {};
    }
  }

  const Plan& p_;
  const IndexView& index_;
  const int64_t width_;
  std::vector<QueryState> stand_ins_;  // For the queries, with the lists of one part.
  std::vector<Probe> probes_, sorted_;
  std::vector<int32_t> places_;
};

// Hands the scan to a mesh of devices, and takes in what they found.
void scan_on_devices(const Search& search, const QueryList& queries) {
  const IndexView& index = search.index;
  const int64_t count = queries.size();
  const int64_t depth = queries[0]->best.top();
  int64_t probes = 0;
  for (const QueryState* query : queries) probes = std::max(probes, query->wanted - query->visited);
  std::vector<float> coordinates, offset_weights, biases(count * probes), scores(count * depth);
  std::vector<uint8_t> codes;
  std::vector<int32_t> cells(count * probes, -1), slots(count * depth);
  for (int64_t q = 0; q < count; ++q) {
    const QueryState& query = *queries[q];
    if (query.code) {
      codes.insert(codes.end(), query.code, query.code + index.leading_bytes);
      continue;
    }
    coordinates.insert(coordinates.end(), query.coordinates, query.coordinates + index.coordinates);
    offset_weights.push_back(query.offset_weight);
    for (int64_t i = 0; search.has_cells() && i < query.wanted - query.visited; ++i) {
      const int32_t cell = cells[q * probes + i] = label_of(query.probes[query.visited + i]);
      if (cell >= 0) biases[q * probes + i] = query.bias(index, cell);
    }
  }
  if (!search.device_scan(coordinates.data(), codes.data(), offset_weights.data(), cells.data(),
                          biases.data(), count, probes, depth, scores.data(), slots.data())) {
    search.status = Status::kScanFailed;
    return;
  }
  for (int64_t at = 0; at < count * depth; ++at) {
    TopK& best = queries[at / depth]->best;
    if (slots[at] >= 0) best.offer(key_of(scores[at], slots[at]));
    best.make_room();
  }
}

}  // namespace

int64_t table_bytes(const Search& search) {
  const int64_t width = search.index.leading_bytes;
  return search.params.by_hamming ? HammingCosts::table_bytes(width)
                                  : WeightedCosts::table_bytes(width);
}

void prepare_tables(const Search& search, const QueryList& queries) {
  const int64_t width = search.index.leading_bytes;
  std::vector<float> exact(kGroup * ceil_div(width, 4));
  std::vector<int8_t> rounded(exact.size());
  for (QueryState* query : queries) {
    if (query->code) {
      for (int64_t i = 0; !std::is_same_v<HammingCosts, WordDistances> && i < 8 * width; ++i) {
        rounded[i] = 2 * (query->code[i / 8] >> (7 - i % 8) & 1) - 1;
      }
      HammingCosts::prepare(rounded.data(), query->code, width, query->tables);
      continue;
    }
    const Planes& planes = search.index.leading;
    query->step = round_weights(query->coordinates, planes, exact.data(), rounded.data());
    int64_t total = 0;
    for (const int8_t weight : rounded) total += std::abs(weight);
    query->total = total;
    WeightedCosts::prepare(rounded.data(), nullptr, width, query->tables);
  }
}

void scan_cells(const Search& search, const QueryList& queries, const Threads& threads) {
  if (search.device_scan) return scan_on_devices(search, queries);
  const Plan plan(search, queries, threads);
  if (search.params.by_hamming) {
    run_tasks<Scanner<HammingCosts, false>>(plan.team, plan.parts, plan);
  } else {
    run_tasks<Scanner<WeightedCosts, true>>(plan.team, plan.parts, plan);
  }
  for (size_t at = 0; at < plan.partial.size(); ++at) {
    queries[at / plan.parts]->best.absorb(plan.partial[at]);
  }
}

}  // namespace sh
