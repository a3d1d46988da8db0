#include "cpu/sampling/refine/probes.h"

namespace o2m {
namespace {

// Of a piece's longest side. The middle of a shorter one is near enough to the other probes.
constexpr double kLongSide = 0.7;

bool touches_a_film(const Samples& samples, Index cell) {
  const Tetrahedron& corners = samples.cells[cell];
  return std::any_of(corners.begin(), corners.end(), [&](Index corner) { return samples.is_beside_a_film(corner); });
}

// Each of the probe's roots is moved along its own edge, so this stays in a sheet however thin.
Point within_cell(const Samples& samples, const Probe& probe, bool is_outside) {
  const Index cell = probe.cell;
  const std::array<Edge, 4> edges = samples.crossed_edges(cell);
  Point point = probe.place;
  for (unsigned rest = probe.corners; rest; rest &= rest - 1) {
    const int corner = __builtin_ctz(rest);
    const Index end = edges[corner][samples.is_outside(edges[corner][1]) == is_outside];
    const Vec3 step = samples.cells.points[end] - samples.roots[samples.pieces[samples.piece_of[cell]].roots[corner]];
    const double share =
        smaller(samples.tolerance / larger(std::abs(dot(step, probe.up)) / Probe::kReach, length(step)), 1);
    point = point + share / __builtin_popcount(probe.corners) * step;
  }
  return point;
}

}  // namespace

void add_flat_probes(const Samples& samples, Index cell, std::vector<Probe>& probes) {
  const Piece& piece = samples.pieces[samples.piece_of[cell]];
  const int count = piece.count();
  const auto root = [&](int corner) -> const Point& { return samples.roots[piece.roots[corner % count]]; };
  const Vec3 up = unit_or_zero(samples.normal_of(piece));
  double sides[4], longest = 0;
  Vec3 sum{};
  for (int side = 0; side < count; ++side)
    longest = larger(longest, sides[side] = length(root(side + 1) - root(side))), sum = sum + (root(side) - root(0));
  for (int side = 0; side < count; ++side)
    if (sides[side] > larger(kLongSide * longest, 2 * samples.tolerance))
      probes.push_back(
          {cell, root(side) + 0.5 * (root(side + 1) - root(side)), up, 0, 1u << side | 1u << (side + 1) % count});
  if (longest > Probe::kReach * samples.tolerance)
    probes.push_back({cell, root(0) + (1.0 / count) * sum, up, 0, (1u << count) - 1});
}

// A small value at the place shows that the surface is near. Else the other sign must be found beside it; and both, if
// the place may lie on a film.
void run_probes(const Samples& samples, std::vector<Probe>& probes) {
  Job& job = samples.job;
  const Box& box = samples.cells.box;
  const double reach = Probe::kReach * samples.tolerance;
  Buffer<Point> points(probes.size());
  for_each_index(job, points.size(), [&](std::size_t at) { points[at] = box.clamped(probes[at].place); });
  const Buffer<double> here = samples.field.values_at(job, points);
  struct Search {
    Index probe;
    bool seeks_outside;
  };
  std::vector<Search> open = collect<Search>(job, probes.size(), [&](std::size_t at, std::vector<Search>& found) {
    Probe& probe = probes[at];
    if (here[at] == kUnknown) return void(probe.miss = HUGE_VAL);
    const bool is_outside = here[at] > 0,
               may_be_a_film = std::abs(here[at]) < samples.touching(is_outside) && touches_a_film(samples, probe.cell);
    if (may_be_a_film) found.push_back({Index(at), is_outside});
    // In a flat tetrahedron with a kink, the corners' values make the slope seem far steeper than it is.
    if (may_be_a_film || !(std::abs(here[at]) < probe.slope * reach / 2) ||
        samples.clearance.least_distance(here[at]) > reach / 2)
      return found.push_back({Index(at), !is_outside});
    probe.place = probe.place + -here[at] / probe.slope * probe.up,
    probe.miss = std::abs(here[at]) / probe.slope / samples.tolerance;
  });
  for (const bool stays_in_cell : {false, true}) {
    points.resize(open.size());
    for_each_index(job, open.size(), [&](std::size_t at) {
      const auto [number, seeks_outside] = open[at];
      const Probe& probe = probes[number];
      points[at] = box.clamped(stays_in_cell ? within_cell(samples, probe, seeks_outside)
                                             : probe.place + (seeks_outside ? reach : -reach) * probe.up);
    });
    const Buffer<double> there = samples.field.values_at(job, points);
    std::size_t left = 0;
    for (std::size_t at = 0; at < there.size(); ++at) {
      const auto [number, seeks_outside] = open[at];
      Probe& probe = probes[number];
      // A part that is thinner than the reach may have been stepped over.
      const bool may_be_thin = !stays_in_cell && probe.corners && samples.has_cut_corner(probe.cell);
      const bool is_found = (there[at] > 0) == seeks_outside && there[at] != kUnknown;
      if (!is_found && may_be_thin) {
        open[left++] = open[at];
      } else if (!is_found) {
        probe.miss = HUGE_VAL;
      } else if ((here[number] > 0) != seeks_outside) {
        const double fraction = here[number] / (here[number] - there[at]);
        probe.place = probe.place + fraction * (points[at] - probe.place), probe.miss += fraction * Probe::kReach;
      }
    }
    open.resize(left);
  }
}

}  // namespace o2m
