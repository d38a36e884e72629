// Hashing by plain multiplication, for dense matrices and for few rows. The matrix is laid out a
// tile at a time with its column signs in it, and the inputs are read where they lie. Every sum
// runs in one fixed order, so a vector's result is the same in any batch.
#include "base/denormals.h"
#include "project/projection.h"
#include "project/rows.h"

namespace sh {
namespace {

constexpr int kRows = 4;                           // Of the matrix, in registers at once.
constexpr int kInputs = kRegisters >= 32 ? 6 : 3;  // Their sums and operands fill the registers.
constexpr int64_t kTileBytes = 256 << 10;          // Half of a small L2 cache.
constexpr int64_t kMostTileRows = 256;
constexpr int64_t kTaskBytes = 2 << 20;  // Of input: enough to pay for laying out the tiles.

struct Plan : Tasks {
  int64_t vectors, tile_rows;  // Vectors to a padded row, and rows to a tile.

  Plan(const Projection& p, const Threads& threads) : Tasks(p), vectors(ceil_div(width, kLanes)) {
    const int64_t row_bytes = vectors * kBytes;
    tile_rows = std::clamp<int64_t>(kTileBytes / row_bytes / 8 * 8, 8, kMostTileRows);
    tile_rows = std::min(tile_rows, 8 * ceil_div(bits, 8));
    const int64_t blocks = std::clamp<int64_t>(kTaskBytes / (kInputs * row_bytes), 1, 128);
    const int64_t scratch = (tile_rows + kInputs * (mixes() ? blocks : 1)) * row_bytes;
    divide(threads, kInputs, blocks, 0.5 * kInputs * vectors * (bits + 8), scratch);
  }
};

// sums[i * stride + r] = <inputs[i], tile row r>, for kRows rows.
template <int Inputs>
SH_INLINE void multiply(const float* const* inputs, const F32* tile, int64_t width, float* sums,
                        int64_t stride, Prefetcher& ahead) {
  F32 sum[Inputs][kRows] = {};
  const auto step = [&](auto input) __attribute__((always_inline)) {
    F32 x[Inputs];
    SH_UNROLL for (int i = 0; i < Inputs; ++i) x[i] = input(i);
    SH_UNROLL for (int r = 0; r < kRows; ++r) {
      const F32 row = *tile++;
      SH_UNROLL for (int i = 0; i < Inputs; ++i) sum[i][r] += x[i] * row;
    }
  };
  int64_t j = 0;
  for (; j + kLanes <= width; j += kLanes) {
    ahead.fetch<1>(ceil_div(kInputs * kBytes, 256));
    step([&](int i) { return load<F32>(inputs[i] + j); });
  }
  if (j < width) {
    F32 tails[Inputs] = {};
    for (int i = 0; i < Inputs; ++i) std::memcpy(&tails[i], inputs[i] + j, 4 * (width - j));
    step([&](int i) { return tails[i]; });
  }
  SH_UNROLL for (int i = 0; i < Inputs; ++i) {
    transpose_pieces(sum[i]);
    const F32 total = add_pieces((sum[i][0] + sum[i][1]) + (sum[i][2] + sum[i][3]));
    std::memcpy(sums + i * stride, &total, 4 * kRows);
  }
}

// Lays the blocks of `pool` out in the given order. The pool's last block may be short.
template <class Index>
void arrange_blocks(const float* pool, int64_t length, int64_t block, const Index* order,
                    float* row) {
  const int64_t blocks = ceil_div(length, block);
  for (int64_t slot = 0, at = 0; slot < blocks; ++slot) {
    const int64_t from = std::min<int64_t>(order[slot], blocks - 1) * block;
    if (block == 4 && length % 4 == 0) {  // The default, for which a copy is one instruction.
      std::memcpy(row + 4 * slot, pool + from, 16);
      continue;
    }
    const int64_t size = std::min({block, length - from, length - at});
    std::memcpy(row + at, pool + from, 4 * size);
    at += size;
  }
}

class Multiplier {
 public:
  explicit Multiplier(const Plan& plan)
      : p_(plan),
        tile_(p_.tile_rows * p_.vectors),
        row_(p_.vectors),
        mixed_(p_.mixes() ? p_.task_rows * p_.vectors : 0) {}

  void operator()(int64_t task) {
    const FlushDenormals as_in_xla;
    const auto [group, begin, end] = p_.rows_of(task);
    inputs_.clear();
    for (int64_t row = begin; row < end; ++row) {
      const float* x = p_.input(group, row);
      inputs_.push_back(p_.mixes() ? mix(group, x, row - begin) : x);
    }
    for (int64_t first = 0; first < p_.bits; first += p_.tile_rows) {
      const int64_t rows = std::min(p_.tile_rows, p_.bits - first);
      lay_out(group, first, rows);
      for (int64_t at = begin, count; at < end; at += count) {
        const float* const* inputs = &inputs_[at - begin];
        count = end - at >= kInputs ? kInputs : 1;
        Prefetcher ahead = p_.mixes() ? Prefetcher{} : p_.ahead(group, at + count, kInputs);
        if (count == 1) {
          run<1>(inputs, rows, sums_[0], ahead);
        } else {
          run<kInputs>(inputs, rows, sums_[0], ahead);
        }
        for (int i = 0; i < count; ++i)
          emit(inputs[i], sums_[i], p_.output(group, at + i), first, rows);
      }
    }
  }

