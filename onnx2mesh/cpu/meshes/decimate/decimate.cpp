#include "cpu/meshes/decimate/decimate.h"

#include "cpu/meshes/decimate/collapser.h"
#include "cpu/meshes/decimate/settle.h"
#include "kernels/identity.h"

namespace o2m {
namespace {

// The share of the edges that a pass may consider. Fewer give a better order, and more passes.
constexpr double kShare = 0.3;
// Root mean square errors, over the distance. Up to the first, a collapse is made on trust. Past the second, it
// would hardly ever pass.
constexpr double kTrustedError = 0.4, kHopelessError = 1.2, kWitnessedError = 0.6;

constexpr std::size_t kWorthSampling = 20000;
constexpr double kMostStrays = 0.02;

// Each check of a collapse visits all the input's faces under it. So a large input is first thinned, with this share of
// the distance. On exact meshes that saves a quarter of the time, for a tenth more faces.
constexpr std::size_t kWorthTwoSteps = 500000;
constexpr double kFirstStep = 0.12;

constexpr double kAnyCost = 1e300;  // with room to be scaled and stay finite

// Cuts space by planes that part a sample of the vertices about evenly, in other directions for each `turn`.
class Partition {
 public:
  Partition(const Buffer<Point>& points, const std::vector<Index>& vertices, int depth, Word turn)
      : depth_(depth), cuts_(std::size_t(1) << depth) {
    const auto random = [&] { return double(scramble(++turn * 977) >> 11) * 0x1p-53 - 0.5; };
    std::vector<Point> sample;
    const std::size_t count = depth ? std::size_t(16) << depth : 0;
    for (std::size_t at = 0; at < count; ++at) sample.push_back(points[vertices[at * vertices.size() / count]]);
    std::vector<std::pair<Point*, Point*>> ranges(2 * cuts_.size(), {sample.data(), sample.data() + count});
    for (std::size_t node = 1; node < cuts_.size(); ++node) {
      const auto [first, last] = ranges[node];
      Box box = Box::empty();
      for (const Point* point = first; point != last; ++point) box.include(*point);
      const Vec3 normal = {random(), random(), random()};
      Point longest{};
      longest[box.longest_axis()] = 0.7;
      Cut& cut = cuts_[node] = {(longest - Point{}) + normal, 0};
      Point* middle = first + std::ptrdiff_t(double(last - first) * (0.5 + 0.25 * random()));
      std::sort(first, last, [&](const Point& a, const Point& b) {
        return dot(cut.normal, a - Point{}) < dot(cut.normal, b - Point{});
      });
      if (middle != last) cut.offset = dot(cut.normal, *middle - Point{}) - 1e-7;
      ranges[2 * node] = {first, middle};
      ranges[2 * node + 1] = {middle, last};
    }
  }

  std::size_t parts() const { return cuts_.size(); }
  Index part_of(const Point& point) const {
    std::size_t node = 1;
    for (int level = 0; level < depth_; ++level)
      node = 2 * node + (dot(cuts_[node].normal, point - Point{}) > cuts_[node].offset);
    return Index(node - cuts_.size());
  }

 private:
  struct Cut {
    Vec3 normal;
    double offset;
  };

  int depth_;
  std::vector<Cut> cuts_;
};

class Decimation {
 public:
  Decimation(Job& job, const MeshView& input, std::size_t target, double distance, const Testimony* testimony = nullptr)
      : job_(job),
        work_(job, input, distance, testimony),
        target_(target),
        faces_(input.faces),
        part_of_(input.vertices) {}

