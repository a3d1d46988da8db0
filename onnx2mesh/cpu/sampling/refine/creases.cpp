#include "cpu/sampling/refine/creases.h"

namespace o2m {
namespace {

// As shares of the error: the shortest edge to split, and the step that gives the slope at an edge's end.
constexpr double kShortest = 0.4, kStep = 0.1;
// The middle of a piece that cuts a crease off is at least this share as far from the surface as its worst point.
constexpr double kMiddle = 0.4;
// The least height of a tetrahedron, as a share of the error. Flatter ones give triangles that cross when rounded.
constexpr double kFlattest = 1e-4;
// A gap from the chord that is lost in rounding, as a share of the error.
constexpr double kFaint = 0.003;
// A parabola dips half as far below its chord as its tangents at the ends do, and a kink all the way.
constexpr double kKinked = 0.65;

}  // namespace

struct CreaseResolver::Probe {
  double chord(double at) const { return ends[0] + at * (ends[1] - ends[0]); }
  double gap() const { return std::abs(value - chord(place)); }
  // How far a value is from the level, on the side of both ends: negative if it is beyond it.
  double height_of(double inner) const {
    return (ends[0] > 0) != (ends[1] > 0) ? HUGE_VAL : ends[0] > 0 ? inner : -inner;
  }
  double nearer_end() const { return smaller(std::abs(ends[0]), std::abs(ends[1])); }
  bool is_kink() const { return gap() > kKinked * std::abs(expected - chord(meeting)); }
  // Of two lines with the ends' slopes, through these values at these places. False if they do not meet between those.
  bool meet(std::array<double, 2> places, const double* values, double margin) {
    const double at = (values[1] - slopes[1] * places[1] - values[0] + slopes[0] * places[0]) / (slopes[0] - slopes[1]);
    if (!(at > places[0] && at < places[1])) return false;
    expected = values[0] + slopes[0] * (at - places[0]);
    meeting = std::clamp(at, margin, 1 - margin);
    return true;
  }

