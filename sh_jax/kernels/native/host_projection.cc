// Exposes a projection to the host, with no XLA: see host_projection.py.
#include "kernels.h"
#include "pool.h"

// Null if memory runs out. The arrays must outlive the result. `mix` may be null.
SH_EXPORT sh::PreparedProjection* sh_jax_prepare_projection(char* mix, char* signs, char* values,
                                                            char* starts, int64_t starts_bytes,
                                                            int64_t dim, int64_t width,
                                                            int64_t length, int64_t bits,
                                                            int64_t rows_per_pool, int64_t block,
                                                            int64_t method) {
  const int64_t pools = (bits + rows_per_pool - 1) / rows_per_pool;
  sh::Projection problem{};
  problem.mix = {mix, {}, mix ? 4 * dim : 0};
  problem.signs = {signs, {}, 4 * pools * width};
  problem.values = {values, {}, 4 * pools * length};
  problem.starts = {starts, {}, starts_bytes};
  problem.dim = dim;
  problem.width = width;
  problem.length = length;
  problem.bits = bits;
  problem.rows_per_pool = rows_per_pool;
  problem.block = block;
  problem.method = static_cast<sh::Method>(method);
  try {
    return new sh::PreparedProjection(problem);
  } catch (const std::bad_alloc&) {
    return nullptr;
  }
}

// False if memory runs out.
SH_EXPORT bool sh_jax_run_projection(const sh::PreparedProjection* projection, const float* x,
                                     int64_t rows, void* result, bool packed, int64_t threads) {
  try {
    projection->run(x, rows, result, packed, sh::host_threads(threads));
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

SH_EXPORT void sh_jax_free_projection(sh::PreparedProjection* projection) { delete projection; }
