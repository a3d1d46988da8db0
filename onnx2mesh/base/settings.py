"""The options of a meshing job, checked once. docs/cli.md describes each."""

from __future__ import annotations

import math
import numbers
import operator
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, get_args

from typing_extensions import Self

from .errors import UsageError, quoted
from .options import Coordinates, Device, Inside, Method, Progress, Seeding, Up

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

CHOICES = {
    "inside": get_args(Inside),
    "coordinates": get_args(Coordinates),
    "seeding": get_args(Seeding),
    "up": get_args(Up),
    "device": get_args(Device),
    "method": get_args(Method),
}
# Whether it is a whole number, then the least and the most.
_RANGES = {
    "level": (False, -1e300, 1e300),
    "scale": (False, -1e100, 1e100),
    "weld": (False, 0, 1e300),
    "threads": (True, 1, 4096),
    "batch_size": (True, 1, 2**31 - 1),
    "max_cells": (True, 1, math.inf),
    "resolution": (True, 2, 4096),
    "simplify": (False, 1e-9, 1),
    "faces": (True, 4, 2**31 - 1),
    "texture": (True, 16, 16384),
    "smooth": (True, 0, 1000),
    "min_component": (False, 0, 1),
}


DEFAULT_TOLERANCE = "0.05%"


def tolerance_in(size: float, tolerance: float | str, flag: str = "--tolerance") -> float:
    """A distance, from a number or from a percentage of `size` such as "0.05%"."""
    text = tolerance.strip() if isinstance(tolerance, str) else ""
    try:
        distance = float(text[:-1]) / 100 * size if text.endswith("%") else float(tolerance)
    except (TypeError, ValueError):
        distance = math.nan
    if not 0 < distance < math.inf or isinstance(tolerance, bool):
        raise UsageError(f"{flag} takes a positive distance, or a share such as 0.05%, not {quoted(tolerance)}.")
    return distance


def default_feature_size(extent: Iterable[float]) -> float:
    """Two voxels of a grid of 256^3 cubes that has the volume of a box with these sides."""
    return float(math.prod(side ** (1 / 3) for side in extent) / 128)


def channels_in(channel: int | str | Sequence[int] | None) -> tuple[int, ...] | None:
    """From a number, a list, or text such as "0,2". Empty stands for "all"."""
    if channel is None or (isinstance(channel, str) and channel.strip().lower() == "all"):
        return None if channel is None else ()
    try:
        if isinstance(channel, str):
            return tuple(map(int, channel.split(",")))
        if channels := tuple(map(operator.index, channel if isinstance(channel, Iterable) else [channel])):
            return channels
    except (TypeError, ValueError):
        pass
    raise UsageError(f"--channel takes a whole number, several as in 0,2, or all; not {quoted(channel)}.")


def require_positive(**values: float | None) -> None:
    for name, value in values.items():
        if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
            raise UsageError(f"--{name} must be a positive number.")


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class OptionGroup:
    """A group of options that checks itself."""

    def __post_init__(self) -> None:
        for name, value in self.given().items():
            if name in CHOICES and value not in CHOICES[name]:
                raise UsageError(f"{flag_of(name)} is one of {', '.join(CHOICES[name])}, not {quoted(value)}.")
            if name in _RANGES:
                whole, least, most = _RANGES[name]
                is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
                if not (is_number and least <= value <= most):
                    kind = "whole number" if whole else "number"
                    span = f" from {least:g}" * (least > -1e9) + f" to {most:g}" * (most < 1e9)
                    raise UsageError(f"{flag_of(name)} takes a finite {kind}{span}, not {quoted(value)}.")

    def given(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) is not None}

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        for name in options.keys() - cls.names():
            hint = "".join(f" Did you mean {quoted(close)}?" for close in get_close_matches(name, cls.names(), 1))
            raise UsageError(f"There is no option {quoted(name)}.{hint}")
        return cls(**options)


