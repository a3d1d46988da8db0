"""Marching cubes by scikit-image, a part at a time, joined into one mesh."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array, distinct_rows
from ..base.run import stage, tell
from ..mesh.decimation import decimated
from ..sources.volume import Part, Volume

# With more faces than this, each part is decimated as it comes. The decimator takes about 300 bytes a face.
_MOST_FACES_AT_ONCE = 2_000_000
# Of a tolerance, what the parts may use; and of a part's faces, what it keeps if only a count is asked for.
_SHARE_OF_PARTS, _KEPT_BY_PARTS = 1 / 3, 1 / 8
# Of an edge: how far a vertex stays from a sample that equals the level, so that no two fall together.
_MARGIN = 1e-3


@dataclass
class Contour:
    vertices: Array = field(default_factory=lambda: np.empty((0, 3)))
    faces: Array = field(default_factory=lambda: np.empty((0, 3), np.int32))
    has_unknowns: bool = False
    moved: float = 0  # how far decimating the parts may have moved the surface


def contour_of(volume: Volume, cap: bool, tolerance: float | None = None, budget: int | None = None) -> Contour:
    """A large mesh is decimated part of the way toward the `tolerance`, or else the `budget` of faces."""
    result, marcher, parts = Contour(), _Marcher(volume, cap), list(volume.parts())
    pieces, count, thinned = list[tuple[Array, Array]](), 0, 0
    for done, part in enumerate(parts):
        with stage("marching"):
            tell(f"{done / len(parts):.0%}")
            if piece := marcher.piece_in(part):
                pieces.append(piece)
                count += len(piece[1])
        if count < max(_MOST_FACES_AT_ONCE, 0 if tolerance else 4 * (budget or math.inf) / _KEPT_BY_PARTS):
            continue
        with stage("decimating"):
            result.moved = _SHARE_OF_PARTS * (tolerance or 0)
            for at in range(thinned, thinned := len(pieces)):
                kept = 0 if tolerance else math.ceil(_KEPT_BY_PARTS * len(pieces[at][1]))
                pieces[at] = decimated(*pieces[at], count=kept, distance=result.moved, pins_border=True)
    result.has_unknowns = marcher.has_unknowns
    if pieces:
        with stage("assembling"):
            result.vertices, result.faces = _joined(pieces, volume, parts)
    return result


def _joined(pieces: list[tuple[Array, Array]], volume: Volume, parts: list[Part]) -> tuple[Array, Array]:
    starts = np.cumsum([0, *(len(vertices) for vertices, _ in pieces)], dtype=np.int32)
    vertices = np.concatenate([vertices for vertices, _ in pieces])
    faces = np.concatenate([faces + start for (_, faces), start in zip(pieces, starts)])
    # Both sides of a seam have computed its vertices from the same samples.
    seams = _placed(volume, np.array([[each.start for each in part] for part in parts]))
    shared = np.flatnonzero(np.any([np.isin(vertices[:, at], np.unique(seams[:, at])) for at in range(3)], axis=0))
    (first, place), names = distinct_rows(vertices[shared]), np.arange(len(vertices), dtype=np.int32)
    names[shared] = shared[first[place]]
    faces, is_used = names[faces], np.zeros(len(names), bool)
    is_used[faces] = True
    return vertices[is_used], (np.cumsum(is_used, dtype=np.int32) - 1)[faces]


def _placed(volume: Volume, places: Array) -> Array:
    box, last = volume.box, np.array(volume.shape) - 1
    return np.where(places == last, box.high, box.low + places * (box.extent / last))


def _in_any_corner(flags: Array) -> Array:
    """For each cube."""
    flags = flags[1:] | flags[:-1]
    flags = flags[:, 1:] | flags[:, :-1]
    return np.asarray(flags[:, :, 1:] | flags[:, :, :-1])


class _Marcher:
    def __init__(self, volume: Volume, cap: bool) -> None:
        self._volume, self._cap, self._scale, self.has_unknowns = volume, cap, 0.0, False

    def piece_in(self, part: Part) -> tuple[Array, Array] | None:
        """Only its topology is scikit-image's, whose vertices are in float32 and fall together at the level."""
        from skimage.measure import marching_cubes

        volume, side = self._volume, self._volume.side
        values, origin = volume.above_level(part), np.array([each.start for each in part])
        if side.sign < 0:
            values *= -1
        if self._cap:
            layers = [(int(not each.start), int(each.stop == size)) for each, size in zip(part, volume.shape)]
            values, origin = np.pad(values, layers, constant_values=np.inf), origin - np.array(layers)[:, 0]
        is_outside, is_unknown = values >= 0 if side.is_strict else values > 0, np.isnan(values)
        is_crossed = np.zeros(values.shape, bool)  # scikit-image marks a cube by its last corner
        is_crossed[1:, 1:, 1:] = _in_any_corner(is_outside) & _in_any_corner(~is_outside)
        if is_unknown.any():
            self.has_unknowns = True
            is_crossed[1:, 1:, 1:] &= ~_in_any_corner(is_unknown)
        if not is_crossed.any():
            return None
        places, faces = marching_cubes(self._tamed(values, is_outside, is_crossed), 0, mask=is_crossed)[:2]

        # A vertex lies on an edge, or else within a cube that is ambiguous.
        places, low = places.astype(float), np.floor(places).astype(int)
        rows = np.flatnonzero((places != low).sum(axis=1) == 1)
        low, step = low[rows], (places != low)[rows]
        start, end = (np.abs(values[tuple(corner.T)]).astype(float).clip(1e-100, 1e100) for corner in (low, low + step))
        places += origin
        places[rows] = low + origin + step * (start / (start + end)).clip(_MARGIN, 1 - _MARGIN)[:, None]
        if self._cap:
            places, faces = self._onto_walls(places, faces)
        return _placed(volume, places), np.ascontiguousarray(faces, np.int32)

    def _tamed(self, values: Array, is_outside: Array, is_crossed: Array) -> Array:
        """Of about unit size, and in a range that keeps every vertex clear of the samples in float32."""
        last = np.flatnonzero(is_crossed)
        strides = np.indices((2, 2, 2)).reshape(3, -1).T @ (np.array(is_crossed.strides) // is_crossed.itemsize)
        corners = (last - strides[:, None]).ravel()  # no other sample is read
        sizes = np.abs(values.ravel()[corners])
        if not self._scale:  # the same for all parts, so that they agree on an ambiguous face
            usual = sizes[(sizes > 0) & (sizes < np.inf)]
            self._scale = float(np.median(usual)) if len(usual) else 1
        with np.errstate(over="ignore"):
            sizes = np.clip(sizes / self._scale, 1 / 256, 32)
        tamed = np.zeros(values.size, np.float32)
        # A little more for the solid, since an ambiguous face with equal products is not decided alike on both sides.
        tamed[corners] = np.where(is_outside.ravel()[corners], sizes, -1.0137 * sizes)
        return tamed.reshape(values.shape)

    def _onto_walls(self, places: Array, faces: Array) -> tuple[Array, Array]:
        """The vertices in the padding go to their samples. At an edge of the box, two become one."""
        first, place = distinct_rows(places := places.clip(0, np.array(self._volume.shape) - 1))
        faces = place[faces]
        return places[first], faces[(faces != faces[:, [1, 2, 0]]).all(axis=1)]
