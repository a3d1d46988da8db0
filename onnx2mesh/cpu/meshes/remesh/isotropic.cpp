#include "cpu/meshes/remesh/isotropic.h"

#include "cpu/meshes/remesh/guarded.h"
#include "kernels/identity.h"

namespace o2m {
namespace {

// Of the distance. The rest is for what lies between the points that are checked.
constexpr double kWitnessedShare = 0.85;
constexpr int kRounds = 7, kMendingRounds = 10;
// An edge is split above the first share of its target length, and collapsed below the second.
constexpr double kLong = 4.0 / 3, kShort = 0.7;
// How fast the target length may grow with distance. Faster leaves small angles between the sizes.
constexpr double kGrading = 0.45;
// Sines of 30 and 24 degrees, and the cosine of the 35 by which faces turn at a crease.
constexpr double kGoodAngle = 0.5, kPoorAngle = 0.41, kCrease = 0.82;

class Remesher {
 public:
  Remesher(Job& job, Editor& editor, double longest, double distance)
      : editor_(editor),
        mesh_(editor.mesh),
        guard_(job, editor, longest, distance),
        distance_(distance),
        usual_(longest / kLong),
        targets_(editor.points.size(), usual_) {}

  void run() {
    // A CAD mesh's needles are shortened by halves. Cut at once, they would make many times the faces that stay.
    for (scale_ = 64; scale_ > 1; scale_ /= 2) {
      guard_.allow_longer_edges(scale_);
      const std::size_t before = targets_.size();
      split_long_edges();
      if (targets_.size() > before + before / 8) collapse_short_edges(false), flip_edges();
    }
    guard_.allow_longer_edges(1);
    for (int round = 0; round < kRounds; ++round) {
      split_long_edges();
      flip_edges();
      collapse_short_edges(round + 2 < kRounds);
      flip_edges();
      for (Index vertex = 0; vertex < targets_.size(); ++vertex) relax(vertex);
      grade_targets();
    }
    for (int round = 0; round < kMendingRounds; ++round)
      for (Index face = 0, end = editor_.faces(); face < end; ++face)
        if (mesh_.has_face(face) && smallest_sine(editor_.corners(face)) < kPoorAngle) mend(face, round);
  }

 private:
  Vec3 along(Index edge) const { return editor_.points[mesh_.to(edge)] - editor_.points[mesh_.from(edge)]; }
  double target_of(Index edge) const { return (targets_[mesh_.from(edge)] + targets_[mesh_.to(edge)]) / 2; }
  bool stands_for_edge(Index edge) const { return mesh_.has_face(edge / 3) && edge < mesh_.twin(edge); }
  Vec3 normal_at(Index face) const { return unit_or_zero(normal_of(editor_.corners(face))); }
  bool is_crease(Index edge) const {
    return mesh_.twin(edge) == kNone || dot(normal_at(edge / 3), normal_at(mesh_.twin(edge) / 3)) < kCrease;
  }
  Index longest_edge_of(Index face) const {
    return std::max({3 * face, 3 * face + 1, 3 * face + 2},
                    [&](Index a, Index b) { return squared(along(a)) < squared(along(b)); });
  }

  void split(Index edge) {
    const double target = target_of(edge);
    if (guard_.split(edge)) targets_.push_back(target);
  }

  // A face's longest edge first, with flips in between, so that needles are cut across and not along.
  void split_long_edges() {
    for (std::size_t before = 0; before != targets_.size();) {
      if (std::exchange(before, targets_.size())) flip_edges();
      for (Index face = 0, end = editor_.faces(); face < end; ++face) {
        if (!mesh_.has_face(face)) continue;
        const Index longest = longest_edge_of(face);
        for (Index edge = 3 * face; edge < 3 * face + 3; ++edge)
          if (length(along(edge)) > scale_ * kLong * target_of(edge)) {
            split(longest);
            break;
          }
      }
    }
  }

