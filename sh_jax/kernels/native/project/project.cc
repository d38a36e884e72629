// The way into the four methods of projecting.
#include "project/lane_convolution.h"
#include "project/projection.h"
#include "project/row_convolution.h"

namespace sh {
namespace {

void project_with(const Projection& problem, const LaneConvolution* by_lanes,
                  const RowConvolution* by_rows, const Threads& threads) {
  if (problem.method == Method::kHadamard) {
    project_by_hadamard(problem, threads);
  } else if (problem.method != Method::kConvolution) {
    project_directly(problem, threads);
  } else if (LaneConvolution::suits(problem)) {
    project_by_lanes(problem, by_lanes, threads);
  } else {
    project_by_rows(problem, by_rows, threads);
  }
}

}  // namespace

void project(const Projection& problem, const Threads& threads) {
  project_with(problem, nullptr, nullptr, threads);
}

PreparedProjection::PreparedProjection(const Projection& problem) : problem_(problem) {
  if (problem.method != Method::kConvolution) return;
  const auto* strips = reinterpret_cast<const float*>(problem.values.data);
  const auto* starts = reinterpret_cast<const uint32_t*>(problem.starts.data);
  if (LaneConvolution::suits(problem)) {
    by_lanes_ = std::make_shared<const LaneConvolution>(problem, strips, starts);
  } else {
    by_rows_ = std::make_shared<const RowConvolution>(problem, strips, starts);
  }
}

void PreparedProjection::run(const float* x, int64_t rows, void* result, bool packed,
                             const Threads& threads) const {
  Projection problem = problem_;
  problem.x.data = reinterpret_cast<char*>(const_cast<float*>(x));
  problem.result.data = static_cast<char*>(result);
  problem.rows = rows;
  problem.packed = packed;
  project_with(problem, by_lanes_.get(), by_rows_.get(), threads);
}

}  // namespace sh
