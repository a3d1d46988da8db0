#include "cpu/sampling/contour/sampler.h"

#include <numeric>
#include <set>

#include "cpu/sampling/contour/regularise.h"
#include "cpu/spatial/sets.h"

namespace o2m {
namespace {

// What covering flat regions may cost, unless the user has chosen the feature size.
constexpr double kEvaluationsForFlatRegions = 1.2e6;
// Beside the surface, a field whose steepest slope is four times its usual one takes so many for each square of the
// feature size.
constexpr double kEvaluationsBesideSurface = 32;
// In squares of the feature size: a field that hid this much surface, and has so many parts, is speckled, as hash grids
// are. It is covered at half the size too.
constexpr double kSpeckled = 16;
constexpr std::size_t kManyParts = 8;
constexpr int kMostRegularisings = 6;
// A sample with its tetrahedra takes the memory of so many cubes.
constexpr double kCubesForASample = 4;

double area_of(const Samples& samples) {
  std::vector<double> parts(slices_of(samples.cells.size()));
  for_each_slice(samples.job, samples.cells.size(), [&](std::size_t slice, std::size_t begin, std::size_t end) {
    double sum = 0;
    for (Index cell = Index(begin); cell < end; ++cell)
      if (samples.is_crossed(cell)) sum += length(samples.normal_of(samples.pieces[samples.piece_of[cell]])) / 2;
    parts[slice] = sum;
  });
  return std::accumulate(parts.begin(), parts.end(), 0.0);
}

std::size_t parts_of(const Samples& samples) {
  DisjointSets parts(samples.roots.size());
  const std::vector<Index> pieces = samples.current_pieces();
  for (const Index piece : pieces)
    for (const Index root : samples.pieces[piece].roots) parts.attach(root, samples.pieces[piece].roots[0]);
  std::set<Index> labels;
  for (const Index piece : pieces) labels.insert(parts.find(samples.pieces[piece].roots[0]));
  return labels.size();
}

// From points all over the surface.
void survey_slopes(Samples& samples) {
  constexpr std::size_t kPlaces = 64;
  const std::vector<Index> pieces = samples.current_pieces();
  std::vector<std::pair<Point, Vec3>> places;
  for (std::size_t at = 0; at < pieces.size(); at += pieces.size() / kPlaces + 1) {
    const Piece& piece = samples.pieces[pieces[at]];
    places.emplace_back(samples.roots[piece.roots[0]], unit_or_zero(samples.normal_of(piece)));
  }
  if (!places.empty())
    samples.clearance.survey(samples.job, samples.field, samples.cells.box, places, 2 * samples.spacing);
}

SampledMesh sample(Job& job, const SampledField& field, const Box& box, const SamplingPlan& plan,
                   bool drops_thin_sheets) {
  SampledMesh result;
  Samples samples(job, field, box, plan, drops_thin_sheets);
  const auto stage = [&](const char* name, const auto& work) {
    counted(result.counters, name, samples.field, work);
    if (plan.checks) samples.check();
  };
  Refiner refiner(samples, plan.most, result.counters);
  stage("refine", [&] { refiner.run(); });

  const double square = plan.feature_size * plan.feature_size;
  double area = area_of(samples);
  CoverLimits limits = {plan.feature_size, HUGE_VAL, kCubesForASample * double(plan.most)};
  if (plan.may_settle) limits.evaluations = kEvaluationsForFlatRegions + kEvaluationsBesideSurface * area / square;
  const double first_budget = limits.evaluations;
  for (bool is_settled = false; !is_settled;) {
    const bool was_cheap = limits.evaluations == first_budget;
    const bool knew_slopes = samples.clearance.has_learned();
    std::vector<Sample> unexplained, leads;
    stage("cover", [&] {
      survey_slopes(samples);
      result.feature_size =
          cover(job, samples.field, box, samples.clearance, limits, [&](const auto& points, const auto& values) {
            std::vector<Refiner::Finding> findings(points.size());
            for_each_index(job, points.size(), [&](std::size_t at) {
              findings[at] = refiner.examine({points[at], values[at]}, Refiner::kLenient);
            });
            for (std::size_t at = 0; at < points.size(); ++at)
              if (findings[at] != Refiner::kExplained)
                (findings[at] == Refiner::kFallsShort ? leads : unexplained).push_back({points[at], values[at]});
          });
      result.counters["leads"] += double(leads.size());
      // The descent may as well end at the known surface.
      for (const Sample& end :
           descend(job, samples.field, box, std::move(leads), 2 * plan.feature_size, samples.finest / 8))
        if (refiner.examine(end, Refiner::kSoughtOut) == Refiner::kOnWrongSide) unexplained.push_back(end);
    });
    result.counters["unexplained"] += double(unexplained.size());
    stage("refine", [&] { refiner.explain(unexplained); });
    // New parts show that there may be smaller ones. The first one shows the slope at the surface.
    const double gain = (area_of(samples) - area) / square;
    // Under a mask, the first grid often meets nothing that is known. Then a surface is no surprise.
    if (area == 0 && samples.has_lost_roots && gain > kSpeckled) break;
    area += gain * square;
    if (result.feature_size > limits.feature_size) {
      is_settled = limits.feature_size < plan.feature_size || (area > 0 && gain < 1);
      limits.evaluations *= 8;
    } else if (plan.may_settle && was_cheap && gain > kSpeckled && knew_slopes && parts_of(samples) >= kManyParts) {
      limits.feature_size /= 2, limits.evaluations *= 8;
    } else {
      is_settled = knew_slopes || area == 0;
    }
  }

  // The pieces around a changed sign must stand like any other. Splitting them can bring back a handle, a smaller one.
  std::vector<Index> flipped;
  for (int round = 1; round <= kMostRegularisings; ++round) {
    const std::vector<Index> changed =
        counted(result.counters, "regularise", samples.field, [&] { return regularise(samples, flipped); });
    result.counters["regularised"] += double(changed.size());
    if (changed.empty()) break;
    stage("refine", [&] { refiner.renew(changed, round <= kMostRegularisings / 2); });
  }
  stage("contour", [&] { result.fine = contour(samples); });
  result.counters["drops thin sheets"] = drops_thin_sheets;
  result.counters["vertices"] = double(samples.values.size());
  result.counters["tetrahedra"] = double(samples.cells.size());
  result.counters["roots"] = double(samples.roots.size());
  result.counters["fine faces"] = double(result.fine.mesh.triangles.size());
  return result;
}

}  // namespace

SampledMesh sample_surface(Job& job, const SampledField& field, const Box& box, const SamplingPlan& plan) {
  try {
    return sample(job, field, box, plan, false);
  } catch (const TooManySheets&) {
    return sample(job, field, box, plan, true);
  }
}

}  // namespace o2m
