#include "cpu/exact/offload/reader.h"

#include <set>

namespace o2m {
namespace {

// Each costs a pass over the whole network. Past this, folding the leaf on the host is cheaper.
constexpr std::size_t kMostHiddenCells = 16;

void write_state(const Outcome& outcome, const char* output, const Piece& piece, std::size_t words, Word* state) {
  std::copy_n(at(output, Part<Word>{outcome.state.offset}), words, state);
  for (int word = 0; word < kPlaneWords; ++word)
    for (unsigned rest = piece.flips[word]; rest; rest &= rest - 1)
      flip_bit(state, at(output, outcome.nodes)[kWarp * word + __builtin_ctz(rest)]);
}

}  // namespace

bool LeafReader::read(const Job& job, const Box& box, const Outcome& outcome, const char* output, LeafResult& result) {
  result_ = &result;
  for (auto* hashes : {&vertex_hashes_, &corner_hashes_, &loose_hashes_}) hashes->clear();
  add_decided(box, outcome, output);
  if (add_ties(job, box, outcome, output) && join_corners()) return true;
  if (!result.ties) throw DeviceFault();
  return false;
}

// Takes the polygon in `sides_`.
template <class WriteState>
void LeafReader::add_polygon(ZobristHash hash, const WriteState& write_state) {
  Batch& batch = result_->batch;
  const bool has_exit = std::any_of(sides_.begin(), sides_.end(), [](const Side& side) { return side.rank < 0; });
  if (has_exit)
    result_->border.push_back(hash);
  else
    batch.sizes.push_back(Index(sides_.size()));
  for (std::size_t at = 0; at < sides_.size(); ++at) {
    const Side &in = at ? sides_[at - 1] : sides_.back(), &out = sides_[at];
    if (out.rank < 0) {
      // One cell of each curve on a wall is all that the far side needs, and some cell precedes both of its neighbours.
      const Side& next = sides_[(at + 1) % sides_.size()];
      if (precedes(hash ^ in.key, hash) || precedes(hash ^ next.key, hash)) continue;
      write_state(result_->leavers.add(hash, Box::around(out.corner, next.corner, std::max(out.radius, next.radius))));
    } else if (in.rank >= 0) {
      const ZobristHash cleared = hash ^ (in.is_on ? in.key : ZobristHash{}) ^ (out.is_on ? out.key : ZobristHash{});
      const ZobristHash vertex = vertex_hash(cleared, in.rank, out.rank);
      (has_exit ? loose_hashes_ : corner_hashes_).push_back(vertex);
      if (has_exit) batch.loose.push_back({hash, in.rank, out.rank, 0});
      if (in.is_on || out.is_on) continue;
      Point point = out.corner;
      for (const int rank : {in.rank, out.rank})
        if (const int wall = rank - boxed_.whole.nodes(); wall >= 0) point[wall >> 1] = boxed_.bounds.wall(wall);
      batch.vertices.push_back({point, vertex.low});
      vertex_hashes_.push_back(vertex);
    }
  }
}

void LeafReader::add_decided(const Box& box, const Outcome& outcome, const char* output) {
  const Net& whole = boxed_.whole;
  const int units = outcome.units;
  Side planes[kMostPlanes] = {};
  for (int unit = 0; unit < units; ++unit) {
    const int node = at(output, outcome.nodes)[unit];
    planes[unit] = {node, has_bit(at(output, outcome.state), node), unit_key(node), {}, 0};
  }
  for (int wall = 0; wall < kWalls; ++wall)
    planes[units + 1 + wall].rank = box.wall(wall) == boxed_.bounds.wall(wall) ? whole.nodes() + wall : -1;

  const Point center = box.center();
  for (const Piece *piece = at(output, outcome.pieces), *end = piece + outcome.piece_count; piece != end; ++piece) {
    if (!piece->size) continue;
    const auto is_on = [&](int plane) { return planes[plane].is_on != has_bit(piece->flips, plane); };
    sides_.clear();
    for (int corner = 0, vertex = piece->first_vertex, in = piece->sides[piece->size - 1]; corner < piece->size;
         in = piece->sides[corner++]) {
      const int out = piece->sides[corner];
      Side& side = sides_.emplace_back(planes[out]);
      side.is_on = is_on(out);
      if (!is_placed(in, out, units, is_on(in) || side.is_on)) continue;
      if (vertex >= outcome.vertex_count) throw DeviceFault();
      const Vertex& placed = at(output, outcome.vertices)[vertex++];
      side.corner = center + placed.point;
      side.radius = placed.radius;
    }
    add_polygon(piece->hash, [&](Word* state) { write_state(outcome, output, *piece, whole.state.size(), state); });
  }
}

// Also adds the cells that only ties lead to.
bool LeafReader::add_ties(const Job& job, const Box& box, const Outcome& outcome, const char* output) {
  const Piece *first = at(output, outcome.pieces), *end = first + outcome.piece_count;
  CellSeeds cells(boxed_.whole);
  for (const Piece* piece = first; piece != end; ++piece)
    if (!piece->size) write_state(outcome, output, *piece, cells.words, cells.add(piece->hash, box));
  const std::size_t undecided = cells.size();
  if (!undecided) return true;

  std::set<ZobristHash, bool (*)(ZobristHash, ZobristHash)> known(precedes);
  for (const Piece* piece = first; piece != end; ++piece) known.insert(piece->hash);
  for (std::size_t index = 0; index < cells.size(); ++index) {
    job.check();
    ++result_->ties;
    const ZobristHash hash = cells.seeds[index].hash;
    const std::vector<Word> state(cells.state(index), cells.state(index) + cells.words);
    const auto copy_state = [&](Word* to) { std::copy(state.begin(), state.end(), to); };
    sides_.clear();
    for (const auto& [plane, corner] : tie_breaker_.trace(state.data(), box)) {
      const bool is_unit = plane.wall < 0;
      const ZobristHash key = is_unit ? unit_key(plane.rank) : ZobristHash{};
      sides_.push_back({plane.rank, is_unit && test_bit(state.data(), plane.rank), key, corner.point, corner.radius});
      if (!known.insert(hash ^ key).second) continue;
      if (cells.size() == undecided + kMostHiddenCells) return false;
      Word* neighbour = cells.add(hash ^ key, box);
      copy_state(neighbour);
      flip_bit(neighbour, plane.rank);
    }
    if (!sides_.empty()) add_polygon(hash, copy_state);
  }
  return true;
}

// False if some corner has no vertex, or some vertex comes twice.
bool LeafReader::join_corners() {
  std::size_t slots = 16;
  while (slots < 3 * vertex_hashes_.size()) slots *= 2;
  table_.assign(slots, -1);
  const auto slot = [&](ZobristHash hash) -> int& {
    std::size_t at = hash.high & (slots - 1);
    while (table_[at] >= 0 && !(vertex_hashes_[table_[at]] == hash)) at = (at + 1) & (slots - 1);
    return table_[at];
  };
  bool fits = true;
  for (std::size_t vertex = 0; vertex < vertex_hashes_.size(); ++vertex)
    fits &= std::exchange(slot(vertex_hashes_[vertex]), int(vertex)) < 0;
  const auto vertex_of = [&](ZobristHash hash) {
    const int vertex = slot(hash);
    fits &= vertex >= 0;
    return Index(vertex);
  };
  Batch& batch = result_->batch;
  batch.corners.resize(corner_hashes_.size());
  std::transform(corner_hashes_.begin(), corner_hashes_.end(), batch.corners.begin(), vertex_of);
  for (std::size_t at = 0; at < loose_hashes_.size(); ++at) batch.loose[at].vertex = vertex_of(loose_hashes_[at]);
  return fits;
}

}  // namespace o2m
