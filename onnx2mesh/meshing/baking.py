"""Bakes the true surface's colours and normals into images."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..base.arrays import Array, unit
from ..base.errors import Error
from ..base.machine import available_memory
from ..base.run import current_run, running, tell
from ..cpu import native
from ..formats import transformed
from ..formats.corners import corner_tangents
from ..mesh import Mesh
from ..mesh.atlas import MARGIN, faces_of_texels, unwrapped
from ..mesh.sampling import corner_normals, face_areas
from ..sources.surface import Surface
from .colors import Painter
from .distances import steps_to_surface

_BAND = 2**16  # texels at a time
_BYTES_PER_TEXEL = 48
_FEWEST_TEXELS_OF_A_FACE = 8
_PRECISION = 1 / 50  # of a point on the surface, in texels
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5


def require_room_for_texture(size: int) -> None:
    if _BYTES_PER_TEXEL * size**2 > available_memory():
        raise Error(f"A {size} x {size} texture needs more memory than is free.\nLower --texture.")


def baked(mesh: Mesh, surface: Surface, painter: Painter | None, size: int, matrix: Array | None) -> Mesh:
    """`mesh` stands in the world, where `matrix` has put it. It gets a normal map if it has normals."""
    uv, is_padded = unwrapped(mesh.vertices, mesh.faces, size, mesh.corner_normals)
    mesh, (owners, nearest) = replace(mesh, uv=uv), faces_of_texels(uv, size)
    baker, texels = _Baker(mesh, surface, size, np.eye(4) if matrix is None else matrix), np.flatnonzero(owners >= 0)
    texture = np.empty((size * size, 3), np.uint8) if painter else None
    normal_map = None if mesh.corner_normals is None else np.empty((size * size, 3), np.uint8)

    def bake(first: int) -> None:
        band = texels[first : first + _BAND]
        faces = owners.ravel()[band]
        weights = baker.weights_at(faces, band)
        points, outward, is_smooth = baker.on_surface(faces, weights)
        if normal_map is not None:
            outward = baker.true_normals(faces, points, outward, is_smooth)
            normal_map[band] = np.rint(127.5 + 127.5 * baker.in_tangent_space(faces, weights, outward))
        if painter and texture is not None:
            texture[band] = np.rint(255 * painter.paint(surface.where_known(points, baker.reach), -outward))

    def bake_alone(first: int) -> None:
        with running(1):
            bake(first)

    threads, firsts = current_run().threads, range(0, len(texels), _BAND)
    is_shareable = surface.is_shareable and (painter is None or painter.is_shareable)
    with ThreadPoolExecutor(threads) as pool:
        for at in range(0, len(firsts), 2 * threads):
            tell(f"{at / len(firsts):.0%}")
            some = firsts[at : at + 2 * threads]
            list(pool.map(bake_alone, some) if is_shareable else map(bake, some))

    def finished(image: Array | None) -> Array | None:
        """The gaps get their nearest chart's colour, which smaller mipmaps mix in."""
        if image is None:
            return None
        gaps = np.flatnonzero(owners < 0)
        image[gaps] = image[nearest.ravel()[gaps]]
        return np.ascontiguousarray(image.reshape(size, size, 3)[::-1])

    if not is_padded or size**2 < _FEWEST_TEXELS_OF_A_FACE * len(mesh.faces):
        mesh.report["warnings"].append(
            f"A {size} x {size} texture is too small for {len(mesh.faces):,} faces, and may show seams. "
            "Raise --texture, or lower --faces."
        )
    return replace(mesh, texture=finished(texture), normal_map=finished(normal_map))


def _blended(of_corners: Array, faces: Array, weights: Array) -> Array:
    return np.asarray(np.matmul(weights[:, None], of_corners.take(faces, axis=0))[:, 0])


def _within(weights: Array, beyond: float) -> Array:
    weights = np.maximum(weights, -beyond)
    return np.asarray(weights / (weights @ np.ones(3))[:, None])


