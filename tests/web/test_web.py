"""Drives the page in headless Chromium. ONNX2MESH_SCREENSHOT=docs/images/web.png keeps a picture of it."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnx
import psutil
import pytest
import trimesh
from PIL import Image

from ..networks import MODELS, Graph, blob, diamond_field, mlp

pytest.importorskip("viser")
playwright = pytest.importorskip("playwright.sync_api")
playwright.expect.set_options(timeout=120_000)
expect = playwright.expect

pytestmark = pytest.mark.slow


@contextmanager
def serving(*arguments):
    command = [sys.executable, "-I", "-m", "onnx2mesh", "serve", *arguments, "--port", "0", "--max-upload", "3"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True) as process:
        try:
            process.address = re.search(r"http://\S+", process.stderr.readline())[0]
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server():
    with serving() as process:
        yield process


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=path, args=["--enable-unsafe-swiftshader", "--use-angle=swiftshader"]
        )


@pytest.fixture
def visit(server, browser):
    """Opens the page. A request for anything but the server is blocked, and fails the test."""
    context, outside = browser.new_context(viewport={"width": 1200, "height": 860}), []
    context.set_default_timeout(120_000)
    context.route(
        lambda url: url.startswith("http") and not url.startswith(server.address),
        lambda route: (outside.append(route.request.url), route.abort()),
    )

    def visit():
        page = context.new_page()
        page.goto(server.address)
        expect(page.locator("#status")).to_contain_text("Upload a model")
        return page

    yield visit
    context.close()
    assert not outside


def upload(page, data, name="model.onnx"):
    data = data.SerializeToString() if isinstance(data, onnx.ModelProto) else data
    page.locator("input[type=file]").first.set_input_files(
        {"name": name, "mimeType": "application/octet-stream", "buffer": data}
    )


def download(page, path):
    with page.expect_download() as pending:
        page.get_by_role("button", name="Download").click()
    pending.value.save_as(path)
    return trimesh.load_mesh(path)


def test_from_upload_to_download(visit, knot, tmp_path):
    page = visit()
    upload(page, (MODELS / "knot.onnx").read_bytes(), "knot.onnx")
    expect(page.locator("#layers")).to_contain_text("240 units")
    page.get_by_role("button", name="Mesh", exact=True).click()
    expect(page.locator("#status")).to_contain_text(f"{len(knot.faces):,} triangles")
    whole = download(page, tmp_path / "whole.obj")
    assert whole.is_watertight and whole.volume == pytest.approx(knot.report["volume"])
    if path := os.environ.get("ONNX2MESH_SCREENSHOT"):
        page.wait_for_timeout(8000)
        # The notice is about this browser's software rendering, not the page.
        page.screenshot(path=path, style=".mantine-Notification-root { display: none }")

    page.get_by_role("slider").press("Home")
    expect(page.locator("#status")).to_contain_text("simplified")
    assert len(download(page, tmp_path / "small.obj").faces) == pytest.approx(0.005 * len(knot.faces), abs=2)


def test_errors_show_as_text_and_only_to_their_own_client(visit):
    page, other = visit(), visit()
    upload(page, b"version https://git-lfs.github.com/spec/v1")
    expect(page.locator("#status")).to_contain_text("Git LFS pointer")
    g = Graph()
    upload(page, g.model(g.Sin(diamond_field(g), name="<img id=planted src=x>")))
    expect(page.locator("#layers")).to_contain_text("<img id=planted src=x>")
    assert page.locator("#planted").count() == 0
    upload(page, bytes(3_100_000))
    expect(page.locator("#status")).to_contain_text("upload limit of 3 MB")

    model = g.model(diamond_field(g))
    onnx.external_data_helper.set_external_data(model.graph.initializer[-1], "pyproject.toml")
    upload(page, model)
    expect(page.locator("#status")).to_contain_text("did not come with it")
    expect(other.locator("#status")).to_contain_text("Upload a model")


def test_an_example_loads_and_a_job_can_be_cancelled(visit):
    page = visit()
    page.get_by_label("Example").first.click()
    page.get_by_role("option", name="rings").click()
    expect(page.locator("#layers")).to_contain_text("max pooling")
    upload(page, mlp(blob(10, 256)), "slow.onnx")
    expect(page.locator("#status")).to_contain_text("slow.onnx is ready")
    page.get_by_label("Certify").check()
    page.get_by_role("button", name="Mesh", exact=True).click()
    expect(page.locator("#status")).to_contain_text("certifying")
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#status")).to_contain_text("Cancelled")


def field(page, label):
    """viser does not tie every label to its input."""
    return page.get_by_text(label, exact=True).locator("xpath=following::input[1]")


def test_a_smooth_decoder_with_a_code_a_channel_and_colours(visit, tmp_path):
    g = Graph(opset=13, points=["n", 3], code=[1, 1])
    inside = g.Sub("code", g.ReduceL2("points", axes=[1]))
    output = g.Concat(g.Add(g.Mul("points", np.array([0.5])), np.array([0.5])), inside, axis=1)
    page = visit()
    upload(page, g.model(output))
    status, start = page.locator("#status"), page.get_by_role("button", name="Mesh", exact=True)
    expect(status).to_contain_text('press "Upload code"')
    page.get_by_text("Inputs and outputs").click()
    page.locator("input[type=file]").nth(1).set_input_files(
        {"name": "z.json", "mimeType": "text/plain", "buffer": b"[1.2]"}
    )
    expect(status).to_contain_text('with "Channel"')
    field(page, "Channel").fill("3")
    start.click()
    expect(status).to_contain_text("within 0.001")
    field(page, "Tolerance").fill("0.2%")
    page.get_by_text("More", exact=True).click()
    field(page, "Colours").fill(f"{output}:0,1,2")
    start.click()
    expect(status).to_contain_text('Close it with "Close at the box"')
    assert "--" not in status.inner_text()
    field(page, "Level").fill("0.4")
    field(page, "Level").press("Enter")
    start.click()
    expect(status).to_contain_text("volume 2.1")
    expect(status).to_contain_text("The solid is where output >= 0.4")
    mesh = download(page, tmp_path / "ball.obj")
    np.testing.assert_allclose(mesh.visual.vertex_colors[:, :3] / 255, mesh.vertices / 2 + 0.5, atol=0.004)
    if path := os.environ.get("ONNX2MESH_SCREENSHOT"):
        page.wait_for_timeout(3000)
        page.screenshot(path=Path(path).with_stem("decoder"))


def test_the_planet_example_is_ready_and_shows_its_texture(visit, tmp_path):
    page = visit()
    page.get_by_label("Example").first.click()
    page.get_by_role("option", name="planet").click()
    expect(page.locator("#status")).to_contain_text("planet.onnx is ready")
    expect(field(page, "Tolerance")).to_have_value("0.05%")
    field(page, "Tolerance").fill("0.2%")
    page.get_by_text("More", exact=True).click()
    field(page, "Colours").fill("color")
    field(page, "Texture").click()
    page.get_by_role("option", name="512").click()
    page.get_by_role("button", name="Mesh", exact=True).click()
    expect(page.locator("#status")).to_contain_text("triangles")
    # Without its texture the mesh would be white, as the background is.
    for _ in range(60):
        page.screenshot(path=tmp_path / "a.png", clip={"x": 250, "y": 300, "width": 300, "height": 300})
        if (share := (np.ptp(np.asarray(Image.open(tmp_path / "a.png"))[..., :3], axis=2) > 30).mean()) > 0.5:
            break
        page.wait_for_timeout(500)
    assert share > 0.5
    if path := os.environ.get("ONNX2MESH_SCREENSHOT"):
        page.screenshot(path=Path(path).with_stem("textured"))
    with page.expect_download() as pending:
        page.get_by_role("button", name="Download").click()
    assert zipfile.ZipFile(pending.value.path()).namelist() == ["planet.mtl", "planet.obj", "planet_texture.png"]


def test_cancel_works_after_the_slider_was_dragged_during_a_job(visit):
    page = visit()
    upload(page, mlp(blob(10, 256)), "slow.onnx")
    status, start = page.locator("#status"), page.get_by_role("button", name="Mesh", exact=True)
    expect(status).to_contain_text("slow.onnx is ready")
    field(page, "Tolerance").fill("3%")
    start.click()
    expect(status).to_contain_text("triangles")
    page.get_by_label("Certify").check()
    start.click()
    expect(status).to_contain_text("certifying")
    page.get_by_role("slider").focus()
    for _ in range(45):  # more than viser has threads
        page.keyboard.press("ArrowLeft")
        page.wait_for_timeout(60)
    page.get_by_role("button", name="Cancel").click()
    expect(status).to_contain_text("Cancelled")


def test_a_model_that_is_named_is_open(browser, command):
    with serving(MODELS / "rings.onnx") as server, browser.new_page() as page:
        page.goto(server.address)
        expect(page.locator("#status")).to_contain_text("rings.onnx is ready")
    assert "missing.onnx" in command("serve", "missing.onnx", status=1).stderr


def test_no_page_is_served_if_uploads_cannot_be_limited(command, monkeypatch):
    monkeypatch.delattr("viser._messages.FileTransferPart")
    assert "cannot be limited" in command("serve", "--port", 0, status=1).stderr


def test_it_listens_on_loopback_only(server):
    assert {link.laddr.ip for link in psutil.Process(server.pid).net_connections() if link.status == "LISTEN"} == {
        "127.0.0.1"
    }
