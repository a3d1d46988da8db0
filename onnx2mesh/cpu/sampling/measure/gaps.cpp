#include "cpu/sampling/measure/gaps.h"

#include <numeric>
#include <optional>

#include "cpu/meshes/decimate/half_edges.h"

namespace o2m {
namespace {

// A small mesh is sampled at so many places all the same, which costs little beside the first grid.
constexpr std::size_t kFewestPlaces = 4096;
// Of each so many neighbouring places, the worst few are measured. The field's slope varies too much to compare more.
constexpr std::size_t kRivals = 64, kWorstRivals = 4;
// So many places climb, each trying so many ways in each of so many turns. Their last steps are under a tolerance long.
constexpr std::size_t kClimbers = 96;
constexpr int kWays = 3, kTurns = 6;
// The cosine of the angle between two faces at which the surface may have a crease that no face's normal leads into.
constexpr double kCreaseCosine = 0.75;
// In tolerances: a gap is not followed further.
constexpr double kReach = 8;

void sort_widest_first(std::vector<Gap>& gaps) {
  std::stable_sort(gaps.begin(), gaps.end(), [](const Gap& a, const Gap& b) { return a.distance > b.distance; });
}

class GapSearch {
 public:
  GapSearch(Job& job, const SampledField& field, const MeshView& mesh, const MeshView& fine, const Box& box,
            double tolerance, int seed)
      : job_(job),
        mesh_(mesh),
        fine_(fine),
        edges_(job, Buffer<Triangle>(mesh.triangles, mesh.triangles + mesh.faces), mesh.vertices),
        tree_(job, mesh),
        search_(job, field, box, tolerance, kReach * tolerance),
        tolerance_(tolerance),
        seed_(seed) {}

  std::vector<Gap> run(const std::vector<Point>& suspects) {
    std::vector<Gap> gaps = on_faces();
    const auto add = [&](const std::vector<Gap>& more) { gaps.insert(gaps.end(), more.begin(), more.end()); };
    add(on_creases());
    if (seed_ == 0) add(at_vertices()), add(on_edges()), add(at_centers());
    const std::size_t rivalling = gaps.size();
    add(beside(suspects));
    search_.evaluate(gaps);
    gaps = collect<Gap>(job_, gaps.size(), [&](std::size_t at, std::vector<Gap>& found) {
      const auto first = gaps.begin() + std::ptrdiff_t(at / kRivals * kRivals), own = gaps.begin() + std::ptrdiff_t(at);
      const auto is_worse = [&](const Gap& rival) {
        const auto rank = [](const Gap& gap) { return std::tuple(gap.value == kUnknown, std::abs(gap.value), &gap); };
        return rank(rival) > rank(*own);
      };
      if (at >= rivalling ||
          std::size_t(std::count_if(first, first + std::min<std::ptrdiff_t>(kRivals, gaps.end() - first), is_worse)) <
              kWorstRivals)
        found.push_back(*own);
    });
    measure(gaps);
    std::vector<Gap> climbers =
        climbed({gaps.begin(), gaps.begin() + std::ptrdiff_t(std::min(gaps.size(), kClimbers))});
    measure(climbers);
    add(climbers), add(beyond_tips(seed_ ? suspects : std::vector<Point>()));
    sort_widest_first(gaps);
    return gaps;
  }

 private:
  double places() const { return double(std::max(kFewestPlaces, mesh_.faces / 4)); }
  Corners corners(Index face) const { return corners_of(mesh_.triangles[face], mesh_.points); }
  Vec3 normal(Index face) const { return unit_or_zero(normal_of(corners(face))); }

  // On a curved surface these are the furthest out.
  std::vector<Gap> at_vertices() const {
    return collect<Gap>(job_, mesh_.vertices, [&](std::size_t vertex, std::vector<Gap>& found) {
      if (edges_.any_edge(Index(vertex)) == kNone) return;
      const Point& point = mesh_.points[vertex];
      Vec3 sum{};
      edges_.around(Index(vertex), [&](Index edge) {
        sum = sum + corner_normal(mesh_.points[edges_.to(edge)] - point,
                                  mesh_.points[edges_.from(edges_.previous(edge))] - point);
      });
      if (squared(sum) > 0) found.push_back({point, unit_or_zero(sum)});
    });
  }

  // And these, or the faces' centres, are the furthest in.
  std::vector<Gap> on_edges() const {
    return collect<Gap>(job_, 3 * mesh_.faces, [&](std::size_t at, std::vector<Gap>& found) {
      const Index edge = Index(at), twin = edges_.twin(edge);
      const Point &from = mesh_.points[edges_.from(edge)], &to = mesh_.points[edges_.to(edge)];
      if (twin > edge)
        found.push_back(
            {from + 0.5 * (to - from), unit_or_zero(normal(edge / 3) + normal((twin == kNone ? edge : twin) / 3))});
    });
  }

  std::vector<Gap> at_centers() const {
    return collect<Gap>(job_, mesh_.faces, [&](std::size_t face, std::vector<Gap>& found) {
      found.push_back({middle_of(corners(Index(face))), normal(Index(face))});
    });
  }

