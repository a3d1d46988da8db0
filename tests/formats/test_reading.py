"""One solid, an L-shaped prism of volume 3 and area 14, saved in the ways that programs and people do."""

import json
import struct
import zipfile

import meshio
import numpy as np
import pytest
import trimesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import onnx2mesh

OUTLINE = [(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)]  # a fan from the first corner would leave it
POINTS = np.array([(x, y, z) for z in (0, 1) for x, y in OUTLINE], float)
POLYGONS = [[0, 5, 4, 3, 2, 1], [6, 7, 8, 9, 10, 11], *([i, (i + 1) % 6, (i + 1) % 6 + 6, i + 6] for i in range(6))]
TRIANGLES = np.array(
    [
        (p[2], p[(2 + i) % len(p)], p[(3 + i) % len(p)])
        for p in [[4, 3, 2, 1, 0, 5], *POLYGONS[1:]]
        for i in range(1, len(p) - 1)
    ]
)


def rows(*lines):
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def obj(first=1, corner="{}"):
    return rows(*(["v", *p] for p in POINTS), *(["f", *(corner.format(i + first) for i in f)] for f in POLYGONS))


def ply_header(encoding, extra=""):
    return (
        f"ply\nformat {encoding} 1.0\ncomment x\nelement vertex 12\n"
        "property float x\nproperty float y\nproperty float z\n"
        f"element face 8\nproperty list uchar int vertex_indices\n{extra}end_header\n"
    )


def binary_ply(order):
    header = ply_header(f"binary_{'big' if order == '>' else 'little'}_endian", "property short flags\n")
    faces = b"".join(struct.pack(f"{order}B{len(f)}ih", len(f), *f, 7) for f in POLYGONS)
    return header.encode() + POINTS.astype(order + "f4").tobytes() + faces


SOLID = trimesh.Trimesh(POINTS, TRIANGLES, process=False)
TEXTS = {
    "obj": obj(),
    "off": rows(["OFF"], [12, 8, 0], *POINTS, *([len(f), *f] for f in POLYGONS)),
    "ply": ply_header("ascii") + rows(*POINTS, *([len(f), *f] for f in POLYGONS)),
    "stl": SOLID.export(file_type="stl_ascii"),
}
SAVINGS = {
    "plain": str.encode,
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "trailing byte": lambda text: text.encode() + b"\x1a",
    "blank lines": lambda text: text.replace("\n", " \n\n").encode(),
}
OTHERS = {
    "comments.obj": obj().replace("\n", " # caf\xe9\n").encode("latin-1"),
    "slashes.obj": ("vt 0 0\nvn 0 0 1\nusemtl a\n" + obj(corner="{}/1/1")).encode(),
    "continued.obj": obj().replace("f ", "f \\\n").encode(),
    "comments.off": ("# a\n" + TEXTS["off"].replace("\n", " # b\n# c\n")).encode(),
    "modelnet.off": TEXTS["off"].replace("OFF\n", "OFF").encode(),
    "little.ply": binary_ply("<") + b"\n",
    "big.ply": binary_ply(">").replace(b"comment x", b"comment caf\xe9"),
    "trailing.stl": SOLID.export(file_type="stl") + b"\n",
    "solid header.stl": b"solid".ljust(80) + SOLID.export(file_type="stl")[80:],
    "trimesh.glb": SOLID.export(file_type="glb"),
    "trimesh.3mf": SOLID.export(file_type="3mf"),
}


def assert_reads(path, data=None, volume=3, area=14):
    if data is not None:
        path.write_bytes(data)
    report = onnx2mesh.read_mesh(path).report
    assert (report["volume"], report["area"]) == pytest.approx((volume, area), rel=1e-6)


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("kind", TEXTS)
def test_text_however_it_was_saved(tmp_path, kind, saving):
    assert_reads(tmp_path / f"a.{kind}", SAVINGS[saving](TEXTS[kind]))


@pytest.mark.parametrize("name", OTHERS)
def test_other_spellings(tmp_path, name):
    assert_reads(tmp_path / name, OTHERS[name])


def test_a_negative_index_counts_from_the_last_vertex_so_far(tmp_path):
    assert_reads(tmp_path / "a.obj", (obj(-12) + obj(-12).replace(".0", "0.0")).encode(), 3003, 1414)


