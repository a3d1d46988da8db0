// Parallel marching: a launch traces a whole frontier of cells, a warp each, and a second one
// gathers the neighbours that the visited set has not seen. `layout.py` mirrors the structs.
#include "kernels/frontier.h"
#include "kernels/geometry.h"

namespace o2m {

constexpr int kWarp = 32;
constexpr unsigned kAllLanes = 0xffffffffu;
constexpr int kMostThreads = 128;

struct DeviceLayer {
  int first, width, inputs;
  int sources;                       // where its inputs' nodes start in `Network::sources`
  int earliest_layer, latest_layer;  // that feed it
  long long weights;                 // where its [inputs, width] matrix starts
  double gain;                       // at least its spectral norm; 0 if unknown
};

struct DeviceNode {
  double off, on, row_norm;
};

// Planes are numbered as the nodes are, and the six walls follow them.
struct Network {
  const DeviceLayer* layers;
  const DeviceNode* nodes;
  const int* sources;
  const double* weights;
  int layer_count, node_count;
  int most_inputs;  // of any layer
  int has_gains;
  double center[3], walls[kWalls], reach;
};

struct Counters {
  unsigned corners, undecided, next_cells;
};

namespace {

__device__ __forceinline__ double warp_sum(double value) {
  for (int step = kWarp / 2; step; step /= 2) value += __shfl_xor_sync(kAllLanes, value, step);
  return value;
}

// One cell's planes, as five rows so that the lanes read neighbouring addresses.
struct WarpCell {
  double* rows;
  int count;
  int lane;

  __device__ Plane plane(int at) const {
    return {{rows[at], rows[count + at], rows[2 * count + at]}, rows[3 * count + at], rows[4 * count + at]};
  }

  __device__ void set(int at, const Plane& plane) const {
    rows[at] = plane.normal.x;
    rows[count + at] = plane.normal.y;
    rows[2 * count + at] = plane.normal.z;
    rows[3 * count + at] = plane.offset;
    rows[4 * count + at] = plane.error;
  }

