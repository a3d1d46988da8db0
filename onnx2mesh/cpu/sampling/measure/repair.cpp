#include "cpu/sampling/measure/repair.h"

#include <numeric>

#include "cpu/sampling/measure/gauge.h"

namespace o2m {
namespace {

constexpr int kEvenSamples = 4096, kCreaseSamples = 2048, kSamplesOfANewFace = 3, kMostRounds = 6;
// With this many misses, or one in so many faces, there are more elsewhere, and every face is searched.
constexpr std::size_t kManyRepairs = 128, kFacesForAMiss = 32;
// In tolerances: the gap that is repaired, and what is left of it, since the mesh nearby may be off the other way.
constexpr double kTooFar = 0.95, kLeft = 0.6;
constexpr double kCreaseCosine = 0.75;

std::vector<Gap> spread_evenly(const Editor& editor, std::size_t count) {
  double area = 0, owed = 0;
  for (Index face = 0; face < editor.faces(); ++face) area += length(normal_of(editor.corners(face)));
  std::vector<Gap> places;
  for (Index face = 0; face < editor.faces(); ++face) {
    const Corners corners = editor.corners(face);
    for (owed += length(normal_of(corners)) / area * double(count); owed > 1; --owed)
      places.push_back({spread_over(corners, double(places.size() + 1)), unit_or_zero(normal_of(corners))});
  }
  return places;
}

// On a curved surface these are the furthest out, and no witness holds them back.
std::vector<Gap> at_vertices(const Editor& editor) {
  std::vector<Gap> places;
  for (Index vertex = 0; vertex < editor.points.size(); ++vertex) {
    if (!editor.has_vertex(vertex)) continue;
    Vec3 sum{};
    editor.mesh.around(vertex, [&](Index edge) { sum = sum + normal_of(editor.corners(edge / 3)); });
    if (squared(sum) > 0) places.push_back({editor.points[vertex], unit_or_zero(sum)});
  }
  return places;
}

// Where the mesh bends sharply, the surface may have a crease that goes deeper, and no face's normal leads into it.
std::vector<Gap> along_creases(const Editor& editor, double tolerance) {
  std::vector<std::pair<Index, Vec3>> creases;
  double total = 0, owed = 0;
  const auto ends_of = [&](Index edge) {
    return std::pair(editor.points[editor.mesh.from(edge)], editor.points[editor.mesh.to(edge)]);
  };
  for (Index edge = 0; edge < 3 * editor.faces(); ++edge) {
    const Index twin = editor.mesh.twin(edge);
    if (twin == kNone || twin < edge) continue;
    const Vec3 own = unit_or_zero(normal_of(editor.corners(edge / 3))),
               other = unit_or_zero(normal_of(editor.corners(twin / 3)));
    if (dot(own, other) > kCreaseCosine) continue;
    creases.emplace_back(edge, unit_or_zero(own + other));
    total += length(ends_of(edge).second - ends_of(edge).first);
  }
  const double spacing = larger(4 * tolerance, total / kCreaseSamples);
  std::vector<Gap> places;
  for (const auto& [edge, normal] : creases) {
    const auto [from, to] = ends_of(edge);
    const double span = length(to - from);
    for (owed += span; owed > spacing; owed -= spacing)
      places.push_back({to + (owed - spacing) / span * (from - to), normal});
  }
  return places;
}

// Moves the mesh's nearest vertex toward the surface, or makes one for that. Gives the vertex, or none if it cannot.
Index draw_toward(Editor& editor, const Gap& gap, double tolerance) {
  // Either the surface is far from the mesh, or the mesh is from the surface.
  const Nearest nearest = editor.nearest(gap.on_surface);
  const Point& origin = nearest.distance > kTooFar * tolerance ? gap.on_surface : gap.on_mesh;
  const Index face = editor.nearest(origin).face;
  const Corners corners = editor.corners(face);
  const Point foot = nearest_on_triangle(origin, corners);
  const Vec3 way = gap.on_surface - foot;
  if (length(way) < kLeft * tolerance) return kNone;
  const Vec3 step = (1 - kLeft * tolerance / length(way)) * way;

  const auto walls_at = [&](int corner) { return editor.unit_bounds.walls_at(corners[corner % 3]); };
  const Index made = Index(editor.points.size());
  for (int at = 0; at < 3; ++at)
    if (length(corners[at] - foot) < tolerance &&
        editor.move(editor.mesh.from(3 * face + at), editor.confined(corners[at] + step, walls_at(at))))
      return editor.mesh.from(3 * face + at);
  for (int at = 0; at < 3; ++at) {
    const Point &from = corners[at], &to = corners[(at + 1) % 3], on_edge = nearest_on_segment(foot, from, to);
    const bool is_beside =
        length(on_edge - foot) < larger(tolerance, 0.1 * smaller(length(foot - from), length(foot - to)));
    if (is_beside &&
        editor.insert_on_edge(3 * face + at, editor.confined(on_edge + step, walls_at(at) & walls_at(at + 1))))
      return made;
  }
  // From an edge, a new vertex would cross the face beyond it, so it also starts further within this one.
  for (const double inward : {0.0, 0.1, 0.3})
    if (editor.insert_in_face(face, editor.confined(foot + inward * (middle_of(corners) - foot) + step, 0)))
      return made;
  return kNone;
}

}  // namespace

Repaired repair(Job& job, const SampledField& model_field, const MeshView& mesh, const Box& box, double distance,
                const MeshView& known, const std::vector<Point>& doubtful, bool may_edit) {
  Editor editor(job, mesh, box);
  SampledField field = model_field;
  field.call = [&](const Point* points, std::size_t count, double* values) {
    std::vector<Point> in_model(count);
    std::transform(points, points + count, in_model.begin(),
                   [&](const Point& point) { return editor.frame.from_unit(point); });
    model_field.call(in_model.data(), count, values);
  };
  const double tolerance = distance / editor.frame.size;
  Gauge gauge(job, field, editor, known, tolerance);

  std::vector<Gap> places = gauge.likeliest(spread_evenly(editor, std::max<std::size_t>(kEvenSamples, mesh.faces / 2)));
  for (const Gap& place : gauge.likeliest(at_vertices(editor))) places.push_back(place);
  for (const Gap& place : along_creases(editor, tolerance)) places.push_back(place);
  for (const Point& point : doubtful) job.check(), places.push_back(gauge.place_near(editor.frame.to_unit(point)));
  std::vector<Index> vertices(mesh.vertices);
  std::iota(vertices.begin(), vertices.end(), 0);
  double largest = 0;
  for (int round = 1; !places.empty(); ++round) {
    const std::vector<Gap> gaps = gauge.worst_near(std::exchange(places, {}), std::exchange(vertices, {}));
    for (const Gap& gap : gaps) {
      // After the last round, there is no search to check an edit.
      const bool wants_edit = may_edit && round < kMostRounds && gap.distance > (round < 2 ? kTooFar : 1) * tolerance;
      const bool was_near =
          wants_edit &&
          std::any_of(vertices.end() - std::min<std::ptrdiff_t>(std::ptrdiff_t(vertices.size()), 256), vertices.end(),
                      [&](Index vertex) { return length(editor.points[vertex] - gap.on_mesh) < 4 * tolerance; });
      const Index vertex = wants_edit && !was_near ? draw_toward(editor, gap, tolerance) : kNone;
      if (vertex != kNone) vertices.push_back(vertex);
      if (vertex != kNone || was_near)
        places.push_back({gap.on_mesh, gap.normal});
      else
        largest = larger(largest, gap.distance);
    }
    const bool is_rough = round <= 2 && std::size_t(std::count_if(gaps.begin(), gaps.end(), [&](const Gap& gap) {
                                          return gap.distance > tolerance;
                                        })) > std::min(kManyRepairs, mesh.faces / kFacesForAMiss + 8);
    for (Gap& place : places) place = gauge.place_near(place.on_mesh);
    if (is_rough) {
      const std::vector<Gap> all_over = gauge.likeliest(
          spread_evenly(editor, std::max<std::size_t>(kEvenSamples, kSamplesOfANewFace * editor.faces())));
      places.insert(places.end(), all_over.begin(), all_over.end());
    }
    for (const Index vertex : vertices)
      editor.mesh.around(vertex, [&](Index edge) {
        const Corners corners = editor.corners(edge / 3);
        for (int at = 0; at < kSamplesOfANewFace; ++at)
          places.push_back({spread_over(corners, double(places.size())), unit_or_zero(normal_of(corners))});
      });
  }
  return {editor.result(), largest * editor.frame.size};
}

}  // namespace o2m
