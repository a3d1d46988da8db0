"""Trains one model on a family of shapes, to reconstruct new ones from their point clouds."""

from __future__ import annotations

import hashlib
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..base.errors import Error, UsageError, in_flags, printable, quoted
from ..base.files import PathLike, check_destination
from ..base.options import Progress
from ..formats import EXTENSIONS
from ..mesh import read_mesh
from . import checkpoint
from .common import annealed, check_counts, check_finite, set_learning_rate, tensor, torch_device, without_subnormals
from .decoders import Architecture, Reconstructor
from .export import Graph
from .shapes import Frame, sample_mesh

_DEFAULTS = {"global": {"depth": 4, "width": 40, "steps": 5000}, "local": {"depth": 3, "width": 24, "steps": 5000}}
_SURFACE_POINTS, _SPACE_POINTS, _UNIFORM = 2048, 12_000, 0.3  # stored for each shape
_SHAPES, _CLOUD, _QUERIES = 16, 384, 512  # in each step
_CODE_PENALTY, _WEIGHT_PENALTY = 1e-4, 5e-5
_CHECKPOINT_STEPS = 200


@dataclass(frozen=True)
class _Family:
    """Tensors whose first axis is the shapes."""

    clouds: torch.Tensor
    points: torch.Tensor
    distances: torch.Tensor


@without_subnormals()
def train(
    folder: PathLike,
    out: PathLike,
    *,
    decoder: str = "global",
    parts: int | None = None,
    depth: int | None = None,
    width: int | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "auto",
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Trains on the meshes in a folder, and writes a model with the inputs `points` and `cloud`.

    An interrupted run resumes from `out` + ".checkpoint.npz". Returns metrics, among them the IoU on
    the twentieth of the shapes that is held out.
    """
    start, destination = time.perf_counter(), check_destination(out, [".onnx"])
    if decoder not in _DEFAULTS or (decoder == "global" and parts is not None):
        raise UsageError("--decoder is global or local, and only local takes --parts.")
    chosen = {"depth": depth, "width": width, "steps": steps, "parts": parts}
    counts = (
        {"parts": 4 if decoder == "local" else 1}
        | _DEFAULTS[decoder]
        | {name: n for name, n in chosen.items() if n is not None}
    )
    check_counts(seed, **counts)
    steps, where, tell = counts.pop("steps"), torch_device(device), progress or (lambda *_: None)

    paths = _mesh_files(Path(folder))
    model = Reconstructor(Architecture(decoder, **counts), seed).to(where)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=True)
    run = asdict(model.architecture) | {"steps": steps, "seed": seed, "shapes": _fingerprint(paths)}
    saved = destination.with_name(destination.name + ".checkpoint.npz")
    resumed_at = checkpoint.restore(saved, run, model, optimizer)

    frame, family, warnings = _read_family(paths, seed, where, tell)
    order = np.random.default_rng(seed).permutation(len(paths))
    held_out, training = order[: len(paths) // 20], order[len(paths) // 20 :]
    for step in range(resumed_at, steps):
        # Seeded by the step, so that a resumed run draws the same batches.
        loss = _loss(model, family, training, np.random.default_rng([seed, step]), step / steps)
        set_learning_rate(optimizer, 1.5e-3, step / steps)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        value = check_finite(loss)
        if (step + 1) % min(_CHECKPOINT_STEPS, -(-steps // 10)) == 0:
            checkpoint.save(saved, run, step + 1, model, optimizer)
        tell("training", f"{(step + 1) / steps:.0%}, loss {value:.5f}")

    graph = Graph(frame)
    graph.save(model.write(graph), destination)
    saved.unlink(missing_ok=True)
    return {
        "shapes": len(training),
        "held_out": len(held_out),
        "training_iou": _mean_iou(model, family, training[:64]),
        "held_out_iou": _mean_iou(model, family, held_out),
        "resumed_at_step": resumed_at,
        "seconds": time.perf_counter() - start,
        "warnings": warnings,
    }


def _mesh_files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise Error(f"{quoted(folder)} is not a folder.")
    paths = sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in (*EXTENSIONS[:4], ".off") and path.is_file() and not path.name.startswith(".")
    )
    if len(paths) < 2:
        raise Error(f"{quoted(folder)} must hold at least two meshes: .obj, .ply, .stl, .glb or .off.")
    return paths


def _fingerprint(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        try:
            digest.update(hashlib.sha256(path.read_bytes()).digest())
        except OSError as error:
            raise Error(f"Cannot read {quoted(path)}: {error.strerror}.") from None
    return digest.hexdigest()


def _read_family(
    paths: list[Path], seed: int, device: torch.device, tell: Progress
) -> tuple[Frame, _Family, list[str]]:
    corners = []
    for index, path in enumerate(paths):
        tell("reading", f"{index} of {len(paths)} shapes")
        vertices = read_mesh(path).vertices
        corners += [vertices.min(axis=0), vertices.max(axis=0)]
    frame, rows, warnings = Frame.around(np.array(corners)), [], []
    for index, path in enumerate(paths):
        tell("sampling", f"{index} of {len(paths)} shapes")
        rng = np.random.default_rng([seed, index, 1])
        try:
            samples = sample_mesh(
                read_mesh(path), frame, (_SURFACE_POINTS, _SPACE_POINTS), _UNIFORM, [0.015, 0.04, 0.1], rng
            )
        except Error as error:
            raise Error(f"{quoted(path)}: {in_flags(error)}") from None
        cloud = np.resize(samples.surface, (_SURFACE_POINTS, 3))
        rows.append([tensor(array, device) for array in (cloud, samples.space, samples.distances)])
        warnings += [f"{printable(path.name)}: {warning}" for warning in samples.warnings]
    more = [f"... and {len(warnings) - 5} more."] * (len(warnings) > 5)
    return frame, _Family(*(torch.stack(column) for column in zip(*rows))), warnings[:5] + more


def _loss(
    model: Reconstructor, family: _Family, training: np.ndarray, rng: np.random.Generator, done: float
) -> torch.Tensor:
    shapes = rng.choice(training, (_SHAPES, 1))
    # Clouds of varying size, so that the encoder copes with denser ones later.
    cloud = rng.integers(_SURFACE_POINTS, size=(_SHAPES, int(_CLOUD * 2 ** rng.uniform(-0.7, 1))))
    queries = rng.integers(_SPACE_POINTS, size=(_SHAPES, _QUERIES))
    softness = annealed(0.2, 20, done, until=0.7)
    values, codes, weights = model(family.clouds[shapes, cloud], family.points[shapes, queries], softness)
    distances, penalty = family.distances[shapes, queries], _CODE_PENALTY * codes.square().mean()
    if model.architecture.decoder == "global":
        return (values - distances).abs().mean() + penalty
    misfit = torch.nn.functional.binary_cross_entropy_with_logits(
        values + (values.clamp(-16, 16) - values).detach(), (distances <= 0).float()
    )
    return misfit + penalty + _WEIGHT_PENALTY * weights.square().mean()


@torch.no_grad()
def _mean_iou(model: Reconstructor, family: _Family, shapes: np.ndarray) -> float | None:
    """On the points that are spread evenly over the box."""
    scores, even = [], round(_SPACE_POINTS * _UNIFORM)
    for shape in shapes:
        values = model(family.clouds[shape, None], family.points[shape, None, :even], None)[0][0]
        ours = values <= 0 if model.architecture.decoder == "global" else values >= 0
        truth = family.distances[shape, :even] <= 0
        scores.append(float((ours & truth).sum() / (ours | truth).sum().clamp(min=1)))
    return float(np.mean(scores)) if scores else None