def test_concave_faces_through_meshio(tmp_path):
    meshio.write_points_cells(
        tmp_path / "a.vtk", POINTS, [("polygon", POLYGONS[:2]), ("quad", POLYGONS[2:])], binary=False
    )
    assert_reads(tmp_path / "a.vtk")
    assert_reads(tmp_path / "b.vtk", SAVINGS["windows"]((tmp_path / "a.vtk").read_text()))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.lists(st.integers(1, 9), min_size=4, max_size=24), st.integers(0, 23))
def test_any_star_shaped_polygon_keeps_its_area(tmp_path, radii, first):
    angles = np.arange(len(radii)) * 2 * np.pi / len(radii)
    corners = np.roll(np.c_[radii * np.cos(angles), 0 * angles, radii * np.sin(angles)], first, axis=0)
    (tmp_path / "a.obj").write_text(rows(*(["v", *p] for p in corners), ["f", *range(1, len(radii) + 1)]))
    area = (np.array(radii) * np.roll(radii, 1)).sum() * np.sin(angles[1]) / 2
    assert onnx2mesh.read_mesh(tmp_path / "a.obj").report["area"] == pytest.approx(area)


def test_a_quantised_glb_under_a_turned_and_mirrored_node(tmp_path):
    corners, indices = np.pad(POINTS * 127, [(0, 0), (0, 1)]).astype("u1"), TRIANGLES.astype("<u2")
    data = corners.tobytes() + indices.tobytes()
    tree = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [
            {"children": [1], "rotation": [0, 0, 0.5**0.5, 0.5**0.5]},
            {"mesh": 0, "scale": [-255 / 127, 255 / 127, 255 / 127]},
        ],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "buffers": [{"byteLength": len(data)}],
        "bufferViews": [{"buffer": 0, "byteStride": 4}, {"buffer": 0, "byteOffset": corners.nbytes}],
        "accessors": [
            {"bufferView": 0, "count": 12, "type": "VEC3", "componentType": 5121, "normalized": True},
            {"bufferView": 1, "count": indices.size, "type": "SCALAR", "componentType": 5123},
        ],
    }
    text = json.dumps(tree).encode().ljust(1024)
    head = struct.pack("<4sIII4s", b"glTF", 2, 28 + len(text) + len(data), len(text), b"JSON")
    assert_reads(tmp_path / "a.glb", head + text + struct.pack("<I4s", len(data), b"BIN") + data)
    np.testing.assert_allclose(
        onnx2mesh.read_mesh(tmp_path / "a.glb").vertices, POINTS[:, [1, 0, 2]] * [-1, -1, 1], atol=1e-12
    )


def test_a_3mf_in_centimetres(tmp_path):
    (tmp_path / "a.3mf").write_bytes(OTHERS["trimesh.3mf"])
    with zipfile.ZipFile(tmp_path / "a.3mf") as source, zipfile.ZipFile(tmp_path / "b.3mf", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b"millimeter", b"centimeter"))
    assert_reads(tmp_path / "b.3mf", volume=3000, area=1400)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(
    st.sampled_from(sorted(OTHERS)),
    st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 255)), max_size=3),
    st.integers(0, 40),
)
def test_damaged_files_raise_only_our_errors(tmp_path, name, changes, cut):
    data = bytearray(OTHERS[name])
    for place, value in changes:
        data[place % len(data)] = value
    (tmp_path / name).write_bytes(data[: len(data) - cut])
    try:
        assert len(onnx2mesh.read_mesh(tmp_path / name).faces)
    except onnx2mesh.Error as error:
        assert name in str(error) or "three distinct corners" in str(error)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "empty"),
        ("v 0 0 0\n", "no faces"),
        ("v 0 0 nan\nv 1 0 0\nv 0 1 0\nf 1 2 3\n", "NaN"),
        ("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 9\n", "damaged"),
    ],
)
def test_bad_mesh_files(tmp_path, text, words):
    (tmp_path / "a.obj").write_text(text)
    with pytest.raises(onnx2mesh.Error, match=words):
        onnx2mesh.read_mesh(tmp_path / "a.obj")
