"""Direct shape encoding: one small ReLU network for one shape."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from ..base.errors import Error, NoSurfaceError, UsageError, quoted
from ..base.files import PathLike, check_destination
from ..base.options import Progress
from ..base.settings import Binding, Settings
from ..frontend.reading import MODEL_EXTENSIONS
from ..mesh import Mesh
from ..mesh.sampling import distances_to, sample_points
from ..meshing.distances import steps_to_surface
from ..meshing.pipeline import extract
from ..sources.network import Network, load, surface_of
from ..tools.comparison import compare
from .common import annealed, check_counts, check_finite, geometric_start, set_learning_rate, tensor, torch_device
from .export import Graph
from .shapes import Cloud, Frame, Samples, read_shape, sample_cloud, sample_mesh

_TEACHER_TOLERANCE = "0.1%"
# Points in a step: for the signed distance; and, at three times the cost, for the terms on gradients.
_DISTANCE_BATCH, _GRADIENT_BATCH = 3072, 256
_NORMAL_WEIGHT, _EIKONAL_WEIGHT = 0.005, 0.002


def _silu(values: torch.Tensor) -> torch.Tensor:
    """Cut off where it is negligible: its tail would fill the gradients with slow subnormal numbers."""
    return nn.functional.silu(values.clamp(min=-16))


class _Mlp(nn.Module):
    def __init__(self, depth: int, width: int, generator: torch.Generator) -> None:
        super().__init__()
        self.layers = nn.ModuleList()
        for weight, bias in geometric_start([3, *[width] * depth, 1], 0.5, generator):
            layer = nn.Linear(weight.shape[1], len(weight))
            layer.weight.data, layer.bias.data = weight, bias
            self.layers.append(layer)

    def forward(self, points: torch.Tensor, sharpness: float | None) -> torch.Tensor:
        """The soft ReLU is z * sigmoid(sharpness * z), which is SiLU on values scaled by the sharpness."""
        scale, bend = (1.0, torch.relu) if sharpness is None else (sharpness, _silu)
        values = points * scale
        for index, layer in enumerate(self.layers):
            values = torch.addmm(layer.bias, bend(values) if index else values, layer.weight.T, beta=scale)  # type: ignore[arg-type]
        return values[:, 0] / scale


def fit(
    shape: PathLike,
    out: PathLike,
    *,
    depth: int = 6,
    width: int = 60,
    steps: int = 8000,
    seed: int = 0,
    device: str = "auto",
    progress: Progress | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Fits a signed distance network to a mesh, a point cloud or an ONNX field, and writes it to `out`.

    `options`, as for `extract`, say which surface of an ONNX field is meant. Returns the fit's metrics.
    """
    start, path, destination = time.perf_counter(), Path(shape), check_destination(out, [".onnx"])
    check_counts(seed, depth=depth, width=width, steps=steps)
    Settings.of(options)
    if destination.exists() and path.exists() and destination.samefile(path):
        raise UsageError(f"{quoted(out)} is the shape itself.\nName another output.")
    where, tell, rng = torch_device(device), progress or (lambda *_: None), np.random.default_rng(seed)

    teacher = None
    if path.suffix.lower() in MODEL_EXTENSIONS:
        teacher = load(path, **{name: options.pop(name) for name in Binding.names() if name in options})
        method = {"method": "grid"} if "resolution" in options else {"tolerance": _TEACHER_TOLERANCE}
        defaults: dict[str, Any] = {"cap": True, "progress": progress} | (
            {} if options.get("method") == "grid" else method
        )
        target: Mesh | Cloud = extract(teacher, **(defaults | options))
    elif options:
        raise UsageError(f"--{next(iter(options)).replace('_', '-')} applies only when the shape is an ONNX model.")
    else:
        target = read_shape(path)

    tell("sampling", "")
    count = min(1_000_000, 20_000 + 100 * steps)
    frame = Frame.around(target.points if isinstance(target, Cloud) else target.vertices)
    if isinstance(target, Cloud):
        samples = sample_cloud(target, frame, count // 2, rng)
    else:
        samples = sample_mesh(target, frame, (count // 4, count), 0.06, [0.003, 0.006, 0.012, 0.04], rng)
    network = _Mlp(depth, width, torch.Generator().manual_seed(seed)).to(where)
    _optimize(network, samples, steps, rng, where, tell)
    graph = Graph(frame)
    graph.as_distance(graph.layers(graph.points("points", "n"), network.layers))
    graph.save("distance", destination)

    tell("measuring", "")
    metrics = _metrics(destination, target, teacher, frame, rng)
    return metrics | {"seconds": time.perf_counter() - start, "warnings": samples.warnings + metrics["warnings"]}


def _optimize(
    network: _Mlp, samples: Samples, steps: int, rng: np.random.Generator, device: torch.device, tell: Progress
) -> None:
    surface, space, distances = (tensor(array, device) for array in (samples.surface, samples.space, samples.distances))
    normals = None if samples.normals is None else tensor(samples.normals, device)
    is_signed = torch.from_numpy(samples.is_signed).to(device)
    # A cloud's surface points are all that it says about the detail, so they get half of each batch.
    on_surface = _DISTANCE_BATCH // (6 if samples.is_signed.all() else 2)
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)

    def pick(rows: torch.Tensor, count: int) -> torch.Tensor:
        return torch.from_numpy(rng.integers(len(rows), size=count)).to(device)

    for step in range(steps):
        sharpness = annealed(30, 10_000, step / steps, until=0.25)
        rows = pick(space, _DISTANCE_BATCH - on_surface)
        values = network(torch.cat([surface[pick(surface, on_surface)], space[rows]]), sharpness)
        around = torch.where(is_signed[rows], values[on_surface:], values[on_surface:].abs())
        loss = (values[:on_surface].abs().sum() + (around - distances[rows]).abs().sum()) / _DISTANCE_BATCH

        rows = pick(surface, _GRADIENT_BATCH)
        points = torch.cat([surface[rows], space[pick(space, _GRADIENT_BATCH // 2)]]).requires_grad_()
        (gradients,) = torch.autograd.grad(network(points, sharpness).sum(), points, create_graph=True)
        loss = loss + _EIKONAL_WEIGHT * (1 if normals is not None else 10) * (gradients.norm(dim=1) - 1).abs().mean()
        if normals is not None:
            misfit = (gradients[:_GRADIENT_BATCH] - normals[rows]).norm(dim=1)
            loss = loss + _NORMAL_WEIGHT * (misfit * normals[rows].any(dim=1)).mean()

        set_learning_rate(optimizer, 4e-3 * min(1, 60 / network.layers[0].out_features), step / steps)  # type: ignore[operator]
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if step % 20 == 0 or step == steps - 1:
            tell("fitting", f"{step / steps:.0%}, loss {check_finite(loss):.5f}")


def _metrics(
    model: Path, target: Mesh | Cloud, teacher: Network | None, frame: Frame, rng: np.random.Generator
) -> dict[str, Any]:
    try:
        mesh = extract(model, inside="negative", device="cpu")
    except NoSurfaceError:
        raise Error(
            f"The network was written to {quoted(model)}, but has no surface yet.\nGive it more --steps."
        ) from None
    threshold = 0.005 * frame.scale
    metrics: dict[str, Any] = {name: mesh.report.get(name) for name in ("cells", "components", "watertight")}
    if isinstance(target, Cloud):
        distances = distances_to(target.points[:: 1 + len(target.points) // 100_000], mesh.vertices, mesh.faces)
        metrics |= {
            "cloud_to_mesh": float(distances.mean()),
            "recall": float((distances <= threshold).mean()),
            "threshold": threshold,
        }
    else:
        metrics.update(compare(mesh, target, threshold=threshold, samples=50_000))
    if teacher is not None and isinstance(target, Mesh):
        metrics["teacher_distance"] = _distance_to_teacher(mesh, teacher, target, rng)
    warnings = [] if mesh.report["watertight"] else ["The fitted surface reaches its box. More --steps may help."]
    return metrics | {"warnings": warnings}


def _distance_to_teacher(mesh: Mesh, teacher: Network, teacher_mesh: Mesh, rng: np.random.Generator) -> float:
    """The mean, along the student's normals to the teacher's own level set, which is never less than
    the shortest way; on caps and where that misses, to the teacher's mesh."""
    report = teacher_mesh.report
    surface = surface_of(teacher, Settings(level=report["level"], inside=report["inside"], bounds=report["bounds"]))
    points, normals = sample_points(mesh.vertices, mesh.faces, 4000, rng)
    size = float(np.ptp(mesh.vertices, axis=0).max())
    along = np.abs(steps_to_surface(surface, points, normals, size / 50, size * 1e-6))
    return float(
        np.where(np.isfinite(along), along, distances_to(points, teacher_mesh.vertices, teacher_mesh.faces)).mean()
    )
