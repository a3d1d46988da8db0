// A field that is known only by its values.
#pragma once

#include <chrono>
#include <functional>
#include <map>
#include <string>

#include "cpu/spatial/order.h"

namespace o2m {

// The value of a masked field where it means nothing. It counts as outside, and rules out no surface around it.
constexpr double kUnknown = 1e-290;

// Positive outside the solid. If it `is_shareable`, several threads call it at once.
struct SampledField {
  // In batches that depend on the count alone, since a value may depend on its batch.
  void evaluate(Job& job, const Point* points, std::size_t count, double* values) const {
    if (!likes_neighbours || count <= 256) return evaluate_in_order(job, points, count, values);
    const Buffer<Word> order = spatial_order(job, points, count);
    Buffer<Point> sorted(count);
    Buffer<double> found(count);
    for_each_index(job, count, [&](std::size_t at) { sorted[at] = points[Index(order[at])]; });
    evaluate_in_order(job, sorted.data(), count, found.data());
    for_each_index(job, count, [&](std::size_t at) { values[Index(order[at])] = found[at]; });
  }
  void evaluate_in_order(Job& job, const Point* points, std::size_t count, double* values) const {
    evaluations += count, calls += count > 0;
    // Enough batches to share out, but none so small that the call is the cost. A tape takes 64 points at a time.
    const std::size_t even = (count / 8 + 63) / 64 * 64;
    const std::size_t size = is_shareable ? std::clamp(even, (batch + 7) / 8, batch) : batch;
    const auto run = [&](std::size_t task) {
      call(points + task * size, std::min(size, count - task * size), values + task * size);
    };
    if (is_shareable) return for_each_task(job, (count + size - 1) / size, run);
    for (std::size_t task = 0; task * size < count; ++task) run(task);
  }
  template <class Points>
  Buffer<double> values_at(Job& job, const Points& points) const {
    Buffer<double> values(points.size());
    evaluate(job, points.data(), points.size(), values.data());
    return values;
  }

  std::function<void(const Point* points, std::size_t count, double* values)> call;
  std::size_t batch;
  bool is_shareable;
  bool likes_neighbours = false;  // it is faster on points that are near each other
  mutable std::size_t evaluations = 0, calls = 0;
};

// For whoever debugs or profiles: totals by name.
using Counters = std::map<std::string, double>;

// Gives the result of `work()`, and counts what it took under `name`.
template <class Work>
auto counted(Counters& counters, const std::string& name, const SampledField& field, const Work& work) {
  struct Scope {
    void add(double sign) const {
      const std::chrono::duration<double> now = std::chrono::steady_clock::now().time_since_epoch();
      counters[name + ".seconds"] += sign * now.count();
      counters[name + ".evaluations"] += sign * double(field.evaluations);
      counters[name + ".calls"] += sign * double(field.calls);
    }
    ~Scope() { add(1); }

    Counters& counters;
    const std::string& name;
    const SampledField& field;
  } scope{counters, name, field};
  scope.add(-1);
  return work();
}

// A segment, and the field's values at its ends.
struct Segment {
  Point at(double fraction) const { return ends[0] + fraction * (ends[1] - ends[0]); }
  double span() const { return length(ends[1] - ends[0]); }

  Point ends[2];
  double values[2];
};

// Steps many searches along segments together, so that each step is one call of the field.
// A search has `trial()`, the fraction that it wants next, `learn(value)` and `is_done()`.
template <class Search>
void step_together(Job& job, const SampledField& field, const Segment* segments, Search* searches,
                   std::vector<Index>& open) {
  Buffer<Point> points(open.size());
  for_each_index(job, open.size(),
                 [&](std::size_t at) { points[at] = segments[open[at]].at(searches[open[at]].trial()); });
  const Buffer<double> values = field.values_at(job, points);
  open = collect<Index>(job, open.size(), [&](std::size_t at, std::vector<Index>& still_open) {
    searches[open[at]].learn(values[at]);
    if (!searches[open[at]].is_done()) still_open.push_back(open[at]);
  });
}

}  // namespace o2m
