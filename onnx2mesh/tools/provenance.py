"""What made each mesh of a batch, so that a later run can tell which are stale.

The record of FOLDER/NAME is FOLDER/.onnx2mesh/NAME.json. An output with no record is taken to be up to date, since
nothing says that this program made it, and it may not be overwritten on a guess.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import Error, quoted
from ..base.files import replacing
from ..base.settings import Settings
from ..base.version import VERSION
from ..formats.binary_arrays import mapped_npy
from ..frontend import read_model
from ..sources.volume import is_volume

_FORMAT = 1
_WITHOUT_EFFECT = ("threads", "device", "max_cells", "batch_size", "progress")

Recipe = dict[str, Any]


def model_digest(path: Path) -> str | None:
    """Of the graph with its external data, or of the samples; None if it cannot be read."""
    try:
        if is_volume(path):
            samples = mapped_npy(path)
            digest = hashlib.sha256(f"{samples.shape} {samples.strides} {samples.dtype}".encode())
            digest.update(samples.ravel("K").view(np.uint8).data)
            return digest.hexdigest()
        return hashlib.sha256(read_model(path).proto.SerializeToString(deterministic=True)).hexdigest()
    except Error:
        return None


def recipe_of(digest: str | None, options: Mapping[str, Any]) -> Recipe:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: plain(part) for name, part in value.items()}
        if isinstance(value, np.ndarray):
            return f"{list(value.shape)} {hashlib.sha256(value.astype(float).tobytes()).hexdigest()}"
        return (
            list(value) if isinstance(value, tuple) else value if isinstance(value, str | int | float) else repr(value)
        )

    usual: dict[str, Any] = Settings().given() | {"input": {}}
    given = {name: plain(value) for name, value in options.items() if name not in _WITHOUT_EFFECT}
    options = {name: value for name, value in given.items() if value != usual.get(name)}
    return {"format": _FORMAT, "version": VERSION, "model": digest, "options": options}


def _record_of(output: Path) -> Path:
    return output.parent / ".onnx2mesh" / f"{output.name}.json"


def is_recorded(output: Path) -> bool:
    return _record_of(output).exists()


def is_made_by(output: Path, recipe: Recipe) -> bool:
    try:
        return bool(json.loads(_record_of(output).read_bytes()) == recipe)
    except (OSError, ValueError):
        return False


def record(output: Path, recipe: Recipe | None) -> None:
    """None marks an output that is being made, so that a run which is killed halfway leaves it stale."""
    try:
        _record_of(output).parent.mkdir(exist_ok=True)
    except OSError as error:
        raise Error(f"Cannot make the folder {quoted(_record_of(output).parent)}: {error.strerror}.") from None
    with replacing(_record_of(output)) as path:
        path.write_text(json.dumps(recipe or {"format": _FORMAT, "unfinished": True}))