  // About `count` places, shared out among the items by their weights. Calls `place(item, turn)` for each.
  template <class Weight, class Place>
  std::vector<Gap> spread(std::size_t items, double count, const Weight& weight_of, const Place& place) const {
    std::vector<double> totals(items + 1);
    for_each_index(job_, items, [&](std::size_t item) { totals[item + 1] = weight_of(Index(item)); });
    std::partial_sum(totals.begin(), totals.end(), totals.begin());
    if (!(totals.back() > 0)) return {};
    const auto first_turn = [&](std::size_t item) {
      return std::floor((totals[item] / totals.back() + seed_) * (count + 0.381966));
    };
    return collect<Gap>(job_, items, [&](std::size_t item, std::vector<Gap>& found) {
      for (double turn = first_turn(item); turn < first_turn(item + 1); ++turn)
        found.push_back(place(Index(item), turn));
    });
  }

  // A large face gets only a few more than a small one, since small faces are where the surface is hard.
  std::vector<Gap> on_faces() const {
    return spread(
        mesh_.faces, places(), [&](Index face) { return std::sqrt(std::sqrt(length(normal_of(corners(face))))); },
        [&](Index face, double turn) { return Gap{spread_over(corners(face), turn), normal(face)}; });
  }

  std::vector<Gap> on_creases() const {
    const auto step_of = [&](Index edge) { return mesh_.points[edges_.to(edge)] - mesh_.points[edges_.from(edge)]; };
    const auto crease_length = [&](Index edge) {
      const Index twin = edges_.twin(edge);
      return twin != kNone && twin > edge && dot(normal(edge / 3), normal(twin / 3)) < kCreaseCosine
                 ? length(step_of(edge))
                 : 0;
    };
    return spread(3 * mesh_.faces, places() / 2, crease_length, [&](Index edge, double turn) {
      return Gap{mesh_.points[edges_.from(edge)] + std::fmod(turn * 0.618034, 1) * step_of(edge),
                 unit_or_zero(normal(edge / 3) + normal(edges_.twin(edge) / 3))};
    });
  }

  // Vertices whose faces close in on an axis. A gap's distance is how sharply.
  std::vector<Gap> tips() const {
    return collect<Gap>(job_, mesh_.vertices, [&](std::size_t vertex, std::vector<Gap>& found) {
      if (edges_.kind(Index(vertex)) != HalfEdgeMesh::kInner) return;
      const Point& point = mesh_.points[vertex];
      // Weighted by the faces' areas, since a blunt tip has short edges that point anywhere.
      Vec3 axis{}, normal{};
      double area = 0;
      edges_.around(Index(vertex), [&](Index edge) {
        const Corners t = corners(edge / 3);
        axis = axis + length(normal_of(t)) * unit_or_zero(point - middle_of(t)), normal = normal + normal_of(t),
        area += length(normal_of(t));
      });
      if (length(axis) > kCreaseCosine * area && length(normal) < area / 2)
        found.push_back({point, unit_or_zero(axis), {}, 1 - length(normal) / area});
    });
  }

  // The middles of the edges of thin wedges, where a curved rim bulges furthest. A gap's distance is the edge's length.
  std::vector<Gap> rims() const {
    return collect<Gap>(job_, 3 * mesh_.faces, [&](std::size_t at, std::vector<Gap>& found) {
      const Index edge = Index(at), twin = edges_.twin(edge);
      if (twin == kNone || twin < edge || dot(normal(edge / 3), normal(twin / 3)) > -kCreaseCosine) return;
      const Vec3 step = mesh_.points[edges_.to(edge)] - mesh_.points[edges_.from(edge)];
      const Vec3 outward = cross(step, normal(edge / 3) - normal(twin / 3));
      found.push_back({mesh_.points[edges_.from(edge)] + 0.5 * step, unit_or_zero(outward), {}, length(step)});
    });
  }

  // A normal misses a thin tip or rim that goes on beyond the mesh. So the surface is searched for along its axis.
  // That has the same outcome each time, so if some places have `changed`, only those are tried again.
  std::vector<Gap> beyond_tips(const std::vector<Point>& changed) const {
    std::vector<Gap> tips;  // a distance is now the search's width, over its length
    const auto add = [&](std::vector<Gap> found, std::size_t most, std::initializer_list<double> widths) {
      sort_widest_first(found);
      for (std::size_t at = 0; at < std::min(found.size(), most); ++at) {
        const auto is_near = [&](const Point& place) {
          return length(place - found[at].on_mesh) < 2 * kReach * tolerance_;
        };
        if (changed.empty() || std::any_of(changed.begin(), changed.end(), is_near))
          for (const double width : widths) tips.emplace_back(found[at]).distance = width;
      }
    };
    // Close to its axis meets the thinnest tip, and far around it one whose axis is off.
    add(this->tips(), kClimbers / 2, {0.25, 0.6}), add(rims(), kClimbers, {0.25});
    std::vector<Gap> gaps;
    for (double step = tolerance_; step < kReach * tolerance_ && !tips.empty(); step *= 1.5) {
      std::vector<Gap> ahead;
      for (const Gap& tip : tips)
        ahead.push_back({tip.on_mesh + step * tip.normal, tip.normal, tip.on_mesh, tip.distance * step});
      search_.evaluate(ahead);
      search_.all_around(ahead, 0);
      std::size_t left = 0;
      for (std::size_t at = 0; at < ahead.size(); ++at) {
        if (ahead[at].on_surface == tips[at].on_mesh) continue;
        // The search stops short of the very end, which is too thin to meet.
        const Point end = ahead[at].on_surface + tolerance_ / 8 * ahead[at].normal;
        const auto [face, distance] = tree_.nearest(mesh_, end);
        gaps.push_back({nearest_on_triangle(end, corners(face)), normal(face), end, distance});
        tips[left++] = tips[at];
      }
      tips.resize(left);
    }
    return gaps;
  }

