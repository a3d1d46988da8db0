#include "cpu/meshes/decimate/collapser.h"

#include <cstring>

namespace o2m {
namespace {

// Where the mesh is flat, short edges go first, which keeps the fans small.
constexpr double kLengthCost = 1e-11;
constexpr int kMostStrikes = 4;
constexpr std::size_t kLargestFan = 48;
// A triangle's height over its length. The distance check often cannot vouch for a sliver, so collapses that are
// made on trust leave none.
constexpr double kThinnest = 2e-3, kThinnestTrusted = 0.05, kThinnestSampled = 0.015, kNeedle = 0.1;
constexpr double kLeeway = 1.25;  // a needle between two rings gets a little longer when either ring loses a vertex
constexpr double kLossless = 1e-14;
constexpr double kLevel = 0.4;  // the cosine of the angle between a face and its whole fan
// On a ball, a vertex stands out by about three times the root mean square error of its planes.
constexpr double kStandsOut = 0.2;
constexpr double kBlunt = 0.35;  // of the distance

double cost_at(const WorkingMesh& work, const Quadric& quadric, const Point& point, double squared_length) {
  // Roots crowd around a sample that is all but on the surface. Their planes are lifted, and would keep them all.
  if (!work.witnesses.first.empty() && squared_length < work.limit * work.limit / 16) return 0;
  const double total = larger(quadric.at(point), 0) + kLengthCost * squared_length * quadric.weight();
  return work.limit > 0 && quadric.weight() > 0 ? total / quadric.weight() : total;
}

// Where the merged vertex may go: to the edge's start, to its end, or anywhere.
struct Freedom {
  bool start, end, anywhere;
};

// Whether a vertex can slide onto another within the planes of all its faces, and along any border that it is on.
bool slides_to(const WorkingMesh& work, Index vertex, Index target) {
  const Point& point = work.points[vertex];
  const Vec3 step = work.points[target] - point;
  bool slides = true;
  work.mesh.around(vertex, [&](Index edge) {
    const Index last = work.mesh.previous(edge);
    const Vec3 ahead = work.points[work.mesh.to(edge)] - point, behind = work.points[work.mesh.from(last)] - point;
    const Vec3 normal = cross(ahead, behind);
    slides &= magnitude(dot(normal, step)) < kLossless * norm1(normal);
    for (const auto& [side, along] : {std::pair(edge, ahead), std::pair(last, behind)})
      slides &= work.mesh.twin(side) != kNone || norm1(cross(along, step)) < kLossless * norm1(along);
  });
  return slides;
}

Freedom freedom_of(const WorkingMesh& work, Index edge, Pass::Kind kind) {
  const HalfEdgeMesh& mesh = work.mesh;
  const Index start = mesh.from(edge), end = mesh.to(edge);
  if (mesh.kind(start) == mesh.kTangled || mesh.kind(end) == mesh.kTangled) return {};
  // Where the input crosses itself, the same collapses would be made and taken back for ever.
  if (std::max(work.strikes[start], work.strikes[end]) >= kMostStrikes) return {};
  const bool start_is_inner = mesh.kind(start) == mesh.kInner, end_is_inner = mesh.kind(end) == mesh.kInner;
  // A border keeps all its vertices, unless a distance says how far it may stray.
  const bool along_border = mesh.twin(edge) == kNone && work.limit > 0;
  const unsigned at_start = work.sites[start].walls, at_end = work.sites[end].walls, both = at_start | at_end;
  const Freedom freedom = {(end_is_inner || along_border) && at_start == both,
                           (start_is_inner || along_border) && at_end == both,
                           start_is_inner && end_is_inner && !(both & both >> 1 & 0b010101)};
  if (kind != Pass::kLossless) return freedom;
  return {freedom.start && slides_to(work, end, start), freedom.end && slides_to(work, start, end), false};
}

Point best_point(const WorkingMesh& work, const Quadric& quadric, Index start, Index end) {
  const Point& from = work.points[start];
  return work.confined(quadric.lowest(from + 0.5 * (work.points[end] - from)),
                       work.sites[start].walls | work.sites[end].walls);
}

// The square of a triangle's height over its length.
double plumpness(Vec3 normal, Vec3 ahead, Vec3 behind) {
  const double longest = larger(squared(ahead - behind), larger(squared(ahead), squared(behind)));
  return longest > 0 ? squared(normal) / (longest * longest) : 0;
}

double thinnest_for(const WorkingMesh& work, Pass::Kind kind) {
  return work.reference && kind == Pass::kTrusted ? kThinnestTrusted
         : kind == Pass::kWitnessed               ? kThinnestSampled
                                                  : kThinnest;
}

bool is_within_angle(Vec3 a, Vec3 b, double cosine) {
  return dot(a, b) > 0 && dot(a, b) * dot(a, b) > cosine * cosine * squared(a) * squared(b);
}

}  // namespace

double collapse_cost(const WorkingMesh& work, Index edge, Pass::Kind kind) {
  const Index start = work.mesh.from(edge), end = work.mesh.to(edge), twin = work.mesh.twin(edge);
  if ((twin != kNone && start > end) || (work.refused[edge] && (twin == kNone || work.refused[twin]))) return HUGE_VAL;
  const Freedom freedom = freedom_of(work, edge, kind);
  const Quadric quadric = work.quadrics[start] + work.quadrics[end];
  const double span = squared(work.points[start] - work.points[end]);
  if (freedom.anywhere) return cost_at(work, quadric, best_point(work, quadric, start, end), span);
  return smaller(freedom.start ? cost_at(work, quadric, work.points[start], span) : HUGE_VAL,
                 freedom.end ? cost_at(work, quadric, work.points[end], span) : HUGE_VAL);
}

// Lists the fans of both ends. False if they leave the part.
bool Collapser::gather(Index edge, const Index* part_of) {
  const Index ends[2] = {mesh_.from(edge), mesh_.to(edge)}, part = part_of[ends[0]];
  bool is_inside = true;
  for (int side = 0; side < 2; ++side) {
    fans_[side].clear(), neighbours_[side].clear();
    const auto add = [&](Index other) { neighbours_[side].push_back(other), is_inside &= part_of[other] == part; };
    mesh_.around(ends[side], [&](Index spoke) {
      fans_[side].push_back(spoke);
      add(mesh_.to(spoke));
      if (mesh_.twin(mesh_.previous(spoke)) == kNone) add(mesh_.from(mesh_.previous(spoke)));
    });
  }
  return is_inside;
}

void Collapser::list_spokes(Index edge, bool only_at_start) {
  spokes_.clear();
  for (int side = 0; side < (only_at_start ? 1 : 2); ++side) {
    Index* kept = fans_[side].data();
    for (const Index spoke : fans_[side])
      *kept = spoke, kept += (spoke / 3 != edge / 3) & (spoke / 3 != mesh_.twin(edge) / 3);
    const Point& apex = work_.points[side ? mesh_.to(edge) : mesh_.from(edge)];
    for (const Index* spoke = fans_[side].data(); spoke != kept; ++spoke) {
      const Point &ahead = work_.points[mesh_.to(*spoke)], &behind = work_.points[mesh_.from(mesh_.previous(*spoke))];
      spokes_.push_back({*spoke, ahead, behind, cross(ahead - apex, behind - apex)});
    }
  }
}

// The link condition: the two ends share no neighbour but the tips of the edge's own faces.
bool Collapser::keeps_topology(Index edge) const {
  const std::size_t sizes[2] = {neighbours_[0].size(), neighbours_[1].size()};
  if (sizes[0] + sizes[1] > kLargestFan && std::min(sizes[0], sizes[1]) > 4) return false;
  int shared = 0;
  for (const Index one : neighbours_[0])
    for (const Index other : neighbours_[1]) shared += one == other;
  const Index twin = mesh_.twin(edge);
  for (const Index side : {edge, twin})
    if (side != kNone && mesh_.twin(mesh_.next(side)) == kNone && mesh_.twin(mesh_.previous(side)) == kNone)
      return false;
  const bool is_closed = mesh_.kind(mesh_.from(edge)) == mesh_.kInner && mesh_.kind(mesh_.to(edge)) == mesh_.kInner;
  return shared == (twin == kNone ? 1 : 2) &&
         fans_[0].size() + fans_[1].size() > std::size_t(2 * shared + 2 * is_closed);
}

// No face turns over, and none gets thinner than is healthy, or much thinner than the thinnest is now.
bool Collapser::keeps_shape(const Point& point, double least) const {
  Vec3 overall{};
  for (const Spoke& spoke : spokes_) overall = overall + spoke.normal;
  double thinnest = 1;
  for (const Spoke& spoke : spokes_) {
    const Vec3 ahead = spoke.ahead - point, behind = spoke.behind - point, normal = cross(ahead, behind);
    // A sliver's own normal may point anywhere, so the whole fan's counts too.
    if (!is_within_angle(normal, spoke.normal, 0.3) && !is_within_angle(normal, overall, 0.7)) return false;
    const double own = plumpness(normal, ahead, behind);
    // A needle along a curve stands on its side, and no later collapse removes it.
    if (own < kNeedle * kNeedle && !is_within_angle(normal, spoke.normal, 0.95) &&
        !is_within_angle(normal, overall, 0.95))
      return false;
    thinnest = smaller(thinnest, own);
  }
  if (thinnest >= least * least) return true;
  return std::any_of(spokes_.begin(), spokes_.end(), [&](const Spoke& spoke) {
    const Point& old = work_.points[mesh_.from(spoke.edge)];
    return plumpness(spoke.normal, spoke.ahead - old, spoke.behind - old) <= kLeeway * thinnest;
  });
}

// Roots crowd around a sample that is all but on the surface, and their tiny faces point anywhere. In a flat fan they
// may turn as they like, short of turning over.
bool Collapser::merges_a_crowd(Index edge, const Point& point) const {
  if (length(work_.points[mesh_.from(edge)] - work_.points[mesh_.to(edge)]) > work_.limit / 4) return false;
  Vec3 overall{};
  double area = 0;
  for (const Spoke& spoke : spokes_) overall = overall + spoke.normal, area += length(spoke.normal);
  return length(overall) > 0.7 * area && std::all_of(spokes_.begin(), spokes_.end(), [&](const Spoke& spoke) {
           const Vec3 ahead = spoke.ahead - point, behind = spoke.behind - point, normal = cross(ahead, behind);
           const double lean = dot(unit_or_zero(normal), unit_or_zero(overall));
           return plumpness(normal, ahead, behind) > 1e-10 &&
                  lean > smaller(dot(unit_or_zero(spoke.normal), unit_or_zero(overall)), 0.2) - 1e-6;
         });
}

bool Collapser::stays_close(Index edge, const Placement& placement, Anchor& anchor) {
  const Index start = mesh_.from(edge), end = mesh_.to(edge);
  const Point& point = placement.point;
  Vec3 up{};
  for (const Spoke& spoke : spokes_) up = up + corner_normal(spoke.ahead - point, spoke.behind - point);
  const Index nearer = squared(point - work_.points[start]) < squared(point - work_.points[end]) ? start : end;
  anchor = work_.reference->anchor_for(point, unit_or_zero(up), work_.anchors[nearer].face);

  // An edge that lay on a face which goes takes the place of that face's third edge.
  const auto becomes_border = [&](Index side) {
    const Index twin = mesh_.twin(side);
    if (twin == kNone) return true;
    for (const Index gone : {edge, mesh_.twin(edge)})
      if (gone != kNone && twin / 3 == gone / 3)
        return mesh_.twin(twin == mesh_.next(gone) ? mesh_.previous(gone) : mesh_.next(gone)) == kNone;
    return false;
  };
  // The largest faces are the likeliest to fail.
  std::sort(spokes_.begin(), spokes_.end(), [&](const Spoke& a, const Spoke& b) {
    return std::pair(squared(a.ahead - point) + squared(a.behind - point), a.edge) >
           std::pair(squared(b.ahead - point) + squared(b.behind - point), b.edge);
  });
  return std::all_of(spokes_.begin(), spokes_.end(), [&](const Spoke& spoke) {
    NewFace face = work_.new_face(spoke.edge / 3);
    const int corner = spoke.edge % 3;
    face.corners[corner] = point;
    face.anchors[corner] = &anchor;
    face.corner_on_border[corner] = mesh_.kind(start) != mesh_.kInner || mesh_.kind(end) != mesh_.kInner;
    face.edge_on_border[corner] = becomes_border(spoke.edge);
    face.edge_on_border[(corner + 2) % 3] = becomes_border(mesh_.previous(spoke.edge));
    return patch_check_.is_close(*work_.reference, face);
  });
}

// Witnesses show that the surface is near the mesh, but not that the mesh is near the surface. Where faces meet
// sharply, a new one can stick out beyond a rim, or open a slit behind the surface.
bool Collapser::stays_near_input(const Point& point) const {
  const auto normal_at = [&](const Spoke& spoke) { return cross(spoke.ahead - point, spoke.behind - point); };
  Vec3 overall{};
  for (const Spoke& spoke : spokes_) overall = overall + normal_at(spoke);
  const auto is_level = [&](const Spoke& spoke) { return is_within_angle(normal_at(spoke), overall, kLevel); };
  if (!work_.checks_every_face && std::all_of(spokes_.begin(), spokes_.end(), is_level)) return true;
  return work_.is_near_input(point) && std::all_of(spokes_.begin(), spokes_.end(), [&](const Spoke& spoke) {
           const Vec3 edge = spoke.behind - point;
           const int steps = std::min(int(length(edge) / work_.limit / 2) + 1, 4);
           for (int step = 1; step < steps; ++step)
             if (!work_.is_near_input(point + double(step) / steps * edge)) return false;
           return steps < 3 || work_.is_near_input(middle_of({point, spoke.ahead, spoke.behind}));
         });
}

// An edge can pass under a curved surface between the witnesses. The longest go deepest.
bool Collapser::keeps_edges_near(const Point& point) const {
  double longest = 0;
  for (const Spoke& spoke : spokes_) longest = larger(longest, squared(spoke.ahead - point));
  return std::all_of(spokes_.begin(), spokes_.end(), [&](const Spoke& spoke) {
    const Point middle = point + 0.5 * (spoke.ahead - point);
    return squared(spoke.ahead - point) < 0.7 * longest ||
           length(work_.drawn_to_surface(middle) - middle) < work_.limit / 4;
  });
}

// Of a border that lies on no wall.
bool Collapser::is_at_border(Index edge) const {
  const auto is_on_one = [&](Index vertex) { return mesh_.kind(vertex) != mesh_.kInner && !work_.sites[vertex].walls; };
  return is_on_one(mesh_.from(edge)) || is_on_one(mesh_.to(edge));
}

// Nor do witnesses see an edge that cuts across a bay of a border.
bool Collapser::keeps_border_near(Index edge, const Point& point) const {
  const auto is_near = [&](Index vertex) {
    if (mesh_.kind(vertex) == mesh_.kInner) return true;
    const Vec3 way = work_.points[vertex] - point;
    const int steps = std::min(int(length(way) / work_.limit / 2) + 2, 32);
    for (int step = 1; step < steps; ++step)
      if (!work_.is_near_input(point + double(step) / steps * way)) return false;
    return true;
  };
  if (!is_at_border(edge)) return true;
  // Between a curved border and its chord, a sliver would stand on its side.
  Vec3 overall{};
  for (const Spoke& spoke : spokes_) overall = overall + spoke.normal;
  for (const Spoke& spoke : spokes_) {
    const double lean = dot(unit_or_zero(cross(spoke.ahead - point, spoke.behind - point)), unit_or_zero(overall));
    const bool is_long = squared(spoke.ahead - point) + squared(spoke.behind - point) > 8 * work_.limit * work_.limit;
    if (is_long && lean < smaller(0.85, dot(unit_or_zero(spoke.normal), unit_or_zero(overall)) - 0.02)) return false;
  }
  return std::all_of(neighbours_[0].begin(), neighbours_[0].end(), is_near) &&
         std::all_of(neighbours_[1].begin(), neighbours_[1].end(), is_near);
}

bool Collapser::keeps_witnesses(Index edge, const Point& point, bool is_curved) {
  // Witnesses do not see a spike, which planes that meet at a small angle can ask for.
  const Point &start = work_.points[mesh_.from(edge)], &end = work_.points[mesh_.to(edge)];
  if (length(point - nearest_on_segment(point, start, end)) > length(end - start) / 2 + work_.limit) return false;
  witness_check_.clear();
  for (const Index side : {edge, mesh_.twin(edge)})
    if (side != kNone) witness_check_.add_face_that_goes(side / 3);
  for (const Spoke& spoke : spokes_) witness_check_.add_face(spoke.edge / 3, {point, spoke.ahead, spoke.behind});
  // The tiny faces of a ragged border point anywhere, and none should be left.
  const bool is_crumb = is_at_border(edge) && length(end - start) < work_.limit / 2;
  if (!witness_check_.finds_homes(work_.witnesses, is_crumb ? 1.6f : 1) || !stays_near_input(point) ||
      !keeps_border_near(edge, point) || (is_curved && !keeps_edges_near(point)))
    return false;
  witness_check_.move_witnesses(work_.witnesses);
  return true;
}

// A crease may be bevelled, so where its two sides meet may be too far out. Moves such a point back a
// little. False if it is on no crease.
bool Collapser::blunt(Point& point) const {
  Vec3 up{}, inward{};
  double angles = 0;
  for (const Spoke& spoke : spokes_) {
    const Vec3 normal = corner_normal(spoke.ahead - point, spoke.behind - point);
    up = up + normal;
    angles += length(normal);
    inward = inward + length(normal) * (unit_or_zero(spoke.ahead - point) + unit_or_zero(spoke.behind - point));
  }
  if (length(up) > 0.95 * angles) return false;
  point = point + std::copysign(kBlunt * work_.reference->distance, dot(inward, up)) * unit_or_zero(up);
  return true;
}

bool Collapser::try_collapse(Index edge, const Pass& pass, Word time) {
  if (!keeps_topology(edge)) return false;
  list_spokes(edge, false);
  const Index start = mesh_.from(edge), end = mesh_.to(edge);
  const Freedom freedom = freedom_of(work_, edge, pass.kind);
  const Quadric quadric = work_.quadrics[start] + work_.quadrics[end];
  const double span = squared(work_.points[start] - work_.points[end]);
  const Placement places[3] = {{work_.points[start], work_.sites[start].source},
                               {work_.points[end], work_.sites[end].source},
                               {best_point(work_, quadric, start, end), kNone}};
  // An end that is all but as good keeps its exact position, as a cube's corner should.
  double costs[3] = {freedom.start ? cost_at(work_, quadric, places[0].point, span) : HUGE_VAL,
                     freedom.end ? cost_at(work_, quadric, places[1].point, span) : HUGE_VAL,
                     freedom.anywhere ? 1.01 * cost_at(work_, quadric, places[2].point, span) : HUGE_VAL};
  for (double* cost; *(cost = std::min_element(costs, costs + 3)) <= 1.02 * pass.dearest; *cost = HUGE_VAL) {
    Placement place = places[cost - costs];
    // The best point for the planes stands out from a curved surface, where no witness holds it back.
    const bool is_curved = pass.kind == Pass::kWitnessed && *cost > std::pow(kStandsOut * work_.limit, 2);
    if (is_curved && place.source == kNone)
      place.point =
          work_.confined(work_.drawn_to_surface(place.point), work_.sites[start].walls | work_.sites[end].walls);
    if (!keeps_shape(place.point, thinnest_for(work_, pass.kind)) &&
        !(pass.kind == Pass::kWitnessed && merges_a_crowd(edge, place.point)))
      continue;
    if (pass.kind == Pass::kWitnessed && !keeps_witnesses(edge, place.point, is_curved)) return false;
    Anchor anchor;
    if (pass.kind == Pass::kChecked && !stays_close(edge, place, anchor)) {
      if (!freedom.anywhere || !blunt(place.point)) return false;
      place = {work_.confined(place.point, work_.sites[start].walls | work_.sites[end].walls), kNone};
      if (!keeps_shape(place.point, kThinnest) || !stays_close(edge, place, anchor)) return false;
    }
    work_.collapse(edge, place, pass.kind == Pass::kChecked ? &anchor : nullptr, time);
    return true;
  }
  return false;
}

bool Collapser::try_removal(Index edge, const Pass& pass, Word time) {
  const Index start = mesh_.from(edge), end = mesh_.to(edge);
  const Quadric quadric = work_.quadrics[start] + work_.quadrics[end];
  const Placement place = {work_.points[end], work_.sites[end].source};
  if (cost_at(work_, quadric, place.point, squared(work_.points[start] - place.point)) > pass.dearest ||
      !freedom_of(work_, edge, pass.kind).end || !gather(edge, pass.part_of) || !keeps_topology(edge))
    return false;
  list_spokes(edge, true);
  if (!keeps_shape(place.point, thinnest_for(work_, pass.kind)) ||
      (pass.kind == Pass::kWitnessed && !keeps_witnesses(edge, place.point)))
    return false;
  work_.collapse(edge, place, nullptr, time);
  return true;
}

// Far below the distance, the order of the collapses hardly matters. Each vertex then tries only its shortest edge, in
// the order of memory, which spares ranking all the edges.
std::size_t Collapser::sweep(const Pass& pass, const Index* first, const Index* last) {
  std::size_t removed = 0;
  Word time = pass.time;
  // A part is swept again while it is in the cache.
  waiting_.assign(first, last);
  for (std::size_t before = 2 * waiting_.size(); waiting_.size() < before - before / 6;) {
    before = waiting_.size();
    const Word start = time;
    for (std::size_t at = 0; at < before; ++at) {
      const Index vertex = waiting_[at];
      if (start == pass.time)
        work_.prefetch(waiting_[std::min(at + 32, before - 1)], waiting_[std::min(at + 16, before - 1)]);
      if (!work_.is_live[vertex] || work_.sites[vertex].time > start) continue;
      job_.check();
      const Index edge = shortest_edge(vertex, pass.part_of);
      if (edge == kNone) continue;
      const std::size_t faces = mesh_.twin(edge) == kNone ? 1 : 2;
      if (pass.only_removes ? try_removal(edge, pass, ++time)
                            : gather(edge, pass.part_of) && try_collapse(edge, pass, ++time))
        removed += faces;
    }
    const auto is_gone = [&](Index vertex) { return !work_.is_live[vertex]; };
    waiting_.erase(std::remove_if(waiting_.begin(), waiting_.end(), is_gone), waiting_.end());
  }
  return removed;
}

// None if the vertex has a neighbour in another part.
Index Collapser::shortest_edge(Index vertex, const Index* part_of) const {
  Index shortest = kNone;
  double least = HUGE_VAL;
  bool is_inside = true;
  mesh_.around(vertex, [&](Index edge) {
    if (!(is_inside &= part_of[mesh_.to(edge)] == part_of[vertex])) return;
    const double span = squared(work_.points[mesh_.to(edge)] - work_.points[vertex]);
    shortest ^= (shortest ^ edge) & -Index(span < least * (1 - 1e-6));
    least = smaller(least, span);
  });
  return is_inside ? shortest : kNone;
}

std::size_t Collapser::run(const Pass& pass, const Index* first, const Index* last, std::size_t quota) {
  candidates_.clear();
  for (const Index* vertex = first; vertex != last; ++vertex)
    mesh_.around(*vertex, [&](Index edge) {
      if (pass.part_of[mesh_.to(edge)] != pass.part_of[*vertex]) return;
      const double cost = collapse_cost(work_, edge, pass.kind);
      if (!(cost <= pass.dearest)) return;
      // To a few digits, so that the order does not follow the rounding of the input's units.
      Word bits;
      std::memcpy(&bits, &cost, sizeof bits);
      candidates_.push_back(bits >> 49 << 32 | edge);
    });
  std::sort(candidates_.begin(), candidates_.end());

  std::size_t removed = 0;
  Word time = pass.time;
  for (auto candidate = candidates_.begin(); candidate != candidates_.end() && removed < quota; ++candidate) {
    const Index edge = Index(*candidate), twin = mesh_.twin(edge);
    // The cost is out of date if either end has changed.
    if (!mesh_.has_face(edge / 3) || work_.sites[mesh_.from(edge)].time > pass.time ||
        work_.sites[mesh_.to(edge)].time > pass.time)
      continue;
    job_.check();
    if (!gather(edge, pass.part_of)) continue;
    if (try_collapse(edge, pass, ++time)) {
      removed += twin == kNone ? 1 : 2;
    } else {
      work_.refused[edge] = true;
      if (twin != kNone) work_.refused[twin] = true;
    }
  }
  return removed;
}

}  // namespace o2m
