#include "cpu/meshes/decimate/reference.h"

namespace o2m {
namespace {

// Fences are moved out by this, so that an anchor on a corner or an edge is inside them on every face.
constexpr double kSlack = 1e-12;

// A face, set up to test many points against.
class Target {
 public:
  Target(const NewFace& face, double distance)
      : face_(face), limit_(distance * distance), normal_(unit_or_zero(normal_of(face.corners))) {
    for (int edge = 0; edge < 3; ++edge) {
      const Point &from = face.corners[edge], &to = face.corners[(edge + 1) % 3];
      inward_[edge] = cross(normal_, to - from);
    }
  }

  // A quick test that suffices: all three corners lie over the face, and low enough.
  bool covers(const Corners& corners) const {
    double highest = 0, least_inward = HUGE_VAL;
    for (const Point& point : corners) {
      highest = larger(highest, magnitude(dot(point - face_.corners[0], normal_)));
      for (int edge = 0; edge < 3; ++edge)
        least_inward = smaller(least_inward, dot(point - face_.corners[edge], inward_[edge]));
    }
    return (highest * highest <= limit_) & (least_inward > 0);
  }

  bool is_near(const Point& point) const {
    const double height = dot(point - face_.corners[0], normal_);
    if (height * height > limit_) return false;
    bool is_over = true;
    for (int edge = 0; edge < 3; ++edge) {
      if (dot(point - face_.corners[edge], inward_[edge]) > 0) continue;
      if (is_near_edge(point, edge)) return true;
      is_over = false;
    }
    return is_over;
  }

  // The original's border must stay by the new one. A segment is near where both its ends are.
  bool is_near_border(const Point& a, const Point& b) const {
    for (int at = 0; at < 3; ++at) {
      if (face_.edge_on_border[at] && is_near_edge(a, at) && is_near_edge(b, at)) return true;
      const Point& corner = face_.corners[at];
      if (face_.corner_on_border[at] && larger(squared(a - corner), squared(b - corner)) <= limit_) return true;
    }
    return false;
  }

  bool is_near_edge(const Point& point, int edge) const {
    return squared(point - nearest_on_segment(point, face_.corners[edge], face_.corners[(edge + 1) % 3])) <= limit_;
  }

 private:
  const NewFace& face_;
  double limit_;
  Vec3 normal_, inward_[3];
};

}  // namespace

Anchor Reference::anchor_for(const Point& point, Vec3 up, Index face) const {
  Anchor best = {{}, up, face, true};
  double least = HUGE_VAL;
  const auto try_face = [&](Index other) {
    const Point nearest = nearest_on_triangle(point, corners_of(mesh.triangles()[other], points.data()));
    if (squared(nearest - point) >= least * (1 - 1e-9)) return;
    least = squared(nearest - point);
    best.point = nearest;
    best.face = other;
  };
  try_face(face);
  do {
    face = best.face;
    for (Index edge = 3 * face; edge < 3 * face + 3 && best.face == face; ++edge) {
      const Point &from = points[mesh.from(edge)], &to = points[mesh.to(edge)];
      if (best.point == from)
        mesh.around(mesh.from(edge), [&](Index spoke) { try_face(spoke / 3); });
      else if (mesh.twin(edge) != kNone &&
               squared(best.point - nearest_on_segment(best.point, from, to)) < kSlack * kSlack)
        try_face(mesh.twin(edge) / 3);
    }
  } while (best.face != face);
  return best;
}

bool PatchCheck::is_close(const Reference& reference, const NewFace& face) {
  seen_.resize(reference.mesh.triangles().size() / 64 + 1);
  queued_ = 0;
  const bool result = flood(reference, face) && is_seen(face.anchors[1]->face) && is_seen(face.anchors[2]->face);
  for (std::size_t at = 0; at < queued_; ++at) seen_[queue_[at] / 64] = 0;
  return result;
}

// Visits the patch, outward from the first anchor. False at the first point that is too far.
bool PatchCheck::flood(const Reference& reference, const NewFace& face) {
  Vec3 fences[3];
  double offsets[3];
  const Vec3 normal = normal_of(face.corners);
  for (int edge = 0; edge < 3; ++edge) {
    const Anchor &from = *face.anchors[edge], &to = *face.anchors[(edge + 1) % 3];
    if (squared(from.point - face.corners[edge]) > reference.distance * reference.distance) return false;
    const Vec3 up = from.up + to.up;
    fences[edge] = face.edge_on_border[edge] ? Vec3{} : unit_or_zero(cross(up, to.point - from.point));
    offsets[edge] = kSlack - dot(fences[edge], from.point - Point{});
    if (face.edge_on_border[edge]) continue;
    if (!(dot(fences[edge], face.anchors[(edge + 2) % 3]->point - from.point) > 0 && dot(up, normal) > 0)) return false;
  }

  const HalfEdgeMesh& mesh = reference.mesh;
  const Target target(face, reference.distance);
  const auto enqueue_if_new = [&](Index next) {
    queue_[queued_] = next;
    queued_ += !is_seen(next);
    seen_[next / 64] |= Word(1) << next % 64;
  };
  grow_to(queue_, 4);
  enqueue_if_new(face.anchors[0]->face);
  for (std::size_t at = 0; at < queued_; ++at) {
    grow_to(queue_, queued_ + 4);
    const Index first_edge = 3 * queue_[at];
    const Corners corners = corners_of(mesh.triangles()[queue_[at]], reference.points.data());
    double depths[3][3];
    unsigned outside[3] = {};
    for (int corner = 0; corner < 3; ++corner) {
      for (int fence = 0; fence < 3; ++fence) {
        depths[corner][fence] = dot(fences[fence], corners[corner] - Point{}) + offsets[fence];
        outside[corner] |= unsigned(depths[corner][fence] < 0) << fence;
      }
    }
    const Index twins[3] = {mesh.twin(first_edge), mesh.twin(first_edge + 1), mesh.twin(first_edge + 2)};
    const bool is_plain =
        !(outside[0] | outside[1] | outside[2]) & (twins[0] != kNone) & (twins[1] != kNone) & (twins[2] != kNone);
    if (is_plain && target.covers(corners)) {
      for (const Index twin : twins) enqueue_if_new(twin / 3);
      continue;
    }
    for (int from = 0; from < 3; ++from) {
      const int to = from == 2 ? 0 : from + 1;
      if (outside[from] & outside[to]) continue;
      double enter = 0, leave = 1;
      int gate = -1;  // the fence through which the edge enters
      for (unsigned rest = outside[from] | outside[to]; rest; rest &= rest - 1) {
        const int fence = __builtin_ctz(rest);
        const double part = depths[from][fence] / (depths[from][fence] - depths[to][fence]);
        if (!(outside[from] >> fence & 1)) {
          leave = smaller(leave, part);
        } else if (part >= enter) {
          enter = part;
          gate = fence;
        }
      }
      if (enter > leave) continue;
      // Where the edge leaves the patch is tested from its other side.
      const Vec3 step = corners[to] - corners[from];
      const Point start = corners[from] + enter * step;
      if (const Index twin = twins[from]; twin != kNone) {
        if (!(gate < 0 ? target.is_near(start) : target.is_near_edge(start, gate))) return false;
        enqueue_if_new(twin / 3);
      } else if (!target.is_near_border(start, corners[from] + leave * step)) {
        return false;
      }
    }
  }
  return true;
}

}  // namespace o2m
