// Folds the leading axes that vmap adds into the rows of one kernel call.
#pragma once

#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <vector>

namespace sh {

// An operand: one item for each index of its leading axes. An axis of length 1 broadcasts.
struct Array {
  char* data = nullptr;
  std::vector<int64_t> axes;
  int64_t item_bytes = 0;
};

// An axis along which some parameter varies separates groups. Every other axis only adds rows to
// a group, so that they share vector lanes and whatever was prepared from the parameters.
class Batch {
 public:
  Batch(const Array& result, int64_t rows_per_item, std::initializer_list<const Array*> parameters)
      : axes_(result.axes), separates_(axes_.size()), rows_per_item_(rows_per_item) {
    rows_ = rows_per_item;
    for (size_t a = 0; a < axes_.size(); ++a) {
      for (const Array* parameter : parameters) separates_[a] |= parameter->axes[a] != 1;
      (separates_[a] ? groups_ : rows_) *= axes_[a];
    }
  }

  int64_t groups() const { return groups_; }
  int64_t rows() const { return rows_; }

  template <class T>
  T* item(const Array& array, int64_t group, int64_t item = 0) const {
    int64_t offset = 0, stride = array.item_bytes;
    for (size_t a = axes_.size(); a-- > 0;) {
      int64_t& index = separates_[a] ? group : item;
      if (array.axes[a] != 1) offset += index % axes_[a] * stride;
      index /= axes_[a];
      stride *= array.axes[a];
    }
    return reinterpret_cast<T*>(array.data + offset);
  }

  // One of a group's rows, each `length` values long.
  template <class T>
  T* row(const Array& array, int64_t group, int64_t row, int64_t length) const {
    if (axes_.empty()) return reinterpret_cast<T*>(array.data) + row * length;
    return item<T>(array, group, row / rows_per_item_) + row % rows_per_item_ * length;
  }

 private:
  std::vector<int64_t> axes_;
  std::vector<char> separates_;
  int64_t rows_per_item_, groups_ = 1, rows_;
};

}  // namespace sh
