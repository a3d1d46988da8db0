#include "cpu/march/flood.h"

#include <stdexcept>

namespace o2m {
namespace {

constexpr Index kOnInnerWall = ~Index(0);
// Networks this small are made by hand, and their round coordinates should come out round.
constexpr int kAlwaysExactNodes = 48;

}  // namespace

Flood::Flood(const Problem& problem, Patch& patch, Exact& exact, FrozenCheck& frozen_check, const Job& job)
    : problem_(problem),
      patch_(patch),
      exact_(exact),
      frozen_check_(frozen_check),
      job_(job),
      always_exact_(problem.whole.nodes() <= kAlwaysExactNodes),
      double_double_(problem) {}

void Flood::start() {
  words_ = patch_.words();
  pieces_.clear();
  flips_.clear();
  exits_.clear();
  corner_count_ = owned_count_ = 0;
  frozen_check_.start(patch_.units());
  table_.assign(2048, -1);
  grow_to(traced_, round_to_lanes(patch_.units() + 1 + kWalls));
}

int& Flood::slot(Name name) {
  const std::size_t mask = table_.size() - 1;
  std::size_t at = name.low & mask;
  while (table_[at] >= 0 && !(pieces_[table_[at]].name == name)) at = (at + 1) & mask;
  return table_[at];
}

// The caller appends the piece's flips.
int Flood::add_piece(Name name, int in, int out) {
  if (4 * pieces_.size() > table_.size()) {
    table_.assign(4 * table_.size(), -1);
    for (std::size_t piece = 0; piece < pieces_.size(); ++piece) slot(pieces_[piece].name) = int(piece);
  }
  pieces_.push_back({name, in, out});
  return slot(name) = int(pieces_.size()) - 1;
}

void Flood::spread_from(const Word* flips) {
  const Name name = patch_.name_of(flips);
  const std::vector<int> planes = polygon_planes(patch_.select_fully(flips), scratch_, exact_);
  if (planes.empty()) return;
  flips_.insert(flips_.end(), flips, flips + words_);
  for (int piece = add_piece(name, planes[0], planes[1]); piece < int(pieces_.size()); ++piece) {
    job_.check();
    trace(piece);
  }
}

// Fills `traced_` by the cheapest means that is sure.
Flood::Outline Flood::find_corners(int piece) {
  const auto trace_with = [&](const PlaneTable& table) {
    return problem_.loops.trace(table, pieces_[piece].in, pieces_[piece].out, pieces_[piece].known, traced_.data());
  };
  const Point& center = patch_.net().center;
  if (!always_exact_)
    if (const int count = trace_with(patch_.select(flips(piece)))) return {count, center, true};
  CellPlanes cell = patch_.select_fully(flips(piece));
  if (!always_exact_) {
    cell = double_double_.recompute(cell);
    if (const int count = trace_with(cell.table)) return {count, center, false};
  }

  const std::vector<int> planes = polygon_planes(cell, scratch_, exact_);
  if (planes.empty()) throw std::logic_error("a cell and its neighbour disagree about their edge");
  for (std::size_t at = 0; at < planes.size(); ++at) {
    const CellCorner corner =
        place_corner(cell, at ? planes[at - 1] : planes.back(), planes[at], always_exact_, exact_);
    traced_[at] = {{corner.point - Point{}, corner.radius}, planes[at]};
  }
  return {int(planes.size()), Point{}, false};
}

void Flood::trace(int piece) {
  const int units = patch_.units();
  const Name name = pieces_[piece].name;
  const auto [count, origin, is_plain] = find_corners(piece);
  pieces_[piece].first = corner_count_;
  pieces_[piece].count = count;
  grow_to(corners_, corner_count_ + count);
  grow_to(owned_, owned_count_ + count);
  for (int at = 0, in = traced_[count - 1].plane; at < count; in = traced_[at++].plane) {
    const int out = traced_[at].plane;
    const Vertex& vertex = traced_[at].vertex;
    const TracedCorner& next = traced_[at + 1 == count ? 0 : at + 1];
    int neighbour = -1;
    if (out < units) {
      const Name across = name ^ patch_.key(out);
      neighbour = slot(across);
      if (neighbour < 0) {
        neighbour = add_piece(across, out, in);
        for (int word = 0; word < words_; ++word) flips_.push_back(flips(piece)[word]);
        flip_bit(flips_.data() + flips_.size() - words_, out);
      }
      // Without a branch: a piece that is already traced never looks again, and a fifth edge replaces the first.
      Piece& other = pieces_[neighbour];
      const int place = other.known_count++ & (KnownEdges::kMost - 1);
      other.known.from[place] = next.plane;
      other.known.plane[place] = is_plain ? out : -1;
      other.known.to[place] = in;
    } else if (patch_.id(out).rank < 0) {
      const Vertex& end = next.vertex;
      exits_.push_back({piece, corner_count_,
                        Box::around(origin + vertex.point, origin + end.point, std::max(vertex.radius, end.radius)),
                        true});
    }
    // Of the cells around a vertex, the one with neither unit flipped gives its position.
    const auto is_flipped = [&](int plane) { return int(test_bit(flips(piece), std::min(plane, units))); };
    if (!(is_flipped(in) | is_flipped(out))) {
      const Point point = origin + vertex.point;
      owned_[owned_count_] = {point, piece, corner_count_};
      owned_count_ += patch_.id(in).rank > 0 && patch_.id(out).rank > 0;
      const double rounding = 2 * kRoundoff * norm1(point - Point{});
      frozen_check_.record({point - patch_.net().center, vertex.radius + rounding}, patch_.flips(), patch_.flip_count(),
                           patch_.errors());
    }
    corners_[corner_count_++] = {in, out, neighbour, kOnInnerWall};
  }
}

int Flood::find_corner(int piece, int Corner::* side, int plane) const {
  int at = pieces_[piece].first;
  for (const int last = at + pieces_[piece].count - 1; corners_[at].*side != plane; ++at)
    if (at == last) throw std::logic_error("a cell lacks an edge that its neighbour has");
  return at;
}

// Gives the number to the corner of each cell around the vertex.
void Flood::number_vertex(int piece, int corner, Index vertex) {
  corners_[corner].vertex = vertex;
  const int in = corners_[corner].in;
  if (corners_[corner].neighbour < 0) {
    const int behind = corners_[find_corner(piece, &Corner::out, in)].neighbour;
    if (behind >= 0) corners_[find_corner(behind, &Corner::out, in)].vertex = vertex;
    return;
  }
  for (int step = 0; step < 3 && corners_[corner].neighbour >= 0; ++step) {
    corner = find_corner(corners_[corner].neighbour, &Corner::in, corners_[corner].out);
    corners_[corner].vertex = vertex;
  }
}

void Flood::choose_leading_exits() {
  std::vector<bool> seen(corner_count_);
  // The exit that follows on the same wall, or -1.
  const auto following = [&](const int piece, const int corner) {
    const Corner& end =
        corners_[corner + 1 < pieces_[piece].first + pieces_[piece].count ? corner + 1 : pieces_[piece].first];
    return std::pair(end.neighbour, end.neighbour < 0 ? -1 : find_corner(end.neighbour, &Corner::out, end.in));
  };
  // Open curves first, each from its start; what is left are loops.
  for (const bool is_open : {true, false}) {
    for (Exit& exit : exits_) {
      if (is_open != (corners_[exit.corner].in > patch_.units())) continue;
      exit.leads = !seen[exit.corner];
      for (auto at = std::pair(exit.piece, exit.corner); at.second >= 0 && !seen[at.second];
           at = following(at.first, at.second))
        seen[at.second] = true;
    }
  }
}

void Flood::finish(Batch& batch) {
  choose_leading_exits();
  for (int index = 0; index < owned_count_; ++index) {
    Owned& owned = owned_[index];
    const Corner& corner = corners_[owned.corner];
    Name cleared = pieces_[owned.piece].name;
    for (const int plane : {corner.in, corner.out}) {
      const PlaneId& id = patch_.id(plane);
      if (id.wall >= 0)
        owned.point[id.wall >> 1] = id.position;
      else if (patch_.is_on(flips(owned.piece), plane))
        cleared = cleared ^ patch_.key(plane);
    }
    number_vertex(owned.piece, owned.corner, Index(batch.vertices.size()));
    batch.vertices.push_back(
        {owned.point, vertex_name(cleared, patch_.id(corner.in).rank, patch_.id(corner.out).rank).low});
  }
  auto exit = exits_.begin();
  for (int index = 0; index < int(pieces_.size()); ++index) {
    const Piece& piece = pieces_[index];
    const Corner *first = corners_.data() + piece.first, *last = first + piece.count;
    if (exit == exits_.end() || exit->piece != index) {
      batch.sizes.push_back(piece.count);
      for (const Corner* corner = first; corner != last; ++corner) batch.corners.push_back(corner->vertex);
      continue;
    }
    while (exit != exits_.end() && exit->piece == index) ++exit;
    for (const Corner* corner = first; corner != last; ++corner)
      if (corner->vertex != kOnInnerWall)
        batch.loose.push_back({piece.name, patch_.id(corner->in).rank, patch_.id(corner->out).rank, corner->vertex});
  }
}

}  // namespace o2m
