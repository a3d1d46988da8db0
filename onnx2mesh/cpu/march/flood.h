// Marches the surface inside one patch, outward from a cell, until it meets the patch's walls.
#pragma once

#include "cpu/march/patch.h"
#include "cpu/mesh/assemble.h"
#include "cpu/network/frozen_check.h"
#include "cpu/predicates/double_double.h"

namespace o2m {

class Flood {
 public:
  // A cell whose polygon goes on through an inner wall, somewhere in `region`.
  struct Exit {
    int piece, corner;
    Box region;
    bool leads;  // set for one exit of each curve on a wall, which is all that the far side needs
  };

  Flood(const Problem& problem, Patch& patch, Exact& exact, FrozenCheck& frozen_check, const Job& job);

  // Forgets the previous patch.
  void start();
  bool has(Name name) { return slot(name) >= 0; }
  // Does nothing if the surface misses this cell within the patch.
  void spread_from(const Word* flips);
  // Appends all that was found since `start`.
  void finish(Batch& batch);

  const std::vector<Exit>& exits() const { return exits_; }
  Name name(int piece) const { return pieces_[piece].name; }
  const Word* flips(int piece) const { return flips_.data() + std::size_t(piece) * words_; }

 private:
  // The part of a cell's polygon inside the patch.
  struct Piece {
    Name name;
    int in, out;  // a corner to start from
    int first = 0, count = 0;
    int known_count = 0;
    KnownEdges known = {{-1, -1, -1, -1}, {-1, -1, -1, -1}, {-1, -1, -1, -1}};
  };
  // What `traced_` holds.
  struct Outline {
    int count;
    Point origin;
    bool is_plain;  // float64 was enough, so neighbours can take its edges on trust
  };
  struct Corner {
    int in, out;
    int neighbour;  // the piece across `out`, or -1
    Index vertex;
  };

  int& slot(Name name);
  int add_piece(Name name, int in, int out);
  Outline find_corners(int piece);
  void trace(int piece);
  int find_corner(int piece, int Corner::* side, int plane) const;
  void choose_leading_exits();
  void number_vertex(int piece, int corner, Index vertex);

  const Problem& problem_;
  Patch& patch_;
  Exact& exact_;
  FrozenCheck& frozen_check_;
  const Job& job_;
  const bool always_exact_;
  int words_ = 0;
  Polyhedron scratch_;
  DoubleDoublePlanes double_double_;
  std::vector<Piece> pieces_;
  std::vector<Word> flips_;
  std::vector<int> table_;
  Buffer<Corner> corners_;
  int corner_count_ = 0;
  std::vector<TracedCorner> traced_;
  std::vector<Exit> exits_;

  struct Owned {
    Point point;
    int piece, corner;
  };
  Buffer<Owned> owned_;
  int owned_count_ = 0;
};

}  // namespace o2m
