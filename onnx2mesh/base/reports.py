"""The keys of each report. At run time a report is a plain dictionary; docs/cli.md and docs/toolkit.md describe it."""

from __future__ import annotations

from typing import Any, TypedDict

from .options import Inside, Method, Up


class SurfaceFacts(TypedDict, total=False):
    level: float
    inside: Inside
    solid: str
    bounds: list[float]


class EditError(TypedDict):
    mean: float
    max: float


class Report(SurfaceFacts, total=False):
    """`Mesh.report`."""

    vertices: int
    faces: int
    cells: int
    components: int
    removed_components: int
    euler: int
    watertight: bool
    area: float
    volume: float | None
    method: Method
    exact: bool
    certified: bool
    tolerance: float
    max_distance: float | None
    feature_size: float
    edit_error: EditError
    evaluations: int
    weld: float
    resolution: int
    units: int
    device: str
    up: Up
    transform: list[list[float]]
    seconds: dict[str, float]
    warnings: list[str]


class PlanFacts(TypedDict):
    method: Method
    tolerance: float | None
    reason: str


class Inspection(SurfaceFacts, total=False):
    """The result of `inspect`."""

    inputs: list[dict[str, Any]]
    outputs: list[dict[str, Any]]
    opset: int | None
    meshable: bool
    problem: str | None
    obstacles: list[dict[str, str]]
    needs: list[str]
    plan: PlanFacts
    range: list[float]
    layers: list[dict[str, Any]]
    ir: str
    structures: list[str]
    units: int
    estimated_cells: int
    estimated_bytes: int


class Verdict(TypedDict):
    """The result of `check`."""

    ok: bool
    failures: list[str]
    watertight: bool
    solid: str
    mesh_to_model: float
    model_to_mesh: float
    tolerance: float


class Comparison(TypedDict):
    """The result of `compare`."""

    chamfer: float
    hausdorff: float
    emd: float
    iou: float | None
    f_score: float
    threshold: float