  std::vector<Gap> beside(const std::vector<Point>& points) const {
    std::vector<Gap> gaps(points.size());
    for_each_task(job_, (points.size() + 255) / 256, [&](std::size_t task) {
      Index face = kNone;
      for (std::size_t at = 256 * task; at < std::min(256 * task + 256, points.size()); ++at) {
        face = tree_.nearest(mesh_, points[at], face).face;
        gaps[at] = {nearest_on_triangle(points[at], corners(face)), normal(face)};
      }
    });
    return gaps;
  }

  Point on_fine_mesh(const Point& point) {
    if (!fine_tree_) fine_tree_.emplace(job_, fine_);
    return nearest_on_triangle(point,
                               corners_of(fine_.triangles[fine_tree_->nearest(fine_, point).face], fine_.points));
  }

  void measure(std::vector<Gap>& gaps) {
    search_.along_normals(gaps);
    const std::vector<Gap> before = gaps;
    // Beyond a mask, only the fine mesh can tell how far its border is.
    for (Gap& gap : gaps)
      if (gap.value == kUnknown) gap.distance = length((gap.on_surface = on_fine_mesh(gap.on_mesh)) - gap.on_mesh);
    search_.all_around(gaps, 0.95 * tolerance_);
    // A film leads the search astray, and a flat field does not lead it at all.
    search_.all_around(gaps, tolerance_, [&](const Point& point) { return on_fine_mesh(point); });
    for (std::size_t at = 0; at < gaps.size(); ++at) {
      Gap& gap = gaps[at];
      gap.distance = smaller(gap.distance, kReach * tolerance_);
      // The point that the normal met may be far from the mesh, though the mesh is near another.
      if (before[at].distance <= gap.distance) continue;
      if (const double back = tree_.nearest(mesh_, before[at].on_surface).distance; back > gap.distance)
        gap.on_surface = before[at].on_surface, gap.distance = back;
    }
    sort_widest_first(gaps);
  }

  // A pattern search over the mesh. A trial is further from the surface if it has not crossed it after the gap's width.
  std::vector<Gap> climbed(std::vector<Gap> gaps) const {
    for (int turn = 0; turn < kTurns; ++turn) {
      std::vector<Point> points;
      for (const Gap& gap : gaps) {
        const auto [across, along] = axes_across(gap.normal);
        for (int way = 0; way < kWays; ++way) {
          const double angle = 6.2832 * (way + turn / 2.0) / kWays, stride = kReach * tolerance_ * std::pow(0.6, turn);
          points.push_back(gap.on_mesh + stride * (std::cos(angle) * across + std::sin(angle) * along));
        }
      }
      std::vector<Gap> trials = beside(points);
      points.clear();
      for (std::size_t at = 0; at < trials.size(); ++at) {
        const Gap& gap = gaps[at / kWays];
        points.push_back(trials[at].on_mesh);
        points.push_back(trials[at].on_mesh + (gap.value > 0 ? -gap.distance : gap.distance) * trials[at].normal);
      }
      const Buffer<double> values = search_.values_at(points);
      const std::vector<Gap> before = gaps;
      for (std::size_t at = 0; at < trials.size(); ++at) {
        const Gap& start = before[at / kWays];
        const double here = trials[at].value = values[2 * at], there = values[2 * at + 1];
        if ((here > 0) != (start.value > 0) || (there > 0) != (here > 0)) continue;
        // As far as the secant says, and a little where the field is flat.
        trials[at].distance =
            start.distance * (std::abs(there) < std::abs(here) ? smaller(here / (here - there), 1.5) : 1.05);
        if (trials[at].distance > gaps[at / kWays].distance) gaps[at / kWays] = trials[at];
      }
    }
    return gaps;
  }

  Job& job_;
  const MeshView mesh_, fine_;
  std::optional<UnitMesh> fine_tree_;
  const HalfEdgeMesh edges_;
  const UnitMesh tree_;
  const DistanceSearch search_;
  const double tolerance_;
  const int seed_;
};

}  // namespace

std::vector<Gap> widest_gaps(Job& job, const SampledField& field, const MeshView& mesh, const MeshView& fine,
                             const Box& box, double tolerance, const std::vector<Point>& suspects, int seed) {
  return GapSearch(job, field, mesh, fine, box, tolerance, seed).run(suspects);
}

}  // namespace o2m
