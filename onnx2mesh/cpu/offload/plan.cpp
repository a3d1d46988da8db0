#include "cpu/offload/plan.h"

#include <stdexcept>

namespace o2m {
namespace {

static_assert(kPanel == kNarrowLanes);
// Above this, the guess costs more than the leaves that a coarser one sends round again.
constexpr std::size_t kMostWeightsForFineGuess = 1 << 17;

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
  append(plan.readings, limits.readings, size);
}

}  // namespace

DevicePlan::DevicePlan(const Problem& problem, int shared_bytes, int slots, int most_units) {
  if (slots < 16 || slots > kMostSlots || slots & (slots - 1))
    throw std::invalid_argument("the visited set's size must be a small power of two");
  const Net& whole = problem.whole;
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
  const int side = whole.weights.size() > kMostWeightsForFineGuess ? 2 : 3;
  plan.limits = {units, slots, pieces, vertices, vertices * (units / 3 + 1), slots / 4, side};
  plan.layer_count = int(whole.layers.size());
  plan.node_count = whole.nodes();
  plan.words = 2 * int(whole.state.size());
  std::copy_n(problem.narrow.center.begin(), 3, plan.narrow_center);
  append(plan.layers, plan.layer_count, network_bytes);
  append(plan.nodes, plan.node_count, network_bytes);
  append(plan.sources, whole.sources.size(), network_bytes);
  append(plan.weights, whole.weights.size(), network_bytes);
  append(plan.narrow_weights, problem.narrow.weights.size(), network_bytes);
  lay_out_workspace(plan);
}

std::vector<char> DevicePlan::network(const Problem& problem) const {
  const Net& whole = problem.whole;
  const NarrowNet& narrow = problem.narrow;
  std::vector<char> bytes(network_bytes);
  char* buffer = bytes.data();
  *at(buffer, Part<Plan>{0}) = plan;
  DeviceNode* nodes = at(buffer, plan.nodes);
  for (int node = 0; node < whole.nodes(); ++node)
    nodes[node] = {whole.off[node], whole.on[node], whole.row_norm[node], narrow.off[node], narrow.on[node], 0};
  for (int index = 0; index < plan.layer_count; ++index) {
    const Layer& layer = whole.layers[index];
    const long long sources = layer.sources, weights = layer.weights;
    const long long panels = narrow.layers[index].weights - narrow.weights.data();
    at(buffer, plan.layers)[index] = {layer.first, layer.width, layer.inputs, layer.stride,
                                      sources,     weights,     panels,       layer.gain};
    for (int node = layer.first; node < layer.first + layer.width; ++node) nodes[node].layer = index + 1;
  }
  std::copy(whole.sources.begin(), whole.sources.end(), at(buffer, plan.sources));
  std::copy(whole.weights.begin(), whole.weights.end(), at(buffer, plan.weights));
  std::copy(narrow.weights.begin(), narrow.weights.end(), at(buffer, plan.narrow_weights));
  return bytes;
}

long long DevicePlan::input_bytes(std::size_t seeds) const {
  return aligned(sizeof(LeafTask)) + aligned(seeds * sizeof(Name)) + aligned(4 * seeds * plan.words) +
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
