#include "flood.h"

#include <stdexcept>

namespace o2m {
namespace {

constexpr Index kOnInnerWall = ~Index(0);
// Networks this small are made by hand, and their round coordinates should come out round.
constexpr int kAlwaysExactNodes = 48;

}  // namespace

Flood::Flood(const Problem& problem, Patch& patch, Exact& exact, const Job& job)
    : problem_(problem), patch_(patch), exact_(exact), job_(job), always_exact_(problem.whole.nodes() <= kAlwaysExactNodes) {}

void Flood::start() {
  words_ = patch_.words();
  pieces_.clear();
  flips_.clear();
  exits_.clear();
  corner_count_ = owned_count_ = 0;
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
  pieces_.push_back({name, in, out, 0, 0});
  return slot(name) = int(pieces_.size()) - 1;
}

bool Flood::spread_from(const Word* flips) {
  const Name name = patch_.name_of(flips);
  if (has(name)) return true;
  const std::vector<int> planes = polygon_planes(patch_.select_fully(flips), scratch_, exact_);
  if (planes.empty()) return false;
  flips_.insert(flips_.end(), flips, flips + words_);
  for (int piece = add_piece(name, planes[0], planes[1]); piece < int(pieces_.size()); ++piece) {
    job_.check();
    trace(piece);
  }
  return true;
}

void Flood::trace(int piece) {
  const int units = patch_.units();
  const Name name = pieces_[piece].name;
  int count = always_exact_ ? 0
                            : problem_.loops.trace(patch_.select(flips(piece)), pieces_[piece].in, pieces_[piece].out,
                                                   traced_.data());
  Point origin = patch_.net().center;
  if (count == 0) {
    ++undecided_;
    const CellPlanes cell = patch_.select_fully(flips(piece));
    const std::vector<int> planes = polygon_planes(cell, scratch_, exact_);
    if (planes.empty()) throw std::logic_error("a cell and its neighbour disagree about their edge");
    int in = planes.back();
    for (const int out : planes) {
      const CellCorner corner = place_corner(cell, std::exchange(in, out), out, always_exact_, exact_);
      traced_[count++] = {{corner.point - Point{}, corner.radius}, out};
    }
    origin = {};
  }

  pieces_[piece].first = corner_count_;
  pieces_[piece].count = count;
  grow_to(corners_, corner_count_ + count);
  grow_to(owned_, owned_count_ + count);
  for (int at = 0, in = traced_[count - 1].plane; at < count; in = traced_[at++].plane) {
    const int out = traced_[at].plane;
    const Vertex& vertex = traced_[at].vertex;
    int neighbour = -1;
    if (out < units) {
      const Name across = name ^ patch_.key(out);
      neighbour = slot(across);
      if (neighbour < 0) {
        neighbour = add_piece(across, out, in);
        for (int word = 0; word < words_; ++word) flips_.push_back(flips(piece)[word]);
        flip_bit(flips_.data() + flips_.size() - words_, out);
      }
    } else if (patch_.id(out).rank < 0) {
      const Vertex& end = traced_[at + 1 == count ? 0 : at + 1].vertex;
      exits_.push_back({piece, Box::around(origin + vertex.point, origin + end.point, std::max(vertex.radius, end.radius))});
    }
    // Of the cells around a vertex, the one with neither unit flipped gives its position.
    const auto owns = [&](int plane) { return plane < units ? !test_bit(flips(piece), plane) : patch_.id(plane).rank > 0; };
    owned_[owned_count_] = {origin + vertex.point, piece, corner_count_};
    owned_count_ += int(owns(in)) & int(owns(out));
    corners_[corner_count_++] = {in, out, neighbour, kOnInnerWall};
  }
}

// Gives the number to the corner of each cell around the vertex.
void Flood::number_vertex(int piece, int corner, Index vertex) {
  const auto find = [&](int other, int Corner::*side, int plane) {
    int at = pieces_[other].first;
    for (const int last = at + pieces_[other].count - 1; corners_[at].*side != plane; ++at)
      if (at == last) throw std::logic_error("a cell lacks an edge that its neighbour has");
    return at;
  };
  corners_[corner].vertex = vertex;
  const int in = corners_[corner].in;
  if (corners_[corner].neighbour < 0) {
    const int behind = corners_[find(piece, &Corner::out, in)].neighbour;
    if (behind >= 0) corners_[find(behind, &Corner::out, in)].vertex = vertex;
    return;
  }
  for (int step = 0; step < 3 && corners_[corner].neighbour >= 0; ++step) {
    corner = find(corners_[corner].neighbour, &Corner::in, corners_[corner].out);
    corners_[corner].vertex = vertex;
  }
}

void Flood::finish(Batch& batch) {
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
    batch.vertices.push_back({owned.point, vertex_name(cleared, patch_.id(corner.in).rank, patch_.id(corner.out).rank).low});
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
