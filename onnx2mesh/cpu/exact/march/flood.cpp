#include "cpu/exact/march/flood.h"

#include <stdexcept>

namespace o2m {
namespace {

constexpr Index kOnInnerWall = ~Index(0);

}  // namespace

void Flood::start() {
  words_ = patch_.words();
  exits_.clear();
  piece_count_ = corner_count_ = placed_count_ = 0;
  frozen_check_.start(patch_.units());
  table_.assign(2048, -1);
}

void Flood::make_room(int pieces) {
  const std::size_t count = piece_count_ + pieces;
  grow_to(pieces_, count);
  grow_to(flips_, count * words_);
  while (4 * count > table_.size()) {
    table_.assign(4 * table_.size(), -1);
    for (int piece = 0; piece < piece_count_; ++piece) slot(pieces_[piece].hash) = piece;
  }
}

// Returns the piece's copy of the flips.
Word* Flood::add_piece(int& slot, const Piece& piece, const Word* flips) {
  pieces_[piece_count_] = piece;
  Word* copy = flips_.data() + std::size_t(piece_count_) * words_;
  for (int word = 0; word < words_; ++word) copy[word] = flips[word];
  slot = piece_count_++;
  return copy;
}

bool Flood::has(ZobristHash hash) {
  if (slot(hash) >= 0) return true;
  for (int unit = 0; piece_count_ && unit < patch_.units(); ++unit) {
    const int neighbour = slot(hash ^ patch_.key(unit));
    if (neighbour < 0) continue;
    const Corner* first = &corners_[pieces_[neighbour].first];
    if (std::any_of(first, first + pieces_[neighbour].count, [&](const Corner& corner) { return corner.out == unit; }))
      return true;
  }
  return false;
}

void Flood::spread_from(const Word* seed) {
  Piece first = {patch_.hash_of(seed), 0, 0, true, false, 0, 0};
  for_each_bit(seed, words_, [&](int) { first.is_black = !first.is_black; });
  const std::vector<int> planes = tracer_.planes_of(seed);
  if (planes.empty()) return;
  first.in = planes[0], first.out = planes[1];
  const int units = patch_.units();
  const bool steps_across = !first.is_black && *std::max_element(planes.begin(), planes.end()) < units;
  if (steps_across) first = {first.hash ^ patch_.key(first.out), first.out, first.in, true, false, 0, 0};
  if (!piece_count_) tracer_.start();
  make_room(1);
  int next = piece_count_;
  Word* copy = add_piece(slot(first.hash), first, seed);
  if (steps_across) flip_bit(copy, first.in);

  while (next < piece_count_) {
    job_.check();
    const int count = std::min(piece_count_ - next, tracer_.group_size());
    for (int cell = 0; cell < count; ++cell)
      tracer_.set_cell(cell, flips(next + cell), pieces_[next + cell].in, pieces_[next + cell].out);
    tracer_.trace_group(count);
    for (int cell = 0; cell < count; ++cell) follow(next++, cell);
  }
  tracer_.report_extremes(frozen_check_);
}

// Stores a traced piece's corners, and queues the pieces that they lead to.
void Flood::follow(int index, int cell) {
  // No polygon has more corners than there are planes, and the tracer keeps a pointer to the flips.
  const int units = patch_.units();
  make_room(units + kWalls);
  const int count = tracer_.select(cell, flips(index));
  grow_to(corners_, corner_count_ + count);
  grow_to(placed_, placed_count_ + count);
  Piece& piece = pieces_[index];
  piece.first = corner_count_;
  piece.count = count;
  corner_count_ += count;
  for (int at = 0, in = tracer_.plane(count - 1), out; at < count; ++at, in = out) {
    out = tracer_.plane(at);
    const int place = piece.first + at;
    Corner& corner = corners_[place] = {in, out, -1, kOnInnerWall, -1};
    const bool is_inner = (in < units) & (out < units);
    if (out < units && (piece.is_black || !is_inner)) {
      const ZobristHash hash = piece.hash ^ patch_.key(out) ^ (is_inner ? patch_.key(in) : ZobristHash{});
      int& neighbour = slot(hash);
      if (neighbour < 0) {
        const Piece next = {hash, is_inner ? in : out, is_inner ? out : in, piece.is_black == is_inner, false, 0, 0};
        Word* copy = add_piece(neighbour, next, flips(index));
        flip_bit(copy, out);
        if (is_inner) flip_bit(copy, in);
      }
      corner.neighbour = neighbour;
    } else if (out > units && patch_.id(out).rank < 0) {
      const CellCorner from = tracer_.place(at), to = tracer_.place(at + 1 == count ? 0 : at + 1);
      exits_.push_back({index, place, Box::around(from.point, to.point, std::max(from.radius, to.radius)), true});
      piece.has_exit = true;
    }

    if (is_inner && piece.is_black && corner.neighbour < index) {
      const int opposite = find_corner(corner.neighbour, in);
      corner.vertex = corners_[opposite].vertex;
      corner.next_white = before(corner.neighbour, opposite);
      corners_[opposite].next_white = before(index, place);
    } else if (piece.is_black || std::min(in, out) > units) {
      tracer_.record(at, frozen_check_);
      if (patch_.id(in).rank < 0 || patch_.id(out).rank < 0) continue;
      corner.vertex = placed_count_;
      placed_[placed_count_++] = {tracer_.place(at).point, index, place};
    }
  }
}

int Flood::find_corner(int piece, int in) const {
  const int first = pieces_[piece].first;
  int found = -1;
  for (int at = first; at < first + pieces_[piece].count; ++at) found = corners_[at].in == in ? at : found;
  if (found < 0) throw std::logic_error("a cell lacks an edge that its neighbour has");
  return found;
}

// A traced white piece takes its vertices from the black ones around it, whose edges then need not be followed.
void Flood::join_white(int index) {
  const Piece& piece = pieces_[index];
  for (int at = piece.first, end = at + piece.count; at < end; ++at) {
    const int out = corners_[at].out;
    if (out > patch_.units()) continue;
    const int black = slot(piece.hash ^ patch_.key(out));
    if (black < 0) throw std::logic_error("a cell lacks a neighbour");
    const int arrival = find_corner(black, out);
    Corner& departure = corners_[before(black, arrival)];
    corners_[at].vertex = corners_[arrival].vertex;
    corners_[at + 1 == end ? piece.first : at + 1].vertex = departure.vertex;
    departure.next_white = -1;
  }
}

void Flood::choose_leading_exits() {
  std::vector<bool> seen(corner_count_);
  // The exit that follows on the same wall, or -1.
  const auto following = [&](const int piece, const int corner) {
    const Corner& end =
        corners_[corner + 1 < pieces_[piece].first + pieces_[piece].count ? corner + 1 : pieces_[piece].first];
    return std::pair(end.neighbour, end.neighbour < 0 ? -1 : find_corner(end.neighbour, end.out));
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
  const Index first_vertex = Index(batch.vertices.size());
  for (int index = 0; index < placed_count_; ++index) {
    Placed& placed = placed_[index];
    const Corner& corner = corners_[placed.corner];
    ZobristHash cleared = pieces_[placed.piece].hash;
    for (const int plane : {corner.in, corner.out}) {
      const PlaneId& id = patch_.id(plane);
      if (id.wall >= 0) {
        placed.point[id.wall >> 1] = id.position;
      } else {
        const Word is_on = -Word(patch_.is_on(flips(placed.piece), plane));
        cleared = cleared ^ ZobristHash{patch_.key(plane).low & is_on, patch_.key(plane).high & is_on};
      }
    }
    batch.vertices.push_back(
        {placed.point, vertex_hash(cleared, patch_.id(corner.in).rank, patch_.id(corner.out).rank).low});
  }

  for (int index = 0; index < piece_count_; ++index) {
    const Piece& piece = pieces_[index];
    if (!piece.is_black) join_white(index);
    if (!piece.has_exit) batch.sizes.push_back(piece.count);
    for (const Corner *corner = &corners_[piece.first], *last = corner + piece.count; corner != last; ++corner) {
      if (!piece.has_exit)
        batch.corners.push_back(first_vertex + corner->vertex);
      else if (corner->vertex != kOnInnerWall)
        batch.loose.push_back(
            {piece.hash, patch_.id(corner->in).rank, patch_.id(corner->out).rank, first_vertex + corner->vertex});
    }
  }

  for (int first = 0; first < corner_count_; ++first) {
    if (corners_[first].next_white < 0) continue;
    Index size = 0;
    int at = first;
    for (; corners_[at].next_white >= 0; at = std::exchange(corners_[at].next_white, -1), ++size)
      batch.corners.push_back(first_vertex + corners_[at].vertex);
    if (at != first) throw std::logic_error("a polygon does not close");
    batch.sizes.push_back(size);
  }
}

}  // namespace o2m