  Edge edge;
  double ends[2];
  double allowed;                        // the gap from the chord that is harmless; infinite if only the sign matters
  double place = 0.5, value = 0;         // of the sample that is furthest from the chord
  double slopes[2] = {};                 // at the ends
  double meeting = 0.5, expected = NAN;  // where the tangents meet, and their value there
  bool is_curved = false;
};

CreaseResolver::Slopes CreaseResolver::slopes_at(Index vertex) {
  if (slopes_[vertex].steepest >= 0) return slopes_[vertex];
  double down = 0, up = 0, longest = 0;
  samples_.cells.star_of(vertex, star_);
  for (const Index cell : star_)
    for (const Index other : samples_.cells[cell].corners) {
      if (other == vertex) continue;
      const double span = samples_.cells.length_of({vertex, other}),
                   rise = (samples_.values[other] - samples_.values[vertex]) / span;
      down = larger(down, -rise), up = larger(up, rise), longest = larger(longest, span);
    }
  // Deep in a thin sheet there is no way down, but no rim either.
  const double steepest = larger(down, up), ridge = larger(smaller(down, up), samples_.height(vertex) / longest);
  return slopes_[vertex] = {float(smaller(steepest, 1e30)), float(smaller(larger(ridge, steepest / 16), 1e30))};
}

std::vector<Point> CreaseResolver::middles_of(const std::vector<Index>& cells) const {
  std::vector<Point> middles;
  for (const Index cell : cells) {
    if (!samples_.is_crossed(cell)) continue;
    const Piece& piece = samples_.pieces[samples_.piece_of[cell]];
    Vec3 sum{};
    for (int at = 0; at < piece.count; ++at) sum = sum + (samples_.roots[piece.roots[at]] - Point{});
    middles.push_back(samples_.box.clamped(Point{} + (1.0 / piece.count) * sum));
  }
  return middles;
}

std::vector<Point> CreaseResolver::far_middles(const std::vector<Index>& cells, double slope) const {
  const std::vector<Point> middles = middles_of(cells);
  const std::vector<double> values = field_.values_at(job_, middles);
  std::vector<Point> far;
  for (std::size_t at = 0; at < middles.size(); ++at)
    if (std::abs(values[at]) > 1.5 * kMiddle * error_ * slope) far.push_back(middles[at]);
  return far;
}

std::vector<CreaseResolver::Fault> CreaseResolver::faults_of(const std::vector<Index>& cells) {
  const std::vector<double> values = field_.values_at(job_, middles_of(cells));
  std::vector<Fault> faults(cells.size());
  for (std::size_t at = 0, next = 0; at < cells.size(); ++at) {
    if (!samples_.is_crossed(cells[at])) continue;
    double ridge = HUGE_VAL, steepest = HUGE_VAL;
    for (const Index corner : samples_.cells[cells[at]].corners)
      ridge = smaller(ridge, slopes_at(corner).ridge), steepest = smaller(steepest, slopes_at(corner).steepest);
    const double slope = std::abs(values[next++]) / (kMiddle * error_);
    faults[at] = slope > steepest ? kOff : slope > ridge ? kOffAtARim : kNoFault;
  }
  return faults;
}

std::vector<CreaseResolver::Probe> CreaseResolver::edges_to_probe(const std::vector<Index>& cells,
                                                                  const std::vector<Fault>& faults, double slope) {
  std::vector<Probe> probes;
  EdgeSet listed;
  for (const bool wants_kinks : {true, false})
    for (std::size_t at = 0; at < cells.size(); ++at) {
      if ((faults[at] != kNoFault) != wants_kinks) continue;
      job_.check();
      const std::array<Index, 4>& corners = samples_.cells[cells[at]].corners;
      for (const auto& ends : kEdgeCorners) {
        const Index a = corners[ends[0]], b = corners[ends[1]];
        const double span = samples_.cells.length_of({a, b});
        if (span < (wants_kinks ? kShortest : kShortest / 16) * error_ || is_linear(a, b)) continue;
        // An edge can pass through a rim, or near a tip, only if the field's slope allows it.
        const auto is_out_of_reach = [&] {
          const double steepest = larger(slope, larger(slopes_at(a).steepest, slopes_at(b).steepest));
          return samples_.height(a) + samples_.height(b) > 1.1 * steepest * span;
        };
        if (!wants_kinks &&
            (samples_.is_outside(a) != samples_.is_outside(b) || clear_.find(a, b) != kNone || is_out_of_reach()))
          continue;
        if (!listed.add(a, b).second) continue;
        const double allowed =
            wants_kinks ? kMiddle * error_ * smaller(slopes_at(a).ridge, slopes_at(b).ridge) : HUGE_VAL;
        probes.push_back({{a, b}, {samples_.values[a], samples_.values[b]}, allowed});
      }
    }
  return probes;
}

Point CreaseResolver::point_on(const Probe& probe, double place) const {
  const Point& from = samples_.cells.points[probe.edge[0]];
  return from + place * (samples_.cells.points[probe.edge[1]] - from);
}

void CreaseResolver::probe_middles(std::vector<Probe>& probes) const {
  std::vector<Point> middles;
  for (const Probe& probe : probes) middles.push_back(point_on(probe, 0.5));
  const std::vector<double> values = field_.values_at(job_, middles);
  for (std::size_t at = 0; at < probes.size(); ++at) probes[at].value = values[at];
}

CreaseResolver::Kinks CreaseResolver::sample_kinks(const std::vector<Index>& cells, double slope) const {
  constexpr std::size_t kSampled = 128, kFewestBent = 24;
  std::vector<Probe> probes;
  for (std::size_t at = 0; at < std::min(kSampled, cells.size()); ++at) {
    const auto [a, b] = samples_.cells.longest_edge(cells[at * cells.size() / std::min(kSampled, cells.size())]);
    probes.push_back({{a, b}, {samples_.values[a], samples_.values[b]}, 0});
  }
  probe_middles(probes);
  std::vector<Probe*> bent;
  // In small tetrahedra few edges are bent by as much as the error, and so few would decide by chance.
  std::stable_sort(probes.begin(), probes.end(), [](const Probe& a, const Probe& b) { return a.gap() > b.gap(); });
  for (Probe& probe : probes)
    if (probe.gap() > (bent.size() < kFewestBent ? 10 * kFaint : 1) * error_ * slope) bent.push_back(&probe);
  find_kinks(bent);
  const auto share_within = [&](double part) {
    const auto fits = [&](const Probe* probe) {
      return std::abs(probe->value - probe->expected) < part * probe->gap();
    };
    return double(std::count_if(bent.begin(), bent.end(), fits)) / double(bent.size() + 1);
  };
  return {share_within(0.1), share_within(0.002)};
}

// A kink is where the tangents at the two ends meet.
void CreaseResolver::find_kinks(const std::vector<Probe*>& probes) const {
  const auto step_on = [&](const Probe& probe) {
    return smaller(0.1, kStep * error_ / samples_.cells.length_of(probe.edge));
  };
  std::vector<Point> points;
  for (const Probe* probe : probes)
    for (const double place : {step_on(*probe), 1 - step_on(*probe)}) points.push_back(point_on(*probe, place));
  std::vector<double> values = field_.values_at(job_, points);
  std::vector<Probe*> kinked;
  for (std::size_t at = 0; at < probes.size(); ++at) {
    Probe& probe = *probes[at];
    const double step = step_on(probe);
    probe.slopes[0] = (values[2 * at] - probe.ends[0]) / step;
    probe.slopes[1] = (probe.ends[1] - values[2 * at + 1]) / step;
    if (probe.meet({0, 1}, probe.ends, step / 8)) kinked.push_back(&probe);
  }
  sample_meetings(kinked);
}

// Where its two sides are curved, a kink near the surface is found again from values close beside it. A vertex that
// missed the valley's floor would cut a speck off the rim.
void CreaseResolver::find_kinks_again(const std::vector<Probe*>& probes, double slope) const {
  std::vector<Probe*> rough, kinked;
  std::vector<Point> points;
  const auto beside = [&](const Probe& probe) {
    const double step = 4 * std::abs((probe.value - probe.expected) / (probe.slopes[0] - probe.slopes[1]));
    return std::array{larger(probe.meeting - step, 0), smaller(probe.meeting + step, 1)};
  };
  for (Probe* probe : probes)
    if (probe->is_kink() && std::abs(probe->value - probe->expected) > kFaint * error_ * slope &&
        std::abs(probe->value) < 2 * error_ * slope) {
      rough.push_back(probe);
      for (const double place : beside(*probe)) points.push_back(point_on(*probe, place));
    }
  const std::vector<double> values = field_.values_at(job_, points);
  for (std::size_t at = 0; at < rough.size(); ++at) {
    rough[at]->is_curved = true;
    if (rough[at]->meet(beside(*rough[at]), &values[2 * at], 1e-4)) kinked.push_back(rough[at]);
  }
  sample_meetings(kinked);
}

void CreaseResolver::sample_meetings(const std::vector<Probe*>& probes) const {
  std::vector<Point> points;
  for (const Probe* probe : probes) points.push_back(point_on(*probe, probe->meeting));
  const std::vector<double> values = field_.values_at(job_, points);
  for (std::size_t at = 0; at < probes.size(); ++at)
    if (Probe& probe = *probes[at]; std::abs(values[at] - probe.chord(probe.meeting)) > probe.gap())
      probe.place = probe.meeting, probe.value = values[at];
}

Index CreaseResolver::split(const Probe& probe, double place, double value) {
  Tetrahedra& mesh = samples_.cells;
  mesh.star_of(probe.edge[0], star_);
  const auto cell =
      std::find_if(star_.begin(), star_.end(), [&](Index other) { return mesh[other].has(probe.edge[1]); });
  for (const Index other : star_) {
    if (!mesh[other].has(probe.edge[1])) continue;
    const auto corner = [&](int at) {
      return mesh.points[mesh[other].corners[at]] - mesh.points[mesh[other].corners[0]];
    };
    const double span = mesh.span(other);
    const double height = std::abs(dot(corner(1), cross(corner(2), corner(3)))) / (span * span);
    if (height * smaller(place, 1 - place) < kFlattest * error_) return kNone;
  }
  samples_.values.push_back(value);
  return mesh.split(*cell, probe.edge, point_on(probe, place));
}

// An edge that starts just beside a rim may cut it within a short way, of which its middle shows nothing.
void CreaseResolver::split_grazing_edges(const std::vector<Index>& cells, double slope) {
  constexpr double kLadder[] = {0.01, 0.03, 0.06, 0.1, 0.16, 0.25, 0.4, 0.6, 0.9};  // in errors from that end
  std::vector<Probe> probes;
  std::vector<Point> points;
  const auto rung_on = [&](const Probe& probe, int rung) {
    return kLadder[rung] * smaller(error_ / samples_.cells.length_of(probe.edge), 1);
  };
  for (const Index cell : cells)
    for (const auto& ends : kEdgeCorners) {
      Index a = samples_.cells[cell].corners[ends[0]], b = samples_.cells[cell].corners[ends[1]];
      if (samples_.height(b) < samples_.height(a)) std::swap(a, b);
      if (samples_.height(a) > 0.3 * error_ * slope || samples_.is_outside(a) != samples_.is_outside(b) ||
          samples_.cells.length_of({a, b}) < kShortest * error_ || !grazing_.add(a, b).second)
        continue;
      probes.push_back({{a, b}, {samples_.values[a], samples_.values[b]}, 0});
      points.push_back(point_on(probes.back(), rung_on(probes.back(), 0)));
    }
  std::vector<double> values = field_.values_at(job_, points);
  std::vector<Probe> falling;
  points.clear();
  for (std::size_t at = 0; at < probes.size(); ++at) {
    if (!(probes[at].nearer_end() - probes[at].height_of(values[at]) > 0.05 * kLadder[0] * error_ * slope)) continue;
    falling.push_back(probes[at]);
    for (int rung = 1; rung < int(std::size(kLadder)); ++rung)
      points.push_back(point_on(probes[at], rung_on(probes[at], rung)));
  }
  values = field_.values_at(job_, points);
  const double* own = values.data();
  for (const Probe& probe : falling) {
    const double* end = own + std::size(kLadder) - 1;
    const double* lowest =
        std::min_element(own, end, [&](double a, double b) { return probe.height_of(a) < probe.height_of(b); });
    if (probe.height_of(*lowest) < 0) split(probe, rung_on(probe, int(lowest - own) + 1), *lowest);
    own = end;
  }
}

void CreaseResolver::split_kinks(const std::vector<Index>& cells, double slope) {
  slopes_.resize(samples_.values.size());
  for (const Index cell : cells)
    for (const Index corner : samples_.cells[cell].corners) slopes_[corner] = {};
  const std::vector<Fault> faults = faults_of(cells);
  std::vector<Probe> probes = edges_to_probe(cells, faults, slope);
  probe_middles(probes);

  // The middle of an edge is at least half as far from the chord as a single kink is.
  const double faint = kFaint * error_ * slope;
  std::vector<Probe*> open;
  for (Probe& probe : probes) {
    const double dip = probe.height_of(probe.chord(0.5)) - probe.height_of(probe.value);
    if (probe.gap() > probe.allowed / 2 || (dip > faint && 3 * dip > probe.nearer_end())) open.push_back(&probe);
  }
  find_kinks(open);
  find_kinks_again(open, slope);

  for (const Probe& probe : probes) {
    const double height = probe.height_of(probe.value);
    // With several kinks, the tangents only bound the valley's floor, and the two parts are searched in turn.
    const bool may_cross = probe.height_of(probe.expected) < -faint && probe.gap() > faint;
    if (height < -faint / 4 || may_cross ||
        (probe.is_kink() && (probe.gap() > probe.allowed / 2 || height < probe.nearer_end() / 2))) {
      const Index middle = split(probe, probe.place, probe.value);
      if (middle == kNone) clear_.add(probe.edge[0], probe.edge[1]);
      if (middle != kNone && !probe.is_curved && std::abs(probe.value - probe.expected) < 4 * faint)
        for (const Index end : probe.edge) linear_.add(end, middle);
    } else {
      (probe.gap() < faint ? linear_ : clear_).add(probe.edge[0], probe.edge[1]);
    }
  }
  split_grazing_edges(cells, slope);
  // A piece that is off without a kink is merely bent.
  Tetrahedra& mesh = samples_.cells;
  for (std::size_t at = 0; at < cells.size(); ++at) {
    const Edge edge = mesh.longest_edge(cells[at]);
    if (faults[at] == kOff && !mesh.is_fresh(cells[at]) && mesh.length_of(edge) > error_)
      mesh.split(cells[at], edge, mesh.points[edge[0]] + 0.5 * (mesh.points[edge[1]] - mesh.points[edge[0]]));
  }
}

}  // namespace o2m
