import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import onnx2mesh
from onnx2mesh.cpu import native
from onnx2mesh.mesh.topology import topology_of
from onnx2mesh.meshing import estimate, exact
from onnx2mesh.seeds.diving import dive

from .. import truth
from ..networks import MODELS, Graph, blob, diamond, diamond_field, evaluate, mlp, run


@settings(max_examples=10)
@given(st.integers(0, 2**31))
def test_every_polygon_matches_brute_force(seed):
    rng = np.random.default_rng(seed)
    layers = [(rng.normal(size=(a, b)), rng.normal(size=b) * 0.3) for a, b in ((3, 5), (5, 4), (4, 1))]
    layers[-1][1][:] -= evaluate(layers, rng.uniform(-1, 1, (50, 3))).mean()
    mesh = onnx2mesh.extract(mlp(layers, "f8"), weld=0, certify=True)
    areas = [
        np.linalg.norm(np.cross(c := mesh.vertices[p], np.roll(c, -1, axis=0)).sum(axis=0)) / 2 for p in mesh.polygons
    ]
    np.testing.assert_allclose(np.sort(areas), truth.polygons_by_brute_force(layers), atol=1e-11)


@pytest.mark.parametrize(("depth", "width"), [(1, 200), (4, 32), (24, 20)])
def test_random_networks_bound_their_solid(depth, width):
    layers = blob(depth, width)
    mesh = onnx2mesh.extract(mlp(layers), weld=0, cap=True, inside="negative")
    truth.assert_manifold(mesh.vertices, mesh.faces)
    sample = np.random.default_rng(0).integers(len(mesh.vertices), size=3000)
    points = mesh.vertices[sample][(np.abs(mesh.vertices[sample]) < 1).all(axis=1)]
    assert np.abs(evaluate(layers, points)).max() < 1e-11
    cloud = np.random.default_rng(1).uniform(-1, 1, (200_000, 3))
    assert mesh.report["volume"] == pytest.approx(8 * (evaluate(layers, cloud) <= 0).mean(), abs=0.03)


def test_a_network_large_enough_for_coarse_guesses_has_one_polygon_in_each_cell():
    layers = blob(4, 420)
    line = np.linspace(0, 1, 200)[:, None] * [1, 0, 0]
    center = line[np.abs(evaluate(layers, line)).argmin()]
    mesh = onnx2mesh.extract(mlp(layers), weld=0, bounds=[*center - 0.05, *center + 0.05], inside="negative")
    truth.assert_manifold(((mesh.vertices - center) / 0.05).round(12), mesh.faces, closed=False)
    centers = mesh.vertices[mesh.faces].mean(axis=1)
    assert np.abs(evaluate(layers, np.vstack([mesh.vertices, centers]))).max() < 1e-11
    values, signs = centers, []
    for weights, bias in layers[:-1]:
        values = np.maximum(values @ weights + bias, 0)
        signs.append(np.packbits(values > 0, axis=1))
    assert len({row.tobytes() for row in np.hstack(signs)}) == mesh.report["cells"] > 1000


def test_a_polytope_matches_qhull():
    rng, g = np.random.default_rng(0), Graph(dtype="f8")
    weights, bias = rng.normal(size=(40, 3)), -rng.uniform(0.5, 1, 40)
    report = onnx2mesh.extract(g.model(g.ReduceMax(g.dense("points", weights.T, bias), axes=[1])), weld=0).report
    assert (report["volume"], report["area"]) == pytest.approx(truth.convex_solid(weights, bias), rel=1e-12)


def test_a_polygon_may_have_hundreds_of_corners(tmp_path):
    angles = np.arange(300) * 2 * np.pi / 300
    sides = np.stack([np.cos(angles), np.sin(angles), 0 * angles]), np.full(300, -0.5)
    g = Graph(dtype="f8")
    model = g.model(
        g.Add(
            g.dense(g.Relu(g.dense("points", *sides)), np.full((300, 1), 1e-3), [0]),
            g.dense("points", [[0], [0], [1]], [0]),
        )
    )
    mesh = onnx2mesh.extract(model, bounds=[-0.5001, -0.5001, -1, 0.5001, 0.5001, 1], polygons=True)
    assert max(map(len, mesh.polygons)) == 300
    mesh.save(tmp_path / "disc.ply")
    import meshio

    assert max(block.data.shape[1] for block in meshio.read(tmp_path / "disc.ply").cells) == 300


