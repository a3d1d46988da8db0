#include "cpu/sampling/refine/hunt.h"

#include <numeric>
#include <optional>
#include <unordered_map>

#include "cpu/sampling/refine/contour.h"

namespace o2m {
namespace {

// Heights above and below the mesh, and the spacing of the points there, as shares of the box. From a height h, a bump
// of height b lowers the distance within a radius of sqrt(2 h b). These spacings meet one that is a 256^3 grid's voxel.
struct Shell {
  double height, spacing;
};
constexpr Shell kShells[] = {{0.02, 0.016}, {0.06, 0.024}};
constexpr int kMostSteps = 5, kMostDescents = 8;
// A field that hid this many parts from the first samples, as hash grids do, has more that show only from close by.
constexpr std::size_t kManyParts = 48;
// Around such a part, the field may be this much steeper than at the surface, or than among eight cubes beside it.
constexpr double kSteeper = 3;

}  // namespace

void Hunt::add_layer() {
  for (std::size_t root = unit_roots_.size(); root < samples_.roots.size(); ++root)
    unit_roots_.push_back(frame_.to_unit(samples_.roots[root]));
  Layer& layer = layers_.emplace_back();
  layer.triangles = triangles_since(samples_, std::exchange(pieces_seen_, Index(samples_.pieces.size())));
  std::vector<Index> faces(layer.triangles.size());
  std::iota(faces.begin(), faces.end(), 0);
  layer.tree = TriangleTree(job_, unit_roots_.data(), layer.triangles.data(), faces);
}

bool Hunt::is_near_mesh(const Point& place, double distance) const {
  job_.check();
  const Point point = frame_.to_unit(place);
  return std::any_of(layers_.begin(), layers_.end(), [&](const Layer& layer) {
    return layer.tree.has_within(unit_roots_.data(), layer.triangles.data(), point, distance / frame_.size);
  });
}

void Hunt::add_pits(std::vector<Lead>& leads) {
  const Tetrahedra& cells = samples_.cells;
  has_led_.resize(samples_.values.size());
  // An old vertex can become a pit only if one of its edges is split.
  std::vector<char> is_pit(has_led_.size());
  for (Index vertex = vertices_seen_; vertex < is_pit.size(); ++vertex)
    is_pit[vertex] = is_pit[cells.parents[vertex][0]] = is_pit[cells.parents[vertex][1]] = true;
  for (Index cell = 0; cell < cells.size(); ++cell) {
    const std::array<Index, 4> corners = cells[cell].corners;
    if (!(is_pit[corners[0]] | is_pit[corners[1]] | is_pit[corners[2]] | is_pit[corners[3]])) continue;
    double lowest = HUGE_VAL, highest = 0;
    for (const Index corner : corners)
      lowest = smaller(lowest, samples_.height(corner)), highest = larger(highest, samples_.height(corner));
    const bool has_none = samples_.is_crossed(cell) | (lowest == highest);
    for (const Index corner : corners) is_pit[corner] &= !has_none & (samples_.height(corner) == lowest);
  }
  std::vector<Index> star;
  for (Index vertex = 0; vertex < is_pit.size(); ++vertex) {
    if (!is_pit[vertex] || std::exchange(has_led_[vertex], true)) continue;
    cells.star_of(vertex, star);
    double rise = 0, reach = 0;
    for (const Index cell : star)
      for (const Index other : cells[cell].corners) {
        rise = larger(rise, samples_.height(other) - samples_.height(vertex));
        reach = larger(reach, cells.length_of({vertex, other}));
      }
    // A shallow dent in a high plain leads nowhere.
    if (samples_.height(vertex) < 3 * rise) leads.push_back({cells.points[vertex], samples_.values[vertex], reach / 2});
  }
}

void Hunt::add_dents(std::vector<Lead>& leads) {
  struct Probe {
    Point point;
    double off_center;
    int layer;  // twice the shell's number, and 1 more if it is inside the solid
  };
  const Box& box = samples_.box;
  constexpr int kSide = int(1 / kShells[0].spacing) + 3;  // with a margin of empty cubes
  std::vector<Index> probe_in(2 * std::size(kShells) * kSide * kSide * kSide, kNone);
  std::vector<Probe> probes;
  std::vector<int> cubes;
  // Each cube of a shell's grid takes the point that is nearest to its centre, which spreads them evenly.
  const auto offer = [&](const Point& point, int layer) {
    if (!box.surrounds({point, point})) return;
    const Vec3 scaled = (1 / (kShells[layer / 2].spacing * box.size())) * (point - box.low);
    const int x = int(scaled.x), y = int(scaled.y), z = int(scaled.z);
    const Probe probe = {point, squared(scaled - Vec3{x + 0.5, y + 0.5, z + 0.5}), layer};
    // A shell that only clips a cube is covered from the cube next to it.
    if (probe.off_center >= 0.36) return;
    const int cube = ((layer * kSide + x + 1) * kSide + y + 1) * kSide + z + 1;
    if (Index& place = probe_in[cube]; place == kNone)
      place = Index(probes.size()), probes.push_back(probe), cubes.push_back(cube);
    else if (probe.off_center < probes[place].off_center)
      probes[place] = probe;
  };
  double owed = 0, turn = 0;
  const double each = std::pow(kShells[0].spacing * box.size(), 2) / 4;
  for (const Triangle& triangle : layers_.back().triangles) {
    const Corners t = corners_of(triangle, samples_.roots.data());
    const Vec3 normal = normal_of(t);
    for (owed += length(normal) / 2; owed > each; owed -= each, ++turn) {
      const Point foot = spread_over(t, turn);
      const Vec3 up = unit_or_zero(normal);
      for (int layer = 0; layer < 4; ++layer)
        offer(foot + (layer % 2 ? -1 : 1) * kShells[layer / 2].height * box.size() * up, layer);
    }
  }
  std::vector<Point> points;
  for (const Probe& probe : probes) points.push_back(probe.point);
  std::vector<double> heights = field_.values_at(job_, points);
  for (std::size_t at = 0; at < probes.size(); ++at) heights[at] *= probes[at].layer % 2 ? -1 : 1;

  for (std::size_t at = 0; at < probes.size(); ++at) {
    if (!(heights[at] > 0)) continue;  // it has passed through a thin part
    double highest = 0;
    bool is_lowest = true;
    for (int step = 0; step < 27 && is_lowest; ++step) {
      const Index other = probe_in[cubes[at] + ((step / 9 - 1) * kSide + step / 3 % 3 - 1) * kSide + step % 3 - 1];
      if (other != kNone && heights[other] > 0)
        highest = larger(highest, heights[other]), is_lowest = heights[other] >= heights[at];
    }
    if (!is_lowest) continue;
    // The distance that the value stands for, at the slope that the points around it have.
    const double height = kShells[probes[at].layer / 2].height * box.size();
    const double claimed = height * heights[at] / highest;
    const double margin = smaller(1.5 * error_, box.size() / 1024);
    if (claimed < height - margin && !is_near_mesh(probes[at].point, claimed + margin))
      leads.push_back({probes[at].point, probes[at].layer % 2 ? -heights[at] : heights[at], height});
  }
}

// Halves cubes down to those of a 512^3 grid, wherever the slope could bring the surface into them. Gives the last
// ones, unless the mesh is near enough to explain their values.
std::vector<Hunt::Lead> Hunt::scan_near_level(double slope) const {
  constexpr int kFirst = 32, kLast = 512;
  constexpr std::size_t kMostCubes = 1 << 19;  // a field may be near its level everywhere
  const Box& box = samples_.box;
  const auto is_lower = [](const Lead& a, const Lead& b) { return std::abs(a.value) < std::abs(b.value); };
  std::vector<Lead> cubes = {{box.center(), 0, 0}};
  for (int across = 2; across <= kLast; across *= 2) {
    const Vec3 half = (0.5 / across) * (box.high - box.low);
    std::vector<Point> centers;
    for (const Lead& cube : cubes)
      for (int child = 0; child < 8; ++child)
        centers.push_back(cube.point + Vec3{child & 4 ? half.x : -half.x, child & 2 ? half.y : -half.y,
                                            child & 1 ? half.z : -half.z});
    const std::vector<double> values =
        across < kFirst ? std::vector<double>(centers.size()) : field_.values_at(job_, centers);
    cubes = collect<Lead>(job_, centers.size() / 8, [&](std::size_t parent, std::vector<Lead>& found) {
      const auto [low, high] = std::minmax_element(&values[8 * parent], &values[8 * parent] + 8);
      const double reach = kSteeper * larger(slope * length(half), (*high - *low) / 2);
      for (std::size_t at = 8 * parent; at < 8 * parent + 8; ++at) {
        const double height = std::abs(values[at]);
        if (height <= reach && (across < kLast || !is_near_mesh(centers[at], height / (2 * slope) + error_ / 2)))
          found.push_back({centers[at], values[at], length(half)});
      }
    });
    if (cubes.size() <= kMostCubes) continue;
    std::vector<Lead> ranked = cubes;
    std::nth_element(ranked.begin(), ranked.begin() + kMostCubes, ranked.end(), is_lower);
    cubes.erase(std::remove_if(cubes.begin(), cubes.end(),
                               [&](const Lead& cube) { return !is_lower(cube, ranked[kMostCubes]); }),
                cubes.end());
  }
  return cubes;
}

// Newton's steps down the gradient, each a little too long, so that the last one crosses the surface.
std::vector<Hunt::Find> Hunt::descend(std::vector<Lead> leads) const {
  const Box& box = samples_.box;
  const double overshoot = smaller(error_, box.size() / 1024);
  std::vector<Bracket> brackets;
  for (int step = 0; step < kMostDescents && !leads.empty(); ++step) {
    std::vector<Point> points;
    const auto difference = [&](const Lead& lead, int axis) {
      return std::copysign(lead.reach / 32, box.center()[axis] - lead.point[axis]);
    };
    for (const Lead& lead : leads)
      for (int axis = 0; axis < 3; ++axis) points.emplace_back(lead.point)[axis] += difference(lead, axis);
    std::vector<double> values = field_.values_at(job_, points);
    points.clear();
    for (std::size_t at = 0; at < leads.size(); ++at) {
      const Lead& lead = leads[at];
      const auto slope = [&](int axis) { return (values[3 * at + axis] - lead.value) / difference(lead, axis); };
      const Vec3 gradient = {slope(0), slope(1), slope(2)};
      const double distance = smaller(std::abs(lead.value) / larger(length(gradient), 1e-300) + overshoot, lead.reach);
      points.push_back(box.clamped(lead.point + std::copysign(distance, -lead.value) * unit_or_zero(gradient)));
    }
    values = field_.values_at(job_, points);
    std::vector<Lead> next;
    for (std::size_t at = 0; at < leads.size(); ++at) {
      const Lead& lead = leads[at];
      const double moved = length(points[at] - lead.point);
      if ((values[at] > 0) != (lead.value > 0))
        brackets.push_back({{lead.point, points[at]}, {lead.value, values[at]}, overshoot / 4});
      else if (std::abs(values[at]) < 0.95 * std::abs(lead.value))
        next.push_back({points[at], values[at], moved});
      else if (moved > overshoot / 5 && step < kMostDescents - 3)  // it may have jumped over
        next.push_back({lead.point, lead.value, moved / 2});
    }
    leads = std::move(next);
  }
  std::vector<Find> found;
  std::optional<bool> trusts_chords = true;
  for (const Root& root : find_roots(job_, field_, brackets, trusts_chords)) {
    const Point(&ends)[2] = brackets[found.size()].ends;
    const Vec3 step = ends[1] - ends[0];
    const auto beside = [&](double way) {
      return ends[0] + std::clamp(root.fraction + way / length(step), 0.0, 1.0) * step;
    };
    const double outward = brackets[found.size()].values[0] > 0 ? -overshoot : overshoot;
    found.push_back({beside(0), {beside(-outward), beside(outward)}});
  }
  return found;
}

// Each sample that is lower than both ends of the edge that it split lies in a valley. That is taken for a V.
std::vector<Point> Hunt::search_valleys() {
  struct Valley {
    // The floor of a V that is as steep as the steeper wall: its place and its height.
    std::pair<double, double> floor() const {
      const double left = (heights[0] - heights[1]) / (places[1] - places[0]),
                   right = (heights[2] - heights[1]) / (places[2] - places[1]);
      const double steep = larger(left, right), width = left > right ? places[2] - places[1] : places[0] - places[1];
      const double shift = width * std::clamp((1 - smaller(left, right) / steep) / 2, 0.1, 0.5);
      return {places[1] + shift, heights[1] - steep * std::abs(shift)};
    }
    bool may_reach() const { return floor().second < heights[1] / 2; }
    Point at(double place) const { return from + place * step; }

    Point from;
    Vec3 step;
    double side, places[3], heights[3];
  };
  const Tetrahedra& cells = samples_.cells;
  std::vector<Valley> open;
  std::unordered_map<Word, std::size_t> valley_in;  // one for each small cube
  for (Index vertex = vertices_seen_; vertex < cells.points.size(); ++vertex) {
    const auto [a, b] = cells.parents[vertex];
    const double side = samples_.is_outside(vertex) ? 1 : -1, own = samples_.height(vertex);
    if (!(own < smaller(side * samples_.values[a], side * samples_.values[b]))) continue;
    const Valley valley = {cells.points[a],
                           cells.points[b] - cells.points[a],
                           side,
                           {0, cells.length_of({a, vertex}) / cells.length_of({a, b}), 1},
                           {samples_.height(a), own, samples_.height(b)}};
    if (!valley.may_reach()) continue;
    const Vec3 cube = (1 / (0.8 * error_)) * (valley.at(valley.floor().first) - samples_.box.low);
    const auto [known, is_new] =
        valley_in.try_emplace(Word(cube.x) << 42 ^ Word(cube.y) << 21 ^ Word(cube.z), open.size());
    (is_new ? open.emplace_back() : open[known->second]) = valley;
  }
  const auto is_on_mesh = [&](const Valley& valley) {
    return is_near_mesh(valley.at(valley.floor().first), error_ / 2);
  };
  open.erase(std::remove_if(open.begin(), open.end(), is_on_mesh), open.end());

  std::vector<Point> found;
  for (int step = 0; step < kMostSteps && !open.empty(); ++step) {
    std::vector<Point> points;
    for (const Valley& valley : open) points.push_back(valley.at(valley.floor().first));
    const std::vector<double> values = field_.values_at(job_, points);
    std::vector<Valley> next;
    for (std::size_t at = 0; at < open.size(); ++at) {
      Valley& valley = open[at];
      const double place = valley.floor().first, height = valley.side * values[at];
      const int end = place > valley.places[1] ? 2 : 0, replaced = height < valley.heights[1] ? 1 : end;
      if (replaced == 1) valley.places[2 - end] = valley.places[1], valley.heights[2 - end] = valley.heights[1];
      valley.places[replaced] = place, valley.heights[replaced] = height;
      if ((values[at] > 0) != (valley.side > 0))
        found.push_back(points[at]);
      else if (valley.may_reach())
        next.push_back(valley);
    }
    open = std::move(next);
  }
  return found;
}

std::size_t Hunt::follow(std::vector<Lead> leads, double near, std::vector<Point>& missed) const {
  std::size_t parts = 0;
  Index cell = 0;
  for (const Find& find : descend(std::move(leads))) {
    if (is_near_mesh(find.root, near)) continue;
    parts += !is_near_mesh(find.root, 2 * near);
    cell = samples_.cells.locate(find.root, cell);
    for (const bool is_outside : {false, true})
      if (samples_.signs_of(samples_.cells[cell]) != (is_outside ? 15u : 0u)) missed.push_back(find.sides[is_outside]);
  }
  return parts;
}

std::vector<Point> Hunt::missed(double slope) {
  add_layer();
  std::vector<Lead> leads;
  add_pits(leads);
  add_dents(leads);
  std::vector<Point> missed;
  const double near = smaller(error_, samples_.box.size() / 256);
  // The scan waits for the next call, when the mesh explains the parts that were found.
  if (std::exchange(wants_scan_, false)) follow(scan_near_level(slope), near / 2, missed);
  if (follow(std::move(leads), near, missed) > kManyParts && layers_.size() == 1) wants_scan_ = true;
  for (const Point& point : search_valleys())
    if (!is_near_mesh(point, error_ / 2)) missed.push_back(point);
  vertices_seen_ = Index(samples_.values.size());
  return missed;
}

}  // namespace o2m