 private:
  const float* mix(int64_t group, const float* x, int64_t slot) {
    F32* mixed = mixed_.floats() + slot * p_.vectors;
    const float* signs = p_.batch.item<float>(p_.mix, group);
    const Magnitudes seen = mix_row(x, signs, p_.dim, p_.width, mixed);
    if (p_.packed && !seen.moderate()) {
      mix_row(rescale_row(x, p_.dim, row_.floats()), signs, p_.dim, p_.width, mixed);
    }
    return reinterpret_cast<const float*>(mixed);
  }

  // The tile holds groups of kRows rows, interleaved vector by vector.
  void lay_out(int64_t group, int64_t first, int64_t rows) {
    if (std::exchange(laid_out_, {group, first}) == std::pair(group, first)) return;
    for (int64_t r = 0; r < kRows * ceil_div(rows, kRows); ++r) {
      const int64_t row = first + std::min(r, rows - 1), pool = row / p_.rows_per_pool;
      const float* values = entries(group, pool, row);
      const float* signs = p_.batch.item<float>(p_.signs, group) + pool * p_.width;
      F32* to = tile_.floats() + r / kRows * kRows * p_.vectors + r % kRows;
      int64_t j = 0;
      for (; j + kLanes <= p_.width; j += kLanes, to += kRows) {
        *to = load<F32>(values + j) * load<F32>(signs + j);
      }
      if (j < p_.width) *to = F32{};
      for (int lane = 0; j + lane < p_.width; ++lane)
        (*to)[lane] = values[j + lane] * signs[j + lane];
    }
  }

  // A row of the matrix, without its column signs.
  const float* entries(int64_t group, int64_t pool, int64_t row) {
    const float* values = p_.batch.item<float>(p_.values, group) + pool * p_.length;
    const int64_t start_bytes = p_.starts.item_bytes / p_.bits;
    const void* start = p_.batch.item<char>(p_.starts, group) + row * start_bytes;
    if (p_.method == Method::kWindows) return values + load<uint32_t>(start);
    float* arranged = reinterpret_cast<float*>(row_.floats());
    const auto arrange = [&](auto* order) {
      arrange_blocks(values, p_.width, p_.block, order, arranged);
    };
    switch (start_bytes / ceil_div(p_.width, p_.block)) {
      case 1:
        arrange(static_cast<const uint8_t*>(start));
        break;
      case 2:
        arrange(static_cast<const uint16_t*>(start));
        break;
      default:
        arrange(static_cast<const uint32_t*>(start));
    }
    return arranged;
  }

  template <int Inputs>
  __attribute__((noinline)) void run(const float* const* inputs, int64_t rows, float* sums,
                                     Prefetcher ahead) const {
    for (int64_t r = 0; r < rows; r += kRows) {
      multiply<Inputs>(inputs, tile_.floats() + r * p_.vectors, p_.width, sums + r, kMostTileRows,
                       ahead);
    }
  }

  // Writes one input's results for a tile. Signs that cannot be trusted are computed again, from
  // the input rescaled.
  void emit(const float* input, float* sums, uint8_t* result, int64_t first, int64_t rows) {
    if (!p_.packed) {
      std::memcpy(result + 4 * first, sums, 4 * rows);
      return;
    }
    if (pack(sums, rows, result + first / 8)) return;
    const float* scaled = rescale_row(input, p_.width, row_.floats());
    run<1>(&scaled, rows, sums, {});
    pack(sums, rows, result + first / 8);
  }

  // Returns false if the sums overflowed or are all tiny. Looking at them is cheaper than looking
  // at the input.
  static bool pack(float* sums, int64_t count, uint8_t* code) {
    std::fill(sums + count, sums + kLanes * ceil_div(count, kLanes), -1e-30f);
    std::memset(code, 0, ceil_div(count, 8));
    I32 overflowed = {}, sizeable = {};
    for (int64_t at = 0; at < count; at += kLanes) {
      const F32 values = load<F32>(sums + at);
      const I32 exponent = (I32)values >> 23 & 255;
      overflowed |= exponent == 255;
      sizeable |= exponent > 127 - 60;
      // Four bits of the mask to a lane: gather every fourth, the first one highest.
      const uint64_t mask = bitmask((U8)(values >= 0));
      for (int64_t lane = 0; lane < kLanes && at + lane < count; lane += 4) {
        const uint32_t nibble = (mask >> 4 * lane & 0x1111) * 0x8421 >> 12 & 15;
        code[(at + lane) / 8] |= (at + lane) % 8 ? nibble : nibble << 4;
      }
    }
    return bitmask((U8)sizeable) && !bitmask((U8)overflowed);
  }

  const Plan& p_;
  Scratch tile_, row_, mixed_;
  std::pair<int64_t, int64_t> laid_out_{-1, -1};
  std::vector<const float*> inputs_;
  float sums_[kInputs][kMostTileRows];
};

}  // namespace

void project_directly(const Projection& problem, const Threads& threads) {
  const Plan plan(problem, threads);
  run_tasks<Multiplier>(plan.team, plan.count(), plan);
}

}  // namespace sh
