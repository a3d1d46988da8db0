// Sizes the device's buffers for a network, and lays the network out in its own.
#pragma once

#include "cpu/exact/network/evaluate.h"
#include "kernels/records.h"

namespace o2m {

struct DevicePlan {
  // A thread block may use `shared_bytes`. A leaf is split if it has more than `slots` cells or so, or than
  // `most_units` units.
  DevicePlan(const BoxedNet& boxed, int shared_bytes, int slots, int most_units);

  std::vector<char> network(const BoxedNet& boxed) const;
  long long input_bytes(std::size_t seeds) const;  // of one leaf
  long long most_output_bytes() const;             // the same

  Plan plan{};
  long long network_bytes = aligned(sizeof(Plan));
  int flood_threads, flood_shared_bytes;
};

}  // namespace o2m
