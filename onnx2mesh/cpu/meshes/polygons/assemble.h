// What marching yields, in no particular order, and its assembly into an indexed mesh.
#pragma once

#include "cpu/spatial/order.h"
#include "kernels/identity.h"

namespace o2m {

// Corners index the vertices of the same batch.
struct Batch {
  struct NamedVertex {
    Point point;
    Word hash;
  };
  // One corner of a polygon that lies in several boxes.
  struct LooseCorner {
    ZobristHash cell;
    int in, out;  // the ranks of its two planes
    Index vertex;
  };

  void clear() {
    vertices.clear();
    sizes.clear();
    corners.clear();
    loose.clear();
  }

  std::vector<NamedVertex> vertices;
  std::vector<Index> sizes, corners;
  std::vector<LooseCorner> loose;
};

struct PolygonMesh {
  std::size_t faces() const { return starts.size() - 1; }
  const Index* begin(std::size_t face) const { return corners.data() + starts[face]; }
  const Index* end(std::size_t face) const { return corners.data() + starts[face + 1]; }

  Buffer<Point> points;
  Buffer<Index> starts, corners;
};

// Joins the batches, which it empties. The order of vertices and faces follows from the surface
// alone, not from threads, boxes or device, and keeps neighbours close in memory.
// Coordinates within rounding of `walls` are put on them.
PolygonMesh assemble(Job& job, std::vector<Batch>& batches, const Box& walls);

// Turns the mesh inside out.
void reverse_faces(Job& job, PolygonMesh& mesh);

}  // namespace o2m
