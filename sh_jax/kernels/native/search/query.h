// What the steps of a search share: the call's arguments, and a query's state between the steps.
#pragma once

#include "base/top_k.h"
#include "index.h"

namespace sh {

constexpr int64_t kWidening = 4;  // By which a list, or the probes, grow when they prove too few.

// One call of sh_jax_search.
struct Search {
  const IndexView& index;
  const uint8_t* const* masks;
  const SearchParams& params;
  const QueryBatch& queries;
  DeviceScan device_scan;
  double* scores;
  int32_t* rows;
  mutable std::atomic<Status> status{Status::kDone};

  int64_t cells() const { return std::max<int64_t>(index.centroids.columns, 1); }
  bool has_cells() const { return index.centroids.columns > 0; }

  int64_t slots() const {
    int64_t slots = 0;
    for (int64_t s = 0; s < index.segment_count; ++s) slots += index.segments[s].slots;
    return slots;
  }
};

// A query judges its search by at least so many of its best rows, since fewer tell too little.
constexpr int64_t kLeastWitnesses = 10;

// A row that the scan found.
struct Candidate {
  const Segment* segment;
  int32_t slot;  // In the segment.
  int32_t row_in_segment, row;
  float score;

  // The same row in its first or its second cell, if rows are spilled.
  Candidate copy(int number) const {
    return {segment, segment->slot_pairs[2 * int64_t{row_in_segment} + number], row_in_segment, row,
            score};
  }

  float scale() const {
    if (!segment->corrections) return static_cast<const float*>(segment->scales)[slot];
    const uint32_t bits = uint32_t{static_cast<const uint16_t*>(segment->scales)[slot]} << 16;
    return load<float>(&bits);
  }

  int32_t cell(int64_t cells) const {
    int64_t cell = 0;
    for (int64_t left = cells; left > 1; left -= left / 2) {
      cell += segment->cell_starts[cell + left / 2] <= slot ? left / 2 : 0;
    }
    return cell;
  }
};

struct QueryState {
  int64_t number;  // In the batch.
  const float* point;
  const float* coordinates;
  uint8_t* code;  // Its signs, for Hamming scoring.
  float squared_norm, offset_weight;

  const float* cell_scores;  // (cells,), or null if there are no cells.
  std::vector<Key> probes;   // The nearest cells, as far as they have been sorted.
  int64_t visited, wanted;   // The next scan covers the probes from the one to the other.
  double flatness;

  uint8_t* tables;
  float step;   // The size of a weight of 1.
  float total;  // The sum of the weights' magnitudes: <weights, signs> is that less twice the cost.
  TopK best;    // Slots.
  std::vector<Candidate> candidates;  // The rows in those, each once and in their order.

  // What a cell adds to the scores of its rows.
  float bias(const IndexView& index, int32_t cell) const {
    if (!cell_scores) return 0;
    return index.cell_biases ? cell_scores[cell] - index.cell_biases[cell] : cell_scores[cell];
  }
};

using QueryList = std::vector<QueryState*>;

// The scan of the codes' leading bytes: see index_scan.cc.
int64_t table_bytes(const Search& search);
void prepare_tables(const Search& search, const QueryList& queries);
void scan_cells(const Search& search, const QueryList& queries, const Threads& threads);

}  // namespace sh
