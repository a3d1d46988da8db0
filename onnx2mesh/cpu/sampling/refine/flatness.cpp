#include "cpu/sampling/refine/flatness.h"

namespace o2m {
namespace {

constexpr int kTerms = 6;
// A surface that is less flat than this is no graph over a plane. It is that of a wedge of 60 degrees.
constexpr double kLeastFlatness = 0.5;

// Heights over a plane, as points (x, y, height).
class Paraboloid {
 public:
  // By least squares, with a slight pull toward flat where the points leave a term free.
  Paraboloid(const Vec3* points, Word chosen) {
    double matrix[kTerms][kTerms + 2] = {};
    for (; chosen; chosen &= chosen - 1) {
      const std::array<double, kTerms + 2> terms = terms_of(points[__builtin_ctzll(chosen)]);
#pragma GCC unroll 6
      for (int row = 0; row < kTerms; ++row)
        for (int column = row / 2 * 2; column < kTerms + 2; ++column) matrix[row][column] += terms[row] * terms[column];
    }
#pragma GCC unroll 6
    for (int pivot = 0; pivot < kTerms; ++pivot) {
      matrix[pivot][pivot] = 1 / (matrix[pivot][pivot] + 1e-5);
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

  double residual(Vec3 point) const {
    const std::array<double, kTerms + 2> terms = terms_of(point);
    double height = 0;
    for (int term = 0; term < kTerms; ++term) height += weights_[term] * terms[term];
    return std::abs(height - point.z);
  }
  // Its height above the middle of a chord.
  double sag(Vec3 chord) const {
    return -(weights_[3] * chord.x * chord.x + weights_[4] * chord.x * chord.y + weights_[5] * chord.y * chord.y) / 4;
  }

 private:
  static std::array<double, kTerms + 2> terms_of(Vec3 p) {
    return {1, p.x, p.y, p.x * p.x, p.x * p.y, p.y * p.y, p.z, 0};
  }

  double weights_[kTerms];
};

// The corner that is nearest to the surface, whose tetrahedra hold the most of it.
Index center_of(const Samples& samples, Index cell) {
  const Tetrahedron& corners = samples.cells[cell];
  return *std::min_element(corners.begin(), corners.end(), [&](Index a, Index b) {
    return std::pair(std::abs(samples.values[a]), a) < std::pair(std::abs(samples.values[b]), b);
  });
}

// The pieces around one vertex. They form one sheet, or more at a thin part.
class Star {
 public:
  Star(const Samples& samples, const std::vector<Index>& centers, Fit* fits)
      : samples_(samples), centers_(centers), first_new_(Index(samples.pieces.size() - centers.size())), fits_(fits) {}

  void fit(const Word* first, const Word* last) {
    center_ = Index(*first >> 32), root_count_ = 0;
    polygons_.clear();
    for (; first != last; ++first) add(Index(*first));
    for (const Polygon& polygon : polygons_) {
      if (!polygon.is_wanted) continue;
      Word sheet = polygon.bits;
      for (Word before = 0; sheet != std::exchange(before, sheet);)
        for (const Polygon& other : polygons_) sheet |= other.bits & sheet ? other.bits : 0;
      fit_sheet(sheet, samples_.cells.span(polygon.cell));
    }
  }

 private:
  static constexpr int kMostRoots = 64;  // a bit for each

  struct Polygon {
    Index cell, piece;
    int roots[4];  // in `roots_`
    Word bits;
    bool is_wanted;
  };

  void add(Index cell) {
    const Index piece = samples_.piece_of[cell];
    Polygon polygon = {cell, piece, {}, 0, piece >= first_new_ && centers_[piece - first_new_] == center_};
    if (root_count_ + 4 > kMostRoots) {
      if (polygon.is_wanted) fits_[piece - first_new_] = {{}, {}, {}, 0, 0, -1, 1, 0};
      return;
    }
    for (int corner = 0; corner < 4; ++corner) {
      const Index root = numbers_[root_count_] = samples_.pieces[piece].roots[corner];
      // In the rare clash of two numbers, a root merely counts twice.
      std::uint8_t& place = places_[root * 0x9e3779b9u >> 20];
      const bool is_known = (place < root_count_) & (numbers_[place] == root);
      polygon.roots[corner] = place = std::uint8_t(is_known ? place : root_count_);
      polygon.bits |= Word(1) << place;
      roots_[root_count_] = samples_.roots[root] - samples_.cells.points[center_];
      root_count_ += !is_known;
    }
    polygons_.push_back(polygon);
  }

  void fit_sheet(Word sheet, double width) {
    Vec3 normal{};
    double area = 0;
    for (const auto& [cell, piece, own, bits, is_wanted] : polygons_) {
      if (!(bits & sheet)) continue;
      const Vec3 part = cross(roots_[own[2]] - roots_[own[0]], roots_[own[3]] - roots_[own[1]]);
      normal = normal + part, area += length(part);
    }
    const double flatness = length(normal) / larger(area, 1e-300);
    const Vec3 up = unit_or_zero(normal);
    const std::array<Vec3, 2> axes = axes_across(up);
    const Vec3 across = axes[0], along = axes[1];
    int count = 0;
    for (Word rest = sheet; rest; rest &= rest - 1, ++count) {
      Vec3& root = roots_[__builtin_ctzll(rest)];
      root = (1 / width) * Vec3{dot(root, across), dot(root, along), dot(root, up)};
    }
    const Paraboloid paraboloid(roots_, sheet);
    double residual = 0;
    for (Word rest = sheet; rest; rest &= rest - 1)
      residual = larger(residual, paraboloid.residual(roots_[__builtin_ctzll(rest)]));
    // With few roots to spare, a fit passes close to all of them whatever the surface does.
    residual = flatness < kLeastFlatness ? HUGE_VAL
               : count <= kTerms + 1     ? -1
                                         : width * residual * std::sqrt(double(count) / (count - kTerms));

    for (Polygon& polygon : polygons_) {
      if (!(polygon.bits & sheet) || !std::exchange(polygon.is_wanted, false)) continue;
      const auto end_of = [&](int chord, int end) { return roots_[polygon.roots[kEdgeCorners[chord][end]]]; };
      // Between each two corners. A triangle has two of its chords twice, and one of no length.
      double sags[6], total = 0, longest = 0;
      int deepest = 0;
      for (int chord = 0; chord < 6; ++chord) {
        const Vec3 step = end_of(chord, 1) - end_of(chord, 0);
        total += sags[chord] = paraboloid.sag(step);
        deepest = std::abs(sags[chord]) > std::abs(sags[deepest]) ? chord : deepest;
        longest = larger(longest, squared(step));
      }
      const auto place_of = [&](Vec3 local) {
        return samples_.cells.box.clamped(samples_.cells.points[center_] +
                                          width * (local.x * across + local.y * along + local.z * up));
      };
      const bool is_triangle = polygon.roots[2] == polygon.roots[3];
      const Vec3 sum = end_of(0, 0) + end_of(0, 1) + end_of(5, 0) + (is_triangle ? Vec3{} : end_of(5, 1));
      // The paraboloid's height over the mean of n corners is 4 / n^2 of the sum of their chords' sags.
      const double chords = is_triangle ? (total + sags[0]) / 2 : total, corners = 4 - is_triangle;
      fits_[polygon.piece - first_new_] = {
          place_of(0.5 * (end_of(deepest, 0) + end_of(deepest, 1)) + Vec3{0, 0, sags[deepest]}),
          place_of((1 / corners) * sum + Vec3{0, 0, 4 * chords / (corners * corners)}),
          up,
          float(width * larger(std::abs(sags[deepest]), 4 * std::abs(chords) / (corners * corners))),
          float(width * chords / (is_triangle ? 3 : 6)),
          float(residual),
          float(flatness),
          float(width * std::sqrt(longest))};
    }
  }

  const Samples& samples_;
  const std::vector<Index>& centers_;
  const Index first_new_;
  Fit* const fits_;
  Index center_ = 0;
  std::vector<Polygon> polygons_;
  Index numbers_[256] = {};
  std::uint8_t places_[4096] = {};  // in `numbers_`, by a hash
  Vec3 roots_[kMostRoots];          // about the centre; once their sheet is fitted, in its frame
  int root_count_ = 0;
};

}  // namespace

Buffer<Fit> fit_pieces(const Samples& samples, const std::vector<Index>& crossed) {
  Job& job = samples.job;
  std::vector<Index> centers(crossed.size());
  for_each_index(job, crossed.size(), [&](std::size_t at) { centers[at] = center_of(samples, crossed[at]); });
  const Buffer<Word> stars = samples.cells.stars(job, centers, [&](Index cell) { return samples.is_crossed(cell); });
  Buffer<Fit> fits(crossed.size());
  for_each_slice(job, stars.size(), [&](std::size_t, std::size_t at, std::size_t end) {
    Star star(samples, centers, fits.data());
    const auto start_from = [&](std::size_t place) {
      while (place > 0 && place < stars.size() && stars[place] >> 32 == stars[place - 1] >> 32) ++place;
      return place;
    };
    for (at = start_from(at); at < end; at = start_from(at + 1))
      star.fit(&stars[at], stars.data() + start_from(at + 1));
  });
  return fits;
}

}  // namespace o2m