  void flip_edges() {
    for (Index edge = 0; edge < 3 * editor_.faces(); ++edge) {
      if (!stands_for_edge(edge) || mesh_.twin(edge) == kNone) continue;
      // Only an edge that is not Delaunay can gain: its two opposite angles add up to more than a straight one.
      const auto cotangent = [&](Index side) {
        const Vec3 a = along(mesh_.next(side)), b = along(mesh_.previous(side));
        return -dot(a, b) / larger(length(cross(a, b)), 1e-300);
      };
      if (cotangent(edge) + cotangent(mesh_.twin(edge)) < 0 &&
          !(is_crease(edge) && squared(along(edge)) > 16 * distance_ * distance_))
        guard_.flip(edge);
    }
  }

  // Whether a collapse would pull a vertex of a crease or a corner out of the planes that meet there.
  bool blunts(Index edge) const {
    bool has_crease = false;
    double furthest = 0;
    mesh_.around(mesh_.from(edge), [&](Index spoke) {
      has_crease |= is_crease(spoke);
      furthest = larger(furthest, std::abs(dot(normal_at(spoke / 3), along(edge))));
    });
    return has_crease && furthest > larger(distance_ / 2, 0.3 * length(along(edge)));
  }

  void collapse_short_edges(bool may_shrink_targets) {
    for (Index edge = 0; edge < 3 * editor_.faces(); ++edge) {
      if (!stands_for_edge(edge)) continue;
      const double span = length(along(edge)), target = target_of(edge);
      if (span > kShort * target) continue;
      bool is_needed = true;
      for (const Index side : {edge, mesh_.twin(edge)}) {
        if (side == kNone || blunts(side)) continue;
        bool stays_short = true;
        mesh_.for_each_neighbour(mesh_.from(side), [&](Index other) {
          stays_short &= length(editor_.points[other] - editor_.points[mesh_.to(side)]) <
                         scale_ * kLong * (targets_[other] + targets_[mesh_.to(side)]) / 2;
        });
        const auto outcome = stays_short ? guard_.collapse(side, 0.6 * kGoodAngle) : guard_.kRefused;
        is_needed &= outcome == guard_.kTooFar;
        if (outcome == guard_.kDone) break;
      }
      if (is_needed && may_shrink_targets)
        for (const Index end : {mesh_.from(edge), mesh_.to(edge)})
          targets_[end] = smaller(targets_[end], larger(larger(1.5 * span, 0.5 * target), 2 * distance_));
    }
  }

  void grade_targets() {
    for (bool changed = true; std::exchange(changed, false);)
      for (Index edge = 0; edge < 3 * editor_.faces(); ++edge) {
        if (!mesh_.has_face(edge / 3) || targets_[mesh_.from(edge)] >= targets_[mesh_.to(edge)]) continue;
        if (const double most = targets_[mesh_.from(edge)] + kGrading * length(along(edge));
            targets_[mesh_.to(edge)] > 1.02 * most)
          targets_[mesh_.to(edge)] = most, changed = true;
      }
  }

  // Toward the middle of its neighbours: within the surface, or along the crease that it is on. Corners stay.
  void relax(Index vertex) {
    if (!editor_.has_vertex(vertex) || mesh_.kind(vertex) == mesh_.kTangled) return;
    const Point& point = editor_.points[vertex];
    Vec3 pull{}, up{}, creases[2];
    double weights = 0;
    int count = 0;
    mesh_.around(vertex, [&](Index edge) {
      const double weight = 1 / target_of(edge);
      pull = pull + weight * along(edge), weights += weight;
      up = up + normal_of(editor_.corners(edge / 3));
      if (is_crease(edge)) creases[count++ % 2] = along(edge);
      if (mesh_.twin(mesh_.previous(edge)) == kNone) creases[count++ % 2] = -1 * along(mesh_.previous(edge));
    });
    up = unit_or_zero(up), pull = (1 / weights) * pull;
    if (count == 2 && dot(unit_or_zero(creases[0]), unit_or_zero(creases[1])) < -kCrease) {
      const Vec3 toward = unit_or_zero(creases[squared(creases[1]) > squared(creases[0])]);
      pull = std::abs(length(creases[0]) - length(creases[1])) / 2 * toward;
    } else if (count > 1) {
      return;
    } else {
      pull = pull - dot(pull, up) * up;
    }
    if (length(pull) > 0.04 * targets_[vertex]) guard_.move(vertex, guard_.projected(point + pull, up), kGoodAngle);
  }

