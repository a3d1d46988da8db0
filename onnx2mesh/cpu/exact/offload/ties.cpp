#include "cpu/exact/offload/ties.h"

namespace o2m {

TieBreaker::TieBreaker(const BoxedNet& boxed) : boxed_(boxed), double_double_(boxed), exact_(boxed.whole) {}

std::vector<TieBreaker::Side> TieBreaker::trace(const Word* state, const Box& box) {
  const Net& whole = boxed_.whole;
  if (ids_.empty()) {
    for (int node = kInputs; node < whole.nodes(); ++node)
      if (whole.is_unit(node) || node == whole.field()) ids_.push_back({node, -1, 0});
    ids_.resize(ids_.size() + kWalls);
    rows_.resize(kPlaneRows * ids_.size());
    errors_.resize(ids_.size());
  }
  const int stride = int(ids_.size());
  const PlaneTable table = {rows_.data(), errors_.data(), stride, stride - 1 - kWalls, box.size() / 2};
  place_walls(box, boxed_.bounds, whole.nodes(), table, errors_.data(), ids_.data());
  const CellPlanes cell = double_double_.recompute({table, ids_.data(), box.center(), state});
  const std::vector<int> planes = polygon_planes(cell, scratch_, exact_);
  std::vector<Side> sides;
  for (std::size_t at = 0; at < planes.size(); ++at)
    sides.push_back(
        {ids_[planes[at]], place_corner(cell, at ? planes[at - 1] : planes.back(), planes[at], false, exact_)});
  return sides;
}

}  // namespace o2m
