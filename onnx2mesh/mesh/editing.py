"""Post-processing, by pymeshlab."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, printable
from ..base.settings import Edits
from .sampling import area_vectors, distances_to, sample_points
from .topology import topology_of

_SAMPLES = 20_000
_DECIMATE = "meshing_decimation_quadric_edge_collapse"


def require_pymeshlab() -> Any:
    """Without libOpenGL it imports, but has none of its filters."""
    try:
        import pymeshlab

        if _DECIMATE in pymeshlab.filter_list():
            return pymeshlab
        cause = "it has no filters"
    except ImportError as error:
        cause = printable(error)
    raise Error(
        f"Post-processing needs pymeshlab, which cannot load ({cause}).\n"
        "It needs libGL.so.1 and libOpenGL.so.0: `apt-get install libgl1 libopengl0`, "
        "or `dnf install mesa-libGL libglvnd-opengl`."
    )


def edit(vertices: Array, faces: Array, report: dict[str, Any], edits: Edits) -> tuple[Array, Array, dict[str, Any]]:
    start, before = time.perf_counter(), topology_of(vertices, faces, None)
    new_vertices, new_faces = vertices, faces
    if edits.min_component:
        new_vertices, new_faces = _without_small_components(vertices, faces, edits.min_component)
    target = edits.faces or (edits.simplify and max(4, round(edits.simplify * len(new_faces))))
    if edits.fill_holes or edits.smooth or target:
        new_vertices, new_faces = _filtered(new_vertices, new_faces, edits, int(target or 0))
    after = topology_of(new_vertices, new_faces, None)
    if before.facts["watertight"] and after.faults:
        raise Error(f"Post-processing broke the mesh: {'; '.join(after.faults)}.\nAsk for more faces.")

    warnings = [text for text in report.get("warnings", []) if after.is_open or "--cap" not in text]
    if target and len(new_faces) > 1.05 * target + 2:
        warnings.append(
            f"Decimation stopped at {len(new_faces):,} faces, not {target:,}, to keep the topology and borders."
        )
    if edits.fill_holes and after.is_open:
        warnings.append("Some holes could not be filled. Where the box cuts the solid, --cap closes it exactly.")
    rng = np.random.default_rng(0)
    both_ways = np.concatenate([
        distances_to(sample_points(new_vertices, new_faces, _SAMPLES, rng)[0], vertices, faces),
        distances_to(sample_points(vertices, faces, _SAMPLES, rng)[0], new_vertices, new_faces),
    ])  # fmt: skip
    report = report | after.facts | {
        "exact": False,
        "edit_error": {"mean": float(both_ways.mean()), "max": float(both_ways.max())},
        "warnings": warnings,
        "seconds": report.get("seconds", {}) | {"editing": time.perf_counter() - start},
    }  # fmt: skip
    # These described the mesh before it was edited.
    report |= {key: stale for key, stale in (("max_distance", None), ("certified", False)) if key in report}
    return new_vertices, new_faces, report


def _without_small_components(vertices: Array, faces: Array, fraction: float) -> tuple[Array, Array]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = coo_array(
        (np.ones(2 * len(faces), bool), (faces[:, :2].ravel(), faces[:, 1:].ravel())), (len(vertices),) * 2
    )
    labels = connected_components(links, directed=False)[1][faces[:, 0]]
    areas = np.bincount(labels, np.linalg.norm(area_vectors(vertices, faces), axis=1))
    used, kept = np.unique(faces[areas[labels] >= fraction * areas.max()], return_inverse=True)
    return vertices[used], kept.reshape(-1, 3).astype(np.int32)


def _filtered(vertices: Array, faces: Array, edits: Edits, target: int) -> tuple[Array, Array]:
    pymeshlab = require_pymeshlab()
    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(vertices, faces))
    try:
        if edits.fill_holes:
            meshes.meshing_close_holes(maxholesize=len(faces) * 3, selfintersection=False, newfaceselected=False)
        if edits.smooth:
            # Taubin's filter, which does not shrink the shape.
            meshes.apply_coord_taubin_smoothing(stepsmoothnum=edits.smooth)
        if 0 < target < meshes.current_mesh().face_number():
            meshes.apply_filter(
                _DECIMATE,
                targetfacenum=target,
                preservetopology=True,
                preserveboundary=True,
                preservenormal=True,
                planarquadric=True,
                autoclean=False,
            )
    except pymeshlab.PyMeshLabException as error:
        raise Error(f"pymeshlab cannot process this mesh: {printable(error)}") from None
    result = meshes.current_mesh()
    result.compact()
    return np.ascontiguousarray(result.vertex_matrix(), float), np.ascontiguousarray(result.face_matrix(), np.int32)