  // Tries whatever raises the smallest angle around a poor face, now even at the cost of a short crease.
  void mend(Index face, int round) {
    const Index longest = longest_edge_of(face);
    const Index shortest = std::min(mesh_.next(longest), mesh_.previous(longest),
                                    [&](Index a, Index b) { return squared(along(a)) < squared(along(b)); });
    for (const Index edge : {longest, 9 * face + 3 - longest - shortest})
      if (guard_.flip(edge) == guard_.kDone) return;
    for (const Index edge : {shortest, mesh_.twin(shortest), mesh_.next(longest), mesh_.twin(mesh_.previous(longest))})
      if (edge != kNone && guard_.collapse(edge, 2) == guard_.kDone) return;
    const double step = length(along(shortest)) * (round % 2 ? 0.15 : 0.4);
    for (const Index vertex : Triangle(mesh_.triangles()[face])) {
      if (mesh_.kind(vertex) == mesh_.kTangled) continue;
      const Vec3 up = normal_at(face);
      const std::array<Vec3, 2> axes = axes_across(up);
      for (int way = 0; way < 5; ++way) {
        const double angle = 1.2566 * way + round;
        const Point point = editor_.points[vertex] + step * (std::cos(angle) * axes[0] + std::sin(angle) * axes[1]);
        guard_.move(vertex, guard_.projected(point, up), 2);
      }
    }
    // What is left is a short edge that is needed, beside long ones.
    if (round % 3 != 1 || round + 3 > kMendingRounds || smallest_sine(editor_.corners(face)) > 0.87 * kPoorAngle ||
        length(along(longest)) < 2 * distance_)
      return;
    const std::size_t before = targets_.size();
    split(longest);
    if (targets_.size() == before) return;
    std::vector<Index> rim;
    mesh_.around(Index(before), [&](Index spoke) { rim.push_back(mesh_.next(spoke)); });
    for (const Index edge : rim) guard_.flip(edge);
    relax(Index(before));
  }

  Editor& editor_;
  const HalfEdgeMesh& mesh_;
  GuardedEditor guard_;
  const double distance_, usual_;
  double scale_ = 1;             // by which edges may still be too long
  std::vector<double> targets_;  // for each vertex: how long its edges should be
};

// Splitting leaves edges on one line to the last bit. MeshLab then takes their triangles for crossing, though they are
// apart, so each vertex takes a step that is far below any tolerance.
void leave_lines(Editor& editor) {
  constexpr double kStep = 1e-11;
  Word count = 0;
  const auto random = [&] { return kStep * (double(scramble(++count) >> 11) * 0x1p-53 - 0.5); };
  for (Point& point : editor.points)
    point = editor.confined(point + Vec3{random(), random(), random()}, editor.unit_bounds.walls_at(point));
}

}  // namespace

// Testing every edit for crossings would be most of the work, and few meshes get any. So it is first tried without,
// and then again with care wherever there were some, and at last everywhere.
TriangleMesh remesh(Job& job, const MeshView& input, const Box& box, double longest, double distance) {
  input.check(job);
  constexpr int kMostTries = 4;
  std::vector<Point> risky;
  for (int tries = 1;; ++tries) {
    Editor editor(job, input, box);
    const double reach = 2 * longest / editor.frame.size;
    const std::size_t own_crossings = tries > 1 ? editor.crossings().size() : 0;
    editor.needs_care = [&](const Point& point) {
      return tries == kMostTries || std::any_of(risky.begin(), risky.end(), [&](const Point& place) {
               return squared(place - point) < reach * reach;
             });
    };
    Remesher(job, editor, (1 - 1e-9) * longest / editor.frame.size, kWitnessedShare * distance / editor.frame.size)
        .run();
    leave_lines(editor);
    const std::vector<Point> crossings = editor.crossings();
    if (tries == kMostTries || (crossings.empty() && !own_crossings)) return editor.result();
    for (const Point& place : crossings)
      if (std::none_of(risky.begin(), risky.end(),
                       [&](const Point& other) { return squared(place - other) < reach * reach / 16; }))
        risky.push_back(place);
    if (own_crossings || risky.size() > 256) tries = kMostTries - 1;
  }
}

}  // namespace o2m
