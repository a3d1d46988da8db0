// Work on finished meshes.
#include "cpu/bindings/common.h"
#include "cpu/meshes/decimate/decimate.h"
#include "cpu/meshes/polygons/outline.h"
#include "cpu/meshes/polygons/topology.h"
#include "cpu/meshes/polygons/weld.h"
#include "cpu/meshes/remesh/isotropic.h"
#include "cpu/meshes/remesh/needles.h"
#include "cpu/spatial/rays.h"

namespace o2m {
namespace {

using Vertices = Input<double, -1, 3>;
using Faces = Input<int, -1, 3>;

auto triangles_of(const Runner& run, Vertices vertices, Input<int, -1> corners, Input<int, -1> starts) {
  const Index* offsets = checked_starts(corners, starts);
  const auto* indices = reinterpret_cast<const Index*>(corners.data());
  if (std::any_of(indices, indices + corners.size(), [&](Index vertex) { return vertex >= vertices.shape(0); }))
    throw std::invalid_argument("a face names a vertex that does not exist");
  const std::vector<Triangle> triangles = run([&](Job& job) {
    return collect<Triangle>(job, starts.size() - 1, [&](std::size_t face, std::vector<Triangle>& found) {
      triangulate_outline(job, indices + offsets[face], offsets[face + 1] - offsets[face], points_of(vertices), found);
    });
  });
  return to_numpy<int>(Buffer<Triangle>(triangles.begin(), triangles.end()), {triangles.size(), 3});
}

nb::tuple separated(const Runner& run, Vertices vertices, Faces faces) {
  return arrays_of(run([&, view = view_of(vertices, faces)](Job& job) {
    const Topology found = topology_of(job, view.points, view.vertices, view.triangles, view.faces, Box{});
    const auto* corners = reinterpret_cast<const Index*>(view.triangles);
    PolygonMesh mesh = {{view.points, view.points + view.vertices},
                        running_total(job, view.faces, [](std::size_t) { return 3; }),
                        {corners, corners + 3 * view.faces}};
    separate_touching_parts(job, mesh, found.tangled);
    Buffer<Triangle> triangles = triangulate(job, mesh);
    return TriangleMesh{std::move(mesh.points), std::move(triangles)};
  }));
}

auto vertex_normals(const Runner& run, Vertices vertices, Faces faces) {
  const MeshView mesh = view_of(vertices, faces);
  Buffer<Vec3> normals(mesh.vertices, Vec3{});
  run([&](Job& job) {
    mesh.check(job);
    for (const Triangle* face = mesh.triangles; face != mesh.triangles + mesh.faces; ++face) {
      const Corners t = corners_of(*face, mesh.points);
      for (int at = 0; at < 3; ++at)
        normals[(*face)[at]] = normals[(*face)[at]] + corner_normal(t[(at + 1) % 3] - t[at], t[(at + 2) % 3] - t[at]);
    }
    for (Vec3& normal : normals) normal = squared(normal) > 0 ? unit_or_zero(normal) : Vec3{0, 1, 0};
  });
  return to_numpy<double>(std::move(normals), {mesh.vertices, 3});
}

// Each corner takes the faces around its vertex that it can reach without crossing a crease.
auto corner_normals(const Runner& run, Vertices vertices, Faces faces, double crease_cosine) {
  const MeshView view = view_of(vertices, faces);
  Buffer<Vec3> normals(3 * view.faces, Vec3{});
  run([&](Job& job) {
    view.check(job);
    const HalfEdgeMesh mesh(job, Buffer<Triangle>(view.triangles, view.triangles + view.faces), view.vertices);
    const auto share_of = [&](Index edge) {
      const Point& apex = view.points[mesh.from(edge)];
      return corner_normal(view.points[mesh.to(edge)] - apex, view.points[mesh.from(mesh.previous(edge))] - apex);
    };
    const auto smooth_twin = [&](Index edge) {
      const auto normal_at = [&](Index side) {
        return unit_or_zero(normal_of(corners_of(view.triangles[side / 3], view.points)));
      };
      const Index twin = mesh.twin(edge);
      return twin != kNone && dot(normal_at(edge), normal_at(twin)) > crease_cosine ? twin : kNone;
    };
    std::vector<char> is_done(normals.size());
    std::vector<Index> fan;
    for (Index start = 0; start < normals.size(); ++start) {
      if (is_done[start]) continue;
      job.check();
      fan.clear();
      for (Index edge = start; edge != kNone && !std::exchange(is_done[edge], true);
           edge = smooth_twin(mesh.previous(edge)))
        fan.push_back(edge);
      for (Index twin = smooth_twin(start); twin != kNone && !std::exchange(is_done[mesh.next(twin)], true);
           twin = smooth_twin(mesh.next(twin)))
        fan.push_back(mesh.next(twin));
      Vec3 sum{};
      for (const Index edge : fan) sum = sum + share_of(edge);
      for (const Index edge : fan) normals[edge] = squared(sum) > 0 ? unit_or_zero(sum) : Vec3{0, 1, 0};
    }
  });
  return to_numpy<double>(std::move(normals), {view.faces, 3, 3});
}

}  // namespace

void bind_meshes(nb::module_& module) {
  nb::class_<Topology>(module, "Topology")
      .def_ro("components", &Topology::components)
      .def_ro("rim_edges", &Topology::rim_edges)
      .def_ro("hole_edges", &Topology::hole_edges)
      .def_ro("repeated_edges", &Topology::repeated_edges)
      .def_ro("pinched_vertices", &Topology::pinched_vertices)
      .def_ro("unused_vertices", &Topology::unused_vertices)
      .def_ro("area", &Topology::area)
      .def_ro("volume", &Topology::volume);
  module.def("topology_of", [](const Runner& run, Vertices points, Faces faces, const Bounds& bounds) {
    return run([&](Job& job) {
      return topology_of(job, points_of(points), points.shape(0), reinterpret_cast<const Triangle*>(faces.data()),
                         faces.shape(0), box_of(bounds));
    });
  });
  module.def("decimate", [](const Runner& run, Vertices points, Faces faces, std::size_t target, double distance,
                            bool pins_border) {
    return arrays_of(run([&](Job& job) {
      TriangleMesh mesh = decimate(job, view_of(points, faces), target, distance, pins_border);
      if (!pins_border) flip_needles(job, mesh);
      return mesh;
    }));
  });
  module.def("remesh", [](const Runner& run, Vertices points, Faces faces, const Bounds& bounds, double longest,
                          double distance) {
    return arrays_of(
        run([&](Job& job) { return remesh(job, view_of(points, faces), box_of(bounds), longest, distance); }));
  });
  module.def("corner_normals", corner_normals);
  module.def("distances_to", [](const Runner& run, Vertices points, Vertices vertices, Faces faces) {
    const std::size_t count = points.shape(0);
    return to_numpy<double>(
        run([&](Job& job) { return distances_to(job, view_of(vertices, faces), points_of(points), count); }), {count});
  });
  module.def("face_areas", [](const Runner& run, Vertices vertices, Faces faces) {
    const MeshView mesh = view_of(vertices, faces);
    Buffer<double> areas(mesh.faces);
    run([&](Job& job) {
      mesh.check(job);
      for_each_index(job, mesh.faces, [&](std::size_t face) {
        areas[face] = length(normal_of(corners_of(mesh.triangles[face], mesh.points))) / 2;
      });
    });
    return to_numpy<double>(std::move(areas), {mesh.faces});
  });
  module.def("triangles_of", triangles_of);
  module.def("separated", separated);
  module.def("vertex_normals", vertex_normals);
  module.def("winding_numbers", [](const Runner& run, Vertices points, Vertices vertices, Faces faces) {
    const std::size_t count = points.shape(0);
    return to_numpy<int>(
        run([&](Job& job) { return winding_numbers(job, view_of(vertices, faces), points_of(points), count); }),
        {count});
  });
  module.def("rasterize", [](const Runner& run, Vertices vertices, Faces faces, std::uint16_t size) {
    return to_numpy<int>(run([&](Job& job) { return rasterize(job, view_of(vertices, faces), size); }),
                         {size, size, 3});
  });
}

}  // namespace o2m
