#include "cpu/adaptive/flatness.h"

namespace o2m {
namespace {

constexpr int kTerms = 6, kMostRoots = 34;
// A parabola through samples of a crease misses them by a part of the crease's depth only.
constexpr double kCreaseFactor = 2.1;
// As multiples of the error: a slab that needs no fit, and one that passes where there are too few roots for a fit.
constexpr double kThin = 0.75, kThinEnough = 1.8;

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
  // How far the middle of a chord is from it.
  double sag(Vec3 chord) const {
    return std::abs(weights_[3] * chord.x * chord.x + weights_[4] * chord.x * chord.y +
                    weights_[5] * chord.y * chord.y) /
           4;
  }

 private:
  static std::array<double, kTerms + 1> terms_of(Vec3 p) { return {1, p.x, p.y, p.x * p.x, p.x * p.y, p.y * p.y, p.z}; }

  double weights_[kTerms];
};

class Sheets {
 public:
  Sheets(const Samples& samples, const Diamond& diamond, const Star& star)
      : samples_(samples),
        star_(star),
        origin_(samples.positions[star.corners[0]]),
        width_(scale_of(diamond.corners[0]) * samples.lattice.step()) {
    int count = 0;
    for_each_crossed_edge(diamond, star, [&](int a, int b) {
      Index from = star.corners[a], to = star.corners[b];
      roots_[count] = (1 / width_) * (samples.roots[samples.root_between(from, to)] - origin_);
      root_on_[a][b] = root_on_[b][a] = count++;
    });
    for (int at = 0; at < diamond.tetrahedra(); ++at) {
      corners_of_[at] = bits_of(diamond.tetrahedron(at));
      crossed_ |= unsigned(!(corners_of_[at] & ~star.present) && is_crossed(star, corners_of_[at])) << at;
    }
  }

  unsigned bent(double error) const {
    unsigned found = 0;
    for (unsigned waiting = crossed_; waiting;) {
      // A sheet's tetrahedra are linked by crossed edges, so they share corners both inside and outside.
      unsigned sheet = 0, corners = corners_of_[__builtin_ctz(waiting)];
      for (unsigned before = ~0u; before != sheet;) {
        before = sheet;
        for_each_bit(waiting & ~sheet, [&](int at) {
          if (!is_crossed(star_, corners & corners_of_[at])) return;
          sheet |= 1u << at;
          corners |= corners_of_[at];
        });
      }
      waiting &= ~sheet;
      found |= bent_in(sheet, corners, error / width_);
    }
    return found;
  }

 private:
  // The surface's part in one tetrahedron.
  struct Piece {
    int roots[4], count;
    Vec3 outward;
  };

  Vec3 position(int corner) const { return (1 / width_) * (samples_.positions[star_.corners[corner]] - origin_); }

  Piece piece_in(int tetrahedron) const {
    const unsigned outside = corners_of_[tetrahedron] & star_.outside,
                   inside = corners_of_[tetrahedron] & ~star_.outside;
    Piece piece = {{}, 0, position(__builtin_ctz(outside)) - position(__builtin_ctz(inside))};
    for_each_bit(outside, [&](int out) {
      for_each_bit(inside, [&](int in) { piece.roots[piece.count++] = root_on_[out][in]; });
    });
    return piece;
  }

  unsigned bent_in(unsigned sheet, unsigned corners, double error) const {
    Piece pieces[16];
    Vec3 normal{};
    Word members = 0;
    for_each_bit(sheet, [&](int at) {
      const auto& [roots, count, outward] = pieces[at] = piece_in(at);
      const Vec3 area = cross(roots_[roots[count == 3 ? 1 : 3]] - roots_[roots[0]],
                              roots_[roots[2]] - roots_[roots[count == 3 ? 0 : 1]]);
      normal = dot(area, outward) > 0 ? normal + area : normal - area;
      for (int corner = 0; corner < count; ++corner) members |= Word(1) << roots[corner];
    });
    if (squared(normal) == 0) return sheet;
    normal = unit_or_zero(normal);
    const Vec3 across = unit_or_zero(cross(normal, std::abs(normal.x) < 0.6 ? Vec3{1, 0, 0} : Vec3{0, 1, 0})),
               along = cross(normal, across);

    Vec3 flat[kMostRoots], own[kMostRoots];
    int count = 0;
    double low = HUGE_VAL, high = -HUGE_VAL;
    for (; members; members &= members - 1) {
      const int root = __builtin_ctzll(members);
      own[count++] = flat[root] = {dot(roots_[root], across), dot(roots_[root], along), dot(roots_[root], normal)};
      low = smaller(low, flat[root].z);
      high = larger(high, flat[root].z);
    }
    // A corner on the wrong side of all the roots means that the sheet turns back, as around a thin part.
    bool turns_back = false;
    for_each_bit(corners, [&](int corner) {
      const double height = dot(position(corner), normal);
      turns_back |= star_.outside >> corner & 1 ? height < low - error : height > high + error;
    });
    if (turns_back) return sheet;
    if (high - low <= kThin * error) return 0;
    if (count <= kTerms + 1) return high - low > kThinEnough * error ? sheet : 0;

    const Parabola parabola(own, count);
    double misses = 0;
    for (int at = 0; at < count; ++at) misses = larger(misses, parabola.miss(own[at]));
    // With few roots to spare, a fit passes close to all of them whatever the surface does.
    const double doubt = kCreaseFactor * misses * std::sqrt(double(count) / (count - kTerms));
    unsigned found = 0;
    for_each_bit(sheet, [&](int at) {
      const Piece& piece = pieces[at];
      double sag = 0;
      for (int a = 1; a < piece.count; ++a)
        for (int b = 0; b < a; ++b) sag = larger(sag, parabola.sag(flat[piece.roots[a]] - flat[piece.roots[b]]));
      found |= unsigned(sag + doubt > error) << at;
    });
    return found;
  }

  const Samples& samples_;
  const Star& star_;
  const Point origin_;
  const double width_;
  Vec3 roots_[kMostRoots];  // about the star's middle, over its width
  int root_on_[Diamond::kMostCorners][Diamond::kMostCorners];
  unsigned corners_of_[16], crossed_ = 0;
};

}  // namespace

unsigned bent_tetrahedra(const Samples& samples, const Diamond& diamond, const Star& star, double error) {
  return Sheets(samples, diamond, star).bent(error);
}

}  // namespace o2m
