#include "cpu/sampling/refine/flatness.h"

namespace o2m {
namespace {

constexpr int kTerms = 6, kFewestRoots = 10, kMostPieces = 32, kMostRoots = 4 * kMostPieces;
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
      matrix[pivot][pivot] = 1 / matrix[pivot][pivot];
      for (int row = pivot + 1; row < kTerms; ++row) {
        const double factor = matrix[pivot][row] * matrix[pivot][pivot];
        for (int column = row; column <= kTerms; ++column) matrix[row][column] -= factor * matrix[pivot][column];
      }
    }
    for (int row = kTerms - 1; row >= 0; --row) {
      double rest = matrix[row][kTerms];
      for (int column = row + 1; column < kTerms; ++column) rest -= matrix[row][column] * weights_[column];
      weights_[row] = rest * matrix[row][row];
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
  Sheet(const Samples& samples, Index first)
      : samples_(samples), center_(samples.cells[samples.pieces[first].cell].newest()) {
    std::fill_n(cells_, kMostPieces, kNone);
    cells_[count_++] = samples.pieces[first].cell;
    // Where the surface only clips the star, too few roots would be left for a fit, so it is followed a step further.
    for (bool leaves_star : {false, true}) {
      const int end = leaves_star ? count_ : kMostPieces;
      for (int at = 0; at < std::min(count_, end); ++at) add_neighbours(cells_[at], leaves_star);
      for (; traced_ < count_; ++traced_) trace(traced_);
      if (root_count_ >= kFewestRoots) break;
    }
  }

  void judge(double error, double caution, std::vector<Deviation>& found) {
    const auto report = [&](const auto& deviation_of) {
      for (unsigned rest = own_pieces_; rest; rest &= rest - 1)
        found.push_back(deviation_of(pieces_[__builtin_ctz(rest)]));
    };
    const auto report_all = [&](double distance) {
      report([&](const Polygon& piece) {
        return Deviation{piece.index, float(distance), {{}, float(smaller(distance / error, 1)), 0}};
      });
    };
    if (squared(normal_) == 0) return report_all(HUGE_VAL);
    const double width = samples_.cells.span(cells_[0]) / 1.5;
    const auto [first, second] = axes_across(unit_or_zero(normal_));
    const Vec3 up = (1 / width) * unit_or_zero(normal_), across = (1 / width) * first, along = (1 / width) * second;
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (int at = 0; at < root_count_; ++at) {
      roots_[at] = {dot(roots_[at], across), dot(roots_[at], along), dot(roots_[at], up)};
      low = smaller(low, roots_[at].z);
      high = larger(high, roots_[at].z);
    }
    // A corner on the wrong side of all the roots means that the sheet turns back, as around a thin part.
    double lowest[2] = {HUGE_VAL, HUGE_VAL};  // of the corners inside, upside down, and of those outside
    for (int at = 0; at < count_; ++at)
      for (int slot = 0; slot < 4; ++slot) {
        const int is_outside = pieces_[at].signs >> slot & 1;
        const Point& corner = samples_.cells.points[samples_.cells[cells_[at]].corners[slot]];
        lowest[is_outside] =
            smaller(lowest[is_outside], (2 * is_outside - 1) * dot(corner - samples_.cells.points[center_], up));
      }
    if (lowest[1] < low - error / width || -lowest[0] > high + error / width) return report_all(HUGE_VAL);
    const double slab = (high - low) * width;
    if (slab <= kThin * error || root_count_ <= kTerms + 1) return report_all(slab / kThinEnough);

    const Parabola parabola(roots_, root_count_);
    double misses = 0;
    for (int at = 0; at < root_count_; ++at) misses = larger(misses, parabola.miss(roots_[at]));
    // With few roots to spare, a fit passes close to all of them whatever the surface does.
    const double doubt = caution * kCreaseFactor * misses * std::sqrt(double(root_count_) / (root_count_ - kTerms));
    report([&](const Polygon& piece) {
      double sag = 0, total = 0;
      int deepest = 0;
      const auto end_of = [&](int chord, int end) { return roots_[piece.roots[kEdgeCorners[chord][end]]]; };
      // Between each two corners. A triangle has two of its chords twice, and one of no length.
      double sags[6];
      for (int chord = 0; chord < 6; ++chord) {
        total += sags[chord] = parabola.sag(end_of(chord, 1) - end_of(chord, 0));
        deepest = std::abs(sags[chord]) > sag ? chord : deepest;
        sag = larger(sag, std::abs(sags[chord]));
      }
      const Vec3 peak = 0.5 * (end_of(deepest, 0) + end_of(deepest, 1)) + Vec3{0, 0, sags[deepest]};
      const double mean = (total + (piece.roots[2] == piece.roots[3]) * sags[0]) / 6;
      const Point place =
          samples_.cells.points[center_] + width * width * (peak.x * across + peak.y * along + peak.z * up);
      const Bulge bulge = {samples_.box.clamped(place), float(smaller((doubt + sag / 2) * width / error, 1)),
                           float(mean * width)};
      return Deviation{piece.index, float((kSagFactor * sag + doubt) * width), bulge};
    });
  }

 private:
  struct Polygon {
    Index index;
    unsigned signs;
    int roots[4];  // in `roots_`
  };

  // Without branches, since the surface takes no predictable way.
  void add_neighbours(Index from, bool leaves_star) {
    const Tetrahedron& cell = samples_.cells[from];
    const unsigned signs = samples_.pieces[samples_.piece_of[from]].signs;
    Index candidates[4] = {};
    int count = 0;
    for (int slot = 0; slot < 4; ++slot) {
      const unsigned face = 15 & ~(1u << slot);
      const Index next = candidates[count] = cell.neighbours[slot];
      Index matches = next == kNone;
      for (int at = 0; at < kMostPieces; ++at) matches += cells_[at] == next;
      count += ((cell.corners[slot] == center_) == leaves_star) & bool(signs & face) & bool(~signs & face) & !matches;
    }
    for (int at = 0; at < 3; ++at) cells_[count_ + at] = at < count ? candidates[at] : kNone;
    count_ = std::min(count_ + std::min(count, 3), kMostPieces);
  }

  void trace(int at) {
    const Index index = samples_.piece_of[cells_[at]];
    const Piece& piece = samples_.pieces[index];
    own_pieces_ |= unsigned(samples_.cells[cells_[at]].newest() == center_) << at;
    auto& own = (pieces_[at] = {index, piece.signs, {}}).roots;
    for (int corner = 0; corner < 4; ++corner) {
      const Index root = numbers_[root_count_] = piece.roots[corner];
      // In the rare clash of two numbers, a root merely counts twice.
      std::uint8_t& place = places_[root * 0x9e3779b9u >> 22];
      const bool is_known = (place < root_count_) & (numbers_[place] == root);
      own[corner] = place = std::uint8_t(is_known ? place : root_count_);
      roots_[root_count_] = samples_.roots[root] - samples_.cells.points[center_];
      root_count_ += !is_known;
    }
    normal_ = normal_ + cross(roots_[own[2]] - roots_[own[0]], roots_[own[3]] - roots_[own[1]]);
  }

  const Samples& samples_;
  const Index center_;
  Index cells_[kMostPieces + 3];
  Polygon pieces_[kMostPieces];
  unsigned own_pieces_ = 0;  // a bit for each whose newest corner is the centre
  Index numbers_[kMostRoots];
  std::uint8_t places_[1024] = {};     // in `numbers_`, by a hash
  Vec3 roots_[kMostRoots], normal_{};  // about the centre
  int count_ = 0, traced_ = 0, root_count_ = 0;
};

}  // namespace

void judge_sheet(const Samples& samples, Index piece, double error, double caution, std::vector<Deviation>& found) {
  Sheet(samples, piece).judge(error, caution, found);
}

}  // namespace o2m
