"""A mesh from a file, joined up as the surface that it stands for."""

from __future__ import annotations

import numpy as np

from ..base.arrays import distinct_rows
from ..base.errors import Error, quoted
from ..base.files import PathLike
from ..cpu import native, runner
from ..formats import Geometry, read_geometry
from .mesh import Mesh
from .parts import only_faces
from .seams import across_seams, miswound_faces
from .topology import topology_of

MIXED_WINDING = "The file's faces do not all run the same way round"


def read_mesh(path: PathLike) -> Mesh:
    """Reads any format that `Mesh.save` writes."""
    geometry = read_geometry(path)
    if not len(geometry.faces):
        raise Error(f"{quoted(path)} has no faces.")
    return mesh_of(geometry)


def mesh_of(geometry: Geometry) -> Mesh:
    """Joins the seams that formats such as STL leave, but keeps apart the parts that only touch."""
    found = topology_of(geometry.vertices, geometry.faces, None)
    vertices, faces, source = geometry.vertices, geometry.faces, np.arange(len(geometry.vertices))
    warnings = list(geometry.notes)
    if found.is_open:
        source, merged = distinct_rows(vertices)
        vertices, faces = vertices[source], merged[faces].astype(np.int32)
        if len(source) < len(geometry.vertices) and topology_of(vertices, faces, None).is_open:
            faces = across_seams(vertices, faces)[faces].astype(np.int32)
        faces = faces[(faces[:, 0] != faces[:, 1]) & (faces[:, 1] != faces[:, 2]) & (faces[:, 2] != faces[:, 0])]
        if not len(faces):
            raise Error("The mesh has no face with three distinct corners.")
    if found.faults and topology_of(vertices, faces, None).faults and (turned := miswound_faces(vertices, faces)).any():
        faces = np.where(turned[:, None], faces[:, ::-1], faces)
        warnings.append(f"{MIXED_WINDING}, so {turned.sum():,} of them were turned.")
    if len(source) < len(geometry.vertices) and topology_of(vertices, faces, None).is_tangled:
        apart, faces = native.separated(runner(), vertices, faces)
        source, vertices = source[distinct_rows(np.concatenate([vertices, apart]))[1][len(vertices) :]], apart
    # A file's normals go with its faces' corners, or with seams that are now joined, so they are not kept.
    whole = only_faces(
        Geometry(vertices, faces, colors=None if geometry.colors is None else geometry.colors[source]),
        np.ones(len(faces), bool),
    )
    if found.faults:
        found = topology_of(whole.vertices, whole.faces, None)
    return Mesh(whole.vertices, whole.faces, found.facts | {"warnings": warnings}, colors=whole.colors)
