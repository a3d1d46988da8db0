"""From model space to the world's units and axes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import UsageError
from ..base.files import PathLike
from ..base.options import Up
from ..base.settings import Placement
from ..formats import read_array

UP_AXES = {".glb": "y", ".3mf": "z", ".stl": "z"}
Z_TO_Y_UP = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


def upright_in(path: PathLike, up: Up | None) -> Array | None:
    """The turn that stands a mesh upright in a format that has an up axis. None if it needs none, or has no `up`."""
    wanted = UP_AXES.get(Path(path).suffix.lower())
    return None if None in (up, wanted) or up == wanted else Z_TO_Y_UP if up == "z" else Z_TO_Y_UP.T


def world_matrix(placement: Placement) -> Array | None:
    """4 x 4, for columns of coordinates; None if the mesh stays where it is."""
    if (given := placement.transform) is not None:
        return _checked(read_array(given) if isinstance(given, str | os.PathLike) else given)
    if placement.scale is None and placement.translate is None:
        return None
    matrix = np.diag([placement.scale or 1.0] * 3 + [1.0])
    try:
        matrix[:3, 3] = np.array((0, 0, 0) if placement.translate is None else placement.translate, float).reshape(3)
    except (TypeError, ValueError):
        matrix[:3, 3] = np.nan
    if not np.abs(matrix).max() <= 1e100:
        raise UsageError("--translate takes three finite numbers: X Y Z.")
    return matrix


def _checked(values: Any) -> Array:
    try:
        matrix = np.array(values, float).reshape(-1, 4)
    except (TypeError, ValueError):
        matrix = np.empty((0, 4))
    matrix = np.vstack([matrix, [0, 0, 0, 1]]) if len(matrix) == 3 and np.shape(values)[-1] == 4 else matrix
    if len(matrix) != 4 or not np.abs(matrix).max() <= 1e100:
        raise UsageError("--transform takes a 4 x 4 matrix of finite numbers, or its first three rows.")
    if np.abs(matrix[3] - [0, 0, 0, 1]).max() > 1e-6:
        hint = "It looks transposed: the move belongs in the last column." * (not matrix[:3, 3].any())
        raise UsageError(f"The last row of --transform must be 0 0 0 1. {hint}".rstrip())
    if np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise UsageError("--transform would flatten the mesh: its upper 3 x 3 part has no inverse.")
    return np.vstack([matrix[:3], [0, 0, 0, 1]])
