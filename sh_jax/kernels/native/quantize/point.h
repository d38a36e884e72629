// From a vector to its point. Queries and kept vectors take the same steps, whatever their types
// and batches, so a copy of a query is at a distance of exactly 0.
#pragma once

#include <cmath>
#include <vector>

#include "base/simd.h"
#include "index.h"

namespace sh {

// Holds one point at a time, padded with zeros to whole vectors.
class Point {
 public:
  explicit Point(const Centring& centring)
      : c_(centring), vectors_(ceil_div(c_.dim, kLanes)), memory_(3 * vectors_) {
    pad(c_.centre_parts, memory_.floats() + vectors_);
    pad(c_.centre_parts + c_.dim, memory_.floats() + 2 * vectors_);
  }

  const F32* values() const { return memory_.floats(); }

  // Takes a row of `vectors`. Returns the squared norm of its point, or NaN if it has none.
  float read(const Vectors& vectors, int64_t row) {
    const char* data = vectors.data + row * vectors.row_stride;
    const bool is_plain = vectors.kind == 'f' && vectors.value_bytes <= 4 &&
                          vectors.value_stride == vectors.value_bytes && !vectors.is_big_endian;
    float squared_norm = NAN;
    if (is_plain && c_.unit == 1) squared_norm = centre_floats(data, vectors.value_bytes == 2);
    return std::isnan(squared_norm) ? read_any(vectors, data) : squared_norm;
  }

  void pad(const float* row, F32* to) const {
    for (int64_t j = 0; j < vectors_; ++j) {
      to[j] = load_first<F32>(row + j * kLanes, 4 * (c_.dim - j * kLanes));
    }
  }

  // These two take another point, padded.
  float dot(const F32* other) const {
    const F32* x = values();
    return sum_terms([=](int64_t j, F32 sum) { return sum + x[j] * other[j]; });
  }

  float squared_distance(const F32* other) const {
    const F32* x = values();
    return sum_terms([=](int64_t j, F32 sum) {
      const F32 difference = x[j] - other[j];
      return sum + difference * difference;
    });
  }

 private:
  static constexpr float kSafe = 0x1p80f;  // Squares within this factor of 1 are safe in float32.

  // The sum of the terms over a row, in one fixed order.
  template <class Term>
  SH_INLINE float sum_terms(Term term) const {
    F32 even = {};
    F32 odd = {};
    int64_t j = 0;
    for (; j + 2 <= vectors_; j += 2) {
      even = term(j, even);
      odd = term(j + 1, odd);
    }
    if (j < vectors_) even = term(j, even);
    return sum_lanes(even + odd);
  }

  // For float32 or float16 of everyday magnitude.
  __attribute__((noinline)) float centre_floats(const char* row, bool is_half) {
    F32* x = memory_.floats();
    const int64_t dim = c_.dim;
    const float length = sum_terms([=](int64_t j, F32 sum) {
      const int64_t left = dim - j * kLanes;
      x[j] = is_half ? from_float16(load_first<NarrowU16>(row + j * kBytes / 2, 2 * left))
                     : load_first<F32>(row + j * kBytes, 4 * left);
      return sum + x[j] * x[j];
    });
    if (c_.normalises && !(length > 1 / kSafe && length < kSafe)) return NAN;
    const float factor = c_.normalises ? 1 / std::sqrt(length) : 1;
    const F32* centre = x + vectors_;
    const F32* remainder = centre + vectors_;
    const float squared_norm = sum_terms([=](int64_t j, F32 sum) {
      x[j] = (x[j] * factor - centre[j]) - remainder[j];
      return sum + x[j] * x[j];
    });
    return squared_norm < kSafe ? squared_norm : NAN;
  }

  // Values that float32 holds exactly are treated as float32, so that their type changes nothing.
  __attribute__((noinline)) float read_any(const Vectors& vectors, const char* row) {
    wide_.resize(c_.dim);
    narrow_.resize(c_.dim);
    const bool is_exact = convert(vectors, row);
    const char* floats = reinterpret_cast<const char*>(narrow_.data());
    const float squared_norm = is_exact && c_.unit == 1 ? centre_floats(floats, false) : NAN;
    return std::isnan(squared_norm) ? centre_doubles() : squared_norm;
  }

  float centre_doubles() {
    double factor = 1 / c_.unit;
    if (c_.normalises) {
      double largest = 0;
      for (const double value : wide_) largest = std::max(largest, std::abs(value));
      double squares = 0;
      for (double& value : wide_) {
        value /= largest;
        squares += value * value;
      }
      factor /= std::sqrt(squares);
    }
    const double per_unit = 1 / c_.unit;
    for (int64_t j = 0; j < c_.dim; ++j) narrow_[j] = wide_[j] * factor - c_.centre[j] * per_unit;
    pad(narrow_.data(), memory_.floats());
    const float squared_norm = dot(values());
    return squared_norm < kSafe ? squared_norm : NAN;
  }

  // Fills wide_ and narrow_, and returns whether they are equal.
  bool convert(const Vectors& v, const char* row) {
    const auto of_size = [&](auto byte, auto half, auto word, auto wide) {
      return v.value_bytes == 1   ? convert<decltype(byte)>(v, row)
             : v.value_bytes == 2 ? convert<decltype(half)>(v, row)
             : v.value_bytes == 4 ? convert<decltype(word)>(v, row)
                                  : convert<decltype(wide)>(v, row);
    };
    if (v.kind == 'f') return of_size(0.0f, Half{}, 0.0f, 0.0);
    if (v.kind == 'i') return of_size(int8_t{}, int16_t{}, int32_t{}, int64_t{});
    return of_size(uint8_t{}, uint16_t{}, uint32_t{}, uint64_t{});
  }

  struct Half {
    uint16_t bits;
    operator double() const { return from_float16(NarrowU16{} + bits)[0]; }
  };

  template <class Number>
  bool convert(const Vectors& vectors, const char* row) {
    bool is_exact = true;
    for (int64_t j = 0; j < c_.dim; ++j, row += vectors.value_stride) {
      uint64_t bits = 0;
      std::memcpy(&bits, row, sizeof(Number));
      if (vectors.is_big_endian) bits = __builtin_bswap64(bits) >> (64 - 8 * sizeof(Number));
      wide_[j] = load<Number>(&bits);
      narrow_[j] = wide_[j];
      is_exact &= narrow_[j] == wide_[j];
    }
    return is_exact;
  }

  const Centring& c_;
  const int64_t vectors_;
  Scratch memory_;  // The point, and the centre's two parts.
  std::vector<double> wide_;
  std::vector<float> narrow_;
};

}  // namespace sh