@pytest.mark.parametrize(("name", "components", "euler"), [("knot", 1, 0), ("gear", 1, -10), ("rings", 3, 0)])
def test_example_models(name, components, euler):
    import onnx

    model = onnx.load(MODELS / f"{name}.onnx")
    mesh = onnx2mesh.extract(model)
    loaded = trimesh.Trimesh(mesh.vertices.astype("f4"), mesh.faces)
    assert loaded.is_watertight and loaded.volume == pytest.approx(mesh.report["volume"], rel=1e-5)
    assert (
        (loaded.body_count, loaded.euler_number)
        == (components, euler)
        == (mesh.report["components"], mesh.report["euler"])
    )
    assert np.abs(run(model, points=mesh.vertices.astype("f4")) - mesh.report["level"]).max() < 1e-4
    assert mesh.report["max_distance"] < 1e-6


def test_bytes_do_not_depend_on_threads(tmp_path):
    for threads in (1, 2, 8):
        onnx2mesh.extract(MODELS / "gear.onnx", threads=threads).save(tmp_path / f"{threads}.obj")
    assert len({path.read_bytes() for path in tmp_path.iterdir()}) == 1


@pytest.mark.parametrize("level", native.simd_levels())
def test_every_simd_level_gives_the_same_faces(level, knot, monkeypatch):
    monkeypatch.setenv("ONNX2MESH_SIMD", level)
    mesh = onnx2mesh.extract(MODELS / "knot.onnx", certify=True)
    np.testing.assert_array_equal(mesh.faces, knot.faces)
    np.testing.assert_allclose(mesh.vertices, knot.vertices, atol=1e-10, rtol=0)


def test_an_unknown_simd_level_is_refused(monkeypatch):
    monkeypatch.setenv("ONNX2MESH_SIMD", "mmx")
    with pytest.raises(onnx2mesh.UsageError, match="baseline"):
        onnx2mesh.extract(diamond())


@pytest.mark.parametrize("seeding", ["dichotomy", "sphere-tracing", "gradient"])
def test_each_seeding_finds_small_parts_with_a_fixed_batch(seeding):
    g = Graph(points=[1, 3])
    model = g.model(g.Min(diamond_field(g), diamond_field(g, 0.02, [0.7, 0.6, -0.5])))
    report = onnx2mesh.extract(model, seeding=seeding, certify=False).report
    assert (report["components"], report["certified"]) == (2, False)


@pytest.mark.parametrize("side", [1, -1])
def test_diving_finds_a_sliver_at_the_bottom_of_a_slanted_valley(side):
    rng = np.random.default_rng(0)
    axes, center = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.array([0.4, 0.5, 0.6])

    def field(points):
        """An octahedron 2e-4 thick and 4e-3 wide: an island, or a bubble."""
        return side * (np.abs((points - center) @ axes) @ [1, 0.05, 0.05] - 1e-4)

    with np.errstate(all="ignore"):
        segments = dive(field, center + 0.01 * rng.normal(size=(200, 3)), steps=8)
    assert len(segments) >= 100
    assert (field(segments[:, 0]) <= 0).all() and (field(segments[:, 1]) > 0).all()


def test_halves_add_up_to_the_whole(knot):
    halves = [
        onnx2mesh.extract(MODELS / "knot.onnx", bounds=bounds, cap=True).report
        for bounds in ([-1, -1, -1, 0.1, 1, 1], [0.1, -1, -1, 1, 1, 1])
    ]
    assert sum(half["volume"] for half in halves) == pytest.approx(knot.report["volume"], rel=1e-8)


def test_an_open_mesh_ends_on_the_walls_and_warns():
    mesh = onnx2mesh.extract(diamond(1.5))
    truth.assert_manifold(mesh.vertices, mesh.faces, closed=False)
    assert not mesh.report["watertight"] and mesh.report["volume"] is None
    assert "--cap" in mesh.report["warnings"][0]


