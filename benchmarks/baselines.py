"""Grid meshers, as a careful user would write them: onnxruntime in tuned batches, then a library.

As a script, the whole marching-cubes job: python benchmarks/baselines.py MODEL.onnx OUT.obj BATCH
"""

from __future__ import annotations

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import onnxruntime
from band import narrow_band
from skimage import measure

Geometry = tuple[np.ndarray, np.ndarray]
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Grid:
    """Samples a model of [n, 3] points over -1 to 1. A thread for each core runs whole batches,
    which is faster than letting onnxruntime split them."""

    def __init__(self, path: str, batch: int = 1024) -> None:
        model = onnx.load(path)
        for port in (model.graph.input[0], model.graph.output[0]):
            port.type.tensor_type.shape.dim[0].dim_param = "n"
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
        self._input, self.batch = model.graph.input[0].name, batch

    def tune(self) -> None:
        def seconds(batch: int) -> float:
            self.batch, start = batch, time.perf_counter()
            self.sample(256, slices=CORES)
            return time.perf_counter() - start

        self.batch = min((256, 512, 1024, 2048, 4096, 16384) * 2, key=seconds)

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        batches = (points[at : at + self.batch] for at in range(0, len(points), self.batch))
        return np.concatenate([self._session.run(None, {self._input: batch})[0].ravel() for batch in batches])

    def evaluate_on_all_cores(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points.astype("f4"), min(CORES, len(points)))
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(self.evaluate, parts)))

    def sample(self, resolution: int, slices: int | None = None) -> np.ndarray:
        ticks = np.linspace(-1, 1, resolution, dtype=np.float32)
        plane = np.stack(np.meshgrid(ticks[:1] * 0, ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 3)
        values = np.empty((slices or resolution, resolution, resolution), np.float32)

        def fill(index: int) -> None:
            values[index] = self.evaluate(plane + np.float32([ticks[index], 0, 0])).reshape(resolution, resolution)

        with ThreadPoolExecutor(CORES) as pool:
            list(pool.map(fill, range(len(values))))
        return values


def _in_box(places: np.ndarray, resolution: int) -> np.ndarray:
    return places.astype(float) * 2 / (resolution - 1) - 1


def marching_cubes(grid: Grid, resolution: int) -> Geometry:
    places, faces = measure.marching_cubes(grid.sample(resolution), 0)[:2]
    return _in_box(places, resolution), faces


def band(grid: Grid, resolution: int) -> Geometry:
    places, faces, _ = narrow_band(lambda unit: grid.evaluate_on_all_cores(2 * unit - 1), resolution)
    return 2 * places - 1, faces


_CORNERS = np.array([[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)])


def _crossed_cubes(values: np.ndarray) -> np.ndarray:
    last = len(values) - 1
    inside = sum((values[x : x + last, y : y + last, z : z + last] <= 0).view(np.uint8) for x, y, z in _CORNERS)
    return np.argwhere(inside % 8 != 0)


def marching_tetrahedra(grid: Grid, resolution: int) -> Geometry:
    """VTK's, on six tetrahedra for each cube that the surface crosses."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import VTK_TETRA, vtkCellArray, vtkUnstructuredGrid
    from vtkmodules.vtkFiltersCore import vtkContour3DLinearGrid

    values = grid.sample(resolution)
    corners = np.ravel_multi_index(tuple((_crossed_cubes(values)[:, None] + _CORNERS).T), values.shape).T
    used, corners = np.unique(corners, return_inverse=True)
    tetrahedra = corners.reshape(-1, 8)[:, [[0, a, b, 7] for a, b in ((1, 3), (3, 2), (2, 6), (6, 4), (4, 5), (5, 1))]]
    places = np.column_stack(np.unravel_index(used, values.shape))
    points, cells, volume = vtkPoints(), vtkCellArray(), vtkUnstructuredGrid()
    points.SetData(numpy_to_vtk(_in_box(places, resolution), deep=True))
    cells.SetData(4, numpy_to_vtkIdTypeArray(tetrahedra.ravel(), deep=True))
    volume.SetPoints(points)
    volume.SetCells(VTK_TETRA, cells)
    volume.GetPointData().SetScalars(numpy_to_vtk(values.ravel()[used], deep=True))
    contour = vtkContour3DLinearGrid()
    contour.SetInputData(volume)
    contour.SetValue(0, 0)
    contour.SetMergePoints(True)
    contour.Update()
    surface = contour.GetOutput()
    faces = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return vtk_to_numpy(surface.GetPoints().GetData()).astype(float), faces.copy()


def _crossed_edges(values: np.ndarray, axis: int) -> np.ndarray:
    edges = np.argwhere(np.diff(values <= 0, axis=axis))
    others = np.delete(edges, axis, axis=1)
    return edges[((others > 0) & (others < len(values) - 1)).all(axis=1)]


def dual_contouring(grid: Grid, resolution: int) -> Geometry:
    """Written here: the libraries' versions call back for one point at a time, which would be unfair."""
    values, quads, points, normals = grid.sample(resolution), [], [], []
    for axis in range(3):
        along, u, v = np.roll(np.eye(3, dtype=int), -axis, axis=0)
        edges = _crossed_edges(values, axis)
        near, far = values[tuple(edges.T)], values[tuple((edges + along).T)]
        points.append(edges + along * (near / (near - far))[:, None])
        stencil = _in_box(points[-1], resolution)[:, None] + 2e-4 * np.vstack([np.eye(3), -np.eye(3)])
        ahead, behind = np.split(grid.evaluate(stencil.reshape(-1, 3).astype("f4")).reshape(-1, 6), 2, axis=1)
        normals.append((ahead - behind) / np.linalg.norm(ahead - behind + 1e-30, axis=1, keepdims=True))
        around = edges[:, None] - np.array([u + v, v, 0 * u, u])
        quads.append(np.where((near <= 0)[:, None, None], around, around[:, ::-1]))
    keys, quad = np.unique(
        np.ravel_multi_index(tuple(np.concatenate(quads).reshape(-1, 3).T), values.shape), return_inverse=True
    )
    point, normal = (np.repeat(np.concatenate(parts), 4, axis=0) for parts in (points, normals))

    # Each cube's vertex is nearest to its edges' tangent planes, held gently to their crossings.
    forms = normal[:, :, None] * normal[:, None] + 0.01 * np.eye(3)
    matrices, targets = np.zeros((len(keys), 3, 3)), np.zeros((len(keys), 3, 1))
    np.add.at(matrices, quad, forms)
    np.add.at(targets, quad, forms @ point[..., None])
    cubes = np.column_stack(np.unravel_index(keys, values.shape))
    places = np.clip(np.linalg.solve(matrices, targets)[..., 0], cubes, cubes + 1)
    return _in_box(places, resolution), quad.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def greedy_voxels(grid: Grid, resolution: int) -> Geometry:
    """Written here: the voxels' faces, merged into runs and then into rectangles."""
    solid, quads = np.pad(grid.sample(resolution) <= 0, 1).view(np.int8), []
    for axis in range(3):
        change = np.diff(solid.transpose(np.roll([0, 1, 2], -axis)), axis=0)
        for sign in (-1, 1):
            steps = np.diff((change == sign).view(np.int8), axis=2)
            layer, row, start = np.nonzero(steps == 1)
            runs = np.column_stack([layer, start, np.nonzero(steps == -1)[2], row])
            runs = runs[np.lexsort(runs.T[::-1])]
            firsts = np.flatnonzero(np.r_[True, (np.diff(runs, axis=0) != [0, 0, 0, 1]).any(axis=1)])
            (layer, v0, v1, u0), u1 = runs[firsts].T, runs[np.r_[firsts[1:], len(runs)] - 1, 3]
            corners = np.array([[layer, u0 - 1, v0], [layer, u1, v0], [layer, u1, v1], [layer, u0 - 1, v1]])[::-sign]
            quads.append(np.roll(corners.transpose(2, 0, 1), axis, axis=2) - 0.5)
    places = np.concatenate(quads).reshape(-1, 3)
    return _in_box(places, resolution), np.arange(len(places)).reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


if __name__ == "__main__":
    import meshio

    vertices, triangles = marching_cubes(Grid(sys.argv[1], int(sys.argv[3])), 256)
    meshio.write_points_cells(sys.argv[2], vertices, [("triangle", triangles)])