  TriangleMesh run(bool pins_border, bool is_thorough = true) {
    for (Index vertex = 0; pins_border && vertex < part_of_.size(); ++vertex)
      if (work_.mesh.kind(vertex) != HalfEdgeMesh::kInner) work_.strikes[vertex] = 255;
    const double distance = work_.reference ? work_.reference->distance : 0;
    const auto cost_of = [&](double error) { return work_.reference ? error * error * distance * distance : kAnyCost; };
    // Flat faces need no distance check, which is slow on large ones and fails at some sharp corners.
    if (work_.reference && cost_at_share(live_vertices(), 0.1, Pass::kLossless) < kAnyCost) {
      exhaust(Pass::kLossless, kAnyCost);
      work_.take_as_reference(job_);
    }
    if (work_.reference) sweep(Pass::kTrusted, kTrustedError / 2);
    for (std::size_t before = 2 * faces_; faces_ > target_ && faces_ < before - before / 32;) {
      before = faces_;
      pass(Pass::kTrusted, cost_of(kTrustedError), kInParts);
      // On a rough surface, the deeper the trust goes the more of it is taken back.
      if (work_.reference && faces_ > kWorthSampling && share_of_strays(work_) > kMostStrays) break;
    }
    settle_and_count(bool(work_.reference));
    if (is_thorough) exhaust(work_.reference ? Pass::kChecked : Pass::kTrusted, cost_of(kHopelessError));
    return work_.result(job_);
  }

  TriangleMesh run_with_witnesses() {
    sweep(Pass::kWitnessed, 0.7 * kWitnessedError);
    // Most meshes make no crossing, and are searched for them once. Taking one back undoes all that came after it
    // nearby, so where that has cost many faces, the search is made after each pass.
    for (const bool is_wary : {false, true}) {
      for (int idle = 0; idle < 3;) {
        const std::size_t before = faces_;
        const bool tried_all = pass(Pass::kWitnessed, std::pow(kWitnessedError * work_.limit, 2), kInParts);
        if (is_wary) settle_and_count(false);
        idle = faces_ < before - before / 40 ? 0 : idle + (tried_all ? 2 : 1);
      }
      const std::size_t hoped = faces_;
      settle_and_count(false);
      if (faces_ < hoped + hoped / 16) break;
    }
    return work_.result(job_);
  }

 private:
  enum Order { kRemovals, kSweep, kInParts, kWhole };

  void sweep(Pass::Kind kind, double error) {
    for (const Order order : {kRemovals, kSweep})
      for (std::size_t before = 3 * faces_; faces_ > target_ && faces_ < before / 2;) {
        before = faces_;
        pass(kind, error * error * work_.limit * work_.limit, order);
      }
  }

  // Large faces reach across the parts, so the last passes take the mesh whole.
  void exhaust(Pass::Kind kind, double limit) {
    std::fill(work_.refused.begin(), work_.refused.end(), false);
    for (int idle = 0, fruitless = 0; faces_ > target_ && idle < 3;) {
      const std::size_t before = faces_;
      const bool tried_all = pass(kind, limit, idle >= 2 ? kWhole : kInParts);
      if (faces_ < before) settle_and_count(false);
      const bool gained = faces_ < before - (work_.reference ? before / 40 : 0);
      idle = gained ? (idle >= 2 ? 2 : 0) : idle + (tried_all || ++fruitless > 64);
    }
    std::fill(work_.refused.begin(), work_.refused.end(), false);
  }

  std::vector<Index> live_vertices() const {
    return collect<Index>(job_, part_of_.size(), [&](std::size_t vertex, std::vector<Index>& found) {
      if (work_.is_live[vertex]) found.push_back(Index(vertex));
    });
  }

  void settle_and_count(bool checks_distance) {
    settle(job_, work_, checks_distance);
    job_.progress = std::int64_t(faces_ = work_.live_faces(job_).size());
  }

  // The cost below which this share of all edges lies, judged from a sample.
  double cost_at_share(const std::vector<Index>& vertices, double share, Pass::Kind kind) const {
    const std::size_t count = std::min<std::size_t>(vertices.size(), 1024);
    std::vector<double> costs;
    for (std::size_t at = 0; at < count; ++at)
      work_.mesh.around(vertices[at * vertices.size() / count],
                        [&](Index edge) { costs.push_back(collapse_cost(work_, edge, kind)); });
    // Half of the half-edges stand for their edges.
    const auto chosen = costs.begin() + std::ptrdiff_t(share / 2 * double(costs.size()));
    std::nth_element(costs.begin(), chosen, costs.end());
    return *chosen * (1 + 1e-3);
  }

