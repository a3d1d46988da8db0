"""Post-processing: our own decimator, and pymeshlab for smoothing and filling holes."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, printable
from ..base.progress import Stages
from ..base.settings import Edits, tolerance_in
from ..formats import Geometry
from .decimation import decimated
from .parts import component_of_faces, only_faces
from .sampling import distances_to, face_areas, sample_points
from .topology import OPEN_AT_BOX, bounding_box, for_kernel, topology_of

_SAMPLES = 20_000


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


def edit(
    vertices: Array, faces: Array, report: dict[str, Any], edits: Edits, threads: int, stages: Stages
) -> tuple[Array, Array, dict[str, Any]]:
    """A percentage in `edits.tolerance` is of the mesh's own extent."""
    new_vertices, new_faces, facts, target = vertices, faces, dict[str, Any](), 0
    with stages("editing"):
        if not len(faces):
            raise Error("The mesh has no faces.")
        if edits.min_component:
            new_vertices, new_faces = _without_small_components(vertices, faces, edits.min_component)
        if edits.fill_holes or edits.smooth:
            new_vertices, new_faces = _filtered(new_vertices, new_faces, edits)
        if edits.tolerance is not None:
            facts["tolerance"] = distance = tolerance_in(bounding_box(vertices).size or 1, edits.tolerance)
            new_vertices, new_faces = decimated(
                new_vertices, new_faces, distance=distance, threads=threads, tell=stages.tell
            )
        if target := int(edits.faces or (edits.simplify and max(4, round(edits.simplify * len(new_faces)))) or 0):
            new_vertices, new_faces = decimated(
                new_vertices, new_faces, count=target, threads=threads, tell=stages.tell
            )
        after = topology_of(new_vertices, new_faces, None, threads)
        if after.faults and topology_of(vertices, faces, None, threads).facts["watertight"]:
            raise Error(
                f"Post-processing broke the mesh: {'; '.join(after.faults)}.\nPlease report this, with the mesh."
            )
        rng = np.random.default_rng(0)
        both_ways = np.concatenate([
            distances_to(sample_points(new_vertices, new_faces, _SAMPLES, rng)[0], vertices, faces, threads),
            distances_to(sample_points(vertices, faces, _SAMPLES, rng)[0], new_vertices, new_faces, threads),
        ])  # fmt: skip

    warnings = [text for text in report.get("warnings", []) if after.is_open or not text.startswith(OPEN_AT_BOX)]
    if target and len(new_faces) > 1.05 * target + 2:
        warnings.append(
            f"Decimation stopped at {len(new_faces):,} faces, not {target:,}, to keep the topology and borders."
        )
    if edits.fill_holes and after.is_open:
        warnings.append("Some holes could not be filled. Where the box cuts the solid, --cap closes it exactly.")
    error = {"mean": float(both_ways.mean()), "max": float(both_ways.max())}
    if not edits.moves_surface:
        # From the true surface, if it is known how far the mesh was from that.
        was_known = report.get("max_distance", 0) is not None
        facts["max_distance"] = error["max"] + report.get("max_distance", 0) if was_known else None
        facts["tolerance"] += report.get("tolerance", 0)
    else:
        # These described the mesh before it was edited.
        report = {key: value for key, value in report.items() if key != "tolerance"}
        facts = {key: stale for key, stale in (("max_distance", None), ("certified", False)) if key in report}
    seconds = report.get("seconds", {}) | stages.seconds
    facts |= {"exact": False, "edit_error": error, "warnings": warnings, "seconds": seconds}
    return new_vertices, new_faces, report | after.facts | facts


def _without_small_components(vertices: Array, faces: Array, fraction: float) -> tuple[Array, Array]:
    part = component_of_faces(vertices, faces)
    areas = np.bincount(part, face_areas(vertices, faces))
    kept = only_faces(Geometry(vertices, faces), areas[part] >= fraction * areas.max())
    return kept.vertices, kept.faces


def _filtered(vertices: Array, faces: Array, edits: Edits) -> tuple[Array, Array]:
    pymeshlab = require_pymeshlab()
    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(*for_kernel(vertices, faces)))
    try:
        if edits.fill_holes:
            meshes.meshing_close_holes(maxholesize=len(faces) * 3, selfintersection=False, newfaceselected=False)
        if edits.smooth:
            # Taubin's filter, which does not shrink the shape.
            meshes.apply_coord_taubin_smoothing(stepsmoothnum=edits.smooth)
    except pymeshlab.PyMeshLabException as error:
        raise Error(f"pymeshlab cannot process this mesh: {printable(error)}") from None
    result = meshes.current_mesh()
    result.compact()
    return np.ascontiguousarray(result.vertex_matrix(), float), np.ascontiguousarray(result.face_matrix(), np.int32)
