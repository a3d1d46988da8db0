#include "cpu/adaptive/refiner.h"

#include "cpu/adaptive/flatness.h"
#include "cpu/adaptive/handles.h"
#include "cpu/adaptive/hunt.h"

namespace o2m {
namespace {

constexpr int kFirstGrid = 16;
// Longest edges, as shares of the box. Every tetrahedron is halved down to the first, and to the second if the field's
// slope could bring the surface into it. The third is the diagonal of a cube of a 256^3 grid.
constexpr double kEverywhere = 1.6 / kFirstGrid, kWithinReach = 0.6 / kFirstGrid, kVoxel = 1.74 / 256;
// With edges this short, over the error, a piece is that close to its roots whatever the surface does.
constexpr double kFinest = 1.2;
// The longest edge, over the error, at which a crease is resolved. A piece is taken for creased if two more rounds of
// halving would not flatten it.
constexpr double kCreaseSpan = 32, kCreased = 3;
// How well roots are found, as a share of the error.
constexpr double kPrecision = 0.1;
// A stair hides this much more of its height from a fit than a crease does.
constexpr double kStair = 1.7;
constexpr float kDoubtOfAStep = 0.7f;
// A valley may be this much deeper than the sags around it suggest.
constexpr double kDipFactor = 1.2;
// A plain that lies just off the level, or a jump, sags at its edge however close one looks.
constexpr int kMostFutile = 3;
// A corner takes a few rounds of splitting at kinks. A cone's tip is only approached, at about half the way each round.
constexpr int kMostKinkRounds = 16;
// A vertex at a kink may change its side if it is this near the surface, as a share of the error.
constexpr double kShallow = 0.25;
// A part that is found may show others beside it.
constexpr int kMostHunts = 4;
// A field that hid this many parts from the first pass, as hash grids do, has more that show from no distance at all.
// It is then sampled like a 256^3 grid, wherever it is within this many edges' lengths of the level.
constexpr std::size_t kManyMisses = 256;
constexpr double kSpeckleReach = 2.5;
// Resolving this many creased tetrahedra takes no more values than the rest of a small job.
constexpr std::size_t kFewCreases = 2000;

// A slope along a random edge is half the gradient, and the upper quartile three quarters.
double gradient_from(std::vector<double> slopes) {
  const auto quartile = slopes.begin() + std::ptrdiff_t(slopes.size() * 3 / 4);
  std::nth_element(slopes.begin(), quartile, slopes.end());
  return *quartile / 0.75;
}

}  // namespace

Refiner::Refiner(Job& job, const SampledField& field, const Box& box, double error, std::size_t most)
    : job_(job),
      field_(field),
      error_(error),
      most_(most),
      samples_(box, kFirstGrid),
      resolver_(job, field, samples_, error) {
  Tetrahedra& cells = samples_.cells;
  for (Index cell = 0; cell < cells.size(); ++cell)
    while (cells.length_of(cells.longest_edge(cell)) > kEverywhere * box.size()) cells.bisect(cell);
  evaluate_new_vertices();
  // Until there are roots, the slope is the whole box's.
  std::vector<double> slopes;
  for (Index cell = 0; cell < cells.size(); cell += 7) {
    const Edge edge = cells.longest_edge(cell);
    slopes.push_back(std::abs(samples_.values[edge[0]] - samples_.values[edge[1]]) / cells.length_of(edge));
  }
  edge_slope_ = gradient_from(slopes);
}

void Refiner::evaluate_new_vertices() {
  const Tetrahedra& cells = samples_.cells;
  const std::size_t first = samples_.values.size(), end = cells.points.size();
  if (end + samples_.roots.size() > most_) throw TooManySamples();
  samples_.values.resize(end);
  field_.evaluate(job_, cells.points.data() + first, end - first, samples_.values.data() + first);
  for (Index vertex = Index(surprises_.size()); vertex < end; ++vertex) {
    const auto [a, b] = cells.parents[vertex];
    Surprise& own = surprises_.emplace_back();
    if (a == vertex) continue;
    const double span = cells.length_of({a, b}), value = samples_.values[vertex];
    const double gap = (samples_.values[a] + samples_.values[b]) / 2 - value;
    const bool agrees_with[2] = {samples_.is_outside(a) == (value > 0), samples_.is_outside(b) == (value > 0)};
    if (agrees_with[0] && agrees_with[1]) own.sag = float(smaller(larger(value > 0 ? gap : -gap, 0) / span, 1e30));
    const bool is_news = agrees_with[0] == agrees_with[1] &&
                         (!agrees_with[0] || std::abs(value) < smaller(samples_.height(a), samples_.height(b)) / 2);
    if (!is_news && span < 2 * kWithinReach * samples_.box.size())
      own.futile = char(std::min(surprises_[std::max(a, b)].futile + 1, 99));
  }
}

void Refiner::add_roots(const std::vector<Index>& cells) {
  const Tetrahedra& mesh = samples_.cells;
  std::vector<Bracket> brackets;
  std::vector<std::pair<Edge, Index>> sought;
  std::vector<double> over_edges, at_roots;
  // Roots stay this far from the corners, so that no triangle loses its area.
  const auto margin_on = [&](double span) { return smaller(0.25, kPrecision * error_ / 2 / span); };
  samples_.bulge_of.resize(mesh.size());
  for (const Index cell : cells) {
    samples_.bulge_of[cell] = kNone;
    const unsigned signs = samples_.signs_of(mesh[cell]);
    Edge edges[4];
    double slope = -1;
    for (int at = signs % 15 ? Samples::crossed_edges(mesh[cell], signs, edges) : 0; at--;) {
      const Index newer = std::max(edges[at][0], edges[at][1]), older = std::min(edges[at][0], edges[at][1]);
      if (!samples_.root_of_edge.insert(newer, older, Index(samples_.roots.size()))) continue;
      const Point &from = mesh.points[newer], &to = mesh.points[older];
      const double span = length(to - from), margin = margin_on(span),
                   rise = samples_.height(newer) + samples_.height(older);
      // Half of an edge keeps the edge's root.
      const Edge whole = mesh.parents[newer];
      const Index kept =
          older == whole[0] || older == whole[1] ? samples_.root_of_edge.find(whole[0], whole[1]) : kNone;
      double part = kept == kNone ? 0 : dot(samples_.roots[kept] - from, to - from) / span / span;
      if (!(part > margin && part < 1 - margin / 2) || resolver_.is_linear(newer, older)) {
        part = samples_.height(newer) / rise;
        if (!resolver_.is_linear(newer, older)) {
          // Along an edge that runs beside the surface, a root may be further off.
          slope = slope < 0 ? samples_.slope_in(cell) : slope;
          const double precision = kPrecision * error_ * std::clamp(slope * span / rise, 1.0, 4.0);
          brackets.push_back({{from, to}, {samples_.values[newer], samples_.values[older]}, precision});
          sought.push_back({{newer, older}, Index(samples_.roots.size())});
        }
        part = std::clamp(part, margin, 1 - margin);
      }
      samples_.roots.push_back(from + part * (to - from));
    }
  }

  const std::vector<Root> roots = find_roots(job_, field_, brackets, trusts_chords_);
  if (trusts_chords_ == false && !resolves_creases_) resolves_creases_ = false;  // kinks are found by chords too
  for (std::size_t at = 0; at < roots.size(); ++at) {
    const auto& [ends, values, precision] = brackets[at];
    const double span = length(ends[1] - ends[0]), margin = margin_on(span),
                 slope = std::abs(values[1] - values[0]) / span;
    samples_.roots[sought[at].second] =
        ends[0] + std::clamp(roots[at].fraction, margin, 1 - margin) * (ends[1] - ends[0]);
    if (roots[at].is_step && (roots[at].slope > 4 * larger(slope, edge_slope_) ||
                              smaller(std::abs(values[0]), std::abs(values[1])) < 1e-200))
      surprises_[sought[at].first[0]].is_at_a_step = true;
    if (at % (roots.size() / 1024 + 1)) continue;
    over_edges.push_back(slope);
    at_roots.push_back(roots[at].slope);
  }
  // The last rounds see only the hardest places, which are not typical.
  if (!roots.empty() && 8 * roots.size() > samples_.roots.size()) {
    edge_slope_ = gradient_from(over_edges);
    root_slope_ = gradient_from(at_roots);
  }
}

// Whether a valley of the field may reach the level between the corners, which are all on one side.
bool Refiner::may_hide_surface(Index cell, double span) const {
  double lowest = HUGE_VAL, second = HUGE_VAL, highest = 0, sag = 0;
  const Tetrahedron& own = samples_.cells[cell];
  for (const Index corner : own.corners) {
    second = smaller(second, larger(lowest, samples_.height(corner)));
    lowest = smaller(lowest, samples_.height(corner));
    highest = larger(highest, samples_.height(corner));
  }
  if (span > kWithinReach * samples_.box.size() && !(lowest > root_slope_ * span / 2)) return true;
  if (lowest > edge_slope_ * span) return false;
  // Only the corners that were made at about this size tell of it.
  for (const Index corner : own.corners)
    if (surprises_[corner].sag > sag && samples_.cells.length_of(samples_.cells.parents[corner]) < 4.1 * span)
      sag = surprises_[corner].sag;
  // No steeper than the surface's own slope, or a jump that never reaches the level would be followed for ever.
  const double dip = span * smaller(kDipFactor * sag, edge_slope_);
  // A parabola through two heights that dips this far below their mean has a root. One that moves the
  // surface by less than the error is no loss.
  const bool may_reach = lowest + second + 2 * std::sqrt(lowest * second) < 4 * dip;
  return may_reach && dip * span > smaller(error_, span / 4) * (highest - lowest) &&
         surprises_[own.newest()].futile <= kMostFutile;
}

bool Refiner::is_near_level(Index cell, double distance) const {
  const std::array<Index, 4>& corners = samples_.cells[cell].corners;
  return std::any_of(corners.begin(), corners.end(),
                     [&](Index corner) { return samples_.height(corner) < distance * edge_slope_; });
}

void Refiner::expect_speckles() {
  is_speckled_ = true;
  samples_.cells.mark_all_fresh();
}

bool Refiner::is_at_a_step(Index cell) const {
  const std::array<Index, 4>& corners = samples_.cells[cell].corners;
  return std::any_of(corners.begin(), corners.end(), [&](Index corner) { return surprises_[corner].is_at_a_step; });
}

bool Refiner::is_finest(Index cell) const {
  return samples_.cells.length_of(samples_.cells.longest_edge(cell)) <
         (is_at_a_step(cell) ? kFinest / kStair : kFinest) * error_;
}

bool Refiner::is_small(Index cell) const {
  const double span = samples_.cells.length_of(samples_.cells.longest_edge(cell));
  return resolves_creases_.value_or(true) && span < smaller(kCreaseSpan * error_, 2.4 * kVoxel * samples_.box.size());
}

// `deviation` is that of the tetrahedron's piece of the surface, or negative if it has none.
Refiner::Remedy Refiner::remedy_for(Index cell, double deviation) const {
  const double span = samples_.cells.length_of(samples_.cells.longest_edge(cell));
  if (is_speckled_ && span > kVoxel * samples_.box.size() && is_near_level(cell, kSpeckleReach * span)) return kBisect;
  if (deviation < 0 ? !may_hide_surface(cell, span) : deviation <= error_) return kNothing;
  // What is thinner than this is left to the hunt, which finds a valley's floor in a few values.
  if (deviation < 0 && span < smaller(2 * error_, 2 * kVoxel * samples_.box.size())) return kNothing;
  // A bend that is nearly flat enough is cheaper to halve again, and a step has no kinks to find.
  if (is_small(cell) && !is_at_a_step(cell) && (deviation < 0 || deviation > kCreased * error_)) return kResolve;
  return deviation >= 0 && is_finest(cell) ? kNothing : kBisect;
}

void Refiner::look_at(const Point& point) {
  Tetrahedra& cells = samples_.cells;
  for (const double small = smaller(4 * error_, kVoxel * samples_.box.size());; cells.bisect(last_located_)) {
    last_located_ = cells.locate(point, last_located_);
    if (cells.length_of(cells.longest_edge(last_located_)) < small) return cells.insert(point, last_located_);
  }
}

std::vector<Refiner::Remedy> Refiner::judge(const std::vector<Index>& fresh) {
  const Tetrahedra& cells = samples_.cells;
  std::vector<Remedy> remedies(fresh.size());
  // The tetrahedra around one new vertex are judged together, so they are put side by side.
  std::vector<Word> crossed = collect<Word>(job_, fresh.size(), [&](std::size_t at, std::vector<Word>& found) {
    if (samples_.is_crossed(fresh[at]))
      found.push_back(Word(cells[fresh[at]].newest()) << 32 | at);
    else
      remedies[at] = remedy_for(fresh[at], -1);
  });
  if (crossed.empty()) return remedies;
  const Word least = *std::min_element(crossed.begin(), crossed.end()) >> 32, digits = crossed.size() / 4 + 1;
  const auto digit_of = [&](Word key) { return ((key >> 32) - least) * digits / (cells.points.size() - least); };
  sort_by_digit(crossed.data(), crossed.data() + crossed.size(), digits, digit_of, std::less<Word>());

  const auto judge_some = [&](std::size_t begin, std::size_t end, std::vector<Deviation>& kept) {
    std::vector<Deviation> judged;
    for (std::size_t at = begin; at < end; ++at) {
      const Index cell = fresh[Index(crossed[at])];
      Remedy& remedy = remedies[Index(crossed[at])] = kBisect;
      if (cells.length_of(cells.longest_edge(cell)) > kWithinReach * samples_.box.size()) continue;
      if (at == begin || crossed[at] >> 32 != crossed[at - 1] >> 32) judged.clear();
      const auto find = [&] {
        return std::find_if(judged.begin(), judged.end(), [&](const Deviation& one) { return one.cell == cell; });
      };
      if (find() == judged.end()) judge_sheet(samples_, cell, error_, judged);
      Deviation deviation = *find();
      if (is_at_a_step(cell)) deviation.distance *= float(kStair), deviation.bulge.doubt = kDoubtOfAStep;
      remedy = remedy_for(cell, deviation.distance);
      if (remedy == kNothing && deviation.distance > error_ / 4) kept.push_back(deviation);
    }
  };
  for (const Deviation& one : collect_slices<Deviation>(job_, crossed.size(), judge_some)) {
    samples_.bulge_of[one.cell] = Index(samples_.bulges.size());
    samples_.bulges.push_back(one.bulge);
  }
  return remedies;
}

bool Refiner::is_by_a_crease(Index cell) const {
  const std::array<Index, 4>& corners = samples_.cells[cell].corners;
  return std::any_of(corners.begin(), corners.end(), [&](Index corner) { return surprises_[corner].is_by_a_crease; });
}

// Splitting at kinks is far cheaper than halving if they are clean, and several times dearer if not. It is also what
// keeps specks off a tip, so where there are few creases, fewer of them need to be clean.
void Refiner::choose_remedy_for_creases(const std::vector<Index>& creased, bool are_few) {
  const auto [clean, exact] = resolver_.sample_kinks(creased, edge_slope_);
  // Exact kinks show a solid of flat faces, even if most edges pass through several kinks, as at a thin plate.
  if ((resolves_creases_ = clean > (are_few ? 0.125 : 0.72) || exact > 0.2) == true) return;
  for (Surprise& surprise : surprises_) surprise.is_by_a_crease = false;
}

void Refiner::run() {
  Tetrahedra& cells = samples_.cells;
  std::vector<Index> creased, waiting;  // the second also has their neighbours
  for (std::vector<Index> fresh = cells.take_fresh(); !fresh.empty(); fresh = cells.take_fresh()) {
    evaluate_new_vertices();
    add_roots(fresh);
    const std::vector<Remedy> remedies = judge(fresh);
    for (std::size_t at = 0; at < fresh.size(); ++at) {
      if (remedies[at] != kResolve) continue;
      if (samples_.is_crossed(fresh[at])) creased.push_back(fresh[at]);
      for (const Index corner : cells[fresh[at]].corners) surprises_[corner].is_by_a_crease = true;
    }
    // Halving a crease's neighbours would halve it too, so they wait with it.
    bool has_split = false;
    for (std::size_t at = 0; at < fresh.size(); ++at) {
      if (remedies[at] == kNothing || cells.is_fresh(fresh[at])) continue;
      job_.check();
      if (is_small(fresh[at]) && is_by_a_crease(fresh[at]))
        waiting.push_back(fresh[at]);
      else
        cells.bisect(fresh[at]), has_split = true;
    }
    if (resolves_creases_ || waiting.empty() || (has_split && waiting.size() < kFewCreases)) continue;
    choose_remedy_for_creases(creased.empty() ? waiting : creased, waiting.size() < kFewCreases);
    if (resolves_creases_ == false)
      for (const Index cell : std::exchange(waiting, {}))
        if (!cells.is_fresh(cell)) cells.bisect(cell);
  }
  if (waiting.empty()) return;
  resolve_creases(collect<Index>(job_, cells.size(), [&](std::size_t cell, std::vector<Index>& found) {
    if (is_by_a_crease(Index(cell))) found.push_back(Index(cell));
  }));
  for (Surprise& surprise : surprises_) surprise.is_by_a_crease = false;
}

void Refiner::resolve_creases(std::vector<Index> cells) {
  const Index first = Index(samples_.values.size());
  std::size_t fewest = cells.size();
  for (int round = 0; round < kMostKinkRounds && !cells.empty(); ++round) {
    // Where creases meet, each split can call for more.
    if (round > kMostKinkRounds / 3 && cells.size() > 2 * fewest + kFewCreases / 4) break;
    fewest = std::min(fewest, cells.size());
    resolver_.split_kinks(cells, edge_slope_);
    cells = samples_.cells.take_fresh();
    // These vertices are not at the middles of their edges, so they show no sag.
    surprises_.resize(samples_.cells.points.size());
    evaluate_new_vertices();
    add_roots(cells);
  }
  for (Index vertex = first; vertex < samples_.values.size(); ++vertex)
    if (samples_.height(vertex) < kShallow * error_ * edge_slope_) shallow_.push_back(vertex);
}

void Refiner::remove_handles() {
  std::vector<Index> cells, star;
  for (const Index vertex : cut_handles(job_, samples_, shallow_)) {
    samples_.cells.star_of(vertex, star);
    cells.insert(cells.end(), star.begin(), star.end());
  }
  add_roots(cells);
}

SampledMesh sample_surface(Job& job, const SampledField& field, const Box& box, double error, std::size_t most,
                           bool cap, std::vector<Point> hints) {
  Refiner refiner(job, field, box, error, most);
  Hunt hunt(job, field, refiner.samples(), error);
  for (int round = 0;; ++round) {
    if (round == 1 && hunt.parts_found() > kManyMisses) refiner.expect_speckles();
    for (const Point& point : hints) refiner.look_at(point);
    refiner.run();
    refiner.remove_handles();
    SampledMesh mesh = contour(job, refiner.samples(), cap);
    if (round == kMostHunts || (hints = hunt.missed_by(mesh.mesh.view())).empty()) return mesh;
  }
}

}  // namespace o2m