  // True if it considered every edge up to `limit`.
  bool pass(Pass::Kind kind, double limit, Order order) {
    const std::vector<Index> vertices = live_vertices();
    const std::size_t wanted = faces_ - target_;
    const double share = std::clamp(1.5 * double(wanted) / double(faces_), 0.02, kShare);
    const double dearest = order <= kSweep ? limit : std::min(limit, cost_at_share(vertices, share, kind));
    int depth = 0;
    if (order != kWhole && wanted > faces_ / 200)
      while (vertices.size() >> depth > (depth < 4 ? 1500u : 4000u)) ++depth;

    const Partition partition(work_.points, vertices, depth, ++passes_ << 32);
    for_each_index(job_, vertices.size(),
                   [&](std::size_t at) { part_of_[vertices[at]] = partition.part_of(work_.points[vertices[at]]); });
    auto parts =
        distribute_indices<Index>(job_, vertices.size(), partition.parts(),
                                  [&](std::size_t at, const auto& put) { put(part_of_[vertices[at]], vertices[at]); });
    const Pass settings = {kind, dearest, part_of_.data(), passes_ << 32, order == kRemovals};
    std::atomic<std::size_t> removed{0};
    for_each_task_with(
        job_, parts.count(), [&] { return Collapser(work_, job_); },
        [&](Collapser& collapser, std::size_t part) {
          // Each part may go one over its quota, and together they must not pass the target.
          const std::size_t quota = wanted * std::size_t(parts.end(part) - parts.begin(part)) / vertices.size();
          removed += order <= kSweep ? collapser.sweep(settings, parts.begin(part), parts.end(part))
                                     : collapser.run(settings, parts.begin(part), parts.end(part),
                                                     depth && quota ? quota - 1 : quota);
        });
    job_.progress = std::int64_t(faces_ -= removed);
    return dearest == limit;
  }

  Job& job_;
  WorkingMesh work_;
  const std::size_t target_;
  std::size_t faces_;
  Buffer<Index> part_of_;
  Word passes_ = 0;
};

bool is_mostly_needles(const TriangleMesh& mesh) {
  const auto is_needle = [&](const Triangle& face) { return plumpness_of(corners_of(face, mesh.points.data())) < 0.1; };
  return 2 * std::size_t(std::count_if(mesh.triangles.begin(), mesh.triangles.end(), is_needle)) >
         mesh.triangles.size();
}

}  // namespace

TriangleMesh decimate(Job& job, const MeshView& input, std::size_t faces, double distance, bool pins_border) {
  input.check(job);
  job.progress = std::int64_t(input.faces);
  if (!input.faces) return {};
  if (distance > 0 && !faces && input.faces > kWorthTwoSteps) {
    const TriangleMesh thinned = Decimation(job, input, 0, kFirstStep * distance).run(pins_border, false);
    return Decimation(job, thinned.view(), 0, (1 - kFirstStep) * distance).run(pins_border);
  }
  TriangleMesh result = Decimation(job, input, faces, distance).run(pins_border);
  if (distance == 0 || pins_border || !is_mostly_needles(result)) return result;
  // The fences of a needle are nearly parallel, and then cut far from it, so the check refuses good collapses. Here
  // they are checked at the vertices and the faces' middles only, and the outcome as a whole.
  std::vector<Evidence> middles;
  for (Index face = 0; face < input.faces; ++face)
    middles.push_back({middle_of(corners_of(input.triangles[face], input.points)), true, 0, 0});
  const Testimony testimony = {bounding_box(job, input.points, input.vertices), middles.data(), true};
  for (const double share : {0.85, 0.6, 0.4}) {
    TriangleMesh other = decimate_sampled(job, input, testimony, share * distance);
    if (other.triangles.size() >= result.triangles.size()) break;
    if (lies_within(job, other.view(), input, distance) && lies_within(job, input, other.view(), distance))
      return other;
  }
  return result;
}

TriangleMesh decimate_sampled(Job& job, const MeshView& input, const Testimony& testimony, double distance) {
  job.progress = std::int64_t(input.faces);
  return Decimation(job, input, 0, distance, &testimony).run_with_witnesses();
}

}  // namespace o2m
