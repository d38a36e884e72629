// The kernels of an index, which the host calls directly: one for each step of a query, and the
// trellis encoder. Each takes one plain struct, which sh_jax/kernels/index mirrors field by field,
// and a number of threads. It returns false if it ran out of memory.
#pragma once

#include <cstdint>

#include "project/host_projection.h"
#include "base/pool.h"

namespace sh {

constexpr int kTileRows = 16;
constexpr int kSpareTiles = 3;  // After the last row's tile, so that a scan can read whole groups.
constexpr int kPanelColumns = 64;
constexpr double kBytesPerCycle = 6;  // About what one core reads from beyond its own cache.

// Rows that were added together, sorted by cell. A row's place in that order is its slot, and the
// slots of a list of segments are numbered straight through.
struct Segment {
  const uint8_t* tiles;         // The codes' leading bytes, as (tiles, leading_bytes, kTileRows).
  const uint8_t* trailing;      // (count, trailing_bytes): the rest of the codes.
  const float* offsets;         // (count,)
  const void* scales;           // (count,) float, or bfloat16 if there are corrections.
  const uint16_t* corrections;  // (count,) bfloat16 that the scan adds to the offsets, or null.
  const uint8_t* allowed;       // (count,) bool, or null to allow all.
  const int64_t* cell_starts;   // (cells + 1,)
  int64_t count;
};

struct Segments {
  const Segment* items;
  int64_t count, cells, leading_bytes, trailing_bytes;
};

// What a code means: its bit i adds weights[i] to coordinate coordinates[i] if it is set, and
// subtracts as much if it is not.
struct Planes {
  const int32_t* coordinates;
  const float* weights;
  int64_t count;
};

// A row scores bias + offset_weight * offset - scale * <query, decoded code>, and lower is better.
struct Queries {
  const float* coordinates;     // (count, dim)
  const uint8_t* codes;         // (count, leading_bytes) to score by Hamming distance, or null.
  const float* offset_weights;  // (count,), or null for 1.
  const int32_t* cells;         // (count, probes), nearest first; or null to visit cell 0.
  const float* biases;          // (count, probes), or null for 0.
  int64_t count, dim, probes;
};

// The `top` best slots for each query by the leading bytes and 8-bit weights, best first and ties
// to the lowest slot. A place that stays empty gets an infinite score and slot -1.
struct IndexScan {
  Segments segments;
  Planes planes;
  Queries queries;
  int64_t top;
  float* scores;   // (queries, top)
  int32_t* slots;  // (queries, top)
};

// The `top` best of each query's shortlist by the whole codes and float weights, in the same form,
// but with ties to the earlier in the shortlist.
struct Refinement {
  Segments segments;
  Planes planes;                     // Those of the stored bits, then those of the free bits.
  int64_t first_low_bit, free_bits;  // The run of stored bits from which the free bits follow.
  Queries queries;
  const int32_t* shortlists;  // (queries, shortlist)
  int64_t shortlist, top;
  float* scores;   // (queries, top)
  int32_t* slots;  // (queries, top)
  // (queries,): of the scores in the second half of each shortlist. Infinity and 0 if it is not
  // full.
  float* tail_means;
  float* tail_deviations;
};

enum class Number : int64_t { kFloat32 = 0, kFloat16 = 1 };

// Rows of numbers. The values of a row lie side by side.
struct Vectors {
  const char* data;
  int64_t row_bytes;
  Number number;
};

// A vector's point is the vector, scaled to length 1 if asked, less a centre given in two parts.
struct Space {
  const float* centre;
  const float* centre_remainder;
  int64_t dim, normalises;
};

// The points of vectors, and their squared norms. That is NaN for a row that float32 cannot serve.
struct Entry {
  Space space;
  Vectors vectors;
  int64_t count;
  float* points;         // (count, dim)
  float* squared_norms;  // (count,)
};

// scores[i] = |query - point|^2, or -<query, point>, for the point of vectors[rows[i]]; NaN as for
// an Entry. A negative row is skipped.
struct Rescoring {
  Space space;
  Vectors vectors;
  const float* queries;  // (count, dim)
  const int64_t* rows;   // (count, shortlist)
  int64_t count, shortlist, inner_product;
  float* scores;  // (count, shortlist)
};

// result = x . matrix + biases. A row's result is the same in any batch.
struct Product {
  const float* x;       // (count, dim)
  const float* panels;  // The matrix as (panels, dim, kPanelColumns), padded with zeros.
  const float* biases;  // (panels, kPanelColumns)
  int64_t count, dim, columns;
  float* result;  // (count, columns)
  // The same panels as bfloat16 if that holds them exactly, or null. A lone row reads these, since
  // its time is that of reading.
  const uint16_t* narrow_panels = nullptr;
};

// The `top` lowest of each row of scores, best first. Ties go to the lowest label, which is the
// column unless labels are given. A place that stays empty is as in a scan.
struct Selection {
  const float* scores;    // (count, columns)
  const int32_t* labels;  // (count, columns), or null.
  int64_t count, columns, top;
  float* best_scores;    // (count, top)
  int32_t* best_labels;  // (count, top)
};

// Trellis codes of rows of coordinates: see trellis.cc.
struct Encoding {
  const float* x;              // (count, dim), each row scaled to suit the steps.
  const float* anchors;        // (count, dim), or null.
  const int32_t* depths;       // (dim,): the stored bits of each coordinate.
  const float* steps;          // (dim,)
  const int32_t* path;         // (dim,): the coordinates in the order of the trellis.
  const int32_t* coordinates;  // (bits,): whose level each bit belongs to...
  const int32_t* places;       // (bits,): ...and which of its stored bits it is, from the lowest.
  Planes leading;
  int64_t count, dim, bits, code_bytes;
  uint8_t* codes;              // (count, code_bytes)
  float* alignments;           // (count,): <levels, x>
  float* anchor_dots;          // (count,): <levels, anchor>
  float* leading_anchor_dots;  // (count,): the same for what the leading planes decode to.
};

// `scan` of kernels.h by Hamming distance, for codes that lie one after the other on the host.
struct Nearest {
  const uint8_t* queries;  // (query_count, width)
  const uint8_t* codes;    // (code_count, width)
  int64_t query_count, code_count, width, top;
  int32_t* distances;  // (query_count, top)
  int32_t* rows;       // (query_count, top)
};

// The way from a segment's slots to its rows, and from those to its kept vectors.
struct Originals {
  const int32_t* rows;  // The row in each slot, or null if they are the same.
  Vectors kept;
  const int64_t* source_rows;  // Each row's place in `kept`, or null if they are the same.
};

// All that a lone query needs of an index but its codes. The products lack their operands.
struct LoneIndex {
  Space space;
  int64_t inner_product;
  const PreparedProjection* rotation;  // What projects a point, or else...
  Product basis;                       // ...this.
  int64_t coordinates;
  Product centres;         // With no columns if there are no cells.
  const float* handicaps;  // (cells,): what `centres` adds to the biases, or null.
  Planes leading, whole;
  int64_t first_low_bit, free_bits, refines;
  const Originals* originals;  // (segments,)
};

// A scan for the `depth` best rows, which are then refined. The query takes the next pass if a
// score that lies `reach` deviations from the mean of the list's second half would be in its top.
struct Pass {
  int64_t depth;
  float reach;
};

struct Effort {
  int64_t probes;
  const Pass* passes;
  int64_t pass_count;
  int64_t length;  // Of the list by codes: `top`, unless it is rescored.
  int64_t top, rescores;
};

// A query in the index's space.
struct Target {
  const float* point;
  const float* coordinates;
  const float* offset_weight;  // Or null for 1.
  float squared_norm;
};

// The `top` nearest rows of one query, with their true scores or the estimates of those. It is left
// unanswered if float32 cannot serve, or if its cells hold too few rows.
struct LoneQuery {
  const LoneIndex* index;
  Segments segments;
  const Effort* effort;
  const Target* target;  // The query, or else...
  Vectors vector;        // ...this.
  float* scores;         // (top,)
  int32_t* rows;         // (top,)
  int64_t answered;
};

// Runs a kernel for an exported function.
template <class Kernel>
bool within_memory(Kernel kernel) {
  try {
    kernel();
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

}  // namespace sh

SH_EXPORT bool sh_jax_enter(const sh::Entry* problem, int64_t threads);
SH_EXPORT bool sh_jax_multiply(const sh::Product* problem, int64_t threads);
SH_EXPORT bool sh_jax_select(const sh::Selection* problem, int64_t threads);
SH_EXPORT bool sh_jax_scan_index(const sh::IndexScan* problem, int64_t threads);
SH_EXPORT bool sh_jax_refine(const sh::Refinement* problem, int64_t threads);
SH_EXPORT bool sh_jax_rescore(const sh::Rescoring* problem, int64_t threads);
SH_EXPORT bool sh_jax_search_alone(sh::LoneQuery* query, int64_t threads);
SH_EXPORT bool sh_jax_encode_trellis(const sh::Encoding* problem, int64_t threads);
SH_EXPORT bool sh_jax_nearest(const sh::Nearest* problem, int64_t threads);
