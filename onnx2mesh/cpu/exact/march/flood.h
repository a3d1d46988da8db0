// Marches the surface inside one patch, outward from a cell, until it meets the patch's walls.
//
// Neighbours differ in one unit, so the cells form a chessboard: black ones have an even number of flips. Every edge
// on a unit belongs to a black cell. So only those are traced, from corner to opposite corner, with the white ones
// that touch a wall; the other white polygons are read off the edges around them.
#pragma once

#include "cpu/exact/march/tracer.h"
#include "cpu/meshes/polygons/assemble.h"

namespace o2m {

class Flood {
 public:
  // A cell whose polygon goes on through an inner wall, somewhere in `region`.
  struct Exit {
    int piece, corner;
    Box region;
    bool leads;  // set for one exit of each curve on a wall, which is all that the far side needs
  };

  Flood(const BoxedNet& boxed, Patch& patch, Exact& exact, FrozenCheck& frozen_check, const Job& job)
      : patch_(patch), frozen_check_(frozen_check), job_(job), tracer_(boxed, patch, exact) {}

  // Forgets the previous patch.
  void start();
  // Whether the flood has met this cell, traced or not.
  bool has(ZobristHash hash);
  // From a cell that the flood has not met. Does nothing if the surface misses it within the patch.
  void spread_from(const Word* flips);
  // Appends all that was found since `start`.
  void finish(Batch& batch);

  const std::vector<Exit>& exits() const { return exits_; }
  ZobristHash hash(int piece) const { return pieces_[piece].hash; }
  const Word* flips(int piece) const { return flips_.data() + std::size_t(piece) * words_; }

 private:
  // The part of a traced cell's polygon inside the patch.
  struct Piece {
    ZobristHash hash;
    int in, out;  // a corner to start from
    bool is_black, has_exit;
    int first, count;
  };
  struct Corner {
    int in, out;
    // Where two units meet, the opposite black piece. Where a wall ends, the piece across `out`. Otherwise -1.
    int neighbour;
    Index vertex;
    int next_white;  // the black corner whose edge follows this one's around the white cell; negative if done
  };
  struct Placed {
    Point point;
    int piece, corner;
  };

  int& slot(ZobristHash hash) {
    const std::size_t mask = table_.size() - 1;
    std::size_t at = hash.low & mask;
    while (table_[at] >= 0 && !(pieces_[table_[at]].hash == hash)) at = (at + 1) & mask;
    return table_[at];
  }
  Word* add_piece(int& slot, const Piece& piece, const Word* flips);
  void make_room(int pieces);
  void follow(int piece, int cell);
  int find_corner(int piece, int in) const;
  int before(int piece, int corner) const {
    return (corner == pieces_[piece].first ? corner + pieces_[piece].count : corner) - 1;
  }
  void join_white(int piece);
  void choose_leading_exits();

  Patch& patch_;
  FrozenCheck& frozen_check_;
  const Job& job_;
  Tracer tracer_;
  int words_ = 0;
  Buffer<Piece> pieces_;
  int piece_count_ = 0;
  Buffer<Word> flips_;
  std::vector<int> table_;
  Buffer<Corner> corners_;
  int corner_count_ = 0;
  std::vector<Exit> exits_;
  Buffer<Placed> placed_;  // the vertices that are not on inner walls
  int placed_count_ = 0;
};

}  // namespace o2m
