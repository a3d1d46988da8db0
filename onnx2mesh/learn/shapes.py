"""A shape as training data: points on it, and points around it with their signed distances."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import Error, UsageError, quoted
from ..formats import EXTENSIONS, clouds, read_geometry
from ..mesh import Mesh
from ..mesh.reading import mesh_of
from ..mesh.sampling import contains, distances_to, sample_points
from ..mesh.topology import bounding_box

_FEWEST_POINTS = 32


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Array
    normals: Array | None


@dataclass(frozen=True)
class Frame:
    """Maps a shape's own coordinates to those in which networks are trained, about -1 to 1."""

    box: Box

    @classmethod
    def around(cls, points: Array) -> Frame:
        if not bounding_box(points).size > 0:
            raise Error("The shape has no extent: all its points are the same.")
        return cls(bounding_box(points, margin=0.06))

    @property
    def scale(self) -> float:
        return self.box.size / 2

    def inward(self, points: Array) -> Array:
        return (points - self.box.center) / self.scale

    def anywhere(self, count: int, rng: np.random.Generator) -> Array:
        return self.inward(self.box.grown(0.02 * self.scale).at(rng.random((count, 3))))


@dataclass(frozen=True, eq=False)
class Samples:
    """In a frame's training coordinates."""

    surface: Array
    normals: Array | None  # outward; zero where unknown
    space: Array  # those spread over the whole box come first
    distances: Array  # of `space`, negative inside
    is_signed: Array  # false where only the distance's size is known
    warnings: list[str] = field(default_factory=list)


def read_shape(path: Path) -> Mesh | Cloud:
    extension = path.suffix.lower()
    if extension in clouds.EXTENSIONS:
        points, normals = clouds.read_cloud(path)
    elif extension in EXTENSIONS:
        geometry = read_geometry(path)
        if len(geometry.faces):
            return mesh_of(geometry)
        points, normals = geometry.vertices, None if geometry.normals is None else clouds.unit_normals(geometry.normals)
    else:
        known = " ".join((".onnx", *EXTENSIONS[:4], ".off", *clouds.EXTENSIONS))
        raise UsageError(f"Cannot read {quoted(path)}: the extension of a shape is one of {known}.")
    if len(np.unique(points, axis=0)) < _FEWEST_POINTS:
        raise Error(
            f"{quoted(path)} has no faces and only {len(np.unique(points, axis=0))} distinct points; "
            f"a cloud needs {_FEWEST_POINTS}."
        )
    return Cloud(points, normals)


def _around(
    surface: Array, frame: Frame, count: int, uniform: float, spreads: list[float], rng: np.random.Generator
) -> Array:
    far = round(count * uniform)
    near = surface[rng.integers(len(surface), size=count - far)]
    return np.concatenate(
        [frame.anywhere(far, rng), near + rng.choice(spreads, (len(near), 1)) * rng.standard_normal(near.shape)]
    )


def sample_mesh(
    mesh: Mesh, frame: Frame, counts: tuple[int, int], uniform: float, spreads: list[float], rng: np.random.Generator
) -> Samples:
    """`counts` are of the points on the surface and in space; of the latter, `uniform` are spread over the box."""
    vertices, faces, warnings = frame.inward(mesh.vertices), mesh.faces, []
    if not mesh.report["watertight"]:
        import trimesh

        repaired = trimesh.Trimesh(vertices, faces, process=False)
        trimesh.repair.fix_winding(repaired)
        faces = np.asarray(repaired.faces)
        if not repaired.is_watertight:
            warnings.append(
                "The mesh is open or not manifold. Its winding number decides the inside, which closes holes."
            )
    surface, normals = sample_points(vertices, faces, counts[0], rng)
    ahead, behind = (contains(surface + step * normals, vertices, faces) for step in (1e-4, -1e-4))
    # Faces may be turned inside out, or lie buried where parts overlap.
    is_boundary = ahead != behind
    surface, normals = surface[is_boundary], np.where(ahead[:, None], -normals, normals)[is_boundary]
    space = _around(surface, frame, counts[1], uniform, spreads, rng) if is_boundary.mean() > 0.05 else np.empty((0, 3))
    inside = contains(space, vertices, faces) if len(space) else np.empty(0, bool)
    if not len(space) or inside.mean() < 0.02:
        raise Error("The mesh encloses no volume: it is an open sheet.\nGive it a thickness first.")
    distances = distances_to(space, vertices, faces)
    return Samples(
        surface, normals, space, np.where(inside, -distances, distances), np.ones(len(space), bool), warnings
    )


def sample_cloud(cloud: Cloud, frame: Frame, count: int, rng: np.random.Generator) -> Samples:
    """Distances are to the nearest point, so they are kept only beyond the cloud's own spacing."""
    surface, first = np.unique(frame.inward(cloud.points), axis=0, return_index=True)
    tree, normals = KDTree(surface), None if cloud.normals is None else cloud.normals[first]
    gap = float(np.quantile(tree.query(surface[:: 1 + len(surface) // 20_000], 7)[0][:, -1], 0.9))
    space = _around(surface, frame, count, 0.4, [gap, 2 * gap, 4 * gap], rng)
    nearest, neighbours = tree.query(space, 5, eps=0.05, workers=-1)
    distances, warnings = nearest[:, 0], []
    if normals is None:
        sides = _sides_by_flooding(tree, frame, space, gap)
        if not (sides < 0).any():
            warnings.append("The cloud has no normals and is thin or has gaps, so its inside is a guess.")
        keep = distances > gap / 2
    else:
        # Far from a closed shape, outward normals face the viewer.
        heights = np.einsum("nkd,nkd->nk", space[:, None] - surface[neighbours], normals[neighbours])
        if np.sign(heights[distances > np.quantile(distances, 0.95)]).mean() < 0:
            normals, heights = -normals, -heights
        sides = np.where(np.abs(np.sign(heights).sum(axis=1)) == 5, np.sign(heights[:, 0]), 0)
        distances = np.where(distances < gap, np.abs(heights[:, 0]), distances)
        keep = (sides != 0) | (distances > gap)
    return Samples(
        surface, normals, space[keep], np.where(sides < 0, -distances, distances)[keep], (sides != 0)[keep], warnings
    )


def _sides_by_flooding(tree: KDTree, frame: Frame, points: Array, gap: float) -> Array:
    """1 where a point can be reached from afar without squeezing through the cloud, -1 where it is
    shut in, and 0 too near the cloud to tell."""
    step = max(gap / 2, 2 / 160)
    clearance = max(gap, step)
    low = frame.inward(frame.box.low) - 2 * clearance - step
    shape = np.ceil(-2 * low / step).astype(int) + 1
    grid = low + step * np.moveaxis(np.indices(tuple(shape)), 0, -1)
    labels = ndimage.label(np.isinf(tree.query(grid, distance_upper_bound=clearance, workers=-1)[0]))[0]
    found = labels[tuple(np.clip(np.rint((points - low) / step).astype(int), 0, shape - 1).T)]
    return np.where(found == 0, 0, np.where(found == labels[0, 0, 0], 1, -1))
