// The way of 1 to n queries through an index: preprocess, project, choose cells, scan, refine,
// rescore. kernels/reference.py is the same in NumPy.
//
// A run of queries takes each step together. With many queries, each thread has runs of its own.
// With few there is one run, and the threads share each step. Neither changes a query's result.
#include "search/prober.h"
#include "search/ranker.h"

namespace sh {
namespace {

constexpr int64_t kRunBytes = 3 << 20;  // Of one run's tables and lists.

void require_memory(bool succeeded) {
  if (!succeeded) throw std::bad_alloc();
}

// How many queries can be scanned together to a depth.
int64_t longest_run(const Search& search, int64_t depth) {
  const int64_t query_bytes = table_bytes(search) + 12 * depth * search.index.copies;
  return std::clamp<int64_t>(kRunBytes / query_bytes, 8, search.has_cells() ? 512 : 128);
}

struct Plan {
  const Search& search;
  Threads run_threads, step_threads;
  int64_t run_length;

  Plan(const Search& search, int64_t threads) : search(search) {
    const IndexView& index = search.index;
    const int64_t count = search.queries.count;
    const double visited = 1.0 * search.slots() * search.params.probes / search.cells();
    const double bytes = visited * (index.leading_bytes + 8);
    const double products = index.centring.dim * (index.coordinates + index.centroids.columns);
    const double query_cycles = 2 * bytes / kBytes + products / kBytes + 256 * search.params.depth;
    const Threads team = host_threads(threads).worth(bytes / kBytesPerCycle + count * query_cycles);
    // A few queries that all scan the same many rows had better read them once.
    const bool scan_alike = !search.has_cells() && visited > 64 * search.params.depth * team.count;
    const int64_t fewest = scan_alike ? 16 * team.count : std::max<int64_t>(team.count, 2);
    const bool shares_runs = count >= fewest && !search.device_scan;
    (shares_runs ? run_threads : step_threads) = shares_runs ? team : host_threads(threads);

    const int64_t most = longest_run(search, search.params.depth) * run_threads.count;
    run_length = ceil_div(count, ceil_div(count, most) * run_threads.count);
    if (run_length > 8) run_length = 8 * ceil_div(run_length, 8);
    if (search.device_scan) run_length = count;
  }
};

// Turns the slots that a scan found into candidates.
class Lister {
 public:
  explicit Lister(const Search& search) : search_(search), index_(search.index) {}

  // The best `most` rows, or all there are.
  void list(QueryState& query, int64_t most) {
    keys_.resize(std::min(most * index_.copies, query.best.top()));
    keys_.resize(query.best.write(keys_.data(), keys_.size()));
    std::vector<Candidate>& candidates = query.candidates;
    candidates.resize(keys_.size());
    for (size_t i = 0; i < keys_.size(); ++i) candidates[i] = locate(keys_[i]);
    if (index_.copies > 1) keep_distinct(candidates, most);
  }

 private:
  SH_INLINE Candidate locate(Key key) const {
    const Segment* segment = index_.segments;
    int32_t slot = label_of(key);
    for (; slot >= segment->slots; ++segment) slot -= segment->slots;
    const int shift = index_.copies - 1;  // There are one or two.
    int32_t row = segment->rows ? segment->rows[slot] : slot;
    if (row < 0 || row >= segment->slots >> shift) {
      search_.status = Status::kBadRows;
      row = 0;
    }
    return {segment, slot, row, ((label_of(key) - slot) >> shift) + row, score_of(key)};
  }

  // Keeps the better slot of each row, by a hash table with open addressing.
  void keep_distinct(std::vector<Candidate>& candidates, int64_t most) {
    const int bits = 65 - __builtin_clzll(candidates.size() + 1);
    places_.assign(size_t{1} << bits, -1);
    int64_t count = 0;
    for (const Candidate candidate : candidates) {
      size_t at = candidate.row * 0x9e3779b97f4a7c15ull >> (64 - bits);
      while (places_[at] >= 0 && candidates[places_[at]].row != candidate.row) {
        at = (at + 1) & (places_.size() - 1);
      }
      if (places_[at] < 0 && count < most) candidates[places_[at] = count++] = candidate;
    }
    candidates.resize(count);
  }

