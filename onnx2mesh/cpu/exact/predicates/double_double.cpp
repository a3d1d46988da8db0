#include "cpu/exact/predicates/double_double.h"

namespace o2m {

CellPlanes DoubleDoublePlanes::recompute(CellPlanes cell) {
  const Net& whole = boxed_.whole;
  const int stride = round_to_lanes(whole.nodes()) + kLanes;
  assign_zeros(rows_, kPreciseRows * stride);
  double *high = rows_.data(), *low = high + 4 * stride, *error = low + 4 * stride;
  for (int input = 0; input < kInputs; ++input) {
    high[input * stride + input] = 1;
    if (input < 3) high[3 * stride + input] = cell.center[input];
  }
  const auto size_of = [&](int node) {
    return norm1({high[node], high[stride + node], high[2 * stride + node]}) * cell.table.reach +
           std::abs(high[3 * stride + node]);
  };

  for (int index = 0; index < int(whole.layers.size()); ++index) {
    const Layer& layer = whole.layers[index];
    const float* panel = boxed_.float32.exact_weights(index);
    // In each of four rows, n rests of at most 5 u times the terms' sizes are summed, with an error of (n + 2) u each.
    const double roundoff = 24 * sum_roundoff(layer.inputs) * sum_roundoff(layer.inputs);
    terms_.clear();
    for (int input = 0; input < layer.inputs; ++input) {
      const int source = whole.sources[layer.sources + input];
      const double slope = test_bit(cell.state, source) ? whole.on[source] : whole.off[source];
      if (slope == 0) continue;
      PreciseTerm& term = terms_.emplace_back();
      term.weights = whole.row(layer, input);
      term.float32 = panel && source >= kInputs ? panel + input * kFloat32Lanes : nullptr;
      const double size = size_of(source);
      term.error = std::abs(slope) * padded(error[source] + roundoff * size);
      term.size = std::abs(slope) * size;
      for (int row = 0; row < 4; ++row) {
        const double value = high[row * stride + source];
        term.high[row] = slope * value;
        term.low[row] = std::fma(slope, value, -term.high[row]) + slope * low[row * stride + source];
      }
    }
    boxed_.loops.sum_precisely(terms_.data(), int(terms_.size()), layer.width,
                               std::ptrdiff_t(layer.inputs) * kFloat32Lanes, cell.table.reach, high + layer.first,
                               stride);
  }

  const PlaneTable& table = cell.table;
  errors_.assign(table.error, table.error + table.stride);
  for (int plane = 0; plane <= table.surface; ++plane) {
    const int node = cell.ids[plane].rank;
    const double inward = plane == table.surface || test_bit(cell.state, node) ? 1 : -1;
    for (int row = 0; row < 4; ++row) table.rows[row * table.stride + plane] = inward * high[row * stride + node];
    table.rows[4 * table.stride + plane] = norm1(cell.plane(plane).normal);
    errors_[plane] = padded(error[node]) + 2 * evaluation_error(size_of(node));
  }
  cell.table.error = errors_.data();
  return cell;
}

}  // namespace o2m
