"""Gradients through a mesh: how its vertices move when the field changes."""

from __future__ import annotations

from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..base.arrays import Array
from ..base.errors import UsageError
from ..base.options import BindingOptions
from ..base.run import running
from ..base.settings import Settings
from ..mesh.mesh import as_mesh
from ..mesh.sampling import area_vectors
from ..sources.function_field import FunctionField
from ..sources.libraries import is_tensor
from ..sources.network import Source, field_of, load

# Of a vertex's area: how firmly it is held in the directions that its faces leave free.
_DAMPING = 1e-4


def differentiable(mesh: Any, field: Source, **binding: Unpack[BindingOptions]) -> Any:
    """A tensor with the mesh's vertices, whose gradient reaches whatever the field depends on.

    `field` is the PyTorch module or function that gave the mesh, and the keywords are those of `load`. Each face moves
    along its normal as the surface does at its centre, and each vertex takes the motion that fits its faces best. So a
    crease or a corner follows all its sides, and a cap stays on its wall.
    """
    mesh = as_mesh(mesh)
    matrix = np.array(mesh.report.get("transform", np.eye(4)))
    vertices, faces = np.linalg.solve(matrix[:3, :3], (mesh.vertices - matrix[:3, 3]).T).T, mesh.faces
    vectors = area_vectors(vertices, faces)
    areas = np.linalg.norm(vectors, axis=1)
    normals = vectors / np.maximum(areas, 1e-300)[:, None]
    walls = _walls_at(vertices, mesh.report.get("bounds"))
    is_cap = walls[faces].all(axis=1).any(axis=1)
    with running():
        source = field_of(load(field, **binding), Settings(bounds=mesh.report.get("bounds")))
        if not isinstance(source, FunctionField) or not is_tensor(source.like):
            raise UsageError("Gradients need a PyTorch module, or a function of tensors with like=torch.zeros(1).")
        import torch

        def tensor(values: Array) -> Any:
            return torch.as_tensor(values, dtype=source.like.dtype, device=source.like.device)

        centers = tensor(vertices[faces].mean(axis=1)).requires_grad_()
        with torch.enable_grad():
            channels = source.channels_with_gradients(centers)
            values = channels.amax(1) if mesh.report.get("inside") == "positive" else channels.amin(1)
            if not values.requires_grad:
                raise UsageError("The field's output has no gradient. Look for detach() or no_grad() in it.")
            (slopes,) = torch.autograd.grad(values.sum(), centers, retain_graph=True)
    # Zero, but with the gradient of how far each face moves. Where the field is flat, nothing says that.
    steepness = slopes.norm(dim=1) * (slopes * tensor(normals)).sum(1).sign()
    rates = torch.where((steepness == 0) | torch.as_tensor(is_cap, device=steepness.device), 0, -1 / steepness)
    speeds = (values - values.detach()) * rates

    # For each vertex, the normal equations of its faces' motions, weighted by area.
    gram = np.zeros((len(vertices), 3, 3))
    np.add.at(gram, faces, (vectors[:, :, None] * normals[:, None])[:, None])
    is_free = ~(walls[:, :3] | walls[:, 3:])
    damping = _DAMPING * np.trace(gram, axis1=1, axis2=2)[:, None, None] + 1e-300
    mask = is_free[:, :, None] & is_free[:, None]
    inverse = np.linalg.inv(gram * mask + damping * np.eye(3)) * mask
    weights = np.einsum("ij,fcjk,fk->fci", matrix[:3, :3], inverse[faces], vectors)
    corners = torch.as_tensor(faces.ravel().astype(np.int64), device=speeds.device)
    return tensor(mesh.vertices).index_add(0, corners, (tensor(weights) * speeds[:, None, None]).reshape(-1, 3))


def _walls_at(vertices: Array, bounds: list[float] | None) -> Array:
    """[vertices, 6]: whether each lies on each wall, but for the rounding of a transform."""
    if bounds is None:
        return np.zeros((len(vertices), 6), bool)
    return np.asarray(np.abs(np.tile(vertices, 2) - bounds) <= 1e-9 * np.abs(bounds).max())
