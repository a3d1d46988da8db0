// Lines of numbers. Written here because library writers take longer than the marching.
#pragma once

#include <string>

#include "cpu/spatial/triangle.h"

namespace o2m {

// The pattern once for each row. In it, `%` takes the row's next value, in the shortest digits that read back as
// the same double; `~` takes it as a float32, and `#` as a whole number.
std::string format_rows(const std::string& pattern, const double* values, std::size_t rows, std::size_t columns);

// Face `i` has the corners from `starts[i]` up to `starts[i + 1]`. Normals are numbered as the vertices are.
std::string obj_faces(const Index* corners, const Index* uv, const Index* normals, const Index* starts,
                      std::size_t count);

}  // namespace o2m
