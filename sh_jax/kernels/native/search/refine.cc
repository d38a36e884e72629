// Scores a shortlist by its whole codes. A decoded coordinate is linear in its stored bits and its
// free bit, so <query, decoded code> is a sum of float weights over the bits that are set.
#include <cmath>

#include "base/best.h"
#include "index.h"

namespace sh {
namespace {

constexpr int64_t kTaskRows = 1024;  // Of shortlists.
constexpr int64_t kRowsAhead = 12;   // Whose codes are on their way from memory.

// The bits of a code are handled as 64-bit words with the first bit highest.
SH_INLINE uint64_t word_at(const uint8_t* bytes) {
  return __builtin_bswap64(load<uint64_t>(bytes));
}

// Turns the low bits z1 of a trellis code into its free bits z0 = z1 . h1 / h0, a word at a time.
// With a delay D, h1 = D^2 and 1 / h0 = 1 / (1 + D + D^3) = (1 + D + D^2 + D^4) / (1 + D^7).
class FreeBits {
 public:
  SH_INLINE uint64_t next(uint64_t low) {
    const auto delayed = [&](int delay) { return low >> delay | earlier_low_ << (64 - delay); };
    uint64_t free = delayed(2) ^ delayed(3) ^ delayed(4) ^ delayed(6);
    free ^= earlier_free_ << (64 - 7);
    SH_UNROLL for (int delay = 7; delay < 64; delay *= 2) free ^= free >> delay;
    earlier_low_ = low;
    earlier_free_ = free;
    return free;
  }

 private:
  uint64_t earlier_low_ = 0, earlier_free_ = 0;
};

// Where a slot's row lies.
struct Place {
  const Segment* segment;
  int64_t slot;
};

class Refiner {
 public:
  explicit Refiner(const Refinement& problem)
      : p_(problem),
        code_bytes_(p_.segments.leading_bytes + p_.segments.trailing_bytes),
        stored_words_(ceil_div(code_bytes_, 8)),
        first_low_word_(p_.first_low_bit / 64),
        free_words_(p_.free_bits ? ceil_div(p_.first_low_bit % 64 + p_.free_bits, 64) : 0),
        weights_((stored_words_ + free_words_) * kVectorsPerWord),
        code_(8 * stored_words_ + kBytes),
        biases_(p_.queries.cells ? p_.segments.cells : 0),
        scores_(p_.shortlist) {
    std::memset(weights_.floats(), 0, (stored_words_ + free_words_) * 64 * sizeof(float));
  }

  static int64_t task_queries(const Refinement& p) { return ceil_div(kTaskRows, p.shortlist); }

  void operator()(int64_t task) {
    const int64_t first = task * task_queries(p_);
    const int64_t end = std::min(first + task_queries(p_), p_.queries.count);
    for (int64_t query = first; query < end; ++query) refine(query);
  }

 private:
  static constexpr int kVectorsPerWord = 64 / kLanes;

  void refine(int64_t query) {
    const int32_t* shortlist = p_.shortlists + query * p_.shortlist;
    places_.clear();
    for (int64_t i = 0; i < p_.shortlist && shortlist[i] >= 0; ++i) {
      places_.push_back(locate(shortlist[i]));
    }
    const int64_t count = places_.size();
    for (int64_t i = 0; i < std::min(kRowsAhead, count); ++i) prefetch(places_[i]);
    prepare(query);
    const float* offset_weights = p_.queries.offset_weights;
    const float offset_weight = offset_weights ? offset_weights[query] : 1;
    best_.reset(p_.top);
    for (int64_t i = 0; i < count; ++i) {
      if (i + kRowsAhead < count) prefetch(places_[i + kRowsAhead]);
      const Place place = places_[i];
      gather_code(place);
      const float dot = 2 * sum_of_set_weights() - total_;
      const float offset = offset_weight * place.segment->offsets[place.slot] + bias(place);
      scores_[i] = offset - scale(place) * dot;
      best_.offer(key_of(scores_[i], i));
      best_.make_room();
    }
    int32_t* best = p_.slots + query * p_.top;
    best_.write(p_.scores + query * p_.top, best);
    for (int64_t i = 0; i < p_.top && best[i] >= 0; ++i) best[i] = shortlist[best[i]];
    describe_tail(query, count);
  }

  void describe_tail(int64_t query, int64_t count) const {
    p_.tail_means[query] = kInfinity;
    p_.tail_deviations[query] = 0;
    if (count < p_.shortlist) return;
    const int64_t first = count / 2;
    double sum = 0;
    for (int64_t i = first; i < count; ++i) sum += scores_[i];
    const double mean = sum / (count - first);
    double squares = 0;
    for (int64_t i = first; i < count; ++i) squares += (scores_[i] - mean) * (scores_[i] - mean);
    p_.tail_means[query] = mean;
    p_.tail_deviations[query] = std::sqrt(squares / (count - first));
  }

