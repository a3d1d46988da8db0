"""One item of a batch, and how a worker does it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..base.errors import Error, in_flags, keep_warnings_to_reports, printable

if TYPE_CHECKING:
    from ..sources.network import Network

Record = dict[str, Any]
CRASHED = "The worker crashed, or was killed, while meshing this."


@dataclass(frozen=True, eq=False)
class Task:
    model: Path
    output: Path
    options: dict[str, Any] = field(default_factory=dict)
    code: int | None = None

    def record(self, status: str, **details: Any) -> Record:
        code = {} if self.code is None else {"code": self.code}
        return {"model": str(self.model), **code, "output": str(self.output), "status": status, **details}


@functools.lru_cache(maxsize=1)
def _loaded(model: Path | bytes) -> Network:
    from ..sources.network import load

    return load(model)


def mesh_to_file(model: Path | bytes, output: Path, options: dict[str, Any]) -> Record:
    from ..meshing.pipeline import extract
    from ..sources.volume import is_volume

    keep_warnings_to_reports()
    try:
        mesh = extract(model if is_volume(model) else _loaded(model), **options)
        mesh.save(output)
    except Exception as error:
        return {"status": "failed", "error": in_flags(error) if isinstance(error, Error) else printable(repr(error))}
    return {"status": "done", "report": mesh.report}
