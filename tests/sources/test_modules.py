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


def test_the_recipe_for_other_arguments():
    class Decoder(nn.Module):
        def forward(self, planes, xyz, mode="colour"):
            assert mode == "sdf" and planes is given
            return distance(xyz, 0.5) + planes[0].sum() + planes[1].sum()

    given = [torch.zeros(2, 2), nn.Parameter(torch.zeros(3))]
    assert_is_ball(recipe("A decoder that takes", decoder=Decoder(), planes=given)["mesh"])


def plain_octahedron(points, radius):
    return points.abs().sum(1, keepdim=True) - radius


@pytest.mark.parametrize(
    "has_any", [lambda m: m.any(), lambda m: m.sum().item(), lambda m: len(m.nonzero()), lambda m: m[m.clone()].numel()]
)
def test_a_branch_on_the_points_is_never_traced_down_one_side(has_any):
    def forward(points, radius):
        bead = plain_octahedron(points - 0.7, 0.1)
        values = plain_octahedron(points, radius)
        return torch.minimum(values, bead) if has_any(bead < 0.02) else values

    with pytest.raises(onnx2mesh.ModelError, match="only one branch"):
        onnx2mesh.extract(Module(forward))


def test_an_export_that_differs_only_near_the_surface_is_refused():
    def forward(points, radius):
        values = plain_octahedron(points, radius)
        return values if torch.jit.is_tracing() else values + 0.01 * (values.abs() < 1e-4)

    with pytest.raises(onnx2mesh.ModelError):
        onnx2mesh.extract(Module(forward))


def exported(net):
    return torch.export.export(net, (torch.rand(5, 3),), dynamic_shapes=({0: torch.export.Dim("n")},)).module()


@pytest.mark.parametrize("save", [torch.jit.script, exported])
def test_a_sigmoid_is_seen_in_a_saved_module(save):
    if save is exported and not hasattr(torch.export, "Dim"):
        pytest.skip("this PyTorch exports no dynamic shapes")
    report = onnx2mesh.extract(save(nn.Sequential(octahedron(), nn.Sigmoid()).eval()), tolerance=0.004).report
    assert report["level"] == 0.5 and report["volume"] == pytest.approx(1 / 6, rel=0.03)


def test_the_rounding_of_autocast_is_not_meshed():
    with torch.autocast("cpu", torch.bfloat16):
        report = onnx2mesh.extract(octahedron(), tolerance=0.0015).report
    assert report["faces"] < 2000 and "rounding noise" in report["warnings"][0]


def test_one_float64_parameter_does_not_widen_the_points():
    net = octahedron()
    net.poses = nn.Parameter(torch.eye(4, dtype=torch.float64))
    assert onnx2mesh.extract(net, tolerance=0.004).report["volume"] == pytest.approx(1 / 6, rel=0.03)


@pytest.mark.parametrize(
    ("field", "advice"),
    [(lambda points: torch.norm(points, dim=1), "like="), (nn.Linear(11, 1), "torch.cat"), (distance, "point_input=")],
)
def test_a_first_call_that_fails_gets_a_note(field, advice):
    with pytest.raises((TypeError, RuntimeError, AttributeError)) as failure:
        onnx2mesh.extract(field, tolerance=0.01)
    assert advice in failure.value.__notes__[0]


@pytest.mark.parametrize("options", [{}, {"tolerance": 0.01}])
def test_refusing_a_function_leaves_its_statistics(options):
    net = octahedron()
    before = copy.deepcopy(net.state_dict())
    with pytest.raises(onnx2mesh.ModelError):
        onnx2mesh.extract(lambda points: net(points), like=torch.zeros(1), **options)
    assert all(torch.equal(value, before[name]) for name, value in net.state_dict().items())


SOLIDS = {
    "ellipsoid": (lambda p, s: 3 * ((p / s).norm(dim=1) - 1), lambda s: 4 / 3 * np.pi * s.prod(), {}),
    "occupied box": (lambda p, s: (s - p.abs()).amin(1).sigmoid(), lambda s: 8 * s.prod(), {}),
    "capped pillar": (lambda p, s: p[:, :2].norm(dim=1) - s[0], lambda s: 2 * np.pi * s[0] ** 2, {"cap": True}),
    "mirrored box": (
        lambda p, s: (p.abs() - s).amax(1),
        lambda s: 48 * s.prod(),
        {"transform": np.diag([-1, 2, 3, 1])},
    ),
}


@pytest.mark.parametrize("name", SOLIDS)
def test_the_gradient_of_a_volume_is_that_of_its_closed_form(name):
    function, volume, options = SOLIDS[name]
    sizes = torch.tensor(np.random.default_rng(len(name)).uniform(0.3, 0.6, 3), requires_grad=True)
    mesh = onnx2mesh.extract(lambda points: function(points, sizes), like=sizes, tolerance=0.001, **options)
    vertices = onnx2mesh.differentiable(mesh, lambda points: function(points, sizes), like=sizes)
    np.testing.assert_array_equal(vertices.detach(), mesh.vertices)
    (found,) = torch.autograd.grad(torch.linalg.det(vertices[mesh.faces]).sum() / 6, sizes)
    (true,) = torch.autograd.grad(volume(sizes), sizes)
    np.testing.assert_allclose(found, true, atol=0.02 * float(true.max()))


def test_the_recipe_that_optimises_a_can():
    radius, half_height = recipe("Optimising a shape")["code"].tolist()
    assert half_height == pytest.approx(radius, rel=0.05)
    assert 2 * np.pi * radius**2 * half_height == pytest.approx(0.5, rel=0.05)
