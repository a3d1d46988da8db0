#include "cpu/exact/network/evaluate.h"

namespace o2m {
namespace {

// Subnormal numbers are slow.
float to_float32(double value) { return std::abs(value) < 1e-25 ? 0 : float(std::clamp(value, -1e38, 1e38)); }

}  // namespace

Float32Net::Float32Net(const Net& whole, const Point& about) : center(about) {
  const auto size_of = [](const Layer& layer) {
    return std::size_t(layer.inputs) * round_to_float32_lanes(layer.width);
  };
  std::size_t size = 0;
  for (const Layer& layer : whole.layers) size += size_of(layer);
  weights.resize(size);
  float* panels = weights.data();
  std::vector<double> bias;
  for (const Layer& layer : whole.layers) {
    const int* sources = whole.sources.data() + layer.sources;
    layers.push_back({panels, sources, layer.inputs, layer.first, layer.width, true});
    bias.assign(layer.width, 0);
    for (int input = 0; input < layer.inputs; ++input) {
      const double* from = whole.row(layer, input);
      if (const int source = sources[input]; source < kInputs)
        for (int node = 0; node < layer.width; ++node) bias[node] += from[node] * (source < 3 ? about[source] : 1);
      if (sources[input] == 3) from = bias.data();
      for (int node = 0; node < layer.width; node += kFloat32Lanes) {
        float* row = panels + std::size_t(node) * layer.inputs + input * kFloat32Lanes;
        const int count = std::min(kFloat32Lanes, layer.width - node);
        std::fill(std::transform(from + node, from + node + count, row, to_float32), row + kFloat32Lanes, 0.0f);
        if (sources[input] >= kInputs) layers.back().is_exact &= std::equal(row, row + count, from + node);
      }
    }
    panels += size_of(layer);
  }
  off.resize(whole.nodes() + kFloat32Lanes);
  on.resize(whole.nodes() + kFloat32Lanes);
  std::transform(whole.off.begin(), whole.off.end(), off.begin(), to_float32);
  std::transform(whole.on.begin(), whole.on.end(), on.begin(), to_float32);
}

Evaluator::Evaluator(const BoxedNet& boxed) : whole_(boxed.whole), loops_(boxed.loops), terms_(whole_.nodes()) {
  assign_zeros(values_, round_to_lanes(whole_.nodes()) + kLanes);
  values_[3] = 1;
}

double Evaluator::evaluate(const Point& point) {
  std::copy(point.begin(), point.end(), values_.begin());
  for (const Layer& layer : whole_.layers) {
    const LayerView view = {whole_.row(layer, 0), layer.stride, &whole_.sources[layer.sources],
                            layer.inputs,         layer.first,  layer.width};
    loops_.forward(view, whole_.off.data(), whole_.on.data(), terms_.data(), values_.data());
  }
  return value(whole_.field());
}

void Evaluator::state(Word* bits) const {
  std::fill_n(bits, whole_.state.size(), 0);
  for (int node = kInputs; node < whole_.field(); ++node)
    bits[node >> 6] |= Word((value(node) > 0) & whole_.is_unit(node)) << (node & 63);
}

Float32Evaluator::Float32Evaluator(const BoxedNet& boxed)
    : boxed_(boxed),
      // An odd number of cache lines a row keeps a column out of a single cache set.
      stride_(round_to_float32_lanes(boxed.whole.nodes() + kFloat32Lanes) | kFloat32Lanes),
      is_live_(stride_, 1),
      inputs_(stride_) {}

void Float32Evaluator::evaluate(const Point* points, int count) {
  const Float32Net& net = boxed_.float32;
  const int rows = whole_tiles(count);
  grow_to(z_, rows * stride_);
  grow_to(outputs_, rows * stride_);
  for (int row = 0; row < rows; ++row) {
    const Vec3 offset = points[std::min(row, count - 1)] - net.center;
    const float inputs[kInputs] = {to_float32(offset.x), to_float32(offset.y), to_float32(offset.z), 1};
    std::copy_n(inputs, kInputs, outputs_.data() + row * stride_);
  }
  for (const Float32Layer& layer : net.layers)
    boxed_.loops.forward_float32(layer, net.off.data(), net.on.data(),
                                 {rows, stride_, z_.data(), outputs_.data(), is_live_.data(), inputs_.data()});
}

}  // namespace o2m
