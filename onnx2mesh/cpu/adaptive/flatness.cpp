#include "cpu/adaptive/flatness.h"

namespace o2m {
namespace {

constexpr int kTerms = 6, kFewestRoots = 10, kMostPieces = 32, kMostRoots = 2 * kMostPieces + 2;
// A parabola through samples of a crease misses them by a part of the crease's depth only.
constexpr double kCreaseFactor = 1.7;
// Decimation centres the faces on the curved surface, which takes back a part of the sag.
constexpr double kSagFactor = 0.8;
// As multiples of the error: a slab that needs no fit, and one that passes where there are too few roots for a fit.
constexpr double kThin = 0.3, kThinEnough = 1.5;

// Heights over a plane, as points (x, y, height).
class Parabola {
 public:
  // By least squares, with a slight pull toward flat where the points leave a term free.
  Parabola(const Vec3* points, int count) {
    double matrix[kTerms][kTerms + 1] = {};
    for (const Vec3* point = points; point != points + count; ++point) {
      const std::array<double, kTerms + 1> terms = terms_of(*point);
      for (int row = 0; row < kTerms; ++row)
        for (int column = row; column <= kTerms; ++column) matrix[row][column] += terms[row] * terms[column];
    }
    for (int pivot = 0; pivot < kTerms; ++pivot) {
      matrix[pivot][pivot] += 1e-5;
      for (int row = pivot + 1; row < kTerms; ++row) {
        const double factor = matrix[pivot][row] / matrix[pivot][pivot];
        for (int column = row; column <= kTerms; ++column) matrix[row][column] -= factor * matrix[pivot][column];
      }
    }
    for (int row = kTerms - 1; row >= 0; --row) {
      double rest = matrix[row][kTerms];
      for (int column = row + 1; column < kTerms; ++column) rest -= matrix[row][column] * weights_[column];
      weights_[row] = rest / matrix[row][row];
    }
  }

  double miss(Vec3 point) const {
    const std::array<double, kTerms + 1> terms = terms_of(point);
    double height = 0;
    for (int term = 0; term < kTerms; ++term) height += weights_[term] * terms[term];
    return std::abs(height - point.z);
  }
  // Its height above the middle of a chord.
  double sag(Vec3 chord) const {
    return -(weights_[3] * chord.x * chord.x + weights_[4] * chord.x * chord.y + weights_[5] * chord.y * chord.y) / 4;
  }

 private:
  static std::array<double, kTerms + 1> terms_of(Vec3 p) { return {1, p.x, p.y, p.x * p.x, p.x * p.y, p.y * p.y, p.z}; }

  double weights_[kTerms];
};

// The pieces of the surface that are linked around one vertex.
class Sheet {
 public:
  Sheet(const Samples& samples, Index first) : samples_(samples), center_(samples.cells[first].newest()) {
    cells_[count_++] = first;
    // Where the surface only clips the star, too few roots would be left for a fit, so it is followed a step further.
    for (bool leaves_star : {false, true}) {
      const int end = leaves_star ? count_ : kMostPieces;
      for (int at = 0; at < std::min(count_, end); ++at) add_neighbours(samples.cells[cells_[at]], leaves_star);
      for (; traced_ < count_; ++traced_) trace(traced_);
      if (root_count_ >= kFewestRoots) break;
    }
  }

