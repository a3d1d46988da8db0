// Finds where a field turns along a segment: at a kink, or on the floor of a valley between ends of one sign.
//
// Both are the minimum of a convex function, which lies above the extensions of its secants. The next value is taken
// where those leave it the most room, as in Rote's "The Convergence Rate of the Sandwich Algorithm" (1992). At a kink
// between straight sides that is the kink itself.
#pragma once

#include "cpu/sampling/roots/field.h"

namespace o2m {

struct TurnQuery {
  enum Kind : char { kValley, kKink };

  Kind kind;
  double faint;     // a middle that is no further than this from the chord ends the search
  double harmless;  // a valley that is no deeper than this counts only if it is sharp, and passes the level
  double touching;  // a value that is nearer to zero than this only touches the level
};

struct Turn {
  enum Shape : char { kNothing, kRound, kSharp };

  Shape shape;
  double depth;  // from the chord
  // On a film, where the field only touches the level, the sign is mere rounding. These are then just beside it.
  double fraction, value;
};

Buffer<Turn> find_turns(Job& job, const SampledField& field, const Buffer<Segment>& segments,
                        const Buffer<TurnQuery>& queries);

}  // namespace o2m