class _Baker:
    """Its points and normals are in model space."""

    def __init__(self, mesh: Mesh, surface: Surface, size: int, matrix: Array) -> None:
        assert mesh.uv is not None
        self._surface, self._size, self._to_model = surface, size, np.linalg.inv(matrix)
        vertices = transformed(mesh, self._to_model).vertices
        self._corners = vertices[mesh.faces]
        world_normals = (
            corner_normals(mesh.vertices, mesh.faces) if mesh.corner_normals is None else mesh.corner_normals
        )
        normals = unit(world_normals @ matrix[:3, :3])
        if mesh.corner_normals is not None:
            self._frames = np.concatenate([mesh.corner_normals, corner_tangents(mesh)], axis=2)

        places = np.pad(size * mesh.uv, ((0, 0), (0, 0), (0, 1)), constant_values=1)
        areas = np.abs(np.linalg.det(places)) / 2
        self._weights = np.tile(np.outer([0, 0, 1], [1 / 3] * 3), (len(places), 1, 1))
        self._weights[areas > 1e-6] = np.linalg.inv(places[areas > 1e-6])
        self._texel = float(np.sqrt(face_areas(vertices, mesh.faces).sum() / max(areas.sum(), 1)))

        report = mesh.report
        off = (
            report.get("tolerance", 0) + (report.get("max_distance") or 0) + report.get("edit_error", {}).get("max", 0)
        )
        off += surface.box.size / report["resolution"] if "resolution" in report else 0
        self._is_exact, self.reach = report["exact"], 2 * off + MARGIN * self._texel
        walls = np.array([surface.box.low, surface.box.high])[:, None, None]
        self._is_cap = (np.abs(self._corners - walls) < 1e-9 * surface.box.size).all(axis=2).any(axis=(0, 2))
        # The field's slope along the normal, so that one value tells about where the surface is.
        shared, step = np.unique(mesh.faces, return_index=True), self.reach / 4
        across = step * normals.reshape(-1, 3)[shared[1]]
        ahead, behind = surface.excess(vertices[shared[0]] + np.stack([across, -across]))
        slopes = np.zeros(len(vertices))
        slopes[shared[0]] = (ahead - behind) / (2 * step)
        self._guides = np.concatenate([normals, slopes[mesh.faces][..., None]], axis=2)

    def weights_at(self, faces: Array, texels: Array) -> Array:
        """Barycentric, and negative in the margin, where a face's plane goes on so that no seam shows."""
        rows, columns = np.divmod(texels, self._size)
        return _blended(self._weights, faces, np.column_stack([columns + 0.5, rows + 0.5, np.ones(len(texels))]))

    def on_surface(self, faces: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The surface's points along the mesh's normals, those normals, and where the field is smooth."""
        points, guides = _blended(self._corners, faces, weights), _blended(self._guides, faces, _within(weights, 0))
        normals = unit(guides[:, :3])
        is_beyond = (weights[:, 0] < 0) | (weights[:, 1] < 0) | (weights[:, 2] < 0)
        margin = np.flatnonzero(is_beyond)
        on_edges = _blended(self._corners, faces[margin], _within(weights[margin], 0))
        rows = np.flatnonzero(~self._is_cap[faces] & (is_beyond | (not self._is_exact)))
        steps, is_smooth = np.zeros(len(points)), np.ones(len(points), bool)
        steps[rows], is_smooth[rows] = self._steps(points[rows], normals[rows], guides[rows, 3])
        # Beyond a crease, or beside a sliver, the plane leads away from the surface.
        is_lost = np.isinf(steps[margin])
        lost = margin[is_lost]
        points[lost] = on_edges[is_lost]
        steps[lost], is_smooth[lost] = self._steps(points[lost], normals[lost], guides[lost, 3])
        return points + np.where(np.isfinite(steps), steps, 0)[:, None] * normals, normals, is_smooth

    def _steps(self, points: Array, normals: Array, slopes: Array) -> tuple[Array, Array]:
        """By the secant method, which mostly takes two values, and by a search where that does not settle."""
        precision, reach = _PRECISION * min(self._texel, self.reach), self.reach
        before, values = np.zeros(len(points)), self._surface.excess(points)
        rows, is_smooth = np.arange(len(points)), np.zeros(len(points), bool)
        with np.errstate(all="ignore"):
            steps = np.clip(np.nan_to_num(-values / np.abs(slopes)), -reach, reach)
            for _ in range(4):
                is_settled = (np.abs(steps[rows] - before) < precision) & (np.abs(values) > 1e-200)
                is_smooth[rows[is_settled]] = True
                going = ~is_settled & (np.abs(steps[rows]) <= reach) & (np.abs(values) > 1e-200)
                rows, before, values = rows[going], before[going], values[going]
                here = steps[rows]
                fresh = self._surface.excess(points[rows] + here[:, None] * normals[rows])
                steps[rows] = np.where(
                    np.abs(fresh) < np.abs(values), here - fresh * (here - before) / (fresh - values), np.inf
                )
                # A value of exactly zero after others is the root itself, unless the field is flat there.
                is_root = (fresh == 0) & (not self._surface.side.is_strict) & (self._surface.ending != "truth")
                before, values = here, np.where(is_root, 1e-100, fresh)
        rest = np.flatnonzero(~is_smooth)
        steps[rest] = steps_to_surface(self._surface, points[rest], normals[rest], reach, precision / 4)
        return steps, is_smooth

    def true_normals(self, faces: Array, points: Array, guesses: Array, is_smooth: Array) -> Array:
        """From the field's gradient, or where it has none from the surface's heights, across one texel."""
        normals, step = np.zeros_like(guesses), self._texel / 2
        smooth, rough = (np.flatnonzero(kind & ~self._is_cap[faces]) for kind in (is_smooth, ~is_smooth))
        around = self._surface.excess(points[smooth, None] + step * _TETRAHEDRON)
        normals[smooth] = around @ _TETRAHEDRON * (around != native.UNKNOWN).all(axis=1, keepdims=True)
        up = guesses[rough]
        first = unit(np.cross(up, np.eye(3)[np.abs(up).argmin(axis=1)]))
        normals[rough] = up
        for across in (first, np.cross(up, first)):
            ends = np.concatenate([points[rough] + step * across, points[rough] - step * across])
            ahead, behind = steps_to_surface(self._surface, ends, np.tile(up, (2, 1)), 4 * step, step / 200).reshape(
                2, -1
            )
            with np.errstate(invalid="ignore"):
                normals[rough] -= np.nan_to_num(ahead - behind, posinf=0, neginf=0)[:, None] / (2 * step) * across
        normals = unit(normals)
        return np.where((np.einsum("nk,nk->n", normals, guesses) > 0)[:, None], normals, guesses)

    def in_tangent_space(self, faces: Array, weights: Array, normals: Array) -> Array:
        """In the frame that a viewer interpolates, whose tangent is not quite square to its normal."""
        frames, world = _blended(self._frames, faces, _within(weights, 1)), unit(normals @ self._to_model[:3, :3])
        up, along = unit(frames[:, :3]), unit(frames[:, 3:6])
        pairs = (up, along), (world, along), (world, np.cross(up, along) * frames[:, 6:]), (world, up)
        skew, x, y, z = (np.einsum("nk,nk->n", *pair) for pair in pairs)
        return unit(np.column_stack([x - skew * z, y, z - skew * x]))
