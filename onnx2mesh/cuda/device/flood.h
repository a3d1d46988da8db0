// Floods a leaf from its seeds: a thread block for the leaf, and a warp for each cell of the frontier.
#pragma once

#include "cuda/device/corner.h"

namespace o2m {

class Flood {
 public:
  O2M_METHOD Flood(const Workspace& work, const SharedPatch& patch)
      : work_(work), patch_(patch), cell_(patch), pieces_(work[work.plan.pieces]) {}

  O2M_METHOD void offer(int seed) {
    const unsigned* state = at(work_.input, work_.task.seed_states) + Word(seed) * work_.plan.words;
    const int lane = lane_index();
    ZobristHash hash{};
    for (int word = 0; word < kPlaneWords; ++word) {
      const int unit = word * kWarp + lane, node = unit < patch_.units ? patch_.memory.nodes[unit] : 0;
      const bool differs = has_bit(state, node) != has_bit(work_[work_.plan.state], node);
      if (differs) hash = hash ^ unit_key(node);
      const unsigned bits = __ballot_sync(kAllLanes, differs);
      if (lane == 0) cell_.own.flips[word] = bits;
    }
    hash = warp_xor(hash) ^ work_.leaf.hash;
    __syncwarp();
    // Another hash means that the cell differs in a unit that keeps its sign here, so it lies elsewhere.
    if (!(hash == seed_name(seed)) || !__ballot_sync(kAllLanes, lane == 0 && enter(hash, seed, kIsSeed))) return;
    const Corner corner = cell_.select() ? find_corner(cell_) : Corner{true, 0, 0};
    if (lane == 0 && corner.may_exist) enqueue(hash, kIsSeed, corner.in, corner.out);
    __syncwarp();
  }

  // Traces a piece, and queues its neighbours.
  O2M_METHOD void follow(int index) {
    WarpMemory& own = cell_.own;
    Piece& piece = pieces_[index];
    const int lane = lane_index(), units = patch_.units, first_in = piece.sides[0], first_out = piece.sides[1];
    if (lane < kPlaneWords) own.flips[lane] = piece.flips[lane];
    __syncwarp();
    const int size = cell_.select() ? trace(first_in, first_out) : 0;
    __syncwarp();

    bool places = false;
    if (lane < size) {
      const int in = own.sides[lane ? lane - 1 : size - 1], out = piece.sides[lane] = own.sides[lane];
      places = is_placed(in, out, units, is_on(in) || is_on(out));
      if (out < units) {
        const ZobristHash hash = piece.hash ^ unit_key(patch_.memory.nodes[out]);
        if (enter(hash, index, out)) enqueue(hash, out, out, in);
      }
    }
    const int first_vertex = place_vertices(__ballot_sync(kAllLanes, places));
    if (lane == 0) piece.size = size, piece.first_vertex = first_vertex;
    __syncwarp();
  }

 private:
  static constexpr unsigned kIsSeed = 255;

  O2M_METHOD ZobristHash seed_name(int seed) const { return at(work_.input, work_.task.seed_hashes)[seed]; }
  O2M_METHOD bool is_on(int plane) const {
    return plane < patch_.units &&
           has_bit(cell_.own.flips, plane) != has_bit(work_[work_.plan.state], patch_.memory.nodes[plane]);
  }

  // True for exactly one of all the threads that ever enter a hash. An entry is 10 bits of the hash, and the piece and
  // unit that it follows from. That piece was written before the last barrier, so no thread waits for another.
  O2M_METHOD bool enter(ZobristHash hash, unsigned source, unsigned unit) const {
    static_assert(kMostSlots <= 1 << 13 && kMostPlanes <= kIsSeed);
    const unsigned entry = 1u << 31 | unsigned(hash.high >> 54) << 21 | source << 8 | unit;
    const unsigned slots = work_.plan.limits.slots;
    for (unsigned probe = 0; probe < slots; ++probe) {
      const unsigned old = atomicCAS(&patch_.visited[(hash.low + probe) & (slots - 1)], 0u, entry);
      if (!old) break;
      if ((old ^ entry) >> 21) continue;
      const unsigned from = old >> 8 & (kMostSlots - 1), across = old & 255;
      if (hash == (across == kIsSeed ? seed_name(from) : pieces_[from].hash ^ unit_key(patch_.memory.nodes[across])))
        return false;
    }
    return true;  // if the set is full, so is the queue
  }

