// The lines of an OBJ file. Written here because library writers take longer than the marching.
#pragma once

#include <string>

#include "cpu/mesh/assemble.h"

namespace o2m {

// The shortest digits that read back as the same doubles.
std::string obj_vertices(const Point* points, std::size_t count);
// Face `i` has the corners from `starts[i]` up to `starts[i + 1]`.
std::string obj_faces(const Index* corners, const Index* starts, std::size_t count);

}  // namespace o2m
