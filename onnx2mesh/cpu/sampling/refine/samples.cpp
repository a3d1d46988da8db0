#include "cpu/sampling/refine/samples.h"

#include <stdexcept>

#include "cpu/sampling/roots/roots.h"

namespace o2m {
namespace {

// In tolerances: how well roots are found. They stay half as far from an edge's ends, so that no triangle loses its
// area.
constexpr double kPrecision = 0.1;

// Of the finest span: the depth of a sheet that is thin.
constexpr double kThinSheet = 1.0 / 8;

// The side of the cubes of which so many fill the box, though it may be thinner than one.
double side_for(const Box& box, double cubes) {
  std::array<double, 3> extents = {box.extent(0), box.extent(1), box.extent(2)};
  std::sort(extents.begin(), extents.end());
  return std::max({std::cbrt(extents[0] * extents[1] * extents[2] / cubes), std::sqrt(extents[1] * extents[2] / cubes),
                   extents[2] / cubes});
}

}  // namespace

Samples::Samples(Job& the_job, const SampledField& the_field, const Box& box, const SamplingPlan& plan, bool drops)
    : job(the_job),
      field(the_field),
      tolerance(plan.tolerance),
      feature_size(plan.feature_size),
      finest(smaller(tolerance, feature_size / 2)),
      drops_thin_sheets(drops),
      has_caps(plan.cap),
      spacing(side_for(box, 16 * 16 * 16)),
      clearance(tolerance),
      cells(box, spacing),
      values(field.values_at(job, cells.points)),
      is_cut(values.size()) {
  pieces.reserve(1 << 20), roots.reserve(1 << 20);
  double steepest = 0;
  for (Index cell = 0; cell < cells.size(); ++cell) {
    const Segment segment = segment_of(edge_of(cells[cell], cell % 5));
    if (!unknowns_of(cell))
      steepest = larger(steepest, std::abs(segment.values[1] - segment.values[0]) / segment.span());
  }
  clearance.assume_slope(steepest);
}

bool Samples::is_in_a_thin_sheet(double value, const Edge& edge) const {
  // The edge may run at a slant, and the field may be less steep here than usual.
  const double along = std::abs(values[edge[0]] + values[edge[1]]) / cells.length_of(edge);
  return std::abs(value) < kThinSheet * finest * smaller(4 * along, clearance.unit(is_outside(edge[0])) / tolerance);
}

double Samples::slope_in(Index cell) const {
  const auto [a, b, c, d] = cells[cell];
  const Vec3 u = cells.points[b] - cells.points[a], v = cells.points[c] - cells.points[a],
             w = cells.points[d] - cells.points[a];
  const Vec3 scaled = (values[b] - values[a]) * cross(v, w) + (values[c] - values[a]) * cross(w, u) +
                      (values[d] - values[a]) * cross(u, v);
  return length(scaled) / dot(cross(u, v), w);
}

std::array<Edge, 4> Samples::crossed_edges(Index cell) const {
  // For each pattern of signs, an even permutation of the corners: the odd one out first, or else the two inside.
  static constexpr int kOrders[15][4] = {{},           {0, 1, 2, 3}, {1, 0, 3, 2}, {2, 3, 0, 1}, {2, 3, 0, 1},
                                         {1, 3, 2, 0}, {0, 3, 1, 2}, {3, 2, 1, 0}, {3, 2, 1, 0}, {1, 2, 0, 3},
                                         {0, 2, 3, 1}, {2, 3, 0, 1}, {0, 1, 2, 3}, {1, 0, 3, 2}, {0, 1, 2, 3}};
  const unsigned signs = signs_of(cell);
  const Tetrahedron& corners = cells[cell];
  const int* order = kOrders[signs];
  const Index a = corners[order[0]], b = corners[order[1]], c = corners[order[2]], d = corners[order[3]];
  const unsigned outside = (signs & 1) + (signs >> 1 & 1) + (signs >> 2 & 1) + (signs >> 3);
  if (outside == 2) return {{{a, c}, {a, d}, {b, d}, {b, c}}};
  const Index last = outside == 3 ? d : c;
  return {{{a, b}, {a, c + d - last}, {a, last}, {a, last}}};
}

std::vector<Index> Samples::split(const std::vector<Cut>& cuts, const std::vector<Edge>& halved) {
  std::vector<Index> fresh = cells.split(job, cuts, halved);
  for (const Cut& cut : cuts) values.push_back(cut.value), is_cut.push_back(true);
  const std::size_t first = values.size(), count = cells.points.size() - first;
  values.resize(first + count), is_cut.resize(first + count);
  field.evaluate(job, cells.points.data() + first, count, values.data() + first);
  // A sample that only touches the level takes the side of both its neighbours.
  for_each_index(job, clearance.has_learned() ? count : 0, [&](std::size_t at) {
    const auto [a, b] = cells.parents[first + at];
    double& value = values[first + at];
    if (is_outside(a) != is_outside(b) || is_outside(a) == (value > 0)) return;
    if (value == kUnknown || values[a] == kUnknown || values[b] == kUnknown) return;
    if (std::abs(value) < touching(value > 0) || (drops_thin_sheets && is_in_a_thin_sheet(value, {a, b})))
      value = is_outside(a) ? larger(touching(true), 1e-250) : -touching(false);
  });
  return fresh;
}

// Of a tetrahedron with an unknown corner: whether the known ones lie on both sides, or a cap may end in it.
bool Samples::may_end_the_mesh(Index cell) const {
  const unsigned inside = ~signs_of(cell) & 15, unknown = unknowns_of(cell);
  unsigned on_walls = 0;
  for (int at = 0; at < 4 && has_caps; ++at)
    on_walls |= unsigned(cells.box.walls_at(cells.points[cells[cell][at]]) != 0) << at;
  return (inside && (inside | unknown) != 15) || (inside & on_walls && unknown & on_walls);
}

std::vector<Index> Samples::add_pieces(const std::vector<Index>& changed, bool searches) {
  piece_of.resize(cells.size());
  std::vector<Index> crossed = collect<Index>(job, changed.size(), [&](std::size_t at, std::vector<Index>& found) {
    piece_of[changed[at]] = kNone;
    const Index cell = changed[at];
    if (signs_of(cell) % 15 && (!unknowns_of(cell) || may_end_the_mesh(cell))) found.push_back(cell);
  });
  rooted_edges.add(job, collect<Edge>(job, crossed.size(), [&](std::size_t at, std::vector<Edge>& found) {
                     const std::array<Edge, 4> edges = crossed_edges(crossed[at]);
                     found.insert(found.end(), edges.begin(), edges.end() - (edges[2] == edges[3]));
                   }));
  add_roots(searches);
  at_border.clear();
  if (has_lost_roots) {
    const auto end = std::stable_partition(crossed.begin(), crossed.end(), [&](Index cell) {
      const std::array<Edge, 4> edges = crossed_edges(cell);
      return std::all_of(edges.begin(), edges.end(),
                         [&](const Edge& edge) { return root_on(edge[0], edge[1]) != kNone; });
    });
    at_border.assign(end, crossed.end()), crossed.erase(end, crossed.end());
  }
  const Index first = Index(pieces.size());
  pieces.resize(first + crossed.size());
  for_each_index(job, crossed.size(), [&](std::size_t at) {
    Piece& piece = pieces[piece_of[crossed[at]] = Index(first + at)] = {};
    const std::array<Edge, 4> edges = crossed_edges(crossed[at]);
    for (int corner = 0; corner < 4; ++corner)
      piece.roots[corner] = rooted_edges.find(edges[corner][0], edges[corner][1]);
  });
  return crossed;
}

// Secants and tangents are of no use on d |d| or d^3, and of the same use as ever on its square or cube root.
void Samples::undo_any_power() {
  Buffer<Segment> segments;
  for (Index root = 0; root < rooted_edges.size(); ++root) segments.push_back(segment_of(rooted_edges[root]));
  const double power = 1.0 / order_of_roots(job, field, segments, tolerance);
  if (power == 1) return;
  const auto straighten = [power](double* first, std::size_t count) {
    for (double* value = first; value != first + count; ++value)
      if (std::abs(*value) > 1e-200) *value = std::copysign(std::pow(std::abs(*value), power), *value);
  };
  straighten(values.data(), values.size());
  field.call = [straighten, call = field.call](const Point* points, std::size_t count, double* found) {
    call(points, count, found), straighten(found, count);
  };
}

void Samples::add_roots(bool searches) {
  if (roots.empty() && rooted_edges.size()) undo_any_power();
  const Index first = Index(roots.size());
  roots.resize(rooted_edges.size());
  const auto margin_on = [&](const Segment& segment) {
    return smaller(0.25, kPrecision * tolerance / 2 / segment.span());
  };
  const auto place = [&](Index root, const Segment& segment, double fraction) {
    roots[root] = segment.at(std::clamp(fraction, margin_on(segment), 1 - margin_on(segment)));
  };
  const std::vector<Index> sought =
      collect<Index>(job, roots.size() - first, [&](std::size_t at, std::vector<Index>& found) {
        const Index root = Index(first + at);
        const auto [newer, older] = rooted_edges[root];
        const Segment segment = segment_of({newer, older});
        if (segment.values[0] == kUnknown || segment.values[1] == kUnknown) return found.push_back(root);
        if (!searches) return place(root, segment, segment.values[0] / (segment.values[0] - segment.values[1]));
        // Half of an edge keeps the edge's root.
        const Edge whole = cells.parents[newer];
        const Index kept = older == whole[0] || older == whole[1] ? rooted_edges.find(whole[0], whole[1]) : kNone;
        const Vec3 step = segment.ends[1] - segment.ends[0];
        const double fraction = kept < first ? dot(roots[kept] - segment.ends[0], step) / squared(step) : 0;
        if (fraction > margin_on(segment)) return place(root, segment, fraction);
        found.push_back(root);
      });
  Buffer<Segment> segments(sought.size());
  std::vector<char> near_kinks(sought.size());
  for_each_index(job, sought.size(), [&](std::size_t at) {
    const Edge edge = rooted_edges[sought[at]];
    segments[at] = segment_of(edge), near_kinks[at] = is_cut[edge[0]] | is_cut[edge[1]];
  });
  Buffer<double> fractions = find_roots(job, field, segments, kPrecision * tolerance, near_kinks, trusts_secants);
  for_each_index(job, sought.size(), [&](std::size_t at) { place(sought[at], segments[at], fractions[at]); });
  // What was not found says nothing of the slope.
  const auto is_lost = [](double fraction) { return std::isnan(fraction); };
  if (std::any_of(fractions.begin(), fractions.end(), is_lost)) {
    has_lost_roots = true;
    std::size_t kept = 0;
    for (std::size_t at = 0; at < fractions.size(); ++at)
      if (!is_lost(fractions[at])) segments[kept] = segments[at], fractions[kept++] = fractions[at];
    segments.resize(kept);
  }
  clearance.learn(job, segments, fractions);
}

std::vector<Index> Samples::current_pieces() const {
  return collect<Index>(job, cells.size(), [&](std::size_t cell, std::vector<Index>& found) {
    if (is_crossed(Index(cell))) found.push_back(piece_of[cell]);
  });
}

void Samples::check() const {
  cells.check();
  for (Index cell = 0; cell < cells.size(); ++cell) {
    if (is_crossed(cell) != bool(signs_of(cell) % 15) && (is_crossed(cell) || !has_lost_roots))
      throw std::logic_error("a piece is out of date");
    for (int corner = 0; corner < 4 && is_crossed(cell); ++corner) {
      const Segment edge = segment_of(crossed_edges(cell)[corner]);
      const Point& root = roots[pieces[piece_of[cell]].roots[corner]];
      if (length(root - nearest_on_segment(root, edge.ends[0], edge.ends[1])) > 1e-4 * tolerance)
        throw std::logic_error("a root is off its edge");
    }
  }
}

}  // namespace o2m
