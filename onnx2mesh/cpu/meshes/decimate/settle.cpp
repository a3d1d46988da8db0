#include "cpu/meshes/decimate/settle.h"

namespace o2m {
namespace {

// A merge to take back, unless the vertex has changed again by then.
struct Culprit {
  Index vertex;
  Word time;
};

class Inspection {
 public:
  Inspection(Job& job, WorkingMesh& work, bool checks_distance)
      : job_(job),
        work_(work),
        checks_distance_(checks_distance),
        is_suspect_(work.mesh.triangles().size()),
        is_stale_(is_suspect_.size()) {}

  void run() {
    const std::vector<Index> faces = work_.live_faces(job_);
    whole_ = TriangleTree(job_, work_.points.data(), triangles(), faces);
    std::vector<Index> suspects = collect<Index>(job_, faces.size(), [&](std::size_t at, std::vector<Index>& found) {
      if (latest_of(faces[at]).time) found.push_back(faces[at]);
    });
    std::vector<Index> stale, changed;
    for (;;) {
      if (checks_distance_) place_anchors();
      changed.clear();
      for (const Culprit& culprit : culprits_among(suspects))
        if (work_.sites[culprit.vertex].time == culprit.time) work_.split(culprit.vertex, changed);
      if (changed.empty()) return relist_witnesses(stale);
      suspects.clear();
      for (const Index vertex : changed) work_.mesh.around(vertex, [&](Index edge) { suspects.push_back(edge / 3); });
      std::sort(suspects.begin(), suspects.end());
      suspects.erase(std::unique(suspects.begin(), suspects.end()), suspects.end());
      for (const Index face : suspects)
        if (!std::exchange(is_stale_[face], true)) stale.push_back(face);
      restored_ = TriangleTree(job_, work_.points.data(), triangles(), stale);
    }
  }

 private:
  const Triangle* triangles() const { return work_.mesh.triangles().data(); }

  Culprit latest_of(Index face) const {
    Culprit latest = {kNone, 0};
    for (const Index vertex : triangles()[face])
      if (work_.sites[vertex].time > latest.time) latest = {vertex, work_.sites[vertex].time};
    return latest;
  }

  void relist_witnesses(const std::vector<Index>& faces) {
    WitnessLists& lists = work_.witnesses;
    if (lists.first.empty()) return;
    std::vector<Index> moving;
    for (const Index face : faces)
      for (Index at = std::exchange(lists.first[face], kNone); at != kNone; at = lists.entries[at].next)
        moving.push_back(at);
    std::vector<Index> homes(moving.size());
    for_each_index(job_, moving.size(), [&](std::size_t at) {
      WitnessLists::Entry& witness = lists.entries[moving[at]];
      const Point point = {witness.place[0], witness.place[1], witness.place[2]};
      double least = HUGE_VAL;
      restored_.least_squared_distance(point, least, [&](Index face) {
        const double value =
            squared(point - nearest_on_triangle(point, corners_of(triangles()[face], work_.points.data())));
        if (value < least) least = value, homes[at] = face;
        return least;
      });
      witness.allowed = std::max(witness.allowed, float(least));
    });
    for (std::size_t at = 0; at < moving.size(); ++at)
      lists.entries[moving[at]].next = std::exchange(lists.first[homes[at]], moving[at]);
  }

  void place_anchors() {
    for_each_index(job_, work_.points.size(), [&](std::size_t vertex) {
      if (work_.is_live[vertex]) work_.anchors[vertex] = work_.placed_anchor(Index(vertex));
    });
  }

  // For each face that this one crosses, the later merge behind the two. Of two suspects, the lower tests the pair.
  void add_crossings(Index face, std::vector<Culprit>& found) const {
    const auto test = [&](Index other) {
      if ((is_suspect_[other] && other <= face) ||
          !may_cross(triangles()[face], triangles()[other], work_.points.data()))
        return;
      const Culprit own = latest_of(face), theirs = latest_of(other);
      if (own.time || theirs.time) found.push_back(own.time >= theirs.time ? own : theirs);
    };
    const Corners corners = corners_of(triangles()[face], work_.points.data());
    whole_.for_each_near(corners, [&](Index other) {
      if (!is_stale_[other]) test(other);
    });
    restored_.for_each_near(corners, test);
  }

  std::vector<Culprit> culprits_among(const std::vector<Index>& suspects) {
    constexpr std::size_t kPerTask = 128;
    for (const Index face : suspects) is_suspect_[face] = true;
    std::vector<std::vector<Culprit>> found((suspects.size() + kPerTask - 1) / kPerTask);
    for_each_task_with(
        job_, found.size(), [] { return PatchCheck(); },
        [&](PatchCheck& check, std::size_t task) {
          for (std::size_t at = task * kPerTask; at < std::min(suspects.size(), (task + 1) * kPerTask); ++at) {
            const Index face = suspects[at];
            const Culprit own = latest_of(face);
            if (checks_distance_ && own.time && !check.is_close(*work_.reference, work_.new_face(face)))
              found[task].push_back(own);
            else
              add_crossings(face, found[task]);
          }
        });
    for (const Index face : suspects) is_suspect_[face] = false;
    std::vector<Culprit> all;
    for (const auto& some : found) all.insert(all.end(), some.begin(), some.end());
    return all;
  }

  Job& job_;
  WorkingMesh& work_;
  const bool checks_distance_;
  std::vector<char> is_suspect_, is_stale_;  // a stale face is in `restored_`, and out of date in `whole_`
  TriangleTree whole_, restored_;
};

}  // namespace

double share_of_strays(const WorkingMesh& work) {
  constexpr std::size_t kSamples = 400;
  const std::size_t vertices = work.points.size();
  PatchCheck check;
  int strays = 0;
  for (std::size_t sample = 0; sample < kSamples; ++sample) {
    std::size_t vertex = sample * vertices / kSamples;
    const std::size_t end = (sample + 1) * vertices / kSamples;
    while (vertex < end && !(work.is_live[vertex] && work.sites[vertex].time)) ++vertex;
    if (vertex == end) continue;
    const Index face = work.mesh.any_edge(Index(vertex)) / 3;
    NewFace changed = work.new_face(face);
    Anchor anchors[3];
    for (int at = 0; at < 3; ++at) {
      anchors[at] = work.placed_anchor(work.mesh.triangles()[face][at]);
      changed.anchors[at] = &anchors[at];
    }
    strays += !check.is_close(*work.reference, changed);
  }
  return double(strays) / kSamples;
}

void settle(Job& job, WorkingMesh& work, bool checks_distance) {
  Inspection(job, work, checks_distance).run();
  for_each_index(job, work.sites.size(), [&](std::size_t vertex) {
    if (work.is_live[vertex]) work.sites[vertex].time = 0;
  });
}

}  // namespace o2m
