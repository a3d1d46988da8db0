"""Post-processing: our own decimator and remesher, and pymeshlab for smoothing and filling holes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, printable
from ..base.machine import available_memory
from ..base.reports import EditError, Report
from ..base.run import stage, tell
from ..base.settings import DEFAULT_TOLERANCE, Edits, tolerance_in
from ..cpu import native, runner
from ..formats import Geometry
from .decimation import decimated
from .parts import component_of_faces, only_faces
from .sampling import distances_to, face_areas, sample_points
from .topology import OPEN_AT_BOX, bounding_box, for_kernel, topology_of

_SAMPLES = 20_000
_SMOOTHED_EDGES_ACROSS = 32
# Of the distance that remeshing may use, the share that first rids a mesh of its many tiny faces.
_THINNING_SHARE = 0.15
_BYTES_PER_REMESHED_FACE = 1000


def require_pymeshlab() -> Any:
    """Without libOpenGL it imports, but has none of its filters."""
    try:
        import pymeshlab

        if "apply_coord_taubin_smoothing" in pymeshlab.filter_list():
            return pymeshlab
        cause = "it has no filters"
    except ImportError as error:
        cause = printable(error)
    raise Error(
        f"Smoothing and filling holes need pymeshlab, which cannot load ({cause}).\n"
        "It needs libGL.so.1 and libOpenGL.so.0: `apt-get install libgl1 libopengl0`, "
        "or `dnf install mesa-libGL libglvnd-opengl`."
    )


def edit(vertices: Array, faces: Array, report: Report, edits: Edits) -> tuple[Array, Array, Report]:
    """`edits.tolerance` is in the mesh's own units, or a percentage of its extent."""
    new_vertices, new_faces, distance, target = vertices, faces, 0.0, 0
    # A report's distances are in model space. This is the most that a unit of the world can measure there.
    unit = 1 / float(np.linalg.svd(np.array(report.get("transform", np.eye(4)))[:3, :3])[1].min())
    with stage("editing"):
        if not len(faces):
            raise Error("The mesh has no faces.")
        if edits.min_component:
            new_vertices, new_faces = _without_small_components(vertices, faces, edits.min_component)
        size = bounding_box(vertices).size or 1
        if edits.tolerance is not None or edits.edge_length is not None:
            distance = tolerance_in(size, DEFAULT_TOLERANCE if edits.tolerance is None else edits.tolerance)
        # A mesh within a tolerance has long triangles, which smoothing would take for detail.
        slack = distance or report.get("tolerance", 0) / unit
        if edits.fill_holes:
            new_vertices, new_faces = _filtered(new_vertices, new_faces, fill_holes=True)
        if edits.smooth:
            if slack:
                new_vertices, new_faces = _remeshed(
                    new_vertices, new_faces, report, size / _SMOOTHED_EDGES_ACROSS, slack / 2
                )
            new_vertices, new_faces = _filtered(new_vertices, new_faces, smoothing_steps=edits.smooth)
        if edits.edge_length is not None:
            longest = tolerance_in(size, edits.edge_length, "--edge-length")
            new_vertices, new_faces = _remeshed(new_vertices, new_faces, report, longest, distance)
        elif distance or (edits.smooth and slack):
            new_vertices, new_faces = decimated(new_vertices, new_faces, distance=slack)
        if target := int(edits.faces or (edits.simplify and max(4, round(edits.simplify * len(new_faces)))) or 0):
            new_vertices, new_faces = decimated(new_vertices, new_faces, count=target)
        after = topology_of(new_vertices, new_faces, None)
        if after.faults and topology_of(vertices, faces, None).facts["watertight"]:
            raise Error(
                f"Post-processing broke the mesh: {'; '.join(after.faults)}.\nPlease report this, with the mesh."
            )
        rng = np.random.default_rng(0)
        both_ways = np.concatenate([
            distances_to(sample_points(new_vertices, new_faces, _SAMPLES, rng)[0], vertices, faces),
            distances_to(sample_points(vertices, faces, _SAMPLES, rng)[0], new_vertices, new_faces),
        ])  # fmt: skip

    warnings = [text for text in report.get("warnings", []) if after.is_open or not text.startswith(OPEN_AT_BOX)]
    if target and len(new_faces) > 1.05 * target + 2:
        warnings.append(
            f"Decimation stopped at {len(new_faces):,} faces, not {target:,}, to keep the topology and borders."
        )
    if edits.fill_holes and after.is_open:
        warnings.append("Some holes could not be filled. Where the box cuts the solid, --cap closes it exactly.")
    error: EditError = {"mean": unit * float(both_ways.mean()), "max": unit * float(both_ways.max())}
    report = report | after.facts | {"exact": False, "edit_error": error, "warnings": warnings}
    if not edits.moves_surface:
        if edits.edge_length is not None and error["max"] > unit * distance:
            warnings.append(
                f"The tolerance may not be met everywhere: remeshing moved the surface by {error['max']:.3g}, "
                f"where its share was {unit * distance:.3g}."
            )
        before = report.get("max_distance", 0)
        report["max_distance"] = None if before is None else before + error["max"]
        report["tolerance"] = report.get("tolerance", 0) + unit * distance
    elif "method" in report or "tolerance" in report:
        # These described the mesh before it was edited.
        report.pop("tolerance", None)
        report.pop("feature_size", None)
        report.update({"max_distance": None, "certified": False})
    return new_vertices, new_faces, report