@dataclass(frozen=True, kw_only=True)
class Binding(OptionGroup):
    """Which function of the point a model stands for."""

    input: Mapping[str, Any] | None = None
    point_input: str | Sequence[str] | None = None
    coordinates: Coordinates | None = None
    output: str | int | None = None
    channel: int | str | Sequence[int] | None = None
    dequantize: bool | None = None
    like: Any = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        channels_in(self.channel)


@dataclass(frozen=True, kw_only=True)
class Edits(OptionGroup):
    """Changes to a finished mesh."""

    simplify: float | None = None
    faces: int | None = None
    smooth: int = 0
    fill_holes: bool = False
    min_component: float = 0.0
    tolerance: float | str | None = None
    fill_cavities: bool = False
    edge_length: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tolerance is not None:
            tolerance_in(1, self.tolerance)
        if self.edge_length is not None:
            tolerance_in(1, self.edge_length, "--edge-length")
            if self.simplify is not None or self.faces is not None:
                raise UsageError("--edge-length decides the number of faces. Drop it, or --simplify and --faces.")
        if self.simplify is not None and self.faces is not None:
            raise UsageError("Give --simplify or --faces, not both.")

    @property
    def wants_edits(self) -> bool:
        return any(getattr(self, name) for name in Edits.names())

    @property
    def moves_surface(self) -> bool:
        """Further than a tolerance allows."""
        return bool(self.simplify or self.faces or self.smooth or self.fill_holes or self.min_component)


@dataclass(frozen=True, kw_only=True)
class Placement(OptionGroup):
    """From model space to world space."""

    scale: float | None = None
    translate: ArrayLike | None = None
    transform: ArrayLike | str | os.PathLike[str] | None = None
    up: Up | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.transform is not None and (self.scale is not None or self.translate is not None):
            raise UsageError("Give --transform, or --scale and --translate, not both.")
        if self.scale == 0:
            raise UsageError("--scale cannot be 0.")


@dataclass(frozen=True, kw_only=True)
class Settings(Binding, Edits, Placement):
    colors: str | Callable[..., Any] | None = None
    view_input: str | None = None
    normals: bool = False
    texture: int | None = None
    level: float | None = None
    inside: Inside | None = None
    bounds: ArrayLike | None = None
    mask: Any = None
    spacing: ArrayLike | None = None
    cap: bool = False
    feature_size: float | str | None = None
    polygons: bool = False
    weld: float | None = None
    seeding: Seeding = "dichotomy"
    certify: bool | None = None
    method: Method | None = None
    resolution: int | None = None
    device: Device = "auto"
    threads: int | None = None
    max_cells: int | None = None
    progress: Progress | bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.certify is not None:
            object.__setattr__(self, "certify", bool(self.certify))
        if self.feature_size is not None:
            tolerance_in(1, self.feature_size, "--feature-size")
            if self.method == "grid" or self.certify is False:
                raise UsageError("--feature-size cannot be kept with --method grid or --no-certify. Drop one of them.")
        if self.method != "grid" and self.resolution is not None:
            raise UsageError("--resolution belongs to --method grid. The other methods have none.")
        if self.method in ("grid", "adaptive") and (self.certify or self.polygons or self.weld is not None):
            raise UsageError(
                f"--certify, --polygons and --weld belong to exact meshing, not to --method {self.method}."
            )
        if self.method == "grid" and self.tolerance is not None:
            raise UsageError("A grid cannot keep a --tolerance. Drop --method grid and --resolution, or the tolerance.")
        if self.spacing is not None and self.bounds is not None:
            raise UsageError("Give --spacing or --bounds, not both.")
        if self.texture and self.colors is None and not self.normals:
            raise UsageError("--texture needs something to bake: add --colors NAME, or --normals for a normal map.")
        if self.polygons and (self.tolerance is not None or self.moves_surface or self.edge_length or self.texture):
            raise UsageError(
                "--polygons cannot be combined with --tolerance, --texture or post-processing, which work on triangles."
            )
