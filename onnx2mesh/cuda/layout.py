"""The kernels' structs and signatures, as numpy and PyCUDA spell them. A test compiles them against the source."""

from __future__ import annotations

import numpy as np


def _struct(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


LAYER = _struct(
    first="i4", width="i4", inputs="i4", sources="i4", earliest_layer="i4", latest_layer="i4", weights="i8", gain="f8"
)
NODE = _struct(off="f8", on="f8", row_norm="f8")
NETWORK = _struct(
    layers="u8", nodes="u8", sources="u8", weights="u8",
    layer_count="i4", node_count="i4", most_inputs="i4", has_gains="i4",
    center="3f8", walls="6f8", reach="f8",
)  # fmt: skip
CELL = np.dtype([("name", "2u8"), ("in", "i4"), ("out", "i4")])
POLYGON = _struct(first="u4", count="u4")
CORNER = np.dtype([("point", "3f8"), ("cell", "i4"), ("in", "i4"), ("out", "i4"), ("on", "i4")])
COUNTERS = _struct(corners="u4", undecided="u4", next_cells="u4")
NAME_BYTES = 16

SIGNATURES = {"trace_frontier": "PPPIPIPPIP", "expand_frontier": "PIPPiPIPPP", "remember_names": "PIPI"}
WARP = 32
MOST_THREADS = 128
