"""Mends what CAD programs leave in a file of loose triangles: seams of rounding noise, and mixed winding."""

from __future__ import annotations

import numpy as np

from ..base.arrays import Array
from .parts import linked_groups
from .sampling import area_vectors, winding_numbers

# Corners this close, as a share of the largest coordinate, are one point in float32 but for its last bits.
_NOISE = 2.0**-22


def _edge_keys(faces: Array, vertices: int) -> tuple[Array, Array]:
    """For each side of each face: a number for its edge, and whether it runs from the lower vertex."""
    starts, ends = faces.ravel().astype(np.int64), faces[:, [1, 2, 0]].ravel().astype(np.int64)
    return np.minimum(starts, ends) * vertices + np.maximum(starts, ends), starts < ends


def across_seams(vertices: Array, faces: Array) -> Array:
    """For each vertex, the first one that only noise parts it from. Only rims are looked at."""
    from scipy.spatial import KDTree

    keys, uses = np.unique(_edge_keys(faces, len(vertices))[0], return_counts=True)
    rim = np.unique(np.divmod(keys[uses == 1], len(vertices)))
    if not len(rim):
        return np.arange(len(vertices))
    pairs = rim[KDTree(vertices[rim]).query_pairs(_NOISE * np.abs(vertices).max(), output_type="ndarray")]
    # The ends of an edge are meant to be apart.
    pairs = pairs[~np.isin(pairs.min(axis=1) * len(vertices) + pairs.max(axis=1), keys)]
    labels = linked_groups(len(vertices), *pairs.T)
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def miswound_faces(vertices: Array, faces: Array) -> Array:
    """Which faces to turn so that each sheet has one winding. A sheet that has one already is left as it is."""
    keys, is_forward = _edge_keys(faces, len(vertices))
    order = np.argsort(keys, kind="stable")
    _, starts, uses = np.unique(keys[order], return_index=True, return_counts=True)
    a, b, count = order[starts[uses == 2]], order[starts[uses == 2] + 1], len(faces)
    clashes = is_forward[a] == is_forward[b]
    if not clashes.any():
        return np.zeros(count, bool)
    # Each face is there twice, as it is and turned, and is linked to those that agree with it.
    labels = linked_groups(
        2 * count, np.r_[a // 3, a // 3 + count], np.r_[b // 3 + count * clashes, b // 3 + count * ~clashes]
    )
    sheet, is_turned = np.minimum(labels[:count], labels[count:]), labels[:count] > labels[count:]
    vectors, signs = area_vectors(vertices, faces), np.where(is_turned, -1, 1)
    votes = np.bincount(sheet, signs * np.linalg.norm(vectors, axis=1))
    is_open = np.bincount(sheet[order[starts[uses == 1]] // 3], minlength=len(votes)) > 0
    is_mixed = np.bincount(sheet[a[clashes] // 3], minlength=len(votes)) > 0
    wound = np.where(is_turned[:, None], faces[:, ::-1], faces)
    for closed in np.flatnonzero(is_mixed & ~is_open):
        own = sheet == closed
        anchor = vertices[faces[own][0]].mean(axis=0)
        volume = (signs[own, None] * vectors[own] * (vertices[faces[own, 0]] - anchor)).sum()
        # A void is known by what lies around it, and by most of its faces, since solids may overlap too.
        others = wound[~own & ~is_open[sheet]]
        is_void = volume * votes[closed] < 0 and len(others) and winding_numbers(anchor[None], vertices, others)[0] % 2
        votes[closed] = -volume if is_void else volume
    return np.asarray(is_turned != (votes[sheet] < 0))
