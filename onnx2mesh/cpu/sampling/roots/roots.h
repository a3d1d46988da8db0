// Finds where a field changes sign on many segments at once, in few values if it is smooth and by halving if not.
#pragma once

#include "cpu/sampling/roots/field.h"

namespace o2m {

// On each segment, one end's value is positive and the other's is not. Both give the fraction of the way from its first
// end, or NaN if the search has met a place where the field is unknown.

// The sign is seen to change within `precision` of each.
Buffer<double> find_certain_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments,
                                  double precision);
// In about half the values, since it stops where two secants agree. They are wrong alike on a field that has no slope
// at its surface, so a sample of the roots is confirmed, and if that fails all are made certain. `trusts_secants` keeps
// the outcome, for calls that are too small to confirm. So are the roots on segments that are `near_kinks`.
Buffer<double> find_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments, double precision,
                          const std::vector<char>& near_kinks, bool& trusts_secants);

// The power of the distance that the field is beside some of these segments' roots: 2 for d |d|, and 1 for a step too.
int order_of_roots(Job& job, const SampledField& field, const Buffer<Segment>& segments, double scale);

}  // namespace o2m
