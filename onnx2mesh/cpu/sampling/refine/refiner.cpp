#include "cpu/sampling/refine/refiner.h"

#include "cpu/sampling/refine/flatness.h"
#include "cpu/sampling/refine/handles.h"
#include "cpu/sampling/refine/hunt.h"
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
// A field with this many jumps also has lower ones, which pass for creases.
constexpr std::size_t kManySteps = 256;
constexpr double kLowStair = 1.3;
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
// Resolving this many creased tetrahedra takes no more values than the rest of a small job.
constexpr std::size_t kFewCreases = 2000;
// How many turns ahead a loop asks for memory.
constexpr std::size_t kAhead = 12;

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
    while (cells.span(cell) > kEverywhere * box.size()) cells.bisect(cell);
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
    own.span = float(span);
    const double gap = (samples_.values[a] + samples_.values[b]) / 2 - value;
    const bool agrees_with[2] = {samples_.is_outside(a) == (value > 0), samples_.is_outside(b) == (value > 0)};
    if (agrees_with[0] && agrees_with[1]) own.sag = float(smaller(larger(value > 0 ? gap : -gap, 0) / span, 1e30));
    const bool is_news = agrees_with[0] == agrees_with[1] &&
                         (!agrees_with[0] || std::abs(value) < smaller(samples_.height(a), samples_.height(b)) / 2);
    if (!is_news && span < 2 * kWithinReach * samples_.box.size())
      own.futile = char(std::min(surprises_[std::max(a, b)].futile + 1, 99));
  }
}

struct Refiner::RootSearches {
  std::vector<Bracket> brackets;
  std::vector<std::pair<Edge, Index>> sought;  // for each: its edge, the newer end first, and its root
};

// Those around one new vertex are judged together, so they are put side by side.
std::vector<Index> Refiner::crossed_among(const std::vector<Index>& cells) {
  const Tetrahedra& mesh = samples_.cells;
  samples_.piece_of.resize(mesh.size());
  std::vector<Word> keys = collect<Word>(job_, cells.size(), [&](std::size_t at, std::vector<Word>& found) {
    samples_.prefetch(cells, at);
    samples_.piece_of[cells[at]] = kNone;
    if (samples_.signs_of(mesh[cells[at]]) % 15) found.push_back(Word(mesh[cells[at]].newest()) << 32 | at);
  });
  if (keys.empty()) return {};
  const Word least = *std::min_element(keys.begin(), keys.end()) >> 32, digits = keys.size() / 2 + 1;
  const Word scale = (digits << 32) / (mesh.points.size() - least);
  const auto digit_of = [&](Word key) { return ((key >> 32) - least) * scale >> 32; };
  sort_by_digit(keys.data(), keys.data() + keys.size(), digits, digit_of, std::less<Word>());
  return {keys.begin(), keys.end()};
}

std::vector<Index> Refiner::add_pieces(const std::vector<Index>& cells) {
  const std::vector<Index> places = crossed_among(cells);
  std::vector<Index> crossed;
  for (const Index place : places) crossed.push_back(cells[place]);
  RootSearches searches;
  for (std::size_t at = 0; at < crossed.size(); ++at) {
    job_.check();
    samples_.prefetch(crossed, at);
    const Index cell = crossed[at];
    const unsigned signs = samples_.signs_of(samples_.cells[cell]);
    Edge edges[4];
    const int count = Samples::crossed_edges(samples_.cells[cell], signs, edges);
    Piece piece = {{}, cell, kNone, std::uint8_t(count), std::uint8_t(signs)};
    for (int corner = 0; corner < count; ++corner) {
      const auto [root, is_new] = samples_.rooted_edges.add(edges[corner][0], edges[corner][1]);
      piece.roots[3] = piece.roots[corner] = root;
      if (is_new) guess_root(edges[corner], cell, searches);
    }
    samples_.piece_of[cell] = Index(samples_.pieces.size());
    samples_.pieces.push_back(piece);
  }
  finish_roots(searches);
  return places;
}

// Roots stay this share of an edge from its ends, so that no triangle loses its area.
double Refiner::margin_on(double span) const { return smaller(0.25, kPrecision * error_ / 2 / span); }

