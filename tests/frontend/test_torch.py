"""What PyTorch's two exporters write today, and the recipes of docs/exporting.md."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import trimesh

import onnx2mesh

from .. import truth

torch = pytest.importorskip("torch")
pytest.importorskip("onnxscript")
nn = torch.nn
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
both_exporters = pytest.mark.parametrize("dynamo", [True, False], ids=["default", "TorchScript"])

JOINS = {
    "cat": lambda a, b: torch.cat([a, b], -1),
    "hstack": lambda a, b: torch.hstack([a, b]),
    "vstack": lambda a, b: torch.vstack([a.T, b.T]).T,
    "dstack": lambda a, b: torch.dstack([a, b]).flatten(1),
    "column_stack": lambda a, b: torch.column_stack([a, b[:, 0], b[:, 1:]]),
    "stack": lambda a, b: torch.stack([a, b], 1).flatten(1),
    "unbind": lambda a, b: torch.stack([*a.unbind(1)[::-1], *b.unbind(1)], 1),
    "split": lambda a, b: torch.cat([*a.split(2, 1)[::-1], *b.split([1, 2], 1)], 1),
    "chunk": lambda a, b: torch.cat([*a.chunk(3, 1)[::-1], b], 1),
    "tensor_split": lambda a, b: torch.cat([*a.tensor_split([1], 1)[::-1], b], 1),
    "narrow and roll": lambda a, b: torch.cat([a.narrow(1, 1, 2), a.roll(1, 1)[:, :1], b.flip(1)], 1),
    "repeat": lambda a, b: a.repeat(1, 2) + b.repeat_interleave(2, 1),
    "pad": lambda a, b: nn.functional.pad(a, (0, 3)) + nn.functional.pad(b, (3, 0)),
    "atleast": lambda a, b: torch.cat(torch.atleast_2d(a, b), 1),
}


def exported(module, path, dynamo):
    size = {"dynamic_shapes": ({0: "n"},)} if dynamo else {"dynamic_axes": {"points": {0: "n"}}}
    torch.onnx.export(
        module.eval(), (torch.rand(5, 3),), path, dynamo=dynamo, input_names=["points"], verbose=False, **size
    )
    return path


class Joined(nn.Module):
    def __init__(self, dynamo):
        super().__init__()
        # The TorchScript exporter itself cannot write these.
        self.joins = [join for name, join in JOINS.items() if dynamo or name not in ("dstack", "column_stack")]
        self.first, self.last = nn.Linear(3, 3), nn.Linear(6 * len(self.joins), 1)

    def forward(self, points):
        hidden = self.first(points).relu()
        return self.last(torch.cat([join(hidden, points) for join in self.joins], 1))


@both_exporters
def test_the_usual_ways_to_join_split_and_stack(tmp_path, dynamo):
    torch.manual_seed(0)
    module, points = Joined(dynamo), torch.rand(50, 3) * 2 - 1
    network = onnx2mesh.load(exported(module, tmp_path / "a.onnx", dynamo))
    np.testing.assert_allclose(network(points.numpy()), module(points).detach()[:, 0], atol=1e-5)


class Bumpy(nn.Module):
    """A ball, dented by a small network on features that are looked up."""

    def __init__(self, features):
        super().__init__()
        self.decoder = nn.Sequential(nn.Linear(features, 16), nn.ReLU(), nn.Linear(16, 1), nn.Tanh())

    def forward(self, points):
        return points.norm(dim=1, keepdim=True) - 0.6 + 0.1 * self.decoder(self.features(points))


class Triplane(Bumpy):
    def __init__(self):
        super().__init__(4)
        self.planes = nn.Parameter(torch.randn(3, 4, 8, 8))

    def features(self, points):
        places = torch.stack([points[:, [0, 1]], points[:, [1, 2]], points[:, [0, 2]]])[:, None]
        return nn.functional.grid_sample(self.planes, places, align_corners=True).sum(0)[:, 0].T


class HashGrid(Bumpy):
    def __init__(self):
        super().__init__(4)
        self.tables = nn.Parameter(torch.randn(2, 509, 2))
        self.register_buffer("corners", torch.cartesian_prod(*[torch.arange(2)] * 3))
        self.register_buffer("primes", torch.tensor([1, 2654435761, 805459861]))

    def features(self, points):
        levels = []
        for table, cells in zip(self.tables, (4, 9)):
            scaled = (points[:, None] + 1) / 2 * cells
            weights = 1 - (scaled - scaled.floor() - self.corners).abs()
            slots = ((scaled.floor().long() + self.corners) * self.primes).sum(2) % 509
            levels.append((weights.prod(2, keepdim=True) * table[slots]).sum(1))
        return torch.cat(levels, 1)


@both_exporters
@pytest.mark.parametrize("kind", [Triplane, HashGrid])
def test_networks_with_grids_of_features(tmp_path, kind, dynamo):
    torch.manual_seed(0)
    module, tolerance = kind(), 0.004
    mesh = onnx2mesh.extract(exported(module, tmp_path / "a.onnx", dynamo), tolerance=tolerance)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    # The shape is a star, so each direction has one point of the surface.
    directions = nn.functional.normalize(torch.randn(5000, 3))
    low, high = torch.zeros(5000, 1), torch.ones(5000, 1)
    for _ in range(20):
        is_inside = module((low + high) / 2 * directions) <= 0
        low, high = torch.where(is_inside, (low + high) / 2, low), torch.where(is_inside, high, (low + high) / 2)
    assert truth.distances_to((low * directions).double().numpy(), mesh.vertices, mesh.faces).max() <= tolerance
    assert mesh.report["euler"] == 2 and not mesh.report["warnings"]


def follow_recipe(heading, command, names):
    section = (
        (Path(__file__).parents[2] / "docs/exporting.md")
        .read_text()
        .partition(f"### {heading}")[2]
        .partition("\n### ")[0]
    )
    python, shell = re.findall(r"(?s)```\w*\n(.*?)```", section)
    exec(python, {"torch": torch, **names})
    words = shlex.split(shell.replace("\\\n", ""))
    command(*words[1:])
    return onnx2mesh.read_mesh(words[2])


def test_the_neus_recipe(command):
    class Distance(nn.Module):
        def forward(self, points):
            return torch.cat([points.norm(dim=1, keepdim=True) - 0.5, points], 1)

    class Color(nn.Module):
        def forward(self, points, normals, views, features):
            return 0.5 + 0.25 * normals - 0.25 * views + 0 * features

    np.savez("cameras_sphere.npz", scale_mat_0=np.diag([4.0, 4, 4, 1]), scale_mat_1=np.eye(4))
    mesh = follow_recipe("A NeuS-style", command, {"sdf_network": Distance(), "color_network": Color()})
    assert mesh.report["volume"] == pytest.approx(4 / 3 * np.pi * 8, rel=0.01)
    np.testing.assert_allclose(mesh.colors, 0.5 + mesh.vertices / 4, atol=0.02)


def test_the_nerf_recipe(command):
    class Radiance(nn.Module):
        def forward(self, points, views):
            return torch.cat([3 * views, 100 * (1 - points.norm(dim=1, keepdim=True))], 1)

    mesh = follow_recipe("A NeRF", command, {"nerf": Radiance()})
    assert trimesh.Trimesh(mesh.vertices, mesh.faces).volume == pytest.approx(4 / 3 * np.pi * 0.8**3, rel=0.02)
    inward = -mesh.vertices[:, [0, 2, 1]] * [1, -1, 1] / 0.8
    np.testing.assert_allclose(mesh.colors, 1 / (1 + np.exp(-3 * inward)), atol=0.06)