  // A word's weights are stored from its lowest bit up, as a mask numbers the lanes.
  void prepare(int64_t query) {
    const Queries& queries = p_.queries;
    const float* coordinates = queries.coordinates + query * queries.dim;
    float* weights = reinterpret_cast<float*>(weights_.floats());
    const int64_t stored = p_.planes.count - p_.free_bits;
    const int64_t gap = 64 * stored_words_ + p_.first_low_bit % 64 - stored;
    const Planes planes = p_.planes;
    for (int64_t i = 0; i < planes.count; ++i) {
      const int64_t bit = i < stored ? i : i + gap;
      weights[bit ^ 63] = coordinates[planes.coordinates[i]] * planes.weights[i];
    }
    F32 totals = {};
    for (int64_t v = 0; v < (stored_words_ + free_words_) * kVectorsPerWord; ++v) {
      totals += weights_.floats()[v];
    }
    total_ = sum_lanes(totals);
    for (int64_t probe = 0; queries.cells && probe < queries.probes; ++probe) {
      const int64_t at = query * queries.probes + probe;
      if (queries.cells[at] >= 0) biases_[queries.cells[at]] = queries.biases[at];
    }
  }

  Place locate(int64_t slot) const {
    const Segment* segment = p_.segments.items;
    for (; slot >= segment->count; ++segment) slot -= segment->count;
    return {segment, slot};
  }

  const uint8_t* tile_of(Place place) const {
    const int64_t first = place.slot / kTileRows * kTileRows;
    return place.segment->tiles + first * p_.segments.leading_bytes;
  }

  const uint8_t* trailing_of(Place place) const {
    return place.segment->trailing + place.slot * p_.segments.trailing_bytes;
  }

  SH_INLINE void prefetch(Place place) const {
    for (int64_t at = 0; at < kTileRows * p_.segments.leading_bytes; at += 64) {
      __builtin_prefetch(tile_of(place) + at, 0, 2);
    }
    const int64_t trailing = p_.segments.trailing_bytes;
    for (int64_t at = 0; at < trailing; at += 64) __builtin_prefetch(trailing_of(place) + at);
    if (trailing) __builtin_prefetch(trailing_of(place) + trailing - 1);
    __builtin_prefetch(place.segment->offsets + place.slot);
    const int scale_bytes = place.segment->corrections ? 2 : 4;
    __builtin_prefetch(static_cast<const char*>(place.segment->scales) + scale_bytes * place.slot);
  }

  SH_INLINE void gather_code(Place place) {
    const uint8_t* column = tile_of(place) + place.slot % kTileRows;
    const int64_t leading = p_.segments.leading_bytes;
    uint8_t* code = code_.data();
    int64_t at = 0;
    for (; at + 8 <= leading; at += 8) {
      uint64_t word = 0;
      SH_UNROLL for (int i = 0; i < 8; ++i) word |= uint64_t{column[(at + i) * kTileRows]} << 8 * i;
      store(code + at, word);
    }
    for (; at < leading; ++at) code[at] = column[at * kTileRows];
    const int64_t trailing = p_.segments.trailing_bytes;
    for (at = 0; at < trailing; at += kBytes) {
      store(code + leading + at, load_first<U8>(trailing_of(place) + at, trailing - at));
    }
  }

  SH_INLINE float sum_of_set_weights() const {
    F32 sums[4] = {};
    const F32* weights = weights_.floats();
    const auto add = [&](uint64_t word) __attribute__((always_inline)) {
      SH_UNROLL for (int v = 0; v < kVectorsPerWord; ++v) {
        sums[v % 4] = add_where(sums[v % 4], word >> v * kLanes, *weights++);
      }
    };
    for (int64_t w = 0; w < stored_words_; ++w) add(word_at(&code_[8 * w]));
    FreeBits free_bits;
    uint64_t in_run = ~uint64_t{0} >> p_.first_low_bit % 64;
    for (int64_t w = 0; w < free_words_; ++w) {
      add(free_bits.next(word_at(&code_[8 * (first_low_word_ + w)]) & in_run));
      in_run = ~uint64_t{0};  // Bits after the run only make free bits that have no weight.
    }
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }

  static float scale(Place place) {
    const Segment& segment = *place.segment;
    if (!segment.corrections) return static_cast<const float*>(segment.scales)[place.slot];
    const uint32_t bits = uint32_t{static_cast<const uint16_t*>(segment.scales)[place.slot]} << 16;
    return load<float>(&bits);
  }

  float bias(Place place) const {
    if (!p_.queries.cells) return 0;
    const int64_t* starts = place.segment->cell_starts;
    int64_t cell = 0;
    for (int64_t left = p_.segments.cells; left > 1; left -= left / 2) {
      cell += starts[cell + left / 2] <= place.slot ? left / 2 : 0;
    }
    return biases_[cell];
  }

  const Refinement& p_;
  const int64_t code_bytes_, stored_words_, first_low_word_, free_words_;
  Scratch weights_;
  float total_ = 0;  // Of the weights.
  std::vector<uint8_t> code_;
  std::vector<float> biases_;  // Of the cells that the query visits.
  std::vector<float> scores_;
  std::vector<Place> places_;
  Best best_;
};

}  // namespace
}  // namespace sh

SH_EXPORT bool sh_jax_refine(const sh::Refinement* problem, int64_t threads) {
  if (!problem->top) return true;
  return sh::within_memory([&] {
    const int64_t count = problem->queries.count;
    const double cycles = (problem->shortlist / 4.0 + 2) * problem->planes.count * count;
    const int64_t tasks = sh::ceil_div(count, sh::Refiner::task_queries(*problem));
    sh::run_tasks<sh::Refiner>(sh::host_threads(threads).worth(cycles), tasks, *problem);
  });
}
