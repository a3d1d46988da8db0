#include "cpu/meshes/polygons/assemble.h"

#include <stdexcept>

namespace o2m {
namespace {

void snap_to_walls(Point& point, const Box& walls, double tolerance) {
  for (int wall = 0; wall < kWalls; ++wall)
    if (std::abs(point[wall >> 1] - walls.wall(wall)) <= tolerance) point[wall >> 1] = walls.wall(wall);
}

// Sorts the vertices into `points`, and rewrites every corner to its final index.
void order_vertices(Job& job, std::vector<Batch>& batches, const Box& walls, Buffer<Point>& points) {
  std::vector<Index> firsts = {0};
  for (const Batch& batch : batches) firsts.push_back(firsts.back() + Index(batch.vertices.size()));
  struct Entry {
    Word key;
    Index batch, vertex;
  };
  const SpatialKey spatial_key(walls);
  const double tolerance = 0x1p-44 * walls.size();
  for_each_task(job, batches.size(), [&](std::size_t index) {
    for (Batch::NamedVertex& vertex : batches[index].vertices) {
      snap_to_walls(vertex.point, walls, tolerance);
      vertex.hash = Word(spatial_key(vertex.point)) << 34 | vertex.hash >> 30;
    }
  });
  const int bits = std::max(1, bucket_bits(firsts.back() * std::size_t(4)));
  auto entries =
      distribute<Entry>(job, batches.size(), std::size_t(1) << bits, [&](std::size_t index, const auto& put) {
        const auto& vertices = batches[index].vertices;
        for (Index at = 0; at < vertices.size(); ++at)
          put(vertices[at].hash >> (64 - bits), Entry{vertices[at].hash, Index(index), at});
      });

  points.resize(firsts.back());
  Buffer<Index> rank(firsts.back());
  const auto point_of = [&](const Entry& entry) -> const Point& {
    return batches[entry.batch].vertices[entry.vertex].point;
  };
  for_each_task(job, entries.count(), [&](std::size_t bucket) {
    sort_by_digit(
        entries.begin(bucket), entries.end(bucket), 2048, [&](const Entry& entry) { return entry.key << bits >> 53; },
        [&](const Entry& a, const Entry& b) { return a.key != b.key ? a.key < b.key : point_of(a) < point_of(b); });
    for (std::size_t at = entries.starts[bucket]; at < entries.starts[bucket + 1]; ++at) {
      const Entry& entry = entries.items[at];
      points[at] = point_of(entry);
      rank[firsts[entry.batch] + entry.vertex] = Index(at);
    }
  });
  for_each_task(job, batches.size(), [&](std::size_t index) {
    Batch& batch = batches[index];
    const auto final_index = [&](Index vertex) {
      if (vertex >= batch.vertices.size()) throw std::logic_error("a corner has no vertex");
      return rank[firsts[index] + vertex];
    };
    for (Index& corner : batch.corners) corner = final_index(corner);
    for (Batch::LooseCorner& corner : batch.loose) corner.vertex = final_index(corner.vertex);
    release(batch.vertices);
  });
}

// Chains the loose corners of each cell into its polygon, as further batches.
void stitch(Job& job, std::vector<Batch>& batches) {
  using Corner = Batch::LooseCorner;
  std::size_t count = 0;
  for (const Batch& batch : batches) count += batch.loose.size();
  const std::size_t buckets = std::size_t(1) << bucket_bits(count), marched = batches.size();
  auto corners = distribute<Corner>(job, marched, buckets, [&](std::size_t index, const auto& put) {
    for (const Corner& corner : batches[index].loose) put(corner.cell.high & (buckets - 1), corner);
  });
  for_each_task(job, marched, [&](std::size_t index) { release(batches[index].loose); });
  batches.resize(marched + buckets);
  for_each_task(job, buckets, [&](std::size_t bucket) {
    Corner *at = corners.begin(bucket), *end = corners.end(bucket);
    sort_by_digit(
        at, end, 1024, [](const Corner& corner) { return corner.cell.low >> 54; },
        [](const Corner& a, const Corner& b) { return precedes(a.cell, b.cell); });
    Batch& batch = batches[marched + bucket];
    batch.corners.reserve(end - at);
    while (at != end) {
      Corner* first = at;
      Corner* last = std::find_if(first, end, [&](const Corner& corner) { return !(corner.cell == first->cell); });
      for (; at != last; ++at) {
        batch.corners.push_back(at->vertex);
        Corner* next = std::find_if(at + 1, last, [&](const Corner& corner) { return corner.in == at->out; });
        if (at + 1 == last ? at->out != first->in : next == last) throw std::logic_error("a polygon does not close");
        if (next != last) std::swap(at[1], *next);
      }
      batch.sizes.push_back(Index(last - first));
    }
  });
}

// Starts each face at its lowest vertex, and sorts the faces by their first edge.
void order_faces(Job& job, std::vector<Batch>& batches, PolygonMesh& mesh) {
  // Most polygons are this small, and are handled in loops of a fixed length, whose ends are not mispredicted.
  static constexpr Index kUsualCorners = 6, kSpan = 4096;
  struct Entry {
    const Index* corners;
    Index second;
    Index lowest : 12, size : 20;  // the first within its span
  };
  for_each_task(job, batches.size(), [&](std::size_t index) {
    std::vector<Index>& corners = batches[index].corners;
    const Index* at = corners.data();
    std::vector<Index> turned(corners.size() + kUsualCorners);
    Index* to = turned.data();
    for (const Index size : batches[index].sizes) {
      if (size >> 20) throw std::length_error("a polygon has over a million corners");
      const Index steps = std::max(size, kUsualCorners);
      Word lowest = ~Word(0);
      for (Index step = 0; step < steps; ++step)
        lowest = std::min(lowest, Word(at[std::min(step, size - 1)]) << 32 | step);
      for (Index step = 0, from = Index(lowest); step < steps; ++step, from = from + 1 == size ? 0 : from + 1)
        to[step] = at[from];
      at += size;
      to += size;
    }
    corners = std::move(turned);
  });
  auto entries =
      distribute<Entry>(job, batches.size(), mesh.points.size() / kSpan + 1, [&](std::size_t index, const auto& put) {
        const Index* at = batches[index].corners.data();
        for (const Index size : batches[index].sizes) {
          put(*at / kSpan, Entry{at, at[1], *at % kSpan, size});
          at += size;
        }
      });
  for_each_task(job, entries.count(), [&](std::size_t bucket) {
    sort_by_digit(
        entries.begin(bucket), entries.end(bucket), kSpan, [](const Entry& entry) { return Index(entry.lowest); },
        [](const Entry& a, const Entry& b) {
          return a.lowest != b.lowest ? a.lowest < b.lowest : a.second < b.second;
        });
  });
  const Buffer<Entry>& faces = entries.items;
  mesh.starts = running_total(job, faces.size(), [&](std::size_t face) { return Index(faces[face].size); });
  mesh.corners.resize(mesh.starts.back());
  for_each_slice(job, faces.size(), [&](std::size_t, std::size_t begin, std::size_t end) {
    for (std::size_t face = begin; face < end; ++face) {
      Index* to = mesh.corners.data() + mesh.starts[face];
      if (faces[face].size <= kUsualCorners && mesh.starts[face] + kUsualCorners <= mesh.starts[end])
        std::copy_n(faces[face].corners, kUsualCorners, to);
      else
        std::copy_n(faces[face].corners, faces[face].size, to);
    }
  });
}

}  // namespace

PolygonMesh assemble(Job& job, std::vector<Batch>& batches, const Box& walls) {
  PolygonMesh mesh;
  order_vertices(job, batches, walls, mesh.points);
  stitch(job, batches);
  order_faces(job, batches, mesh);
  for_each_task(job, batches.size(), [&](std::size_t index) { batches[index] = {}; });
  return mesh;
}

void reverse_faces(Job& job, PolygonMesh& mesh) {
  for_each_index(job, mesh.faces(), [&](std::size_t face) {
    std::reverse(mesh.corners.begin() + mesh.starts[face] + 1, mesh.corners.begin() + mesh.starts[face + 1]);
  });
}

}  // namespace o2m
