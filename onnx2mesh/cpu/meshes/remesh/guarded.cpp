#include "cpu/meshes/remesh/guarded.h"

namespace o2m {

double smallest_sine(const Corners& t) {
  const double a = squared(t[1] - t[0]), b = squared(t[2] - t[1]), c = squared(t[0] - t[2]);
  return std::sqrt(squared(normal_of(t)) / larger(larger(a * b, larger(b * c, c * a)), 1e-300));
}

GuardedEditor::GuardedEditor(Job& job, Editor& editor, double longest, double distance)
    : editor_(editor),
      mesh_(editor.mesh),
      longest_(longest),
      distance_(distance),
      original_{editor.points, editor.mesh.triangles()},
      tree_(job, original_.view()) {
  add_witnesses();
}

// A new face is furthest from the old ones at their corners, and where it crosses their edges. So the sharper an edge
// is, the more closely it is lined with witnesses.
void GuardedEditor::add_witnesses() {
  witnesses_.first.assign(editor_.faces(), kNone);
  const double allowed = distance_ * distance_;
  for (Index edge = 0; edge < 3 * editor_.faces(); ++edge) {
    const Index face = edge / 3, twin = mesh_.twin(edge);
    const Point &from = editor_.points[mesh_.from(edge)], &to = editor_.points[mesh_.to(edge)];
    if (mesh_.any_edge(mesh_.from(edge)) == edge) witnesses_.add(from, face, allowed);
    if (twin < edge) continue;
    const double bend = twin == kNone ? 2
                                      : length(unit_or_zero(normal_of(editor_.corners(face))) -
                                               unit_or_zero(normal_of(editor_.corners(twin / 3))));
    const double spacing = larger(smaller(longest_ / 3, distance_ / larger(bend, 1e-9)), longest_ / 128);
    const int parts = bend < 1e-6 ? 1 : 1 + int(length(to - from) / spacing + 0.5);
    for (int part = 1; part < parts; ++part) witnesses_.add(from + double(part) / parts * (to - from), face, allowed);
  }
}

Point GuardedEditor::projected(const Point& point, Vec3 up) {
  last_nearest_ = tree_.nearest(original_.view(), point, last_nearest_).face;
  const Corners face = corners_of(original_.triangles[last_nearest_], original_.points.data());
  return dot(normal_of(face), up) > 0 ? nearest_on_triangle(point, face) : point;
}

GuardedEditor::Outcome GuardedEditor::judge(double enough) {
  double before = 1, after = 1;
  Vec3 overall{};
  for (const Index face : removed_) {
    before = smaller(before, smallest_sine(editor_.corners(face)));
    overall = overall + normal_of(editor_.corners(face));
  }
  for (std::size_t at = 0; at < added_.size(); ++at) {
    const Corners& t = added_[at];
    const Vec3 normal = unit_or_zero(normal_of(t));
    if (larger(squared(t[1] - t[0]), squared(t[2] - t[0])) > longest_ * longest_ * scale_ * scale_ ||
        (dot(normal, unit_or_zero(normal_of(editor_.corners(removed_[at])))) < 0.5 &&
         dot(normal, unit_or_zero(overall)) < 0.7))
      return kRefused;
    after = smaller(after, smallest_sine(t));
  }
  if (after < enough && after < 1.001 * before) return kRefused;
  check_.clear();
  for (std::size_t at = 0; at < removed_.size(); ++at)
    at < added_.size() ? check_.add_face(removed_[at], added_[at]) : check_.add_face_that_goes(removed_[at]);
  if (!check_.finds_homes(witnesses_)) return kTooFar;
  // A new edge may pass between the witnesses, or leave the surface where it has none.
  for (const Corners& t : added_) {
    const Nearest found = tree_.nearest(original_.view(), t[0] + 0.5 * (t[1] - t[0]), last_nearest_);
    last_nearest_ = found.face;
    if (found.distance > distance_) return kTooFar;
  }
  return kDone;
}

GuardedEditor::Outcome GuardedEditor::finish(bool is_done) {
  if (is_done) check_.move_witnesses(witnesses_);
  return is_done ? kDone : kRefused;
}

GuardedEditor::Outcome GuardedEditor::collapse(Index edge, double enough) {
  const Index start = mesh_.from(edge), end = mesh_.to(edge);
  const Point& target = editor_.points[end];
  if (editor_.unit_bounds.walls_at(editor_.points[start]) & ~editor_.unit_bounds.walls_at(target) ||
      !editor_.can_collapse(edge))
    return kRefused;
  added_.clear(), removed_.clear();
  mesh_.around(start, [&](Index spoke) {
    const Index ahead = mesh_.to(spoke), behind = mesh_.from(mesh_.previous(spoke));
    if (ahead == end || behind == end) return;
    removed_.push_back(spoke / 3);
    added_.push_back({target, editor_.points[ahead], editor_.points[behind]});
  });
  for (const Index side : {edge, mesh_.twin(edge)})
    if (side != kNone) removed_.push_back(side / 3);
  const Outcome outcome = judge(enough);
  return outcome == kDone ? finish(editor_.collapse(edge)) : outcome;
}

GuardedEditor::Outcome GuardedEditor::flip(Index edge) {
  const Index twin = mesh_.twin(edge);
  if (twin == kNone) return kRefused;
  const Point &a = editor_.points[mesh_.from(edge)], &b = editor_.points[mesh_.to(edge)],
              &c = editor_.points[mesh_.from(mesh_.previous(edge))],
              &d = editor_.points[mesh_.from(mesh_.previous(twin))];
  // A cap's rim stays an edge.
  const Box& box = editor_.unit_bounds;
  if (box.walls_at(a) & box.walls_at(b) & (box.walls_at(c) ^ box.walls_at(d))) return kRefused;
  removed_ = {edge / 3, twin / 3};
  added_ = {{d, c, a}, {c, d, b}};
  if (dot(normal_of(added_[0]), normal_of(added_[1])) <= 0) return kRefused;
  const Outcome outcome = judge(2);
  return outcome == kDone ? finish(editor_.can_flip(edge) && editor_.flip(edge)) : outcome;
}

GuardedEditor::Outcome GuardedEditor::move(Index vertex, const Point& wanted, double enough) {
  const Point point = editor_.confined(wanted, editor_.unit_bounds.walls_at(editor_.points[vertex]));
  if (tree_.nearest(original_.view(), point, last_nearest_).distance > distance_ / 2) return kTooFar;
  added_.clear(), removed_.clear();
  mesh_.around(vertex, [&](Index edge) {
    removed_.push_back(edge / 3);
    added_.push_back({point, editor_.points[mesh_.to(edge)], editor_.points[mesh_.from(mesh_.previous(edge))]});
  });
  const Outcome outcome = judge(enough);
  return outcome == kDone ? finish(editor_.move(vertex, point)) : outcome;
}

bool GuardedEditor::split(Index edge) {
  const Index sides[2] = {edge, mesh_.twin(edge)};
  Index made = editor_.faces();
  if (!editor_.halve(edge)) return false;
  witnesses_.first.resize(editor_.faces(), kNone);
  // Each witness stays as near as it was, to one half or the other.
  for (const Index side : sides) {
    if (side == kNone) continue;
    const Corners kept = editor_.corners(side / 3), other = editor_.corners(made);
    for (Index at = std::exchange(witnesses_.first[side / 3], kNone); at != kNone;) {
      WitnessLists::Entry& witness = witnesses_.entries[at];
      const Point point = {witness.place[0], witness.place[1], witness.place[2]};
      const bool stays =
          squared(point - nearest_on_triangle(point, kept)) <= squared(point - nearest_on_triangle(point, other));
      at = std::exchange(witness.next, std::exchange(witnesses_.first[stays ? side / 3 : made], at));
    }
    ++made;
  }
  return true;
}

}  // namespace o2m
