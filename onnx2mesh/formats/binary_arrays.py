"""Arrays of numbers in .npy, .npz and .safetensors files. None of them is unpickled."""

from __future__ import annotations

import json
import math
import zipfile
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, UsageError, listed, printable, quoted

_SAFETENSORS = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "BOOL": "?"} | {
    f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)
}
_LARGEST_MEMBER = 2**31


def chosen_key(path: Path, keys: Collection[str], key: str | None) -> str:
    if key in keys or (key is None and len(keys) == 1):
        return next(iter(keys)) if key is None else key
    if not keys:
        raise Error(f"{quoted(path)} holds no array.")
    names = listed(list(keys)[:12]) + ", ..." * (len(keys) > 12)
    problem = "several arrays" if key is None else f"no array {quoted(key)}, only"
    raise UsageError(
        f"{quoted(path)} holds {problem}: {names}.\nName one, as in {printable(f'{path}:{next(iter(keys))}')}"
    )


def read_npy(path: Path) -> Array:
    return np.array(mapped_npy(path))


def mapped_npy(path: Path) -> Array:
    """Mapped, so that a header which claims a huge array allocates nothing."""
    try:
        return np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except OSError as error:
        raise Error(f"Cannot read {quoted(path)}: {error.strerror or error}.") from None
    except (ValueError, EOFError) as error:
        raise Error(
            f"{quoted(path)} is not a whole .npy file of numbers ({printable(error)}).\nSave the array with numpy.save."
        ) from None


def read_npz(path: Path, key: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        member = members[chosen_key(path, members, key)]
        if member.file_size > _LARGEST_MEMBER:
            raise ValueError("the array is larger than 2 GB")
        with archive.open(member) as file:
            return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def read_safetensors(path: Path, key: str | None) -> Array:
    """Read here, since the library's numpy reader has no bfloat16, and the format is one JSON header."""
    with path.open("rb") as file:
        length, size = int.from_bytes(file.read(8), "little"), path.stat().st_size
        tensors = json.loads(file.read(min(length, size)))
        tensors.pop("__metadata__", None)
        about = tensors[chosen_key(path, tensors, key)]
        kind, (start, end) = np.dtype(_SAFETENSORS[about["dtype"]]), about["data_offsets"]
        if not 0 <= start <= end <= size - 8 - length or end - start != kind.itemsize * math.prod(about["shape"]):
            raise ValueError("it is cut short")
        file.seek(8 + length + start)
        array = np.frombuffer(file.read(end - start), kind).reshape(about["shape"])
    return (array.astype("<u4") << 16).view("<f4") if about["dtype"] == "BF16" else array
