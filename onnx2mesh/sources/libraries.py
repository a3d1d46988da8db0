"""Arrays of the caller's library: NumPy, PyTorch, JAX, CuPy, or any that follows the array API standard."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import UsageError


def is_tensor(value: object) -> bool:
    """Nothing is PyTorch's unless the caller has imported it, so it is never imported here."""
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def is_array(value: object) -> bool:
    return all(hasattr(value, name) for name in ("shape", "dtype", "__getitem__")) and not callable(value)


def compiles_each_shape(like: object) -> bool:
    return isinstance(like, getattr(sys.modules.get("jax"), "Array", ()))


def float_type_of(like: Any) -> np.dtype[Any]:
    name = str(getattr(like, "dtype", type(like).__name__)).rpartition(".")[2]
    if isinstance(like, type) or name not in ("bfloat16", "float16", "float32", "float64"):
        raise UsageError(f"like= takes an array of floats, such as torch.zeros(1), not one of type {name}.")
    if name != "bfloat16":
        return np.dtype(name)
    import ml_dtypes

    return np.dtype(ml_dtypes.bfloat16)


def array_like(values: Array, like: Any) -> Any:
    """A copy, since a function may change its argument. Whole numbers, such as indices, keep their type."""
    dtype = like.dtype if values.dtype.kind == "f" else None
    if isinstance(like, np.ndarray | np.generic):
        return np.array(values, dtype)
    if is_tensor(like):
        return sys.modules["torch"].tensor(np.ascontiguousarray(values), dtype=dtype, device=like.device)
    if hasattr(like, "__array_namespace__"):
        return like.__array_namespace__().asarray(values.copy(), dtype=dtype, device=like.device)
    library = sys.modules[type(like).__module__.partition(".")[0]]
    if not hasattr(library, "asarray"):
        raise UsageError(f"like= cannot make arrays of {library.__name__}. Convert the points in your function.")
    return library.asarray(values, dtype=dtype)


def in_numpy(result: Any) -> Array:
    if is_tensor(result):
        result = result.detach().cpu()
        return np.asarray((result.double() if result.is_floating_point() else result).numpy())
    return np.asarray(
        result.get() if hasattr(result, "__cuda_array_interface__") and hasattr(result, "get") else result
    )
