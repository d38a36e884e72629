// A hasher's projection that was prepared once: see host_projection.cc.
#pragma once

#include "base/pool.h"

namespace sh {
class PreparedProjection;
}

// False if memory runs out.
SH_EXPORT bool sh_jax_run_projection(const sh::PreparedProjection* projection, const float* x,
                                     int64_t rows, void* result, bool packed, int64_t threads);