  // The warp's cell, with one unit flipped unless that is `kIsSeed`.
  O2M_METHOD void enqueue(ZobristHash hash, int unit, int in, int out) const {
    const unsigned index = atomicAdd(&patch_.memory.pieces, 1u);
    if (index >= unsigned(work_.plan.limits.pieces)) return;
    Piece& piece = pieces_[index];
    piece.hash = hash;
    for (int word = 0; word < kPlaneWords; ++word)
      piece.flips[word] = cell_.own.flips[word] ^ unsigned(word == unit / kWarp) << unit % kWarp;
    piece.sides[0] = in;
    piece.sides[1] = out;
  }

  O2M_METHOD int trace(int in, int out) const {
    WarpMemory& own = cell_.own;
    const auto note = [&](int corner, int plane, const Vertex& vertex) {
      if (lane_index() == 0 && corner < kMostSides) own.sides[corner] = plane, own.corners[corner] = vertex;
    };
    int size = trace_polygon(Float32Cell(cell_), patch_.units, in, out, patch_.reach, note);
    if (!size) {
      if (lane_index() == 0) atomicAdd(&patch_.memory.wide_pieces, 1u);
      size = trace_polygon(cell_, patch_.units, in, out, patch_.reach, note);
    }
    return size <= kMostSides ? size : 0;
  }

  // Stores the given corners with what the check of the frozen units needs, and returns where they start.
  O2M_METHOD int place_vertices(unsigned corners) const {
    const Plan& plan = work_.plan;
    const WarpMemory& own = cell_.own;
    PatchMemory& memory = patch_.memory;
    const int lane = lane_index(), count = __popc(corners), flips = cell_.flips;
    const int first = __shfl_sync(kAllLanes, lane ? 0 : atomicAdd(&memory.vertices, unsigned(count)), 0);
    int unit_value = __shfl_sync(kAllLanes, lane ? 0 : atomicAdd(&memory.unit_values, unsigned(count * flips)), 0);
    if (first + count > plan.limits.vertices || unit_value + count * flips > plan.limits.unit_values) return 0;
    for (int index = first; corners; corners &= corners - 1, ++index, unit_value += flips) {
      const Vertex& vertex = own.corners[__ffs(corners) - 1];
      if (lane == 0) {
        const double back = 1 / patch_.zoom;
        work_[plan.vertices][index] = {{vertex.point.x * back, vertex.point.y * back, vertex.point.z * back},
                                       vertex.radius * back};
        work_[plan.spans][index] = {unit_value, flips};
      }
      for (int flip = lane; flip < flips; flip += kWarp) {
        const int unit = own.units[flip];
        const double* row = own.planes[flip];
        const Plane plane = {{row[0], row[1], row[2]}, row[3], memory.errors[unit]};
        const float value = float(-value_at(plane, vertex.point));
        work_[plan.unit_values][unit_value + flip] = {unit, value};
        atomicMax(&memory.largest[unit], __float_as_uint(fabsf(value)));
        atomicMax(&memory.doubts[unit], __float_as_uint(rounded_up(margin_at(plane, vertex))));
      }
    }
    return first;
  }

  const Workspace& work_;
  const SharedPatch& patch_;
  Float64Cell cell_;
  Piece* pieces_;
};

O2M_KERNEL(flood_leaf, kMostFloodThreads) {
  extern __shared__ double shared_scratch[];
  const Workspace work(network, input, workspaces, blockIdx.x);
  LeafState& leaf = work.leaf;
  if (leaf.status != kFine) return;
  const SharedPatch patch(work, reinterpret_cast<char*>(shared_scratch));
  const PatchMemory& memory = patch.memory;
  const Limits& limits = work.plan.limits;
  Status status = patch.fill(work) ? kFine : kOutOfRange;

  Flood flood(work, patch);
  const int warps = blockDim.x / kWarp;
  for (int traced = 0, offered = 0; status == kFine;) {
    const int queued = memory.pieces;
    if (queued > limits.pieces || int(memory.vertices) > limits.vertices ||
        int(memory.unit_values) > limits.unit_values)
      status = kTooManyPieces;
    __syncthreads();
    if (status != kFine || (traced == queued && offered >= work.task.seeds)) break;
    // Most seeds are met by the flood from the first few.
    if (traced == queued) {
      if (offered + warp_index() < work.task.seeds) flood.offer(offered + warp_index());
      offered += warps;
    }
    for (int piece = traced + warp_index(); piece < queued; piece += warps) flood.follow(piece);
    traced = queued;
    __syncthreads();
  }

  for (int unit = threadIdx.x; unit < patch.units; unit += blockDim.x) {
    leaf.largest[unit] = __uint_as_float(memory.largest[unit]);
    leaf.doubts[unit] = __uint_as_float(memory.doubts[unit]);
  }
  if (threadIdx.x) return;
  leaf.status = status;
  leaf.pieces = memory.pieces;
  leaf.vertices = memory.vertices;
  leaf.wide_pieces = memory.wide_pieces;
}

}  // namespace o2m
