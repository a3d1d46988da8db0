#include "cpu/exact/march/tracer.h"

#include <cstring>
#include <stdexcept>

namespace o2m {
namespace {

// Networks this small are made by hand, and their round coordinates should come out round.
constexpr int kAlwaysExactNodes = 48;

}  // namespace

Tracer::Tracer(const BoxedNet& boxed, Patch& patch, Exact& exact)
    : boxed_(boxed),
      patch_(patch),
      exact_(exact),
      always_exact_(boxed.whole.nodes() <= kAlwaysExactNodes),
      double_double_(boxed) {}

void Tracer::start() {
  tables_ = patch_.tables();
  const std::size_t planes = tables_.stride, cells = group_size();
  const auto room = [](auto& buffer, std::size_t size) {
    if (buffer.size() < size) buffer.assign(2 * size, {});
    return buffer.data();
  };
  room(traced_, planes);
  group_.wide = room(wide_, 4 * planes * cells);
  group_.terms = room(terms_, 4 * planes * cells);
  group_.float32 = room(float32_, kPlaneRows * planes * cells);
  group_.values = room(values_, CellGroup::kMostCorners * planes * cells);
  group_.effects = room(effects_, planes);
  group_.extremes = room(extremes_, 2 * planes * cells);
  std::fill_n(group_.extremes, 2 * planes * cells, 0.0f);
  for (int wall = tables_.surface + 1; wall <= tables_.surface + kWalls; ++wall) {
    for (int row = 0; row < 4; ++row) {
      const double value = tables_.reference[row * planes + wall];
      std::fill_n(group_.wide + (4 * wall + row) * cells, cells, value);
      std::fill_n(group_.float32 + (kPlaneRows * wall + row) * cells, cells, float(std::clamp(value, -1e30, 1e30)));
    }
    std::fill_n(group_.float32 + (kPlaneRows * wall + 4) * cells, cells, 1.0f);
  }
}

void Tracer::trace_group(int count) {
  if (always_exact_) return;
  group_.count = count;
  for (int cell = count; cell < group_size(); ++cell)
    set_cell(cell, group_.flips[0], group_.in[0], group_.planes[0][0]);
  boxed_.loops.trace_group(tables_, group_);
}

int Tracer::trace_alone() {
  const auto trace_with = [&](const PlaneTable& table) {
    return boxed_.loops.trace(table, group_.in[cell_], group_.planes[0][cell_], traced_.data());
  };
  origin_ = patch_.net().center;
  CellPlanes cell = patch_.select_fully(flips_);
  if (!always_exact_) {
    if (const int count = trace_with(cell.table)) return count;
    cell = double_double_.recompute(cell);
    if (const int count = trace_with(cell.table)) return count;
  }

  const std::vector<int> planes = polygon_planes(cell, scratch_, exact_);
  if (planes.empty()) throw std::logic_error("a cell and its neighbour disagree about their edge");
  for (std::size_t at = 0; at < planes.size(); ++at) {
    const CellCorner corner =
        place_corner(cell, at ? planes[at - 1] : planes.back(), planes[at], always_exact_, exact_);
    traced_[at] = {{corner.point - Point{}, corner.radius}, planes[at]};
  }
  origin_ = {};
  return int(planes.size());
}

void Tracer::record(int corner, FrozenCheck& check) const {
  if (is_alone_) {
    const CellCorner placed = place(corner);
    const Vertex vertex = {placed.point - patch_.net().center,
                           placed.radius + 2 * kRoundoff * norm1(placed.point - Point{})};
    return check.record(vertex, [&](const auto& record) {
      for (const Flip* flip = patch_.flips(); flip != patch_.flips() + patch_.flip_count(); ++flip) {
        const Plane plane = {
            {flip->plane[0], flip->plane[1], flip->plane[2]}, flip->plane[3], tables_.error[flip->unit]};
        const double value = -value_at(plane, vertex.point);
        record(flip->unit, float(value));
        check.allow_for(flip->unit, value, margin_at(plane, vertex));
      }
    });
  }
  const std::ptrdiff_t cells = group_size();
  const float* values = group_.values + corner * tables_.stride * cells + cell_;
  check.record(grouped_vertex(corner), [&](const auto& record) {
    for_each_bit(flips_, patch_.words(), [&](int unit) { record(unit, values[unit * cells]); });
  });
}

void Tracer::report_extremes(FrozenCheck& check) const {
  const int cells = group_size();
  const auto largest = [&](int row) {
    // As integers, floats that are not negative keep their order, and the loop is vectorized.
    std::int32_t lanes[CellGroup::kMostCells] = {}, most = 0;
    std::memcpy(lanes, group_.extremes + row * cells, cells * sizeof(float));
    for (const std::int32_t lane : lanes) most = std::max(most, lane);
    float value;
    std::memcpy(&value, &most, sizeof value);
    return value;
  };
  for (int unit = 0; unit < tables_.surface; ++unit) check.allow_for(unit, largest(2 * unit), largest(2 * unit + 1));
}

}  // namespace o2m
