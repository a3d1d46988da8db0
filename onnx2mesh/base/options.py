"""The keywords of the Python API, as types for editors and type checkers. docs/cli.md describes each."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypedDict

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Hears a stage's name and a few words on how far it has got. An exception from it cancels the job.
Progress = Callable[[str, str], object]

Inside = Literal["negative", "positive"]
Coordinates = Literal["last", "first"]
Seeding = Literal["dichotomy", "sphere-tracing", "gradient"]
Up = Literal["y", "z"]
Device = Literal["auto", "cpu", "cuda"]
Method = Literal["exact", "adaptive", "grid"]


class BindingOptions(TypedDict, total=False):
    """Which function of the point a model stands for."""

    input: Mapping[str, Any] | None
    point_input: str | Sequence[str] | None
    coordinates: Coordinates | None
    output: str | int | None
    channel: int | str | Sequence[int] | None
    dequantize: bool | None
    like: Any
    batch_size: int | None


class SurfaceOptions(BindingOptions, total=False):
    """Which of that function's surfaces is meant, and where its mesh stands in the world."""

    level: float | None
    inside: Inside | None
    bounds: ArrayLike | None
    mask: Any
    view_input: str | None
    scale: float | None
    translate: ArrayLike | None
    transform: ArrayLike | str | os.PathLike[str] | None
    up: Up | None
    threads: int | None
    progress: Progress | bool | None


class MeshingOptions(SurfaceOptions, total=False):
    """All but `tolerance`, which has a meaning of its own in `check` and `assert_same_surface`."""

    spacing: ArrayLike | None
    cap: bool
    feature_size: float | str | None
    certify: bool | None
    polygons: bool
    weld: float | None
    seeding: Seeding
    method: Method | None
    resolution: int | None
    device: Device
    max_cells: int | None
    simplify: float | None
    faces: int | None
    smooth: int
    fill_holes: bool
    fill_cavities: bool
    min_component: float
    colors: str | Callable[..., Any] | None
    normals: bool
    texture: int | None
    edge_length: float | str | None


class Options(MeshingOptions, total=False):
    """The keywords of `extract`."""

    tolerance: float | str | None
