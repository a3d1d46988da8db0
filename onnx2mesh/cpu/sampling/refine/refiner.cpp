#include "cpu/sampling/refine/refiner.h"

#include <numeric>

namespace o2m {
namespace {

// Of the feature size. Half a ball of that size on the surface, or a bead of half of it, lowers some sample by as much.
constexpr double kShortfall = 1.0 / 8;
// Cutting closes in on a tip in about twenty rounds. Where it goes on, the field is noise.
constexpr int kMostRoundsOfCuts = 40;

}  // namespace

Refiner::Finding Refiner::examine(const Sample& sample, Strictness strictness) const {
  const Tetrahedra& cells = samples_.cells;
  const Clearance& clearance = samples_.clearance;
  const Index cell = cells.locate(sample.point);
  const double tolerance = samples_.tolerance / (strictness == kLenient ? 1 : 2), feature_size = samples_.feature_size;
  // The mask must not hide any of a piece. And where it hides a corner, a known sample must rule out the surface.
  if (sample.value == kUnknown)
    return samples_.is_crossed(cell) && cells.span(cell) > samples_.finest ? kOnWrongSide : kExplained;
  if (samples_.unknowns_of(cell) || (samples_.signs_of(cell) % 15 && !samples_.is_crossed(cell)))
    return cells.span(cell) > larger(feature_size / 2, clearance.least_distance(sample.value)) ? kOnWrongSide
                                                                                               : kExplained;
  // How far the surface should be: by the values at the corners, and no further than the piece.
  double expected = 0;
  for (int corner = 0; corner < 4; ++corner) {
    const auto at = [&](int slot) -> const Point& { return cells.points[cells[cell][kFaceCorners[corner][slot]]]; };
    expected +=
        volume_of(sample.point, at(0), at(1), at(2)) * clearance.signed_distance(samples_.values[cells[cell][corner]]);
  }
  expected /= cells.volume(cell);
  bool is_outside = samples_.is_outside(cells[cell][0]);
  if (samples_.is_crossed(cell)) {
    const Piece& piece = samples_.pieces[samples_.piece_of[cell]];
    const double height = dot(sample.point - samples_.roots[piece.roots[0]], unit_or_zero(samples_.normal_of(piece)));
    if (std::abs(height) <= tolerance) return kExplained;
    is_outside = height > 0;
    expected = is_outside ? smaller(expected, height) : larger(expected, height);
  } else if (strictness != kBeingExplained && std::abs(expected) < tolerance &&
             std::abs(sample.value) < clearance.unit(sample.value > 0)) {
    return kExplained;  // the surface bulges in from next door
  }
  if (is_outside != (sample.value > 0)) {
    const bool is_on_a_film = std::abs(sample.value) < samples_.touching(!is_outside) ||
                              (samples_.drops_thin_sheets && !samples_.is_crossed(cell) &&
                               samples_.is_in_a_thin_sheet(sample.value, edge_of(cells[cell], 0)));
    return is_on_a_film || cells.span(cell) <= samples_.finest / 2 ? kExplained : kOnWrongSide;
  }
  const double distance = std::abs(clearance.signed_distance(sample.value));
  return distance < smaller(2 * feature_size, (is_outside ? expected : -expected) - kShortfall * feature_size)
             ? kFallsShort
             : kExplained;
}

void Refiner::run() {
  std::vector<Index> all(samples_.cells.size());
  std::iota(all.begin(), all.end(), 0);
  refine(std::move(all), {});
}

void Refiner::renew(const std::vector<Index>& changed, bool may_split) {
  if (may_split) return refine(changed, {}, false);
  for (const Index cell : samples_.add_pieces(changed, false)) samples_.pieces[samples_.piece_of[cell]].doubt = 0.5;
}

std::vector<Cut> Refiner::find_cuts(const std::vector<Index>& fresh, std::vector<Fault>& faults,
                                    std::vector<Edge>& halved) {
  std::vector<CreaseFinder::Suspect> near_valleys, creased;
  for (const Fault& fault : faults)
    if (fault.is_creased) creased.push_back({fault.cell});
  for (const CreaseFinder::Suspect& suspect : creases_.near_valleys(fresh))
    if (samples_.is_small(suspect.cell))
      near_valleys.push_back(suspect);
    else
      faults.emplace_back(samples_.cells, suspect.cell, HUGE_VAL);
  return creases_.cuts_in(near_valleys, creased, halved);
}

std::vector<Edge> Refiner::edges_to_halve(const std::vector<Fault>& faults, const std::vector<Cut>& cuts) const {
  const Tetrahedra& cells = samples_.cells;
  EdgeIndex cut_edges;
  cut_edges.add(samples_.job, edges_of(cuts));
  return collect<Edge>(samples_.job, faults.size(), [&](std::size_t at, std::vector<Edge>& found) {
    const std::size_t before = found.size();
    for (int number = 0; number < 6; ++number) {
      const Edge edge = edge_of(cells[faults[at].cell], number);
      // A cut may be all that it needs.
      if (cut_edges.find(edge[0], edge[1]) != kNone) return found.resize(before);
      if (cells.length_of(edge) > faults[at].longest) found.push_back(edge);
    }
  });
}

void Refiner::refine(std::vector<Index> fresh, std::vector<Sample> unexplained, bool cuts_edges) {
  const auto step = [&](const char* name, const auto& work) { return counted(counters_, name, samples_.field, work); };
  for (int round = 0; !fresh.empty() || !unexplained.empty(); ++round, ++counters_["rounds"]) {
    Verdict verdict = judge(samples_, creases_, step("roots", [&] { return samples_.add_pieces(fresh); }), counters_);
    if (double(samples_.values.size() + samples_.roots.size()) + verdict.pieces_to_come > double(most_))
      throw TooManySamples();
    unexplained = collect<Sample>(samples_.job, unexplained.size(), [&](std::size_t at, std::vector<Sample>& found) {
      if (examine(unexplained[at], kBeingExplained) == kOnWrongSide) found.push_back(unexplained[at]);
    });
    for (const Index cell : samples_.at_border)
      if (samples_.cells.span(cell) > samples_.finest / 2) verdict.faults.emplace_back(samples_.cells, cell, 0);
    for (const Sample& sample : unexplained)
      verdict.faults.emplace_back(samples_.cells, samples_.cells.locate(sample.point), 0);

    std::vector<Edge> halved;
    std::vector<Cut> cuts;
    if (cuts_edges && round < kMostRoundsOfCuts)
      cuts = step("creases", [&] { return find_cuts(fresh, verdict.faults, halved); });
    counters_["cuts"] += double(cuts.size());
    fresh = step("splits", [&] {
      std::vector<Edge> edges = edges_to_halve(verdict.faults, cuts);
      edges.insert(edges.end(), halved.begin(), halved.end());
      return samples_.split(cuts, edges);
    });
  }
}

}  // namespace o2m
