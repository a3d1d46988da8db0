#include "cpu/adaptive/refiner.h"

#include "cpu/adaptive/flatness.h"

namespace o2m {
namespace {

// How well roots are found, as a share of the error.
constexpr double kPrecision = 0.1;
// Every diamond is split down to this scale, and to half of it if the surface is within the field's reach.
constexpr int kEverywhere = kCellWidth / 2;
// A plain that lies just off the level, or a jump, sags at its edge however close one looks.
constexpr int kMostFutile = 3;
// At this scale, over the error, every point of a piece is that close to a root, whatever the surface does.
constexpr double kFinest = 0.55;

// A slope along a random edge is half the gradient, and the upper quartile three quarters.
double gradient_from(std::vector<double> slopes) {
  const auto quartile = slopes.begin() + std::ptrdiff_t(slopes.size() * 3 / 4);
  std::nth_element(slopes.begin(), quartile, slopes.end());
  return *quartile / 0.75;
}

}  // namespace

double Refiner::sag_of(const Star& star) const {
  if (is_crossed(star, 0b111)) return 0;
  const auto height = [&](int corner) { return std::abs(samples_.values[star.corners[corner]]); };
  const double spine = length(samples_.positions[star.corners[1]] - samples_.positions[star.corners[2]]);
  return larger((height(1) + height(2)) / 2 - height(0), 0) / spine;
}

void Refiner::count_futile_splits(const std::vector<Fresh>& fresh) {
  futile_.resize(samples_.values.size());
  for (const auto& [star, leaves] : fresh) {
    if (scale_of(samples_.lattice.place(star.corners[0])) >= kEverywhere / 2) continue;
    double others = HUGE_VAL;
    int before = 100;
    for (unsigned rest = star.present & ~1u; rest; rest &= rest - 1) {
      const int corner = __builtin_ctz(rest);
      others = smaller(others, std::abs(samples_.values[star.corners[corner]]));
      if (corner > Diamond::kRing && corner % 2 == 0) before = std::min<int>(before, futile_[star.corners[corner]]);
    }
    const bool is_news = is_crossed(star, star.present) ? is_crossed(star, 0b111) && !is_crossed(star, 0b110)
                                                        : std::abs(samples_.values[star.corners[0]]) < others / 2;
    futile_[star.corners[0]] = is_news ? 0 : char(before + 1);
  }
}

void Refiner::add_roots(Job& job, const std::vector<Fresh>& fresh) {
  struct Request {
    Index from, to, inherited;
  };
  const Lattice& lattice = samples_.lattice;
  // Roots stay this far from the lattice, so that no triangle loses its area.
  const auto margin_on = [&](const Point& a, const Point& b) {
    return smaller(0.25, kPrecision * error_ / 2 / length(b - a));
  };
  const std::vector<Request> requests =
      collect<Request>(job, fresh.size(), [&](std::size_t at, std::vector<Request>& found) {
        const Star& star = fresh[at].star;
        if (!fresh[at].leaves || !is_crossed(star, star.present)) return;
        const Diamond diamond(lattice.place(star.corners[0]));
        for_each_crossed_edge(diamond, star, [&](int a, int b) {
          Request request = {star.corners[a], star.corners[b], kNone};
          if (samples_.root_between(request.from, request.to) != kNone) return;
          // Half of a spine keeps the spine's root.
          if (a == 0 && request.from == star.corners[0]) {
            const Point &from = samples_.positions[request.from], &to = samples_.positions[request.to];
            const Index root = samples_.root_of_edge.find(diamond.corners[0]);
            const double along = root == kNone ? 0 : dot(samples_.roots[root] - from, to - from) / squared(to - from);
            if (along > margin_on(from, to) && along < 1 - margin_on(from, to) / 2) request.inherited = root;
          }
          found.push_back(request);
        });
      });

  std::vector<Bracket> brackets;
  for (const bool inherits : {true, false})
    for (const auto [from, to, inherited] : requests) {
      if (inherits != (inherited != kNone)) continue;
      const Place middle = middle_of(lattice.place(from), lattice.place(to));
      if (samples_.root_of_edge.find(middle) != kNone) continue;
      samples_.root_of_edge.insert(middle, inherits ? inherited : Index(samples_.roots.size() + brackets.size()));
      if (!inherits)
        brackets.push_back(
            {{samples_.positions[from], samples_.positions[to]}, {samples_.values[from], samples_.values[to]}});
    }
  if (lattice.size() + samples_.roots.size() + brackets.size() > most_) throw TooManySamples();

  const std::vector<Root> roots = find_roots(job, field_, brackets, kPrecision * error_);
  std::vector<double> over_edges, at_roots;
  for (std::size_t at = 0; at < roots.size(); ++at) {
    const auto& [ends, values] = brackets[at];
    const double margin = margin_on(ends[0], ends[1]);
    samples_.roots.push_back(ends[0] + std::clamp(roots[at].fraction, margin, 1 - margin) * (ends[1] - ends[0]));
    if (at % (roots.size() / 1024 + 1)) continue;
    over_edges.push_back(std::abs(values[1] - values[0]) / length(ends[1] - ends[0]));
    at_roots.push_back(roots[at].slope);
  }
  // The last rounds see only the hardest places, which are not typical.
  if (!roots.empty() && 8 * roots.size() > samples_.roots.size()) {
    edge_slope_ = gradient_from(over_edges);
    root_slope_ = gradient_from(at_roots);
  }
}

// The tetrahedra that the surface does not cross, but where a valley of the field may reach it between the corners.
unsigned Refiner::suspect_tetrahedra(const Diamond& diamond, const Fresh& fresh) const {
  const Star& star = fresh.star;
  const int scale = scale_of(diamond.corners[0]);
  const double span = 1.7 * scale * samples_.lattice.step();
  const auto height = [&](int corner) { return std::abs(samples_.values[star.corners[corner]]); };
  const bool is_last_of_scale = diamond.ring == 8;
  const int child_scale = is_last_of_scale ? scale / 2 : scale;
  if (child_scale >= kEverywhere) return ~0u;

  unsigned suspects = 0;
  for_each_bit(fresh.leaves, [&](int at) {
    const std::array<int, 4> corners = diamond.tetrahedron(at);
    double lowest = HUGE_VAL, second = HUGE_VAL, highest = 0, sag = 0;
    for (const int corner : corners) {
      second = smaller(second, larger(lowest, height(corner)));
      lowest = smaller(lowest, height(corner));
      highest = larger(highest, height(corner));
      if (scale_of(diamond.corners[corner]) <= 2 * scale) sag = larger(sag, sags_[star.corners[corner]]);
    }
    if (child_scale >= kEverywhere / 2 && !(lowest > root_slope_ * span / 2)) suspects |= 1u << at;
    if (is_crossed(star, bits_of(corners))) return;
    // No steeper than the surface's own slope, or a jump that never reaches the level would be followed for ever.
    const double dip = span * smaller(sag, edge_slope_);
    // A parabola through two heights that dips this far below their mean has a root. One that moves the
    // surface by less than the error is no loss.
    const bool may_reach = lowest + second + 2 * std::sqrt(lowest * second) < 4 * dip;
    if (may_reach && dip * span > error_ * (highest - lowest) && futile_[star.corners[0]] <= kMostFutile)
      suspects |= 1u << at;
  });
  return suspects;
}

void Refiner::split_where_needed(Job& job, const std::vector<Fresh>& fresh) {
  Lattice& lattice = samples_.lattice;
  const std::vector<Place> splits = collect<Place>(job, fresh.size(), [&](std::size_t at, std::vector<Place>& found) {
    const auto& [star, leaves] = fresh[at];
    const Diamond diamond(lattice.place(star.corners[0]));
    const int scale = scale_of(diamond.corners[0]);
    if (!leaves || scale <= 4 || (scale < kEverywhere / 2 && scale * lattice.step() < kFinest * error_)) return;
    const unsigned chosen = suspect_tetrahedra(diamond, fresh[at]) |
                            (is_crossed(star, star.present) ? bent_tetrahedra(samples_, diamond, star, error_) : 0);
    for_each_bit(chosen & leaves, [&](int tetrahedron) {
      if (const Place child = diamond.child_of(tetrahedron); found.empty() || found.back() != child)
        found.push_back(child);
    });
  });
  for (std::size_t at = 0; at < splits.size(); ++at) {
    if (at % kSlice == 0) job.check();
    if (at + 8 < splits.size()) lattice.prefetch(splits[at + 8]);
    lattice.split(splits[at]);
  }
}

void Refiner::tighten(Job& job, double factor) {
  error_ *= factor;
  split_where_needed(
      job, collect<Fresh>(job, boundary_.size(), [&](std::size_t at, std::vector<Fresh>& found) {
        const Star& star = boundary_[at];
        found.push_back({star, samples_.leaves_of(Diamond(samples_.lattice.place(star.corners[0])), star)});
      }));
}

void Refiner::run(Job& job, const SampledField& field) {
  field_ = field;
  Lattice& lattice = samples_.lattice;
  for (std::size_t first; (first = samples_.values.size()) < lattice.size();) {
    if (lattice.size() + samples_.roots.size() > most_) throw TooManySamples();
    const std::size_t count = lattice.size() - first;
    samples_.positions.resize(lattice.size());
    samples_.values.resize(lattice.size());
    sags_.resize(lattice.size());
    for_each_index(job, count, [&](std::size_t at) {
      samples_.positions[first + at] = lattice.position(lattice.place(Index(first + at)));
    });
    field_.evaluate(job, &samples_.positions[first], count, &samples_.values[first]);

    const std::vector<Fresh> fresh = collect<Fresh>(job, count, [&](std::size_t at, std::vector<Fresh>& found) {
      const Place& place = lattice.place(Index(first + at));
      if (scale_of(place) == kCellWidth) return;
      const Diamond diamond(place);
      const Star star = samples_.star_of(diamond);
      sags_[first + at] = sag_of(star);
      found.push_back({star, samples_.leaves_of(diamond, star)});
    });
    if (!first) {
      // Until there are roots, the slope is the whole box's.
      std::vector<double> slopes;
      for (const Fresh& one : fresh) {
        const Index a = one.star.corners[0], b = one.star.corners[1];
        slopes.push_back(std::abs(samples_.values[a] - samples_.values[b]) /
                         length(samples_.positions[a] - samples_.positions[b]));
      }
      edge_slope_ = gradient_from(slopes);
    }
    count_futile_splits(fresh);
    add_roots(job, fresh);

    for (const auto& [found, leaves] : fresh) {
      const auto& star = found;  // Clang 14 cannot capture a structured binding
      if (!leaves || star.outside == star.present) continue;
      unsigned walls = 0;
      if (!star.outside)
        for_each_bit(star.present, [&](int corner) { walls |= lattice.walls_at(lattice.place(star.corners[corner])); });
      if (star.outside || walls) boundary_.push_back(star);
    }
    split_where_needed(job, fresh);
  }
}

}  // namespace o2m