@pytest.mark.parametrize(("center", "radius"), [(1e6, 100.0), (0, 1e-9), (0, 1e12)])
def test_far_tiny_and_huge_boxes(center, radius):
    g = Graph(dtype="f8")
    model = g.model(diamond_field(g, radius, [center] * 3))
    report = onnx2mesh.extract(model, bounds=[center - 2 * radius] * 3 + [center + 2 * radius] * 3).report
    assert report["volume"] == pytest.approx(4 / 3 * radius**3, rel=1e-9)


def test_a_small_shape_in_a_vast_box(knot):
    report = onnx2mesh.extract(MODELS / "knot.onnx", bounds=[-1, -1, -1, 1, 1, 40]).report
    assert report["cells"] >= knot.report["cells"]


@pytest.mark.parametrize("distance", [1e-4, 3e-3, 0.03])
@pytest.mark.slow
def test_a_coarse_weld_leaves_a_closed_manifold_without_short_edges(distance, knot):
    mesh = onnx2mesh.extract(MODELS / "knot.onnx", weld=distance)
    truth.assert_manifold(mesh.vertices, mesh.faces)
    corners = [mesh.vertices[polygon] for polygon in mesh.polygons]
    lengths = np.concatenate([np.linalg.norm(c - np.roll(c, 1, axis=0), axis=1) for c in corners])
    assert (lengths < distance).mean() < 1e-3 and not mesh.report["exact"]
    assert mesh.report["volume"] == pytest.approx(knot.report["volume"], rel=0.1)


def test_the_topology_check_notices_each_kind_of_fault():
    mesh = onnx2mesh.extract(diamond())
    vertices, faces = mesh.vertices, mesh.faces
    flipped = np.vstack([faces[:1, ::-1], faces[1:]])
    pinched = np.vstack([faces, np.where(faces == 0, 0, faces + 5)])
    assert not topology_of(vertices, faces, None).faults
    assert "3 edges border a hole" in topology_of(vertices, faces[1:], None).faults
    assert any("not manifold" in fault for fault in topology_of(vertices, flipped, None).faults)
    assert topology_of(np.vstack([vertices, vertices[1:]]), pinched, None).faults == ["1 vertices are pinched"]
    assert topology_of(np.vstack([vertices, vertices[:1]]), faces, None).faults == ["1 vertices are unused"]


def test_a_holed_mesh_is_never_written(command, monkeypatch, tmp_path):
    finish = native.finish
    monkeypatch.setattr(
        exact.native, "finish", lambda *arguments: (result := finish(*arguments)) | {"faces": result["faces"][1:]}
    )
    assert "topology check" in command(diamond(), "out.obj", status=1).stderr
    assert not (tmp_path / "out.obj").exists()


def test_max_cells_stops_the_march():
    with pytest.raises(onnx2mesh.Error, match=r"more than 1,000 cells.*max_cells="):
        onnx2mesh.extract(MODELS / "knot.onnx", max_cells=1000)


def test_a_job_too_large_for_memory_is_refused_before_marching(monkeypatch):
    monkeypatch.setattr(estimate, "available_memory", lambda: 0)
    monkeypatch.setattr(exact.native, "march", None)
    with pytest.raises(onnx2mesh.Error, match=r"(?s)about [\d,]+ cells.*memory.*bounds="):
        onnx2mesh.extract(MODELS / "gear.onnx")


@pytest.mark.slow
def test_the_search_after_empty_seeds_gives_up_on_a_large_network(monkeypatch):
    monkeypatch.setattr(exact, "_PATIENCE", 0)
    layers = blob(10, 256)
    layers[-1][1][:] = 0.5
    with pytest.raises(onnx2mesh.NoSurfaceError, match="certify=True would search"):
        onnx2mesh.extract(mlp(layers))


def test_an_exception_from_progress_cancels_the_kernel():
    def cancel(stage, detail):
        if stage == "certifying" and detail:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        onnx2mesh.extract(mlp(blob(8, 128)), certify=True, progress=cancel)


def test_blas_has_one_thread_during_a_job_and_its_own_afterwards():
    def blas_threads():
        return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    during = set()

    def overlapping_job(stage, _):
        if stage == "marching":
            onnx2mesh.extract(diamond())
        during.add(blas_threads())

    if not threadpool_info():
        pytest.skip("this BLAS has no thread control")
    with threadpool_limits(2, user_api="blas"):
        onnx2mesh.extract(diamond(), progress=overlapping_job)
        assert (during, blas_threads()) == ({1}, 2)
