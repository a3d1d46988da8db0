"""A procedural family of tables and chairs made of boxes. It stands in for ShapeNet."""

from __future__ import annotations

import numpy as np

from onnx2mesh import Mesh


def random_boxes(rng: np.random.Generator) -> np.ndarray:
    """[n, 2, 3] corners, with y up: a top on four legs or two panels and, for a chair, a back and perhaps arms."""
    is_chair = rng.random() < 0.5
    x, z = rng.uniform(0.3, 0.5, 2) if is_chair else (rng.uniform(0.45, 0.85), rng.uniform(0.3, 0.6))
    top = rng.uniform(-0.2, 0.1) if is_chair else rng.uniform(0.0, 0.6)
    under, leg, floor = top - rng.uniform(0.1, 0.2), rng.uniform(0.11, 0.2), -0.8
    inset = 0 if is_chair else rng.uniform(0, 0.08)
    sides = [(-x + inset, -x + inset + leg), (x - inset - leg, x - inset)]
    rows = (
        [(-z + inset, z - inset)]
        if rng.random() < 0.3
        else [(-z + inset, -z + inset + leg), (z - inset - leg, z - inset)]
    )
    boxes = [[(-x, under, -z), (x, top, z)]]
    boxes += [[(x0, floor, z0), (x1, under, z1)] for x0, x1 in sides for z0, z1 in rows]
    if is_chair:
        boxes.append([(-x, top, -z), (x, top + rng.uniform(0.4, 0.75), -z + rng.uniform(0.1, 0.18))])
        if rng.random() < 0.4:
            height = top + rng.uniform(0.15, 0.3)
            boxes += [[(x0, top, -z), (x1, height, z)] for x0, x1 in sides]
    return np.array(boxes)


def occupancy(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    return ((points[..., None, :] > boxes[:, 0]) & (points[..., None, :] < boxes[:, 1])).all(axis=-1).any(axis=-1)


def union_mesh(boxes: np.ndarray) -> Mesh:
    """The boundary of the union, on the grid of all the boxes' coordinates."""
    ticks = [np.unique(boxes[..., axis]) for axis in range(3)]
    centers = np.stack(np.meshgrid(*((t[1:] + t[:-1]) / 2 for t in ticks), indexing="ij"), axis=-1)
    solid, quads = np.pad(occupancy(boxes, centers), 1).astype(int), []
    for axis in range(3):
        change, (u, v) = np.diff(solid, axis=axis), np.roll(np.eye(3, dtype=int), -axis, axis=0)[1:]
        for sign in (-1, 1):
            quads.append((np.argwhere(change == sign) - u - v)[:, None] + np.array([0 * u, u, u + v, v])[::-sign])
    places, corners = np.unique(np.concatenate(quads).reshape(-1, 3), axis=0, return_inverse=True)
    faces = corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3).astype(np.int32)
    return Mesh(np.column_stack([ticks[axis][places[:, axis]] for axis in range(3)]), faces)
