// Reads what has no fixed layout: the lines of an OBJ file, and the records of a PLY file that hold lists.
#pragma once

#include <string_view>

#include "cpu/spatial/order.h"

namespace o2m {

struct ObjFile {
  Buffer<Point> points, colors, normals;  // a colour for each `v` line that has one
  Buffer<Index> starts, corners;
};

// Throws `invalid_argument`, with the line's number, at a vertex or a face that does not parse.
ObjFile parse_obj(std::string_view text);

struct Property {
  int count_bytes;  // of a list's length; 0 if it is no list
  int value_bytes;
};

// Where each property of each record starts, and then where the last record ends. A list's length is an unsigned
// integer, or a double if it has eight bytes. Throws `invalid_argument` if the data ends first.
Buffer<std::int64_t> property_offsets(std::string_view data, std::size_t records, const std::vector<Property>& layout,
                                      bool big_endian);

}  // namespace o2m