  const Search& search_;
  const IndexView& index_;
  std::vector<Key> keys_;
  std::vector<int32_t> places_;
};

struct Ranking {
  const Search& search;
  QueryState** queries;  // Those that are finished are set to null.
  int64_t depth;
};

struct RankingWorker {
  const Ranking& job;
  Lister lister;
  Ranker ranker;

  explicit RankingWorker(const Ranking& job) : job(job), lister(job.search), ranker(job.search) {}

  void operator()(int64_t task) {
    lister.list(*job.queries[task], job.depth);
    if (ranker.finish(*job.queries[task], job.depth)) job.queries[task] = nullptr;
  }
};

class Searcher {
 public:
  explicit Searcher(const Plan& plan)
      : search_(plan.search),
        index_(search_.index),
        batch_(search_.queries),
        threads_(plan.step_threads),
        run_length_(plan.run_length),
        table_vectors_(ceil_div(table_bytes(search_), kBytes)),
        points_(room(batch_.vectors.data ? index_.centring.dim : 0)),
        squared_norms_(room(1)),
        coordinates_(room(batch_.coordinates ? 0 : index_.coordinates)),
        cell_scores_(room(index_.centroids.columns)),
        codes_(search_.params.by_hamming ? run_length_ * index_.leading_bytes : 0),
        tables_(run_length_ * table_vectors_),
        states_(run_length_),
        prober_(search_),
        lister_(search_) {}

  void operator()(int64_t run) {
    const int64_t first = run * run_length_;
    const int64_t count = std::min(run_length_, batch_.count - first);
    if (search_.status != Status::kDone || !prepare(first, count)) return;
    QueryList queries(count);
    for (int64_t q = 0; q < count; ++q) {
      queries[q] = &states_[q];
      states_[q].best.reset(search_.params.depth * index_.copies);
      prober_.start(states_[q]);
    }
    if (!search_.device_scan) prepare_tables(search_, queries);
    for (QueryList pending = queries; !pending.empty() && search_.status == Status::kDone;) {
      scan_cells(search_, pending, threads_);
      const auto is_done = [&](QueryState* query) {
        if (query->wanted < search_.cells()) lister_.list(*query, prober_.witnesses());
        return !prober_.go_on(*query);
      };
      pending.erase(std::remove_if(pending.begin(), pending.end(), is_done), pending.end());
    }
    rank(queries, search_.params.depth);
  }

 private:
  using Floats = std::unique_ptr<float[]>;

  Floats room(int64_t width) const { return Floats(new float[run_length_ * width]); }

  // Preprocesses, projects and scores the cells, as far as the caller has not.
  bool prepare(int64_t first, int64_t count) {
    const int64_t dim = index_.centring.dim;
    const float* points = batch_.points ? batch_.points + first * dim : points_.get();
    const float* norms = batch_.points ? batch_.squared_norms + first : squared_norms_.get();
    const float* coordinates =
        batch_.coordinates ? batch_.coordinates + first * index_.coordinates : coordinates_.get();
    if (batch_.vectors.data && !preprocess(first, count)) return false;
    if (!batch_.coordinates && !batch_.codes) project(points, count);
    if (search_.has_cells()) multiply(index_.centroids, points, count, cell_scores_.get());

    for (int64_t q = 0; q < count; ++q) {
      QueryState& query = states_[q];
      query.number = first + q;
      query.point = batch_.codes ? nullptr : points + q * dim;
      query.squared_norm = batch_.codes ? 0 : norms[q];
      query.coordinates = coordinates + q * index_.coordinates;
      query.offset_weight = batch_.offset_weights ? batch_.offset_weights[first + q] : 1;
      query.cell_scores = search_.has_cells() ? &cell_scores_[q * search_.cells()] : nullptr;
      query.tables = reinterpret_cast<uint8_t*>(tables_.bytes() + q * table_vectors_);
      query.code = codes_.empty() ? nullptr : &codes_[q * index_.leading_bytes];
      if (query.code) encode(query);
    }
    return true;
  }

