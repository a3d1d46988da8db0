#include "cpu/simd/layers.h"
#include "cpu/simd/many_boxes.h"
#include "cpu/simd/many_cells.h"
#include "cpu/simd/one_cell.h"
#include "cpu/simd/signs.h"
#include "cpu/simd/tape.h"

namespace o2m {

extern const SimdLoops O2M_SIMD_TABLE;
const SimdLoops O2M_SIMD_TABLE = {combine,         bound_forms,   classify,      pass_on,     forward,
                                  forward_float32, sum_precisely, lowest,        cell_planes, trace,
                                  trace_group,     sift_boxes,    run_tape_step, kCells};

}  // namespace o2m
