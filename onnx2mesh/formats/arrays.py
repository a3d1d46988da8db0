"""A code, a cloud or a matrix, from whichever file it is kept in."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, printable, quoted
from ..base.files import PathLike, read_bytes
from . import clouds
from .binary_arrays import chosen_key, read_npy, read_npz, read_safetensors
from .meshes import EXTENSIONS, read_geometry
from .text import decoded

_PICKLES = {
    **dict.fromkeys((".pth", ".pt", ".ckpt"), "torch.load({}, map_location='cpu', weights_only=True).detach().numpy()"),
    **dict.fromkeys((".pkl", ".pickle"), "pickle.load(open({}, 'rb'))"),
}


def names_an_array_file(text: str) -> bool:
    """By its extension, so that a file which is missing is not taken for plain text."""
    known = (".npy", ".npz", ".safetensors", ".json", *_PICKLES, *clouds.EXTENSIONS, *EXTENSIONS)
    return any(Path(part).suffix.lower() in known for part in (text, text.rpartition(":")[0]))


def read_array(source: PathLike) -> Array:
    """`FILE:KEY` picks one of the arrays in an .npz, .safetensors or .json file."""
    path, key = Path(source), None
    named = re.fullmatch(r"(?is)(.*?\.(?:npz|safetensors|json|pth|pt|ckpt|pkl|pickle)):(.+)", os.fspath(source))
    if named and not os.path.exists(path):
        path, key = Path(named[1]), named[2]
    extension = path.suffix.lower()
    if extension in _PICKLES:
        raise _pickle_refused(path)
    if extension in clouds.POINT_EXTENSIONS:
        return clouds.read_cloud(path)[0]
    if extension in clouds.TABLE_EXTENSIONS:
        return clouds.read_numbers(path)
    if extension in EXTENSIONS and not read_bytes(path).startswith(b"\x93NUMPY"):
        return read_geometry(path).vertices
    readers = {".npz": read_npz, ".safetensors": read_safetensors, ".json": _read_json}
    try:
        return readers[extension](path, key) if extension in readers else read_npy(path)
    except OSError as error:
        raise Error(f"Cannot read {quoted(path)}: {error.strerror or printable(error)}.") from None
    except Error:
        raise
    except Exception as error:
        raise Error(f"{quoted(path)} is damaged, or not a {extension} file of numbers: {printable(error)}") from None


def _read_json(path: Path, key: str | None) -> Array:
    values = json.loads(decoded(path.read_bytes()))
    values = values[chosen_key(path, values, key)] if isinstance(values, dict) else values
    if (array := np.array(values)).dtype.kind not in "fiub":
        raise ValueError("it must hold numbers, in lists of equal length")
    return array


def _pickle_refused(path: Path) -> Error:
    loading, target = _PICKLES[path.suffix.lower()].format(repr(str(path))), str(path.with_suffix(".npy"))
    return Error(
        f"{quoted(path)} is a pickle, which can run code, so it is never opened. If you trust it, convert it in "
        "Python, adding the key if it holds a dictionary:\n"
        f"import numpy, {loading.partition('.')[0]}; numpy.save({target!r}, {loading})"
    )
