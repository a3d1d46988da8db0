"""Checks that share no code with the product."""

import igl
import numpy as np
from scipy.spatial import ConvexHull, HalfspaceIntersection


def assert_manifold(vertices, faces, closed=True, is_masked=False):
    edges = np.stack([faces, np.roll(faces, -1, axis=1)], axis=-1).reshape(-1, 2).astype(np.int64)
    keys, reversed_keys = edges @ [len(vertices), 1], edges @ [1, len(vertices)]
    assert len(np.unique(keys)) == len(keys), "an edge is used twice in one direction"
    assert (edges[:, 0] != edges[:, 1]).all()
    assert len(np.unique(faces)) == len(vertices), "unused vertices"
    assert igl.is_vertex_manifold(faces.astype(np.int64)).all()
    if is_masked:
        return
    rim = vertices[edges[~np.isin(reversed_keys, keys)]]
    assert not len(rim) if closed else ((np.abs(rim[:, 0]) == 1) & (rim[:, 0] == rim[:, 1])).any(axis=1).all()


def normals_of(vertices, faces):
    return np.cross(vertices[faces[:, 1]] - vertices[faces[:, 0]], vertices[faces[:, 2]] - vertices[faces[:, 0]])


def volume_of(vertices, faces):
    return (normals_of(vertices, faces) * vertices[faces[:, 0]]).sum() / 6


def area_of(vertices, faces):
    return np.linalg.norm(normals_of(vertices, faces), axis=1).sum() / 2


def assert_bounds_solid(vertices, faces, field, rng):
    """A closed mesh is the boundary of `field <= 0` within the unit box: each face parts the solid
    from the rest, and random points are inside both or neither."""
    normals = normals_of(vertices, faces)
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    assert lengths.min() > 0, "a triangle has no area"
    centers, steps = vertices[faces].mean(axis=1), 1e-9 * normals / lengths
    is_solid = lambda points: (field(points) <= 1e-13) & (np.abs(points) <= 1).all(axis=1)  # noqa: E731
    assert is_solid(centers - steps).all() and not is_solid(centers + steps).any()
    points = rng.uniform(-1, 1, (300, 3))
    np.testing.assert_allclose(
        igl.winding_number(vertices, faces.astype(np.int64), points), is_solid(points), atol=1e-6
    )


def convex_solid(weights, bias):
    """The volume and area of `weights @ x + bias <= 0`, which must hold the origin."""
    hull = ConvexHull(HalfspaceIntersection(np.column_stack([weights, bias]), np.zeros(3)).intersections)
    return hull.volume, hull.area


def polygons_by_brute_force(layers):
    """The area of each polygon of a small generic network in the unit box, from every pattern of signs."""
    widths = [len(bias) for _, bias in layers[:-1]]
    areas = []
    for pattern in range(2 ** sum(widths)):
        signs = np.split(pattern >> np.arange(sum(widths)) & 1, np.cumsum(widths))
        forms, sides = np.eye(4)[:, :3], [np.vstack([np.hstack([np.eye(3), -np.eye(3)]), np.ones(6)])]
        for (weights, bias), on in zip(layers, signs):
            forms = forms @ weights + np.outer([0, 0, 0, 1], bias)
            if len(on):
                sides.append(forms * (2 * on - 1))
                forms = forms * on
        normal, offset = forms[:3, 0], forms[3, 0]
        if not normal.any():
            continue
        u, v = 4 * np.linalg.svd(normal[None])[2][1:]
        polygon = [
            np.append(corner - normal * offset / (normal @ normal), 1) for corner in (u + v, v - u, -u - v, u - v)
        ]
        for side in np.hstack(sides).T:
            clipped = []
            for a, b in zip(polygon, polygon[1:] + polygon[:1]):
                clipped += [a] * bool(a @ side > 0)
                if (a @ side > 0) != (b @ side > 0):
                    clipped.append(a + (b - a) * (a @ side) / (a @ side - b @ side))
            polygon = clipped
        if polygon:
            corners = np.array(polygon)[:, :3]
            areas.append(np.linalg.norm(np.cross(corners, np.roll(corners, -1, axis=0)).sum(axis=0)) / 2)
    return np.sort(areas)


def points_on(vertices, faces, count=20_000):
    """The vertices, and points spread by area and along the edges."""
    rng, areas = np.random.default_rng(0), np.linalg.norm(normals_of(vertices, faces), axis=1)
    corners = vertices[faces[rng.choice(len(faces), count, p=areas / areas.sum())]]
    return np.concatenate([vertices, np.einsum("nk,nkd->nd", rng.dirichlet([0.5] * 3, count), corners)])


def distances_to(points, vertices, faces):
    return np.sqrt(igl.point_mesh_squared_distance(points, vertices, faces.astype(np.int64))[0])


def distances_between(a, b):
    return np.concatenate(
        [distances_to(points_on(x.vertices, x.faces), y.vertices, y.faces) for x, y in ((a, b), (b, a))]
    )


def crossing_triangles(vertices, faces):
    import pymeshlab

    meshes = pymeshlab.MeshSet()
    meshes.add_mesh(pymeshlab.Mesh(vertices, faces))
    meshes.compute_selection_by_self_intersections_per_face()
    return meshes.current_mesh().selected_face_number()
