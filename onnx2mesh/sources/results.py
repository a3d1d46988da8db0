"""Finds the field in whatever a caller's function returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import ModelError, UsageError, listed, quoted
from .libraries import in_numpy

SOLE_OUTPUT = "output"


def named_outputs(result: Any, count: int) -> dict[str, Any]:
    """From the result for `count` points. Those of a tuple are named "0", "1" and so on."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping):
        return {str(name): value for name, value in result.items()}
    is_list_of_arrays = (
        isinstance(result, list) and len(result) != count and any(hasattr(v, "ndim") and v.ndim for v in result)
    )
    if isinstance(result, tuple) or is_list_of_arrays:
        return {str(index): value for index, value in enumerate(result)}
    return {SOLE_OUTPUT: result}


def chosen_output(result: Any, count: int, name: str | int | None) -> Any:
    outputs = named_outputs(result, count)
    if name is None and len(outputs) == 1:
        return next(iter(outputs.values()))
    if str(name) in outputs:
        return outputs[str(name)]
    if isinstance(name, int) and isinstance(result, tuple | list) and -len(outputs) <= name < len(outputs):
        return result[name]
    problem = "several outputs" if name is None else f"no output {quoted(name)}"
    raise UsageError(f"The function returns {problem}. Choose one of {listed(outputs)} with --output NAME.")


def may_be_transposed(result: Any, count: int) -> bool:
    """Whether it has as many channels or outputs as there are points, so that nothing says which way it lies."""
    if isinstance(result, list):
        return count > 1 and len(result) == count and count in getattr(result[0], "shape", ())
    parts = named_outputs(result, count).values()
    return count > 1 and any(list(getattr(part, "shape", ())).count(count) > 1 for part in parts)


def as_rows(output: Any, count: int) -> Array:
    """[count, channels], of numbers or of truth values."""
    try:
        array = in_numpy(output)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "biuf" and array.dtype.name != "bfloat16":
        shown = "None" if output is None else f"a {type(output).__name__} that holds no real numbers"
        raise ModelError(f"The function returns {shown}.\nIt must return a number for each of the [n, 3] points.")
    plain = np.atleast_1d(array.squeeze())
    if plain.size and count == 1 and plain.ndim == 1:
        return plain[None]
    if plain.size and plain.ndim <= 2 and count in plain.shape:
        return (plain if len(plain) == count else plain.T).reshape(count, -1)
    raise ModelError(
        f"The function returns shape {list(array.shape)} for {count} points.\n"
        "It must return one value, or one row of channels, for each of the [n, 3] points."
    )
