#include "cpu/sampling/measure/gauge.h"

namespace o2m {
namespace {

// Steps from the mesh, in tolerances. They are closest around 1, where a step field's distance has to be told from it.
constexpr double kLadder[] = {0.3, 0.55, 0.75, 0.88, 1, 1.25, 1.7, 2.5, 4, 8};
constexpr std::size_t kRungs = std::size(kLadder);
constexpr double kBalls[] = {0.9, 1.5, 3};
// A place this far off, in tolerances, may be on the flank of a miss.
constexpr double kSuspect = 0.8;
constexpr std::size_t kClimbs = 96, kMostTips = 128, kRivals = 64;
// In tolerances: the size of a cluster of vertices, and the end of a tip that is too thin to be found.
constexpr double kCluster = 3, kUnseenEnd = 0.15;

void sort_worst_first(std::vector<Gap>& gaps) {
  std::stable_sort(gaps.begin(), gaps.end(), [](const Gap& a, const Gap& b) { return a.distance > b.distance; });
}

Vec3 ring_direction(Vec3 axis, double turns) {
  const std::array<Vec3, 2> axes = axes_across(axis);
  return std::cos(2 * M_PI * turns) * axes[0] + std::sin(2 * M_PI * turns) * axes[1];
}

// About the axis of the narrowest cone around these unit vectors.
Vec3 central_direction(const std::vector<Vec3>& ways) {
  Vec3 sum{};
  for (int turn = 0; turn < 32 && !ways.empty(); ++turn)
    sum = sum + *std::min_element(ways.begin(), ways.end(), [&](Vec3 a, Vec3 b) { return dot(a, sum) < dot(b, sum); });
  return sum;
}

// Where the chord through two values of opposite sign has its root. A field that is flat at the level gives no slope.
double root_between(double from, double from_value, double to, double to_value) {
  if (smaller(std::abs(from_value), std::abs(to_value)) < 1e-200) return (from + to) / 2;
  return from + (to - from) * from_value / (from_value - to_value);
}

}  // namespace

std::vector<double> Gauge::values_at(std::vector<Point> points) const {
  for (Point& point : points) point = editor_.unit_bounds.clamped(point);
  return field_.values_at(job_, points);
}

Gap Gauge::place_near(const Point& point) {
  const Corners corners = editor_.corners(editor_.nearest(point).face);
  return {nearest_on_triangle(point, corners), unit_or_zero(normal_of(corners))};
}

std::vector<Gap> Gauge::likeliest(std::vector<Gap> places) const {
  std::vector<Point> points;
  for (const Gap& place : places) points.push_back(place.on_mesh);
  const std::vector<double> values = values_at(points);
  // Each is held against its neighbours in the list, which lie near it, since the field's slope may vary.
  std::vector<Gap> kept;
  for (std::size_t first = 0; first < places.size(); first += kRivals) {
    const std::size_t end = std::min(first + kRivals, places.size());
    for (std::size_t at = first; at < end; ++at) places[at].distance = std::abs(values[at]);
    std::vector<Gap> rivals(places.begin() + std::ptrdiff_t(first), places.begin() + std::ptrdiff_t(end));
    sort_worst_first(rivals);
    kept.insert(kept.end(), rivals.begin(), rivals.begin() + std::ptrdiff_t((rivals.size() + 7) / 8));
  }
  return kept;
}

// With two values for each: its distance if that is harmless, and else the least that is suspect.
void Gauge::screen(std::vector<Gap>& gaps) const {
  std::vector<Point> points;
  for (const Gap& gap : gaps) points.push_back(gap.on_mesh);
  const std::vector<double> here = values_at(points);
  const double step = kSuspect * tolerance_;
  for (std::size_t at = 0; at < gaps.size(); ++at)
    points[at] = points[at] + (here[at] > 0 ? -step : step) * gaps[at].normal;
  const std::vector<double> there = values_at(points);
  for (std::size_t at = 0; at < gaps.size(); ++at) {
    const bool is_cap = !(here[at] > 0) && editor_.unit_bounds.walls_at(gaps[at].on_mesh);
    gaps[at].distance = is_cap                              ? 0
                        : (here[at] > 0) == (there[at] > 0) ? step
                                                            : root_between(0, here[at], step, there[at]);
  }
}

void Gauge::measure_along_normals(std::vector<Gap>& gaps) const {
  std::vector<Point> points;
  for (const Gap& gap : gaps) points.push_back(gap.on_mesh);
  const std::vector<double> here = values_at(points);
  const auto along = [&](std::size_t at, double steps) {
    return gaps[at].on_mesh + (here[at] > 0 ? -steps : steps) * tolerance_ * gaps[at].normal;
  };
  points.clear();
  for (std::size_t at = 0; at < gaps.size(); ++at)
    for (const double steps : kLadder) points.push_back(along(at, steps));
  const std::vector<double> values = values_at(points);
  for (std::size_t at = 0; at < gaps.size(); ++at) {
    const double* own = &values[at * kRungs];
    std::size_t rung = 0;
    while (rung < kRungs && (own[rung] > 0) == (here[at] > 0)) ++rung;
    const bool is_cap = !(here[at] > 0) && editor_.unit_bounds.walls_at(gaps[at].on_mesh);
    const double steps = is_cap           ? 0
                         : rung == kRungs ? kLadder[kRungs - 1]
                                          : root_between(rung ? kLadder[rung - 1] : 0, rung ? own[rung - 1] : here[at],
                                                         kLadder[rung], own[rung]);
    gaps[at].distance = steps * tolerance_;
    gaps[at].on_surface = rung == kRungs ? gaps[at].on_mesh : editor_.unit_bounds.clamped(along(at, steps));
  }
}

// A pattern search over the mesh, in steps that start at a part of a face's size.
void Gauge::climb(std::vector<Gap>& gaps) {
  constexpr int kWays = 3;
  double stride = 1.0 / 5;
  for (int turn = 0; turn < 5; ++turn, stride *= 0.6) {
    std::vector<Gap> trials;
    for (const Gap& gap : gaps) {
      const double size = std::sqrt(length(normal_of(editor_.corners(editor_.nearest(gap.on_mesh).face))));
      const double step = stride * std::clamp(size, 4 * tolerance_, 40 * tolerance_);
      for (int way = 0; way < kWays; ++way)
        trials.push_back(place_near(gap.on_mesh + step * ring_direction(gap.normal, (way + turn / 2.0) / kWays)));
    }
    // Two values show that most trials are no worse, which spares measuring them.
    std::vector<Point> points;
    for (std::size_t at = 0; at < trials.size(); ++at)
      for (const double side : {-1, 1})
        points.push_back(trials[at].on_mesh +
                         side * smaller(gaps[at / kWays].distance, tolerance_) * trials[at].normal);
    const std::vector<double> values = values_at(points);
    std::vector<Gap> worse;
    std::vector<std::size_t> owners;
    for (std::size_t at = 0; at < trials.size(); ++at)
      if (values[2 * at] > 0 || !(values[2 * at + 1] > 0)) worse.push_back(trials[at]), owners.push_back(at / kWays);
    measure_along_normals(worse);
    for (std::size_t at = 0; at < worse.size(); ++at)
      if (worse[at].distance > gaps[owners[at]].distance) gaps[owners[at]] = worse[at];
  }
}

// The sharpest vertices. `normal` leads on beyond each, and `distance` is 1, or -1 at a pit.
std::vector<Gap> Gauge::tips_among(const std::vector<Index>& vertices) const {
  std::vector<Gap> tips;
  std::vector<Vec3> ways;  // to the vertex, from those around it
  for (const Index vertex : vertices) {
    if (editor_.mesh.kind(vertex) != HalfEdgeMesh::kInner || editor_.unit_bounds.walls_at(editor_.points[vertex]))
      continue;
    const Point& point = editor_.points[vertex];
    // A tip that is cut short is a cluster of vertices, or ends in specks. Its shape shows in the faces that leave
    // that.
    const double cluster = kCluster * tolerance_;
    Vec3 ahead{};
    bool is_clustered = false;
    ways.clear();
    const auto add_way = [&](Index other) {
      const Vec3 way = point - editor_.points[other];
      if (squared(way) > cluster * cluster) ways.push_back(unit_or_zero(way));
      is_clustered |= squared(way) <= cluster * cluster;
    };
    editor_.mesh.around(vertex, [&](Index edge) {
      const Point &a = editor_.points[editor_.mesh.to(edge)],
                  &b = editor_.points[editor_.mesh.from(editor_.mesh.previous(edge))];
      ahead = ahead + length(corner_normal(a - point, b - point)) * (unit_or_zero(point - a) + unit_or_zero(point - b));
      add_way(editor_.mesh.to(edge));
    });
    if (is_clustered) {
      for (const Index face : editor_.faces_near(point, cluster))
        for (const Index other : editor_.mesh.triangles()[face]) add_way(other);
      ahead = central_direction(ways);
    }
    ahead = unit_or_zero(ahead);
    double sharpness = squared(ahead);
    for (const Vec3 way : ways) sharpness = smaller(sharpness, dot(ahead, way));
    if (sharpness > 0.3) tips.push_back({point, ahead, point, sharpness});
  }
  sort_worst_first(tips);
  tips.resize(std::min(tips.size(), kMostTips));
  // Tangled faces do not tell a tip from a pit, but the field around it does.
  const std::vector<int> sides = sides_around(tips);
  for (std::size_t at = 0; at < tips.size(); ++at) tips[at].distance = sides[at] < 0 ? -1 : 1;
  return tips;
}

// On a ring around each tip's `on_surface`: 1 if that lies mostly outside the solid, -1 if inside, and else 0.
std::vector<int> Gauge::sides_around(const std::vector<Gap>& tips) const {
  constexpr int kWays = 4;
  std::vector<Point> ring;
  for (const Gap& tip : tips)
    for (int way = 0; way < kWays; ++way)
      ring.push_back(tip.on_surface + 2 * tolerance_ * ring_direction(tip.normal, double(way) / kWays));
  const std::vector<double> values = values_at(ring);
  std::vector<int> sides(tips.size());
  for (std::size_t at = 0; at < ring.size(); ++at) sides[at / kWays] += values[at] > 0 ? 1 : -1;
  for (int& side : sides) side = (side > 0) - (side < 0);
  return sides;
}

// Moves each tip's `on_surface` a step ahead, and then across to the floor of the field's valley. Gives those that are
// then still short of the surface.
std::vector<Gap> Gauge::advanced(std::vector<Gap> tips, double step) const {
  constexpr int kWays = 6;
  std::vector<Gap> inside;
  for (Gap& tip : tips) tip.on_surface = tip.on_surface + step * tip.normal;
  for (double radius = 0.75 * step; radius > 0.004 * tolerance_ && !tips.empty(); radius *= 0.6) {
    std::vector<Point> points;
    for (const Gap& tip : tips)
      for (int way = 0; way <= kWays; ++way)
        points.push_back(tip.on_surface +
                         (way ? radius : 0) * ring_direction(tip.normal, (way + radius / step * 7) / kWays));
    std::vector<double> values = values_at(points);
    std::vector<Gap> open;
    for (std::size_t at = 0; at < tips.size(); ++at) {
      double* own = &values[at * (kWays + 1)];
      for (int way = 0; way <= kWays; ++way) own[way] *= tips[at].distance;
      const auto [lowest, highest] = std::minmax_element(own, own + kWays + 1);
      tips[at].on_surface = editor_.unit_bounds.clamped(points[lowest - values.data()]);
      // The steps that are left cannot descend much further than this one spans.
      if (*lowest < 0 || *lowest < 2 * (*highest - *lowest)) (*lowest < 0 ? inside : open).push_back(tips[at]);
    }
    tips = std::move(open);
  }
  return inside;
}

// A normal misses a thin tip that goes on beyond the mesh. So the field's valley is followed, in steps that grow.
void Gauge::add_tips(const std::vector<Index>& vertices, std::vector<Gap>& gaps) {
  std::vector<Gap> tips = tips_among(vertices), ends;
  for (const double step : {0.7, 0.15, 0.15, 0.2, 0.3, 0.5, 0.8, 1.3, 2.0, 3.0}) {
    tips = advanced(std::move(tips), step * tolerance_);
    // From a false tip, the valley leads along a rim.
    const auto has_strayed = [&](const Gap& tip) {
      return editor_.nearest(tip.on_surface).distance < 0.7 * length(tip.on_surface - tip.on_mesh);
    };
    tips.erase(std::remove_if(tips.begin(), tips.end(), has_strayed), tips.end());
    for (const Gap& tip : tips) {
      const auto known =
          std::find_if(ends.begin(), ends.end(), [&](const Gap& end) { return end.on_mesh == tip.on_mesh; });
      (known == ends.end() ? ends.emplace_back() : *known) = tip;
    }
  }
  // Or it leads into the depths behind the mesh. A true end has the other side all around it.
  const std::vector<int> sides = sides_around(ends);
  for (std::size_t at = 0; at < ends.size(); ++at)
    if (const Gap& end = ends[at]; sides[at] == end.distance)
      gaps.push_back({end.on_mesh, end.normal,
                      editor_.unit_bounds.clamped(end.on_surface + kUnseenEnd * tolerance_ * end.normal), 0});
}

// Beside a rim or in a groove, the surface may be much nearer than it is along the normal. Each ball is sampled, and
// then searched ever more closely around its best point, since a needle may be far thinner than the tolerance.
void Gauge::look_all_around(std::vector<Gap>& gaps) const {
  struct Search {
    Gap* gap;
    double side;
    Point best{};
    double lowest = HUGE_VAL;
  };
  std::vector<Search> open;
  std::vector<Point> points;
  for (Gap& gap : gaps)
    if (gap.distance > kBalls[0] * tolerance_) open.push_back({&gap, 0}), points.push_back(gap.on_mesh);
  const std::vector<double> here = values_at(points);
  for (std::size_t at = 0; at < open.size(); ++at) open[at].side = here[at] > 0 ? 1 : -1;

  constexpr int kWays = 20;
  for (int turn = 0; turn < 4 && !open.empty(); ++turn) {
    // The first turn takes a ball of each size. The others stay within the smallest.
    const std::size_t balls = turn ? 1 : std::size(kBalls);
    points.clear();
    for (const Search& search : open)
      for (std::size_t ball = 0; ball < balls; ++ball)
        for (int way = 0; way < kWays; ++way) {
          const double height = (2 * way + 1.0) / kWays - 1, radius = kBalls[ball] * tolerance_;
          const Vec3 direction = height * search.gap->normal +
                                 std::sqrt(1 - height * height) *
                                     ring_direction(search.gap->normal, way * 0.381966 + 0.3 * double(ball + turn));
          const Vec3 step = turn ? (search.best - search.gap->on_mesh) + std::pow(0.4, turn) * radius * direction
                                 : radius * direction;
          points.push_back(search.gap->on_mesh + smaller(1, radius / length(step)) * step);
        }
    const std::vector<double> values = values_at(points);
    for (std::size_t at = 0; at < points.size(); ++at) {
      Search& search = open[at / kWays / balls];
      Gap& gap = *search.gap;
      if (at / kWays % balls == 0 && search.side * values[at] < search.lowest)
        search.lowest = search.side * values[at], search.best = points[at];
      if (const double away = length(points[at] - gap.on_mesh);
          (values[at] > 0) != (search.side > 0) && away < gap.distance) {
        if (gap.distance >= kLadder[kRungs - 1] * tolerance_ || away < gap.distance / 2)
          gap.on_surface = editor_.unit_bounds.clamped(points[at]);
        gap.distance = away;
      }
    }
    const auto is_settled = [&](const Search& search) {
      return search.gap->distance <= 1.001 * kBalls[0] * tolerance_;
    };
    open.erase(std::remove_if(open.begin(), open.end(), is_settled), open.end());
  }
}

// A speck or a flake may be too small for any search to meet again.
void Gauge::look_at_known_points(std::vector<Gap>& gaps) {
  for (Gap& gap : gaps) {
    if (gap.distance <= tolerance_ || !known_.faces) continue;
    if (!known_tree_) known_tree_.emplace(job_, known_);
    for (const Index vertex : known_.triangles[known_tree_->nearest(known_, editor_.frame.from_unit(gap.on_mesh)).face])
      if (const Point point = editor_.frame.to_unit(known_.points[vertex]); length(point - gap.on_mesh) < gap.distance)
        gap.on_surface = point, gap.distance = length(point - gap.on_mesh);
  }
}

std::vector<Gap> Gauge::worst_near(std::vector<Gap> gaps, const std::vector<Index>& vertices) {
  screen(gaps);
  sort_worst_first(gaps);
  const auto suspects =
      std::count_if(gaps.begin(), gaps.end(), [&](const Gap& gap) { return gap.distance >= kSuspect * tolerance_; });
  gaps.resize(std::min(gaps.size(), std::max(std::size_t(suspects), kClimbs / 4)));
  measure_along_normals(gaps);
  sort_worst_first(gaps);
  std::vector<Gap> climbers(gaps.begin(), gaps.begin() + std::ptrdiff_t(std::min(gaps.size(), kClimbs)));
  climb(climbers);
  std::copy(climbers.begin(), climbers.end(), gaps.begin());
  look_all_around(gaps);
  look_at_known_points(gaps);
  add_tips(vertices, gaps);
  for (Gap& gap : gaps) gap.distance = larger(gap.distance, editor_.nearest(gap.on_surface).distance);
  sort_worst_first(gaps);
  return gaps;
}

}  // namespace o2m
