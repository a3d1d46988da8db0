#include "cpu/exact/offload/plan.h"

#include <stdexcept>

namespace o2m {
namespace {

static_assert(kPanel == kFloat32Lanes);
// The device evaluates its probes densely, so with more weights than this it guesses from a smaller lattice.
constexpr std::size_t kMostWeightsForDeviceProbes = 1 << 17;

void lay_out_workspace(Plan& plan) {
  const long long nodes = plan.node_count;
  const Limits& limits = plan.limits;
  const int side = limits.lattice_side;
  plan.point_columns = whole_quads(side * side * side) + whole_quads(3 * side * side * (side - 1) + 1);
  plan.form_columns = whole_quads(kInputs + limits.units);
  long long& size = plan.workspace_bytes;
  append(plan.leaf, 1, size);
  for (auto* bits : {&plan.state, &plan.kept, &plan.in_box}) append(*bits, plan.words, size);
  for (auto* rows : {&plan.point_z, &plan.point_outputs}) append(*rows, nodes * plan.point_columns, size);
  for (auto* list : {&plan.lengths, &plan.frozen, &plan.risky}) append(*list, nodes, size);
  append(plan.folded, nodes, size);
  append(plan.forms, nodes * plan.form_columns, size);
  append(plan.layer_errors, plan.layer_count, size);
  append(plan.effects, most_effects(limits.units), size);
  append(plan.pieces, limits.pieces, size);
  append(plan.vertices, limits.vertices, size);
  append(plan.spans, limits.vertices, size);
  append(plan.unit_values, limits.unit_values, size);
}

}  // namespace

DevicePlan::DevicePlan(const BoxedNet& boxed, int shared_bytes, int slots, int most_units) {
  if (slots < 16 || slots > kMostSlots || slots & (slots - 1))
    throw std::invalid_argument("the visited set's size must be a small power of two");
  const Net& whole = boxed.whole;
  flood_threads = shared_bytes >= 96 * 1024 ? kMostFloodThreads : kMostFloodThreads / 2;
  const auto shared_for = [&](int units) {
    return int(sizeof(PatchMemory) + flood_threads / kWarp * sizeof(WarpMemory) + 4 * (slots + most_effects(units)));
  };
  int units = std::min(most_units, kMostUnits);
  while (units > 0 && shared_for(units) > shared_bytes) --units;
  if (units <= 0) throw std::invalid_argument("the device has too little shared memory");
  flood_shared_bytes = shared_for(units);

  // Probing a nearly full set costs far less than folding and flooding the leaf again in halves.
  const int pieces = slots / 16 * 15, vertices = pieces / 2 * 3 + 16;
  const int side = whole.weights.size() > kMostWeightsForDeviceProbes ? 2 : 3;
  plan.limits = {units, slots, pieces, vertices, vertices * (units / 3 + 1), slots / 4, side};
  plan.layer_count = int(whole.layers.size());
  plan.node_count = whole.nodes();
  plan.words = 2 * int(whole.state.size());
  std::copy_n(boxed.float32.center.begin(), 3, plan.float32_center);
  append(plan.layers, plan.layer_count, network_bytes);
  append(plan.nodes, plan.node_count, network_bytes);
  append(plan.sources, whole.sources.size(), network_bytes);
  append(plan.weights, whole.weights.size(), network_bytes);
  append(plan.float32_weights, boxed.float32.weights.size(), network_bytes);
  lay_out_workspace(plan);
}

std::vector<char> DevicePlan::network(const BoxedNet& boxed) const {
  const Net& whole = boxed.whole;
  const Float32Net& float32 = boxed.float32;
  std::vector<char> bytes(network_bytes);
  char* buffer = bytes.data();
  *at(buffer, Part<Plan>{0}) = plan;
  DeviceNode* nodes = at(buffer, plan.nodes);
  for (int node = 0; node < whole.nodes(); ++node)
    nodes[node] = {whole.off[node], whole.on[node], whole.row_norm[node], float32.off[node], float32.on[node], 0};
  for (int index = 0; index < plan.layer_count; ++index) {
    const Layer& layer = whole.layers[index];
    const long long sources = layer.sources, weights = layer.weights;
    const long long panels = float32.layers[index].weights - float32.weights.data();
    at(buffer, plan.layers)[index] = {layer.first, layer.width, layer.inputs, layer.stride,
                                      sources,     weights,     panels,       layer.gain};
    for (int node = layer.first; node < layer.first + layer.width; ++node) nodes[node].layer = index + 1;
  }
  std::copy(whole.sources.begin(), whole.sources.end(), at(buffer, plan.sources));
  std::copy(whole.weights.begin(), whole.weights.end(), at(buffer, plan.weights));
  std::copy(float32.weights.begin(), float32.weights.end(), at(buffer, plan.float32_weights));
  return bytes;
}

long long DevicePlan::input_bytes(std::size_t seeds) const {
  return aligned(sizeof(LeafTask)) + aligned(seeds * sizeof(ZobristHash)) + aligned(4 * seeds * plan.words) +
         aligned(4 * plan.words);
}

long long DevicePlan::most_output_bytes() const {
  Outcome largest{};
  largest.units = plan.limits.units;
  largest.piece_count = plan.limits.pieces;
  largest.vertex_count = plan.limits.vertices;
  return place_arrays(largest, plan.words, kOutcomes + aligned(sizeof(Outcome)));
}

}  // namespace o2m
