// Where the compiler put the fields of index.h, for Python to check its structs against.
#include <cstddef>

#include "index.h"

// clang-format off
#define AT(field) offsetof(S, field)
#define LAYOUT(Name, ...) { using S = sh::Name; add({sizeof(S), __VA_ARGS__}); }

SH_EXPORT const int64_t* sh_jax_layouts() {
  static int64_t numbers[128];
  [[maybe_unused]] static const int64_t end = [] {
    int count = 0;
    const auto add = [&](std::initializer_list<size_t> items) {
      for (const size_t item : items) numbers[count++] = item;
    };
    LAYOUT(Vectors, AT(data), AT(row_stride), AT(value_stride), AT(value_bytes), AT(kind),
           AT(is_big_endian))
    LAYOUT(Centring, AT(centre), AT(centre_parts), AT(unit), AT(dim), AT(normalises))
    LAYOUT(DenseMap, AT(panels), AT(narrow_panels), AT(biases), AT(dim), AT(columns))
    LAYOUT(Planes, AT(coordinates), AT(weights), AT(count))
    LAYOUT(Segment, AT(tiles), AT(trailing), AT(offsets), AT(scales), AT(corrections),
           AT(cell_starts), AT(slots), AT(rows), AT(slot_pairs), AT(kept), AT(source_rows))
    LAYOUT(IndexView, AT(centring), AT(inner_product), AT(rotation), AT(basis), AT(coordinates),
           AT(centroids), AT(cell_biases), AT(leading), AT(whole), AT(first_low_bit), AT(free_bits),
           AT(leading_bytes), AT(trailing_bytes), AT(segments), AT(segment_count), AT(copies))
    LAYOUT(ProbeRule, AT(intercept), AT(by_distance), AT(by_flatness), AT(distance_shift),
           AT(least_distance), AT(least_norm), AT(loss))
    LAYOUT(SearchParams, AT(top), AT(length), AT(probes), AT(depth), AT(most_depth), AT(tail_hits),
           AT(shortlist_loss), AT(by_hamming), AT(refines), AT(combines), AT(rescores), AT(lists),
           AT(rule))
    LAYOUT(QueryBatch, AT(vectors), AT(points), AT(squared_norms), AT(coordinates),
           AT(offset_weights), AT(codes), AT(radii), AT(count))
    LAYOUT(Encoding, AT(x), AT(anchors), AT(depths), AT(steps), AT(path), AT(coordinates),
           AT(places), AT(leading), AT(count), AT(dim), AT(bits), AT(code_bytes), AT(codes),
           AT(alignments), AT(anchor_dots), AT(leading_anchor_dots))
    return numbers[count] = -1;
  }();
  return numbers;
}