void Refiner::guess_root(const Edge& edge, Index cell, RootSearches& searches) {
  const Tetrahedra& mesh = samples_.cells;
  const Index newer = std::max(edge[0], edge[1]), older = std::min(edge[0], edge[1]);
  const Point &from = mesh.points[newer], &to = mesh.points[older];
  const double span = length(to - from), margin = margin_on(span),
               rise = samples_.height(newer) + samples_.height(older);
  // Half of an edge keeps the edge's root.
  const Edge whole = mesh.parents[newer];
  const Index kept = older == whole[0] || older == whole[1] ? samples_.rooted_edges.find(whole[0], whole[1]) : kNone;
  double part = kept >= samples_.roots.size() ? 0 : dot(samples_.roots[kept] - from, to - from) / span / span;
  const bool is_linear = resolver_.is_linear(newer, older);
  if (is_linear || !(part > margin && part < 1 - margin / 2)) {
    part = std::clamp(samples_.height(newer) / rise, margin, 1 - margin);
    if (!is_linear) {
      // Along an edge that runs beside the surface, a root may be further off.
      const double precision = kPrecision * error_ * std::clamp(samples_.slope_in(cell) * span / rise, 1.0, 4.0);
      searches.brackets.push_back({{from, to}, {samples_.values[newer], samples_.values[older]}, precision});
      searches.sought.push_back({{newer, older}, Index(samples_.roots.size())});
    }
  }
  samples_.roots.push_back(from + part * (to - from));
}

void Refiner::finish_roots(const RootSearches& searches) {
  const auto& [brackets, sought] = searches;
  std::vector<double> over_edges, at_roots;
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
      surprises_[sought[at].first[0]].is_at_a_step = true, ++steps_;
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
    sag = larger(sag, surprises_[corner].sag * (surprises_[corner].span < 4.1 * span));
  // No steeper than the surface's own slope, or a jump that never reaches the level would be followed for ever.
  const double dip = span * smaller(kDipFactor * sag, edge_slope_);
  // A parabola through two heights that dips this far below their mean has a root. One that moves the
  // surface by less than the error is no loss.
  const bool may_reach = lowest + second + 2 * std::sqrt(lowest * second) < 4 * dip;
  return may_reach && dip * span > smaller(error_, span / 4) * (highest - lowest) &&
         surprises_[own.newest()].futile <= kMostFutile;
}

bool Refiner::is_at_a_step(Index cell) const {
  const std::array<Index, 4>& corners = samples_.cells[cell].corners;
  return std::any_of(corners.begin(), corners.end(), [&](Index corner) { return surprises_[corner].is_at_a_step; });
}

bool Refiner::is_finest(Index cell) const {
  return samples_.cells.span(cell) < (is_at_a_step(cell) ? kFinest / kStair : kFinest) * error_;
}

bool Refiner::is_small(Index cell) const {
  const double span = samples_.cells.span(cell);
  return resolves_creases_.value_or(true) && span < smaller(kCreaseSpan * error_, 2.4 * kVoxel * samples_.box.size());
}

// `deviation` is that of the tetrahedron's piece of the surface, or negative if it has none.
Refiner::Remedy Refiner::remedy_for(Index cell, double deviation) const {
  const double span = samples_.cells.span(cell);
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
    if (cells.span(last_located_) < small) return cells.insert(point, last_located_);
  }
}