  bool preprocess(int64_t first, int64_t count) {
    Vectors vectors = batch_.vectors;
    vectors.data += first * vectors.row_stride;
    float* norms = squared_norms_.get();
    require_memory(
        sh_jax_preprocess(&index_.centring, &vectors, count, points_.get(), norms, threads_.count));
    if (std::none_of(norms, norms + count, [](float x) { return std::isnan(x); })) return true;
    search_.status = Status::kBadQuery;
    return false;
  }

  void project(const float* points, int64_t count) {
    if (!index_.rotation) return multiply(index_.basis, points, count, coordinates_.get());
    require_memory(sh_jax_run_projection(index_.rotation, points, count, coordinates_.get(), false,
                                         threads_.count));
  }

  void multiply(const DenseMap& map, const float* points, int64_t count, float* result) const {
    require_memory(sh_jax_multiply(&map, points, count, result, threads_.count));
  }

  void encode(QueryState& query) const {
    const int64_t width = index_.leading_bytes;
    if (batch_.codes) {
      std::memcpy(query.code, batch_.codes + query.number * width, width);
      return;
    }
    std::memset(query.code, 0, width);
    for (int64_t i = 0; i < index_.coordinates; ++i) {
      query.code[i / 8] |= (query.coordinates[i] >= 0) << (7 - i % 8);
    }
  }

  // Finishes the queries. Those whose candidates prove too few are scanned again, more deeply.
  void rank(QueryList queries, int64_t depth) {
    if (search_.status != Status::kDone) return;
    const int64_t count = queries.size();
    const Threads team = threads_.worth(count * (depth / 4.0 + 2) * index_.whole.count);
    run_tasks<RankingWorker>(team, count, Ranking{search_, queries.data(), depth});
    queries.erase(std::remove(queries.begin(), queries.end(), nullptr), queries.end());

    const int64_t deeper = std::min(kWidening * depth, search_.params.most_depth);
    const size_t most = longest_run(search_, deeper);
    for (size_t at = 0; at < queries.size() && search_.status == Status::kDone; at += most) {
      const QueryList again(&queries[at], queries.data() + std::min(at + most, queries.size()));
      for (QueryState* query : again) {
        query->wanted = std::exchange(query->visited, 0);
        query->best.reset(deeper * index_.copies);
      }
      scan_cells(search_, again, threads_);
      for (QueryState* query : again) query->visited = query->wanted;
      rank(again, deeper);
      for (QueryState* query : again) {  // Frees the long lists.
        query->best = TopK();
        query->candidates = std::vector<Candidate>();
      }
    }
  }

  const Search& search_;
  const IndexView& index_;
  const QueryBatch& batch_;
  const Threads& threads_;
  const int64_t run_length_, table_vectors_;
  const Floats points_, squared_norms_, coordinates_, cell_scores_;
  std::vector<uint8_t> codes_;
  Scratch tables_;
  std::vector<QueryState> states_;
  Prober prober_;
  Lister lister_;
};

}  // namespace
}  // namespace sh

SH_EXPORT sh::Status sh_jax_search(const sh::IndexView* index, const uint8_t* const* masks,
                                   const sh::SearchParams* params, const sh::QueryBatch* queries,
                                   sh::DeviceScan device_scan, double* scores, int32_t* rows,
                                   int64_t threads) {
  if (!queries->count) return sh::Status::kDone;
  const sh::Search search{*index, masks, *params, *queries, device_scan, scores, rows};
  const bool had_memory = sh::within_memory([&] {
    const sh::Plan plan(search, threads);
    const int64_t runs = sh::ceil_div(queries->count, plan.run_length);
    sh::run_tasks<sh::Searcher>(plan.run_threads, runs, plan);
  });
  return had_memory ? search.status.load() : sh::Status::kOutOfMemory;
}
