#include "cpu/sampling/refine/creases.h"

namespace o2m {
namespace {

// The rims of a solid with many thin wedges take a few hundred. A large surface may take more.
constexpr std::size_t kMostCutsInThinSheets = 1024;
// How much steeper than usual a valley's sides may be. Steeper ones are left to the cover.
constexpr double kSteeper = 1.25;
// Searching a tetrahedron takes a tenth of the values that halving it down to the tolerance does.
constexpr double kLeastYield = 0.1;
// In tolerances: an edge's middle is this far off its chord before a kink is worth a search.
constexpr double kFaintestKink = 1.0 / 16;
// In tolerances: the dip that is let pass beside a cut. A deeper one may be a thin curved sheet, met at a slant.
constexpr double kHarmlessByACut = 0.2;
// In tolerances: the shortest edge to search. What hides along a shorter one is found by measuring, if it matters.
constexpr double kShortest = 0.25;
// In tolerances: the least height of a tetrahedron. Flatter ones give triangles that cross when they are rounded.
constexpr double kFlattest = 1e-4;

}  // namespace

// A curved surface dips through edges by up to a tolerance, and that is harmless. On a short edge, it dips by far less
// than a valley does.
double CreaseFinder::least_dip(double span) const { return smaller(1.5 * samples_.tolerance, span / 8); }

unsigned CreaseFinder::edges_near_valleys(Index cell) const {
  const Tetrahedron& corners = samples_.cells[cell];
  const double span = samples_.cells.span(cell);
  double dip = samples_.has_cut_corner(cell) && samples_.is_small(cell) ? span : 0;
  // Only the corners that were made at about this size tell of it. A valley's dip is in proportion to the size.
  for (const Index corner : corners)
    if (dips_[corner].edge_length < 4 * span) dip = larger(dip, dips_[corner].depth * span / dips_[corner].edge_length);
  if (dip <= least_dip(span) || samples_.unknowns_of(cell)) return 0;
  double distances[4];
  for (int at = 0; at < 4; ++at) distances[at] = samples_.clearance.signed_distance(samples_.values[corners[at]]);
  unsigned edges = 0;
  for (int edge = 0; edge < 6; ++edge) {
    const auto [a, b] = edge_of(corners, edge);
    const double from = std::abs(distances[kEdgeCorners[edge][0]]), to = std::abs(distances[kEdgeCorners[edge][1]]);
    // A parabola through two heights reaches the level if it dips by a quarter of this.
    if (samples_.is_outside(a) != samples_.is_outside(b) || from + to + 2 * std::sqrt(from * to) > 4 * dip) continue;
    edges |= unsigned(from + to < kSteeper * samples_.cells.length_of({a, b})) << edge;
  }
  return edges;
}

std::vector<CreaseFinder::Suspect> CreaseFinder::near_valleys(const std::vector<Index>& cells) {
  const std::size_t first = dips_.size();
  dips_.resize(samples_.values.size());
  for_each_index(samples_.job, dips_.size() - first, [&](std::size_t at) {
    const Index vertex = Index(first + at);
    const auto [a, b] = samples_.cells.parents[vertex];
    const auto distance = [&](Index end) { return samples_.clearance.signed_distance(samples_.values[end]); };
    const double depth = ((distance(a) + distance(b)) / 2 - distance(vertex)) * (samples_.is_outside(a) ? 1 : -1);
    const bool counts = a != b && samples_.is_outside(a) == samples_.is_outside(b) &&
                        samples_.values[a] != samples_.values[b] && samples_.values[a] != kUnknown &&
                        samples_.values[b] != kUnknown && samples_.values[vertex] != kUnknown;
    dips_[vertex] = {float(depth), counts ? float(samples_.cells.length_of({a, b})) : HUGE_VALF};
  });
  return collect<Suspect>(samples_.job, cells.size(), [&](std::size_t at, std::vector<Suspect>& found) {
    if (const unsigned edges = edges_near_valleys(cells[at])) found.push_back({cells[at], edges});
  });
}

void CreaseFinder::add_queries(Way way, const std::vector<Suspect>& suspects, Buffer<TurnQuery>& queries) {
  Job& job = samples_.job;
  EdgeIndex& searched = searched_[way];
  const Index first = searched.size(), before = Index(queries.size());
  searched.add(job, collect<Edge>(job, suspects.size(), [&](std::size_t at, std::vector<Edge>& found) {
                 if (way != kForKinks && samples_.has_cut_corner(suspects[at].cell) != (way == kForValleysByCuts))
                   return;
                 for (unsigned rest = suspects[at].edges; rest; rest &= rest - 1) {
                   const auto [a, b] = edge_of(samples_.cells[suspects[at].cell], __builtin_ctz(rest));
                   if (searched.find(a, b) == kNone &&
                       (way != kForValleys || searched_[kForValleysByCuts].find(a, b) == kNone) &&
                       samples_.cells.length_of({a, b}) > kShortest * samples_.tolerance)
                     found.push_back({a, b});
                 }
               }));
  queries.resize(before + searched.size() - first), edges_.resize(queries.size());
  for_each_index(job, queries.size() - before, [&](std::size_t at) {
    const Edge edge = edges_[before + at] = searched[Index(first + at)];
    const double unit = samples_.clearance.unit(samples_.is_outside(edge[0])),
                 touching = samples_.touching(!samples_.is_outside(edge[0]));
    double harmless =
        unit * (way == kForKinks ? kFaintestKink : least_dip(samples_.cells.length_of(edge)) / samples_.tolerance);
    if (way == kForValleysByCuts) harmless = smaller(harmless, unit * kHarmlessByACut);
    queries[before + at] = {way == kForKinks ? TurnQuery::kKink : TurnQuery::kValley,
                            way == kForValleysByCuts ? touching : harmless, harmless, touching};
  });
}

// Cuts resolve a tetrahedron only if the field is straight between its kinks. In a trained network it seldom is.
void CreaseFinder::add_kinks(Index cell, std::vector<Cut>& found) const {
  const std::size_t before = found.size();
  double deepest[3] = {};  // for each shape
  for (int edge = 0; edge < 6; ++edge) {
    const auto [a, b] = edge_of(samples_.cells[cell], edge);
    const Index number = searched_[kForKinks].find(a, b);
    if (number == kNone) continue;
    const Turn& turn = kinks_[number];
    deepest[turn.shape] = larger(deepest[turn.shape], turn.depth);
    if (turn.shape == Turn::kSharp) found.push_back({searched_[kForKinks][number], turn.fraction, turn.value});
  }
  if (deepest[Turn::kRound] > deepest[Turn::kSharp] / 4) found.resize(before);
}

Buffer<Turn> CreaseFinder::search(const std::vector<Suspect>& near_valleys, const std::vector<Suspect>& creased) {
  Job& job = samples_.job;
  Buffer<TurnQuery> queries;
  add_queries(kForValleysByCuts, near_valleys, queries), add_queries(kForValleys, near_valleys, queries);
  const std::size_t valleys = queries.size();
  add_queries(kForKinks, creased, queries);
  Buffer<Segment> segments(queries.size());
  for_each_index(job, segments.size(), [&](std::size_t at) { segments[at] = samples_.segment_of(edges_[at]); });
  Buffer<Turn> turns = find_turns(job, samples_.field, segments, queries);
  kinks_.insert(kinks_.end(), turns.begin() + std::ptrdiff_t(valleys), turns.end());
  turns.resize(valleys);
  return turns;
}

bool CreaseFinder::is_worth_searching(const std::vector<Suspect>& creased) {
  constexpr std::size_t kSample = 128;
  if (creased.size() <= kSample) return !creased.empty();
  std::vector<Suspect> sample;
  for (std::size_t at = 0; at < kSample; ++at) sample.push_back(creased[at * creased.size() / kSample]);
  search({}, sample);
  const auto has_kinks = [&](const Suspect& suspect) {
    std::vector<Cut> cuts;
    return add_kinks(suspect.cell, cuts), !cuts.empty();
  };
  return double(std::count_if(sample.begin(), sample.end(), has_kinks)) >= kLeastYield * kSample;
}

std::vector<Cut> CreaseFinder::cuts_in(const std::vector<Suspect>& near_valleys, const std::vector<Suspect>& creased,
                                       std::vector<Edge>& halved) {
  Job& job = samples_.job;
  const Buffer<Turn> turns = search(near_valleys, creased);
  std::vector<Cut> cuts;
  for (Index at = 0; at < turns.size(); ++at) {
    const Edge& edge = edges_[at];
    if (turns[at].shape == Turn::kNothing) continue;
    const bool is_thin = samples_.is_in_a_thin_sheet(turns[at].value, edge);
    if (is_thin && samples_.drops_thin_sheets) continue;
    cuts_in_thin_sheets_ += is_thin && (turns[at].value > 0) != samples_.is_outside(edge[0]);
    if (turns[at].shape == Turn::kSharp) cuts.push_back({edge, turns[at].fraction, turns[at].value});
    if (turns[at].shape == Turn::kRound && samples_.cells.length_of(edge) > samples_.finest) halved.push_back(edge);
  }
  if (cuts_in_thin_sheets_ > kMostCutsInThinSheets + samples_.roots.size() / 8) throw TooManySheets();
  const std::vector<Cut> at_kinks = collect<Cut>(
      job, creased.size(), [&](std::size_t at, std::vector<Cut>& found) { add_kinks(creased[at].cell, found); });
  cuts.insert(cuts.end(), at_kinks.begin(), at_kinks.end());
  return samples_.cells.allowed(job, cuts, kFlattest * samples_.tolerance);
}

}  // namespace o2m