  void judge(double error, std::vector<Deviation>& found) {
    const auto report = [&](const auto& deviation_of) {
      for (int at = 0; at < count_; ++at)
        if (samples_.cells[cells_[at]].newest() == center_) found.push_back(deviation_of(at));
    };
    const auto report_all = [&](double distance) {
      report(
          [&](int at) { return Deviation{cells_[at], float(distance), {{}, float(smaller(distance / error, 1)), 0}}; });
    };
    if (squared(normal_) == 0) return report_all(HUGE_VAL);
    const double width = samples_.cells.length_of(samples_.cells.longest_edge(cells_[0])) / 1.5;
    const auto [first, second] = axes_across(unit_or_zero(normal_));
    const Vec3 up = (1 / width) * unit_or_zero(normal_), across = (1 / width) * first, along = (1 / width) * second;
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (int at = 0; at < root_count_; ++at) {
      roots_[at] = {dot(roots_[at], across), dot(roots_[at], along), dot(roots_[at], up)};
      low = smaller(low, roots_[at].z);
      high = larger(high, roots_[at].z);
    }
    // A corner on the wrong side of all the roots means that the sheet turns back, as around a thin part.
    bool turns_back = false;
    for (int at = 0; at < count_; ++at)
      for (const Index corner : samples_.cells[cells_[at]].corners) {
        const double height = dot(samples_.cells.points[corner] - samples_.cells.points[center_], up);
        turns_back |= samples_.is_outside(corner) ? height < low - error / width : height > high + error / width;
      }
    if (turns_back) return report_all(HUGE_VAL);
    const double slab = (high - low) * width;
    if (slab <= kThin * error || root_count_ <= kTerms + 1) return report_all(slab / kThinEnough);

    const Parabola parabola(roots_, root_count_);
    double misses = 0;
    for (int at = 0; at < root_count_; ++at) misses = larger(misses, parabola.miss(roots_[at]));
    // With few roots to spare, a fit passes close to all of them whatever the surface does.
    const double doubt = kCreaseFactor * misses * std::sqrt(double(root_count_) / (root_count_ - kTerms));
    report([&](int at) {
      const Piece& piece = pieces_[at];
      double sag = 0, total = 0;
      Vec3 peak{};
      for (int a = 1; a < piece.count; ++a)
        for (int b = 0; b < a; ++b) {
          const Vec3 from = roots_[piece.roots[a]], to = roots_[piece.roots[b]];
          const double own = parabola.sag(to - from);
          total += own;
          if (std::abs(own) >= sag) sag = std::abs(own), peak = 0.5 * (from + to) + Vec3{0, 0, own};
        }
      const Point place =
          samples_.cells.points[center_] + width * width * (peak.x * across + peak.y * along + peak.z * up);
      const Bulge bulge = {samples_.box.clamped(place), float(smaller((doubt + sag / 2) * width / error, 1)),
                           float(total / (piece.count == 3 ? 3 : 6) * width)};
      return Deviation{cells_[at], float((kSagFactor * sag + doubt) * width), bulge};
    });
  }

 private:
  struct Piece {
    int roots[4], count;
  };

  void add_neighbours(const Tetrahedron& cell, bool leaves_star) {
    const unsigned signs = samples_.signs_of(cell);
    for (int slot = 0; slot < 4; ++slot) {
      const Index next = cell.neighbours[slot];
      const unsigned face = 15 & ~(1u << slot);
      if ((cell.corners[slot] == center_) == leaves_star && signs & face && ~signs & face && next != kNone &&
          count_ < kMostPieces && std::find(cells_, cells_ + count_, next) == cells_ + count_)
        cells_[count_++] = next;
    }
  }

  void trace(int at) {
    const Tetrahedron& cell = samples_.cells[cells_[at]];
    Edge edges[4];
    auto& [own, count] = pieces_[at];
    count = Samples::crossed_edges(cell, samples_.signs_of(cell), edges);
    for (int corner = 0; corner < count; ++corner) {
      const auto [a, b] = edges[corner];
      const Word key = keys_[root_count_] = Word(std::max(a, b)) << 32 | std::min(a, b);
      for (own[corner] = 0; keys_[own[corner]] != key;) ++own[corner];
      if (own[corner] == root_count_)
        roots_[root_count_++] = samples_.roots[samples_.root_of_edge.find(a, b)] - samples_.cells.points[center_];
    }
    normal_ = normal_ + cross(roots_[own[2]] - roots_[own[0]], roots_[own[count - 1]] - roots_[own[1]]);
  }

  const Samples& samples_;
  const Index center_;
  Index cells_[kMostPieces];
  Piece pieces_[kMostPieces];
  Word keys_[kMostRoots + 1];
  Vec3 roots_[kMostRoots], normal_{};  // about the centre
  int count_ = 0, traced_ = 0, root_count_ = 0;
};

}  // namespace

void judge_sheet(const Samples& samples, Index cell, double error, std::vector<Deviation>& found) {
  Sheet(samples, cell).judge(error, found);
}

}  // namespace o2m
