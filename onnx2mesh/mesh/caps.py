"""Closes a mesh on the walls of a box, with just the triangles that its outlines need."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from ..base.arrays import Array
from ..base.box import Box
from ..cpu import native, runner
from ..formats import Geometry, Polygons
from .sampling import area_vectors

Loop = list[int]


class _Degenerate(Exception):
    """The outlines touch each other or the box's edges, or the mesh lies in a wall."""


def with_caps(geometry: Geometry, box: Box, is_solid: Callable[[Array], Array]) -> Geometry | None:
    """None unless the rims are in general position. Each cap triangle is also a polygon of its own."""
    corners = np.array(list(itertools.product(*zip(box.low, box.high))))
    vertices, first_corner = np.concatenate([geometry.vertices, corners]), len(geometry.vertices)
    on_wall = np.hstack([vertices == box.low, vertices == box.high])
    solid_corners = first_corner + np.flatnonzero(is_solid(corners))
    near = geometry.faces[(on_wall.sum(axis=1)[geometry.faces] > 0).sum(axis=1) > 1]
    rim = np.flatnonzero(on_wall[:first_corner].any(axis=1))
    # A cap runs along each edge the other way.
    edges = np.stack([near[:, [1, 2, 0]], near], axis=-1).reshape(-1, 2)
    edges = edges[~np.isin(edges @ [len(vertices), 1], edges @ [1, len(vertices)])]
    if (
        on_wall[near].all(axis=1).any()
        or on_wall[rim].sum(axis=1).max(initial=0) > 2
        or len(np.unique(vertices[rim], axis=0)) < len(rim)
    ):
        return None
    caps = [np.empty((0, 3), np.int32)]
    # Bridges are chosen on a fine grid, so that another device's rounding gives the same faces.
    snapped = np.round((vertices - box.low) / box.size * 2**32) / 2**32
    try:
        for wall in range(6):
            # The axes that run counterclockwise, seen from outside.
            axes = [(wall + 1) % 3, (wall + 2) % 3][:: 1 if wall >= 3 else -1]
            own, flat = np.flatnonzero(on_wall[:, wall]), snapped[:, axes] * (box.size / box.extent[axes])
            border = own[on_wall[own].sum(axis=1) > 1]
            loops = _loops(edges[on_wall[edges, wall].all(axis=1)], border, flat, first_corner, solid_corners)
            caps += [_triangles(outline, vertices, wall) for outline in _bridged(loops, flat)]
    except _Degenerate:
        return None

    faces = np.concatenate(caps)
    used = first_corner + np.flatnonzero(np.isin(first_corner + np.arange(8), faces))
    faces = np.where(faces < first_corner, faces, first_corner + np.searchsorted(used, faces)).astype(np.int32)
    cells = geometry.polygons
    starts = np.concatenate([cells.starts, cells.starts[-1] + 3 * np.arange(1, len(faces) + 1, dtype=np.int32)])
    return Geometry(
        np.concatenate([geometry.vertices, vertices[used]]),
        np.concatenate([geometry.faces, faces]),
        cells=Polygons(starts, np.concatenate([cells.corners, faces.ravel()])),
    )


def _loops(edges: Array, border: Array, flat: Array, first_corner: int, solid_corners: Array) -> list[Loop]:
    """The outlines on one wall. One that ends at the wall's border goes on along it, counterclockwise."""
    following, arrivals = dict(edges.tolist()), set(edges[:, 1].tolist())
    if not len(following) == len(arrivals) == len(edges) or any(
        v in following and v in arrivals for v in border.tolist()
    ):
        raise _Degenerate
    around = border[np.argsort(np.arctan2(*(flat[border] - 0.5).T[::-1]))].tolist()
    crossings = [vertex for vertex in around if vertex < first_corner]
    is_solid = crossings[-1] in arrivals if crossings else around[0] in solid_corners
    for vertex, after in zip(around, around[1:] + around[:1]):
        if vertex < first_corner and is_solid == (vertex in arrivals):
            raise _Degenerate
        is_solid = is_solid if vertex >= first_corner else not is_solid
        if is_solid:
            following[vertex] = after
    loops: list[Loop] = []
    while following:
        loops.append([next(iter(following))])
        while (vertex := following.pop(loops[-1][-1], None)) != loops[-1][0]:
            if vertex is None:
                raise _Degenerate
            loops[-1].append(vertex)
    return loops


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _bridged(loops: list[Loop], flat: Array) -> list[Loop]:
    """Each outer loop, with its holes joined to it by a way there and back."""

    def area(loop: Loop) -> float:
        points = flat[loop] - flat[loop[0]]
        return float(_cross(points, np.roll(points, -1, axis=0)).sum())

    def surrounds(loop: Loop, point: Array) -> bool:
        a, b = flat[loop] - point, np.roll(flat[loop], -1, axis=0) - point
        return bool(abs(np.arctan2(_cross(a, b), (a * b).sum(axis=1)).sum()) > np.pi)

    outers = sorted((loop for loop in loops if area(loop) > 0), key=area)
    joined = list(outers)
    # From the right, so that no hole that is still to come lies in a bridge's way.
    for hole in sorted((loop for loop in loops if area(loop) <= 0), key=lambda loop: -flat[loop, 0].max()):
        home = next((at for at, outer in enumerate(outers) if surrounds(outer, flat[hole[0]])), None)
        if home is None:
            raise _Degenerate
        tip, ring = int(flat[hole, 0].argmax()), joined[home]
        at = _visible_corner(flat[ring] - flat[hole[tip]])
        joined[home] = [*ring[: at + 1], *hole[tip:], *hole[: tip + 1], *ring[at:]]
    return joined


def _visible_corner(ring: Array) -> int:
    """The nearest to the right of the origin that a straight line reaches from inside."""
    after, before = np.roll(ring, -1, axis=0), np.roll(ring, 1, axis=0)
    leaves, arrives = _cross(ring, after) > 0, _cross(before, ring) > 0
    faces_origin = np.where(_cross(ring - before, after - ring) > 0, leaves & arrives, leaves | arrives)
    for at in np.argsort((ring**2).sum(axis=1)).tolist():
        end = ring[at]
        if end[0] <= 0 or not faces_origin[at]:
            continue
        cuts = (_cross(end, ring) * _cross(end, after) <= 0) & (
            _cross(after - ring, -ring) * _cross(after - ring, end - ring) < 0
        )
        if not (cuts & (ring != end).any(axis=1) & (after != end).any(axis=1)).any():
            return int(at)
    raise _Degenerate


def _triangles(outline: Loop, vertices: Array, wall: int) -> Array:
    faces = native.triangles_of(runner(), vertices, np.array(outline, np.int32), np.array([0, len(outline)], np.int32))
    if not ((1 if wall >= 3 else -1) * area_vectors(vertices, faces)[:, wall % 3] > 0).all():
        raise _Degenerate
    return faces
