// Cells and vertices are identified by a hash, never by their distance from each other.
//
// A cell's hash is the XOR of the keys of its units that are on, so a neighbour's costs O(1). This is Zobrist's "A New
// Hashing Method with Application for Game Playing" (1970).
// Two of 10^9 cells share a 128-bit hash with probability below 10^-20.
#pragma once

#include "portable.h"

namespace o2m {

// Nodes 0 to 3 of every network are x, y, z and the constant 1.
constexpr int kInputs = 4;
constexpr int kWalls = 6;

struct ZobristHash {
  Word low, high;
};

O2M_INLINE ZobristHash operator^(ZobristHash a, ZobristHash b) { return {a.low ^ b.low, a.high ^ b.high}; }
O2M_INLINE bool operator==(ZobristHash a, ZobristHash b) { return a.low == b.low && a.high == b.high; }
O2M_INLINE bool precedes(ZobristHash a, ZobristHash b) { return a.low != b.low ? a.low < b.low : a.high < b.high; }

// The SplitMix64 output function.
O2M_INLINE Word scramble(Word value) {
  value *= 0x9e3779b97f4a7c15ULL;
  value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9ULL;
  value = (value ^ (value >> 27)) * 0x94d049bb133111ebULL;
  return value ^ (value >> 31);
}

O2M_INLINE ZobristHash unit_key(int unit) { return {scramble(2 * Word(unit) + 1), scramble(2 * Word(unit) + 2)}; }

// `cleared` is the hash of the cell at the vertex in which both of its planes are off.
O2M_INLINE ZobristHash vertex_hash(ZobristHash cleared, int plane, int other) {
  const Word pair = plane < other ? Word(plane) << 32 | Word(other) : Word(other) << 32 | Word(plane);
  return {cleared.low ^ scramble(~pair), cleared.high ^ scramble(pair + (Word(1) << 63))};
}

}  // namespace o2m
