"""PyTorch modules of the caller's, and the recipes for them in docs/exporting.md."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest

import onnx2mesh

from .test_functions import TOLERANCE, assert_is_ball

torch = pytest.importorskip("torch")
nn = torch.nn
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


class Module(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.radius, self.function = nn.Parameter(torch.tensor(0.5)), function

    def forward(self, points, *more, **named):
        return self.function(points, self.radius, *more, **named)


def distance(points, radius):
    return points.norm(dim=-1, keepdim=True) - radius


def with_own_gradient(points, radius):
    values = distance(points.requires_grad_(), radius)
    return values * torch.autograd.grad(values.sum(), points)[0].norm(dim=1, keepdim=True).clamp(min=0.5)


def beyond_pytorch(points, radius):
    return torch.from_numpy(np.linalg.norm(points.numpy(), axis=1) - radius.item())


@pytest.mark.parametrize(
    "function", [distance, with_own_gradient, beyond_pytorch, lambda *a: (-9 * distance(*a)).sigmoid()]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_module_within_a_tolerance(function, dtype):
    module = Module(function).to(dtype)
    assert_is_ball(onnx2mesh.extract(module, tolerance=TOLERANCE))
    assert module.training and module.radius.grad is None and torch.is_grad_enabled()
    with pytest.raises(onnx2mesh.ModelError, match="tolerance="):
        onnx2mesh.extract(module)


def octahedron():
    net = nn.Sequential(nn.Linear(3, 6), nn.BatchNorm1d(6, eps=1e-12), nn.ReLU(), nn.Dropout(0.5), nn.Linear(6, 1))
    net[0].load_state_dict({"weight": torch.cat([torch.eye(3), -torch.eye(3)]), "bias": torch.zeros(6)})
    net[4].load_state_dict({"weight": torch.ones(1, 6), "bias": torch.tensor([-0.5])})
    return net


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: net.forward, torch.jit.script])
def test_a_relu_module_is_exact_and_left_as_it_was(wrap):
    net = octahedron()
    net[3].eval()
    before, modes = copy.deepcopy(net.state_dict()), [part.training for part in net.modules()]
    report = onnx2mesh.extract(wrap(net)).report
    assert report["exact"] and report["volume"] == pytest.approx(1 / 6)
    assert modes == [part.training for part in net.modules()]
    assert all(torch.equal(value, before[name]) for name, value in net.state_dict().items())


def test_a_module_against_its_export():
    pytest.importorskip("onnxscript")
    net = octahedron().eval()
    program = torch.onnx.export(net, (torch.rand(8, 3),), dynamic_shapes=({0: "n"},), verbose=False)
    exported = onnx2mesh.load(program)
    assert onnx2mesh.compare(net, exported, samples=500)["hausdorff"] < 1e-9
    net[4].bias.data -= 0.01
    assert onnx2mesh.compare(net, exported, samples=500)["hausdorff"] == pytest.approx(0.01, rel=0.01)


def recipe(heading, **names):
    text = (Path(__file__).parents[2] / "docs/exporting.md").read_text().partition(f"### {heading}")[2]
    names |= {"torch": torch, "onnx2mesh": onnx2mesh}
    exec(re.search(r"(?s)```python\n(.*?)```", text)[1], names)
    return names


def test_the_neus_recipe():
    sdf_network = Module(lambda points, radius: torch.cat([distance(points, radius), points], 1))
    sdf_network.gradient = lambda x: torch.autograd.grad(sdf_network(x.requires_grad_())[:, 0].sum(), x)[0][:, None]
    color_network = Module(lambda points, _, normals, views, features: 0.5 + (normals - views) / 4 + 0 * features)
    mesh = recipe("NeuS", sdf_network=sdf_network, color_network=color_network)["mesh"]
    assert_is_ball(mesh)
    assert np.abs(mesh.colors - 0.5 - mesh.vertices).mean() < 0.005


def test_the_deepsdf_recipe():
    decoder = Module(lambda rows, _: (rows[:, 2:].abs().sum(1, keepdim=True) - rows[:, :1]).tanh())
    report = recipe("DeepSDF", decoder=decoder, code=torch.tensor([[0.5, 7.0]], requires_grad=True))["mesh"].report
    assert report["exact"] and report["volume"] == pytest.approx(1 / 6)


def test_the_triplane_recipe():
    ticks = torch.linspace(-0.87, 0.87, 129)
    planes = (ticks[:, None] ** 2 + ticks**2).expand(3, 1, -1, -1) / 2

    def query(points, planes):
        places = torch.stack([points[:, [0, 1]], points[:, [1, 2]], points[:, [0, 2]]])[:, None] / 0.87
        squares = nn.functional.grid_sample(planes, places, align_corners=True).sum(0)[:, 0].T
        return {"density": 25 * torch.exp(40 * (0.25 - squares)), "color": points + 0.5}

    mesh = recipe("A triplane", query=query, planes=planes)["mesh"]
    assert_is_ball(mesh)
    np.testing.assert_allclose(mesh.colors, mesh.vertices + 0.5, atol=0.003)


def test_the_hash_grid_recipe():
    from ..frontend.test_torch import HashGrid

    torch.manual_seed(0)
    grid = HashGrid()
    mesh = recipe("A hash grid", network=Module(lambda unit, _: grid(2 * unit - 1)))["mesh"]
    assert mesh.report["euler"] == 2 and onnx2mesh.check(grid, mesh, tolerance="0.1%", samples=500)["ok"]


class VecSet(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention = nn.MultiheadAttention(3, 1, batch_first=True)

    def forward(self, queries, latents):
        return 0.5 - queries.norm(dim=2, keepdim=True) + 1e-4 * self.attention(queries, latents, latents)[0][..., :1]


def test_the_vecset_recipes(tmp_path, monkeypatch):
    pytest.importorskip("onnxscript")
    monkeypatch.chdir(tmp_path)
    names = {"decoder": VecSet().eval(), "latents": torch.rand(1, 5, 3)}
    assert_is_ball(recipe("A VecSet", **names)["mesh"])
    recipe("Points of shape", **names)
    assert_is_ball(onnx2mesh.extract("decoder.onnx", input={"latents": names["latents"]}, tolerance=TOLERANCE / 2))


def test_vertices_carry_the_gradients_that_finite_differences_give():
    def field(points, code):
        return 3 * ((points / code).norm(dim=1) - 1)

    def volume(vertices, faces):
        return torch.linalg.det(vertices[faces]).sum() / 6

    code = torch.tensor([0.4, 0.5, 0.7], dtype=torch.float64, requires_grad=True)
    names = recipe("Vertices that carry", field=field, code=code)
    volume(names["vertices"], names["faces"]).backward()
    for axis, step in enumerate(0.02 * torch.eye(3)):
        ahead, behind = (recipe("Vertices that carry", field=field, code=code + s)["mesh"] for s in (step, -step))
        assert code.grad[axis] == pytest.approx((ahead.report["volume"] - behind.report["volume"]) / 0.04, rel=0.01)
