#include "cpu/sampling/refine/verdicts.h"

#include "cpu/sampling/refine/flatness.h"
#include "cpu/sampling/refine/probes.h"

namespace o2m {
namespace {

// Of a tetrahedron's span: the residual from which a bend counts as a crease. One of 90 degrees leaves about twice as
// much.
constexpr double kCreased = 1.0 / 16;
// In tolerances: the residual from which cutting at kinks is cheaper than halving.
constexpr double kWorthCutting = 2;
// A wedge's rim is missed by the size of its tetrahedra over its flatness. This follows one of 14 degrees.
constexpr double kThinnestRim = 1.0 / 8;
// Halving overshoots the size that is asked for by about this factor.
constexpr double kOvershoot = 1.25;

// Then no valley leads to a rim, and there are no kinks.
bool is_flat(const Samples& samples, Index cell) {
  const Edge edge = samples.crossed_edges(cell)[0];
  return std::all_of(samples.cells[cell].begin(), samples.cells[cell].end(), [&](Index corner) {
    return samples.values[corner] == samples.values[edge[0]] || samples.values[corner] == samples.values[edge[1]];
  });
}

bool looks_creased(const Samples& samples, Index cell, const Fit& fit) {
  const bool is_sharp = !fit.has_enough_roots() || fit.residual > kCreased * samples.cells.span(cell);
  return is_sharp && (samples.has_cut_corner(cell) || fit.residual > kWorthCutting * samples.tolerance) &&
         samples.is_small(cell) && !is_flat(samples, cell);
}

// In tolerances: how far the surface may stray from a piece's fit. The residual is that of a patch which is two spans
// wide, and a piece lies between roots that are only its own width apart.
double roughness_of(const Samples& samples, Index cell, const Fit& fit) {
  const double share = smaller(1.5 * fit.width / samples.cells.span(cell), 1);
  return share * fit.residual / 2 / samples.tolerance;
}

// False if the piece cannot stand, whatever they find.
bool add_probes(Samples& samples, Index cell, const Fit& fit, bool is_creased, std::vector<Probe>& probes) {
  if (!samples.is_small(cell)) return false;
  Piece& piece = samples.pieces[samples.piece_of[cell]];
  const double roughness = roughness_of(samples, cell, fit), sag = fit.sag / samples.tolerance;
  if (!fit.has_enough_roots() || !(roughness <= Probe::kReach && sag + roughness <= 1)) {
    const bool has_no_fit = !fit.has_enough_roots() || samples.has_cut_corner(cell) || is_creased;
    piece.doubt = Probe::kReach / 2;
    if (has_no_fit) add_flat_probes(samples, cell, probes);
    return has_no_fit;
  }
  // Between the roots and the peak, a quarter of the sag is left.
  piece = {piece.roots, fit.peak, sag > Probe::kReach, fit.lift, float(roughness + sag / 4)};
  // Beside a cut, even a small piece may join two sides of a rim.
  const bool is_probed =
      (samples.has_cut_corner(cell) ? fit.residual / 2 / samples.tolerance : roughness) > Probe::kReach / 4;
  const double slope = is_probed && samples.trusts_secants ? samples.slope_in(cell) : 0;
  if (roughness > Probe::kReach / 2) probes.push_back({cell, fit.peak, fit.up, slope, 0});
  if (is_probed) probes.push_back({cell, fit.summit, fit.up, slope, 0});
  return true;
}

}  // namespace

Verdict judge(Samples& samples, CreaseFinder& creases, const std::vector<Index>& crossed, Counters& counters) {
  Job& job = samples.job;
  const Index first_piece = Index(samples.pieces.size() - crossed.size());
  const Buffer<Fit> fits = counted(counters, "fits", samples.field, [&] { return fit_pieces(samples, crossed); });
  const bool seeks_kinks = counted(counters, "creases", samples.field, [&] {
    return creases.is_worth_searching(
        collect<CreaseFinder::Suspect>(job, crossed.size(), [&](std::size_t at, auto& found) {
          if (looks_creased(samples, crossed[at], fits[at])) found.push_back({crossed[at]});
        }));
  });
  const auto is_creased = [&](std::size_t at) { return seeks_kinks && looks_creased(samples, crossed[at], fits[at]); };

  std::vector<char> stands(crossed.size());
  std::vector<Probe> probes = collect<Probe>(job, crossed.size(), [&](std::size_t at, std::vector<Probe>& found) {
    stands[at] = add_probes(samples, crossed[at], fits[at], is_creased(at), found);
  });
  counted(counters, "probes", samples.field, [&] { run_probes(samples, probes); });
  // A piece's probes lie side by side. The one that missed by the most tells the decimator what the fit does not.
  for_each_index(job, probes.size(), [&](std::size_t at) {
    if (at > 0 && probes[at - 1].cell == probes[at].cell) return;
    const Probe* worst = &probes[at];
    for (std::size_t next = at; next < probes.size() && probes[next].cell == worst->cell; ++next)
      if (probes[next].miss >= worst->miss) worst = &probes[next];
    Piece& piece = samples.pieces[samples.piece_of[worst->cell]];
    stands[samples.piece_of[worst->cell] - first_piece] = worst->miss < HUGE_VAL;
    if (!std::exchange(piece.has_peak, true) || worst->miss > Probe::kReach / 4) piece.peak = worst->place;
    piece.doubt += float(worst->miss);
  });

  Verdict verdict = {{}, 0};
  verdict.faults = collect<Fault>(job, crossed.size(), [&](std::size_t at, std::vector<Fault>& found) {
    if (stands[at]) return;
    const Fit& fit = fits[at];
    const Index cell = crossed[at];
    const double span = samples.cells.span(cell),
                 finest = fit.residual == HUGE_VAL ? samples.finest : samples.tolerance;
    if (span <= finest * (is_flat(samples, cell) ? larger(fit.flatness, kThinnestRim) : 1)) {
      // No point of it is further than half its span from a root.
      Piece& piece = samples.pieces[first_piece + at];
      piece = {piece.roots, {}, false, 0, 0.5};
      return;
    }
    // The sag falls with the square of the size. A crease says nothing of the size that its sides need.
    const double excess = samples.has_cut_corner(cell) ? 1 : larger(fit.sag, fit.residual) / samples.tolerance;
    const double wanted = samples.is_small(cell) ? span / std::sqrt(excess) : samples.largest_span();
    found.emplace_back(samples.cells, cell, kOvershoot * wanted, is_creased(at));
  });
  constexpr std::size_t kStride = 16;
  for (std::size_t at = 0; at < fits.size(); at += kStride)
    if (fits[at].has_enough_roots() && fits[at].residual < fits[at].sag / 4)
      verdict.pieces_to_come += kStride * fits[at].sag / samples.tolerance;
  return verdict;
}

}  // namespace o2m
