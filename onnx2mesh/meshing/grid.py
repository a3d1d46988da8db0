"""Marching cubes, on an array of samples or on a grid of a model's values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, NoSurfaceError, UsageError
from ..base.machine import available_memory
from ..base.run import stage, tell
from ..base.settings import DEFAULT_TOLERANCE, Binding, Settings, flag_of, tolerance_in
from ..cpu import native, runner
from ..mesh import Mesh
from ..mesh.mesh import edited
from ..mesh.sampling import sample_points
from ..mesh.topology import OPEN_AT_BOX, Topology, topology_of
from ..sources.surface import Surface
from ..sources.volume import Volume
from .advice import mesh_warnings, no_surface
from .cubes import Contour, contour_of
from .distances import distances_to_surface

DEFAULT_RESOLUTION = 256
_BYTES_PER_POINT = 6
_NEED_A_FIELD = (*Binding.names(), "view_input", "texture", "feature_size", "certify", "polygons", "weld", "resolution")


def mesh_of_samples(volume: Volume, settings: Settings) -> Mesh:
    """Meshed and edited."""
    given = replace(settings, input=settings.input or None).given()
    idle = [name for name in _NEED_A_FIELD if given.get(name, False) is not False]
    idle += ["method"] * (settings.method in ("exact", "adaptive")) + ["colors"] * isinstance(settings.colors, str)
    if idle := idle + ["device"] * (settings.device == "cuda"):
        raise UsageError(f"{flag_of(idle[0])} needs a model or a function, and this is an array of samples. Drop it.")
    box, wanted = volume.box, settings.tolerance or (settings.edge_length and DEFAULT_TOLERANCE)
    tolerance = tolerance_in(box.size, wanted) if wanted else None
    contour = contour_of(volume, settings.cap, tolerance, settings.faces)
    if not len(contour.faces):
        low, high = np.add(volume.extremes(), volume.level)
        if np.isnan(low):
            raise NoSurfaceError("Every sample of the array is NaN or masked.")
        advice = (
            "No cube of known samples crosses it." if low < volume.level < high else "Choose a --level within that."
        )
        raise NoSurfaceError(
            f"The array has no surface at level {volume.level:g}: it ranges from {low:.6g} to {high:.6g}.\n{advice}"
        )
    found = _checked(contour, volume)
    warnings = volume.side.warnings(volume.level) + [f"{OPEN_AT_BOX} Close it with --cap."] * (
        found.is_open_at_box and not settings.cap
    )
    report = found.facts | volume.facts()
    report.update({"method": "grid", "exact": False, "certified": False, "device": "cpu", "warnings": warnings})
    report["max_distance"] = contour.moved
    if contour.moved:
        report["tolerance"] = contour.moved
    length = settings.edge_length and tolerance_in(box.size, settings.edge_length, "--edge-length")
    edits = replace(settings, tolerance=tolerance and tolerance - contour.moved, edge_length=length)
    return edited(Mesh(contour.vertices, contour.faces, report), edits)


def _checked(contour: Contour, volume: Volume) -> Topology:
    with stage("checking"):
        found = topology_of(contour.vertices, contour.faces, volume.box, contour.has_unknowns)
        if found.is_tangled:  # where known cubes meet only in an edge
            contour.vertices, contour.faces = native.separated(runner(), contour.vertices, contour.faces)
            found = topology_of(contour.vertices, contour.faces, volume.box, contour.has_unknowns)
        found.require_sound()
    return found


def mesh_on_grid(surface: Surface, settings: Settings) -> Mesh:
    resolution = settings.resolution or DEFAULT_RESOLUTION
    if _BYTES_PER_POINT * resolution**3 > available_memory():
        raise Error(
            f"A grid of {resolution}^3 points needs about {_BYTES_PER_POINT * resolution**3 / 1e9:.1f} GB, "
            "which is not free.\nLower --resolution."
        )
    with stage("sampling"):
        box = surface.box
        spacing = box.size / (resolution - 1)
        values = _sample(surface, resolution)
    volume = Volume(values, Settings(bounds=box.bounds, inside="negative"))
    if not len((contour := contour_of(volume, settings.cap)).faces):
        raise no_surface(surface, surface.value_range, "A finer --resolution may find a small one.", spacing)
    found, vertices, faces = _checked(contour, volume), contour.vertices, contour.faces
    with stage("checking"):
        points, normals = sample_points(vertices, faces, 512, np.random.default_rng(0))
        free = ~surface.is_cap(points, normals, spacing / 8)
        distances = distances_to_surface(surface, points[free], normals[free], spacing / 8, 2 * box.size)
        warnings = mesh_warnings(surface, vertices, found, spacing)
    largest = float(distances.max(initial=0)) if np.isfinite(distances).all() else None
    report = found.facts | surface.facts() | {"resolution": resolution, "max_distance": largest, "warnings": warnings}
    return Mesh(vertices, faces, report)


def _sample(surface: Surface, resolution: int) -> Array:
    x, y, z = np.linspace(surface.box.low, surface.box.high, resolution).T
    plane = np.stack(np.meshgrid([0.0], y, z, indexing="ij"), axis=-1).reshape(-1, 3)
    values = np.empty((resolution,) * 3, np.float32)
    for index in range(resolution):
        tell(f"{index / resolution:.0%}")
        plane[:, 0] = x[index]
        row = surface.excess(plane).reshape(resolution, resolution)
        sizes = np.where(
            row == native.UNKNOWN, np.nan, np.clip(np.abs(row), 1e-30, 1e30)
        )  # float32 must keep each sign
        values[index] = np.where(row > 0, sizes, -sizes)
    return values