  __device__ Sweep sweep(const Vertex& vertex, Vec3 direction) const {
    int unclear = 0, next = -1;
    double best_rate = 0, best_value = 1;
    for (int at = lane; at < count; at += kWarp) {
      const Plane tested = plane(at);
      const double value = value_at(tested, vertex.point), rate = dot(tested.normal, direction);
      if (!(value > margin_at(tested, vertex))) {
        ++unclear;
      } else if (rate * best_value < best_rate * value) {
        best_rate = rate;
        best_value = value;
        next = at;
      }
    }
    double ratio = best_rate / best_value;
    for (int step = kWarp / 2; step; step /= 2) {
      const double other_ratio = __shfl_xor_sync(kAllLanes, ratio, step);
      const int other = __shfl_xor_sync(kAllLanes, next, step);
      unclear += __shfl_xor_sync(kAllLanes, unclear, step);
      if (other_ratio < ratio || (other_ratio == ratio && other > next)) {
        ratio = other_ratio;
        next = other;
      }
    }
    return {unclear, next};
  }
};

// A node's z, as a plane whose error is only what its inputs pass on. The warp skips an input that
// is off as one, and reads each row of weights in one transaction.
__device__ __forceinline__ Plane sum_inputs(const Network& net, const DeviceLayer& layer, int row, const Word* state,
                                            const WarpCell& cell, double& from_point) {
  Plane sum = {{0, 0, 0}, 0, 0};
  const double* weight = net.weights + layer.weights + row;
  for (int input = 0; input < layer.inputs; ++input, weight += layer.width) {
    const int source = net.sources[layer.sources + input];
    const double slope = test_bit(state, source) ? net.nodes[source].on : net.nodes[source].off;
    if (slope == 0) continue;
    const double factor = slope * *weight;
    const Plane term = cell.plane(source);
    sum = {{fma(factor, term.normal.x, sum.normal.x), fma(factor, term.normal.y, sum.normal.y),
            fma(factor, term.normal.z, sum.normal.z)},
           fma(factor, term.offset, sum.offset),
           fma(magnitude(factor), term.error, sum.error)};
    if (source < kInputs) from_point = sum.error;
  }
  return sum;
}

// Every node's z. Each error includes the node's share of the rounding of whatever reads it.
// `layer_errors` takes the 2-norm of each layer's, which bounds deep networks far more tightly.
__device__ __forceinline__ void compute_planes(const Network& net, const Word* state, const WarpCell& cell,
                                               double* layer_errors) {
  const double roundoff = sum_roundoff(net.most_inputs) + evaluation_error(1);
  if (cell.lane < kInputs) {
    const int axis = cell.lane;
    const double offset = axis == 0 ? net.center[0] : axis == 1 ? net.center[1] : axis == 2 ? net.center[2] : 1;
    cell.set(axis, {{double(axis == 0), double(axis == 1), double(axis == 2)},
                    offset,
                    roundoff * (magnitude(offset) + (axis < 3) * net.reach)});
  }
  __syncwarp();
  for (int index = 0; index < net.layer_count; ++index) {
    const DeviceLayer layer = net.layers[index];
    double incoming = 0, error_squares = 0, fresh_squares = 0, steepest = 0;
    for (int earlier = layer.earliest_layer; earlier <= layer.latest_layer; ++earlier)
      incoming += layer_errors[earlier] * layer_errors[earlier];
    incoming = sqrt(incoming);
    for (int row = cell.lane; row < layer.width; row += kWarp) {
      const int node = layer.first + row;
      const DeviceNode about = net.nodes[node];
      double from_point = 0;
      Plane plane = sum_inputs(net, layer, row, state, cell, from_point);
      const double own = roundoff * (norm1(plane.normal) * net.reach + magnitude(plane.offset));
      if (layer.gain != 0) plane.error = smaller(plane.error, about.row_norm * incoming + from_point);
      plane.error = padded(plane.error + own);
      cell.set(node, plane);
      const double slope = magnitude(test_bit(state, node) ? about.on : about.off);
      error_squares += slope * plane.error * slope * plane.error;
      fresh_squares += slope * (from_point + own) * slope * (from_point + own);
      steepest = larger(steepest, slope);
    }
    if (net.has_gains) {
      double norm = sqrt(warp_sum(error_squares));
      const double fresh = sqrt(warp_sum(fresh_squares));
      for (int step = kWarp / 2; step; step /= 2)
        steepest = larger(steepest, __shfl_xor_sync(kAllLanes, steepest, step));
      if (layer.gain != 0) norm = smaller(norm, steepest * layer.gain * incoming + fresh);
      if (cell.lane == 0) layer_errors[index] = padded(norm);
    } else if (cell.lane == 0) {
      layer_errors[index] = 0;
    }
    __syncwarp();
  }
}

// Turns each unit's plane to face into the cell, and adds the walls. What bounds no cell is made
// clear of every vertex: a node that does not bend, and a unit that is exactly zero.
__device__ __forceinline__ void orient_planes(const Network& net, const Word* state, const WarpCell& cell) {
  for (int node = cell.lane; node < net.node_count - 1; node += kWarp) {
    const Plane plane = cell.plane(node);
    if (net.nodes[node].off == net.nodes[node].on || plane.error == 0)
      cell.set(node, {{0, 0, 0}, 1, 0});
    else if (!test_bit(state, node))
      cell.set(node, {{-plane.normal.x, -plane.normal.y, -plane.normal.z}, -plane.offset, plane.error});
  }
  if (cell.lane < kWalls)
    cell.set(net.node_count + cell.lane,
             wall_plane(cell.lane, net.walls[cell.lane] - net.center[cell.lane >> 1], net.reach));
  __syncwarp();
}

// True for exactly one of all the threads that ever insert a name. Zero marks a free half. Whoever
// fills a slot's second half owns it, so no thread waits for another.
__device__ __forceinline__ bool insert(Name* table, unsigned mask, Name name) {
  const Word low = name.low | 1, high = name.high | 1;
  for (unsigned at = unsigned(low >> 1) & mask;; at = (at + 1) & mask) {
    const Word first = atomicCAS(&table[at].low, Word(0), low);
    if (first != 0 && first != low) continue;
    const Word second = atomicCAS(&table[at].high, Word(0), high);
    if (second == 0 || second == high) return second == 0;
  }
}

}  // namespace

// Traces every cell of the frontier. If `counters->corners` ends above `capacity`, nothing is lost:
// the launch has no other effect, and is repeated with more room.
// Each warp needs `scratch_size` doubles: in `scratch`, or in shared memory if that is null.
extern "C" __global__ void __launch_bounds__(kMostThreads)
    trace_frontier(const Network* network, const FrontierCell* cells, const Word* states, unsigned count,
                   double* scratch, unsigned scratch_size, FrontierPolygon* polygons, FrontierCorner* corners,
                   unsigned capacity, Counters* counters) {
  extern __shared__ double shared_scratch[];
  const Network& net = *network;
  const unsigned warps = blockDim.x / kWarp, warp = blockIdx.x * warps + threadIdx.x / kWarp;
  double* rows = scratch ? scratch + Word(warp) * scratch_size : shared_scratch + threadIdx.x / kWarp * scratch_size;
  const WarpCell cell = {rows, net.node_count + kWalls, int(threadIdx.x % kWarp)};
  double* layer_errors = rows + 5 * cell.count;
  int* edges = reinterpret_cast<int*>(layer_errors + net.layer_count);
  const int surface = net.node_count - 1;

  for (unsigned index = warp; index < count; index += gridDim.x * warps) {
    const Word* state = states + Word(index) * words_for(net.node_count);
    compute_planes(net, state, cell, layer_errors);
    orient_planes(net, state, cell);
    const auto note_edge = [&](int corner, int plane, const Vertex&) {
      if (cell.lane == 0) edges[corner] = plane;
    };
    const int size = trace_polygon(cell, surface, cells[index].in, cells[index].out, net.reach, note_edge);

    unsigned first = 0;
    if (cell.lane == 0) {
      first = atomicAdd(size ? &counters->corners : &counters->undecided, size ? unsigned(size) : 1u);
      polygons[index] = {first, unsigned(size)};
    }
    __syncwarp();
    first = __shfl_sync(kAllLanes, first, 0);
    for (int corner = cell.lane; corner < size && first + size <= capacity; corner += kWarp) {
      const int in = edges[corner ? corner - 1 : size - 1], out = edges[corner];
      const Vec3 point = meet(cell.plane(in), cell.plane(out), cell.plane(surface), net.reach).point;
      const int on = (in < surface && test_bit(state, in)) + 2 * (out < surface && test_bit(state, out));
      corners[first + corner] = {
          {net.center[0] + point.x, net.center[1] + point.y, net.center[2] + point.z}, int(index), in, out, on};
    }
    __syncwarp();
  }
}

// A thread for each corner: the cell across its edge joins the next frontier, if it is new.
// The caller leaves room for a cell for each corner, in the frontier and in the table.
extern "C" __global__ void __launch_bounds__(kMostThreads, 4)
    expand_frontier(const FrontierCorner* corners, unsigned count, const FrontierCell* cells, const Word* states,
                    int node_count, Name* table, unsigned mask, FrontierCell* next_cells, Word* next_states,
                    Counters* counters) {
  const unsigned index = blockIdx.x * blockDim.x + threadIdx.x, lane = threadIdx.x % kWarp;
  FrontierCorner corner = {};
  Name name = {};
  bool is_new = false;
  if (index < count) {
    corner = corners[index];
    name = cells[corner.cell].name ^ unit_key(corner.out);
    is_new = corner.out < node_count && insert(table, mask, name);
  }
  // One atomic for each warp, whose lanes then copy each new cell's state together.
  const unsigned newcomers = __ballot_sync(kAllLanes, is_new);
  unsigned place = lane == 0 && newcomers ? atomicAdd(&counters->next_cells, unsigned(__popc(newcomers))) : 0;
  place = __shfl_sync(kAllLanes, place, 0);
  if (is_new) next_cells[place + __popc(newcomers & ((1u << lane) - 1))] = {name, corner.out, corner.in};
  const int words = words_for(node_count);
  for (unsigned rest = newcomers; rest; rest &= rest - 1, ++place) {
    const int parent = __shfl_sync(kAllLanes, corner.cell, __ffs(rest) - 1),
              unit = __shfl_sync(kAllLanes, corner.out, __ffs(rest) - 1);
    for (int word = lane; word < words; word += kWarp)
      next_states[Word(place) * words + word] = states[Word(parent) * words + word] ^ Word(word == unit >> 6)
                                                                                          << (unit & 63);
  }
}

// Adds names to the visited set: the seeds, or a smaller table's slots, of which zeros are free ones.
extern "C" __global__ void __launch_bounds__(kMostThreads)
    remember_names(const Name* names, unsigned count, Name* table, unsigned mask) {
  const unsigned index = blockIdx.x * blockDim.x + threadIdx.x;
  if (index < count && names[index].high != 0) insert(table, mask, names[index]);
}

}  // namespace o2m