def _remeshed(vertices: Array, faces: Array, report: Report, longest: float, distance: float) -> tuple[Array, Array]:
    least = face_areas(vertices, faces).sum() / (3**0.5 / 4 * longest) / longest
    if 2 * least * _BYTES_PER_REMESHED_FACE > available_memory():
        raise Error(
            f"Edges of {longest:.3g} need over {least:.2g} faces, which do not fit in memory.\nRaise --edge-length."
        )
    if "tolerance" not in report:
        vertices, faces = decimated(vertices, faces, distance=_THINNING_SHARE * distance)
        distance *= 1 - _THINNING_SHARE
    # Rims and caps stay on the walls of the box, if that is known.
    extent = bounding_box(vertices)
    bounds = report["bounds"] if "bounds" in report and "transform" not in report else extent.grown(extent.size).bounds
    if (extent.low < bounds[:3]).any() or (extent.high > bounds[3:]).any():  # smoothing has moved it
        bounds = extent.grown(extent.size).bounds
    return native.remesh(runner(lambda _: tell("remeshing")), *for_kernel(vertices, faces), bounds, longest, distance)


def _without_small_components(vertices: Array, faces: Array, fraction: float) -> tuple[Array, Array]:
    part = component_of_faces(vertices, faces)
    areas = np.bincount(part, face_areas(vertices, faces))
    kept = only_faces(Geometry(vertices, faces), areas[part] >= fraction * areas.max())
    return kept.vertices, kept.faces


def _filtered(vertices: Array, faces: Array, fill_holes: bool = False, smoothing_steps: int = 0) -> tuple[Array, Array]:
    pymeshlab = require_pymeshlab()
    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(*for_kernel(vertices, faces)))
    try:
        if fill_holes:
            meshes.meshing_close_holes(maxholesize=len(faces) * 3, selfintersection=False, newfaceselected=False)
        # Taubin's filter, which does not shrink the shape. It cannot be interrupted, so it takes few steps at a time.
        stride = max(1, 10**6 // len(faces))
        for done in range(0, smoothing_steps, stride):
            tell(f"smoothing, step {done + 1} of {smoothing_steps}")
            meshes.apply_coord_taubin_smoothing(stepsmoothnum=min(stride, smoothing_steps - done))
    except pymeshlab.PyMeshLabException as error:
        raise Error(f"pymeshlab cannot process this mesh: {printable(error)}") from None
    result = meshes.current_mesh()
    result.compact()
    return np.ascontiguousarray(result.vertex_matrix(), float), np.ascontiguousarray(result.face_matrix(), np.int32)
