"""The exact polygon mesh of a neural implicit surface stored as ONNX.

import onnx2mesh

mesh = onnx2mesh.extract("model.onnx")
mesh.save("out.obj")
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.errors import Error, ModelError, NoSurfaceError, UsageError
from .base.options import Options
from .base.reports import Report
from .base.version import VERSION

if TYPE_CHECKING:
    from . import learn as learn
    from . import testing as testing
    from .mesh import Mesh, read_mesh
    from .meshing.pipeline import extract
    from .sources.network import Network, load
    from .tools.checking import check
    from .tools.comparison import compare
    from .tools.gradients import differentiable
    from .tools.inspection import inspect

# onnxruntime would otherwise report each session to its makers. It reads this when it is first imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__version__ = VERSION
__all__ = [
    "Error",
    "Mesh",
    "ModelError",
    "Network",
    "NoSurfaceError",
    "Options",
    "Report",
    "UsageError",
    "check",
    "compare",
    "differentiable",
    "extract",
    "inspect",
    "load",
    "read_mesh",
]

# Imported on first use, so that `onnx2mesh --help` does not wait for onnx.
_HOMES = {
    "Mesh": "mesh",
    "Network": "sources.network",
    "check": "tools.checking",
    "compare": "tools.comparison",
    "differentiable": "tools.gradients",
    "extract": "meshing.pipeline",
    "inspect": "tools.inspection",
    "load": "sources.network",
    "read_mesh": "mesh",
}


def __getattr__(name: str) -> Any:
    if name in ("learn", "testing"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "testing"]