std::vector<Refiner::Remedy> Refiner::judge(const std::vector<Index>& fresh, const std::vector<Index>& crossed) {
  const Tetrahedra& cells = samples_.cells;
  std::vector<Remedy> remedies(fresh.size());
  for (const Index at : crossed) remedies[at] = kBisect;
  for_each_index(job_, fresh.size(), [&](std::size_t at) {
    samples_.prefetch(fresh, at);
    if (remedies[at] == kNothing) remedies[at] = remedy_for(fresh[at], -1);
  });

  const Index first = Index(samples_.pieces.size() - crossed.size());
  const auto judge_some = [&](std::size_t begin, std::size_t end, std::vector<Deviation>& kept) {
    std::vector<Deviation> sheet;
    std::vector<char> is_judged(end - begin);
    for (std::size_t at = begin; at < end; ++at) {
      cells.prefetch(fresh[crossed[std::min(at + 4 * kAhead, end - 1)]]);
      const Piece& later = samples_.pieces[first + std::min(at + 2 * kAhead, end - 1)];
      __builtin_prefetch(&samples_.piece_of[later.cell]);
      for (int corner = 0; corner < 4; ++corner)
        __builtin_prefetch(&samples_.roots[later.roots[corner]]),
            __builtin_prefetch(&cells.points[cells[later.cell].corners[corner]]);
      if (is_judged[at - begin] || cells.span(fresh[crossed[at]]) > kWithinReach * samples_.box.size()) continue;
      sheet.clear();
      const double caution = steps_ <= kManySteps || is_at_a_step(fresh[crossed[at]]) ? 1 : kLowStair;
      judge_sheet(samples_, first + Index(at), error_, caution, sheet);
      for (Deviation& deviation : sheet) {
        const std::size_t place = std::size_t(deviation.piece) - first;
        if (place < begin || place >= end || std::exchange(is_judged[place - begin], true)) continue;
        const Index cell = fresh[crossed[place]];
        if (cells.span(cell) > kWithinReach * samples_.box.size()) continue;
        if (is_at_a_step(cell)) deviation.distance *= float(kStair), deviation.bulge.doubt = kDoubtOfAStep;
        const Remedy remedy = remedies[crossed[place]] = remedy_for(cell, deviation.distance);
        if (remedy == kNothing && deviation.distance > error_ / 4) kept.push_back(deviation);
      }
    }
  };
  for (const Deviation& one : collect_slices<Deviation>(job_, crossed.size(), judge_some)) {
    samples_.pieces[one.piece].bulge = Index(samples_.bulges.size());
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
  // A trained network has few of them, and far more that are merely clean.
  const bool has_flat_faces = exact > 0.2 || (exact > 0.03 && exact > 0.75 * clean);
  if ((resolves_creases_ = has_flat_faces || clean > (are_few ? 0.125 : 0.6)) == true) return;
  for (Surprise& surprise : surprises_) surprise.is_by_a_crease = false;
}

std::vector<Point> Refiner::run() {
  Tetrahedra& cells = samples_.cells;
  std::vector<Index> creased, waiting;  // the second also has their neighbours
  for (std::vector<Index> fresh = cells.take_fresh(); !fresh.empty(); fresh = cells.take_fresh()) {
    evaluate_new_vertices();
    const std::vector<Remedy> remedies = judge(fresh, add_pieces(fresh));
    for (std::size_t at = 0; at < fresh.size(); ++at) {
      if (remedies[at] != kResolve) continue;
      if (samples_.is_crossed(fresh[at])) creased.push_back(fresh[at]);
      for (const Index corner : cells[fresh[at]].corners) surprises_[corner].is_by_a_crease = true;
    }
    // Halving a crease's neighbours would halve it too, so they wait with it.
    bool has_split = false;
    std::size_t count = 0;
    for (std::size_t at = 0; at < fresh.size(); ++at) fresh[count] = fresh[at], count += remedies[at] != kNothing;
    for (std::size_t at = 0; at < count; ++at) {
      cells.prefetch(fresh[std::min(at + 2 * kAhead, count - 1)]);
      for (const Index next : cells[fresh[std::min(at + kAhead, count - 1)]].neighbours)
        if (next != kNone) cells.prefetch(next);
      if (cells.is_fresh(fresh[at])) continue;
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
  if (waiting.empty()) return {};
  const std::vector<Point> unresolved =
      resolve_creases(collect<Index>(job_, cells.size(), [&](std::size_t cell, std::vector<Index>& found) {
        if (is_by_a_crease(Index(cell))) found.push_back(Index(cell));
      }));
  for (Surprise& surprise : surprises_) surprise.is_by_a_crease = false;
  return unresolved;
}

std::vector<Point> Refiner::resolve_creases(std::vector<Index> cells) {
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
    add_pieces(cells);
  }
  for (Index vertex = first; vertex < samples_.values.size(); ++vertex)
    if (samples_.height(vertex) < kShallow * error_ * edge_slope_) shallow_.push_back(vertex);
  return resolver_.far_middles(cells, edge_slope_);
}

void Refiner::remove_handles() {
  std::vector<Index> cells, star;
  for (const Index vertex : cut_handles(job_, samples_, shallow_)) {
    samples_.cells.star_of(vertex, star);
    cells.insert(cells.end(), star.begin(), star.end());
  }
  std::sort(cells.begin(), cells.end());
  cells.erase(std::unique(cells.begin(), cells.end()), cells.end());
  add_pieces(cells);
}

SampledMesh sample_surface(Job& job, const SampledField& field, const Box& box, double error, std::size_t most,
                           bool cap, std::vector<Point> hints) {
  Refiner refiner(job, field, box, error, most);
  Hunt hunt(job, field, refiner.samples(), error);
  for (int round = 0;; ++round) {
    for (const Point& point : hints) refiner.look_at(point);
    hints = refiner.run();
    refiner.remove_handles();
    if (round == kMostHunts) break;
    for (const Point& point : hunt.missed(refiner.slope())) hints.push_back(point);
    if (hints.empty()) break;
  }
  return contour(job, refiner.samples(), cap);
}

}  // namespace o2m
