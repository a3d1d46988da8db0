// Triangles for polygons that need not be convex.
#pragma once

#include "cpu/spatial/order.h"

namespace o2m {

// Appends `count - 2` triangles that keep the polygon's orientation: a fan if it is convex, and otherwise its ears.
// It may visit a point twice, as one does that has a bridge to a hole.
void triangulate_outline(const Job& job, const Index* corners, std::size_t count, const Point* points,
                         std::vector<Triangle>& triangles);

}  // namespace o2m
