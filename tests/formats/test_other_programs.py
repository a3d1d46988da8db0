"""Files as their specifications allow them, and ours in the programs that they are meant for."""

import json
import shutil
import struct
import subprocess
import zipfile

import numpy as np
import pytest
import trimesh
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import onnx2mesh
from onnx2mesh.formats import read_array

from ..networks import boxes, diamond

BRICK = trimesh.creation.box([1, 2, 3])
pytestmark = pytest.mark.usefixtures("command")  # for its empty folder


def rows(table):
    return "".join(" ".join(map(str, row)) + "\n" for row in table)


def read(name, content=None):
    if content is not None:
        with open(name, "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
    return onnx2mesh.read_mesh(name)


def read_3mf(objects, attributes="", **parts):
    with zipfile.ZipFile("a.3mf", "w") as archive:
        archive.writestr("_rels/.rels", '<R><R Target="/m" Type="x/3dmodel"/></R>')
        build = '<build><item objectid="1"/></build>'
        archive.writestr("m", f'<model xmlns="core" {attributes}><resources>{objects}</resources>{build}</model>')
        for name, text in parts.items():
            archive.writestr(name, text)
    return read("a.3mf")


def mesh_xml(solid=BRICK, more=""):
    vertices = "".join('<vertex x="{}" y="{}" z="{}"/>'.format(*row) for row in solid.vertices)
    triangles = "".join('<triangle v1="{}" v2="{}" v3="{}"/>'.format(*row) for row in solid.faces)
    return f"<mesh><vertices>{vertices}</vertices><triangles>{triangles}</triangles>{more}</mesh>"


@pytest.mark.parametrize("kind", ["other", "support", "solidsupport", "prusa"])
def test_3mf_modifiers_and_supports_are_left_out_with_a_word(kind):
    if kind == "prusa":
        volume = '<volume firstid="12" lastid="23"><metadata key="volume_type" value="ParameterModifier"/></volume>'
        config = {"Metadata/Slic3r_PE_model.config": f'<config><object id="1">{volume}</object></config>'}
        mesh = read_3mf(f'<object id="1">{mesh_xml(BRICK + BRICK.copy().apply_scale(2))}</object>', **config)
    else:
        both = '<object id="1"><components><component objectid="2"/><component objectid="3"/></components></object>'
        mesh = read_3mf(f'<object id="2">{mesh_xml()}</object><object id="3" type="{kind}">{mesh_xml()}</object>{both}')
    assert mesh.report["volume"] == pytest.approx(6) and "left out" in mesh.report["warnings"][0]


def test_3mf_extensions_that_change_the_shape_are_named():
    plain = f'<object id="1">{mesh_xml()}</object>'
    assert read_3mf(plain, 'xmlns:p="a/production/2015/06" requiredextensions="p"').report["watertight"]
    with pytest.raises(onnx2mesh.Error, match="requires the extension a/slice/"):
        read_3mf(plain, 'xmlns:s="a/slice/2015/07" requiredextensions="s"')
    with pytest.raises(onnx2mesh.Error, match="beamlattice"):
        read_3mf(f'<object id="1">{mesh_xml(more="<b:beamlattice/>")}</object>', 'xmlns:b="beams"')


def read_glb(arrays, primitive=None, **tree):
    """The arrays are the accessors from 2 on."""
    arrays = [np.float32(BRICK.vertices), np.uint32(BRICK.faces).reshape(-1, 1), *arrays]
    kinds = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}
    codes, ends = {"float32": 5126, "uint32": 5125, "uint8": 5121}, np.cumsum([0, *(a.nbytes for a in arrays)]).tolist()
    usual = {
        "nodes": [{"mesh": 0}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1} | (primitive or {})], "weights": [1]}],
        "buffers": [{}],
        "bufferViews": [{"buffer": 0, "byteOffset": end} for end in ends],
        "accessors": [
            {"bufferView": at, "count": len(a), "type": kinds[a.shape[1]], "componentType": codes[a.dtype.name]}
            for at, a in enumerate(arrays)
        ],
    }
    text = json.dumps(usual | tree).encode()
    head = struct.pack("<4sIII4s", b"glTF", 2, 0, len(text), b"JSON")
    return read("a.glb", head + text + bytes(8) + b"".join(array.tobytes() for array in arrays))


def test_gltf_instances_morphs_and_skins_are_placed_as_a_viewer_would():
    instances = {"EXT_mesh_gpu_instancing": {"attributes": {"TRANSLATION": 2, "SCALE": 3}}}
    arrays = [np.float32([[0, 0, 0], [9, 0, 0]]), np.float32([[1, 1, 1], [2, 1, 1]])]
    mesh = read_glb(arrays, nodes=[{"mesh": 0, "scale": [2, 1, 1], "extensions": instances}])
    assert mesh.report["volume"] == pytest.approx(36) and mesh.vertices.max() == 20

    morph = [np.float32(BRICK.vertices)], {"targets": [{"POSITION": 2}]}
    assert read_glb(*morph).report["volume"] == pytest.approx(48)
    assert read_glb(*morph, nodes=[{"mesh": 0, "weights": [2]}]).report["volume"] == pytest.approx(162)

    inverse_binds = np.float32([np.diag([3, 1, 1, 1]).ravel(), np.eye(4).ravel()])
    mesh = read_glb(
        [np.uint8([[0, 1, 0, 0]] * 8), np.float32([[0.5, 0.5, 0, 0]] * 8), inverse_binds],
        {"attributes": {"POSITION": 0, "JOINTS_0": 2, "WEIGHTS_0": 3}},
        nodes=[{"mesh": 0, "skin": 0, "scale": [9] * 3}, {"children": [2], "translation": [0, 10, 0]}, {}, {}],
        skins=[{"joints": [2, 3], "inverseBindMatrices": 4}],
    )
    assert mesh.report["volume"] == pytest.approx(12) and mesh.vertices.mean(axis=0) == pytest.approx([0, 5, 0])
    with pytest.raises(onnx2mesh.Error, match="VENDOR_new_shapes"):
        read_glb([], extensionsRequired=["KHR_materials_unlit", "VENDOR_new_shapes"])


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 2**31), st.floats(0, 0.45), st.sampled_from(["stl", "stl_ascii"]))
def test_a_hollow_cad_part_with_seams_and_mixed_winding(seed, share, kind):
    rng, outer = np.random.default_rng(seed), trimesh.creation.cylinder(2, 3, sections=64)
    corners = np.concatenate([outer.triangles, outer.triangles[:, ::-1] / 2])
    corners += rng.choice([0, 2.4e-16], corners.shape)
    turned = np.tile(rng.permutation(len(outer.faces)) < share * len(outer.faces) / 2, 2)
    corners[turned] = corners[turned, ::-1]
    soup = trimesh.Trimesh(corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(-1, 3), process=False)
    report = read("a.stl", soup.export(file_type=kind)).report
    assert report["volume"] == pytest.approx(7 / 8 * outer.volume) and bool(report["warnings"]) == turned.any()


def test_check_does_not_pass_a_file_that_was_mended(command):
    mesh = onnx2mesh.extract(diamond())
    onnx2mesh.Mesh(mesh.vertices, np.r_[mesh.faces[:1, ::-1], mesh.faces[1:]]).save("a.ply")
    assert "oriented" in command("check", diamond(), "a.ply", "--threads", 1, status=1).stderr


def test_ply_rows_are_read_as_far_as_the_header_goes():
    head = "ply\nformat ascii 1.0\nelement vertex 8\n" + "".join(f"property float {axis}\n" for axis in "xyz")
    head += "element face 12\nproperty list uchar int vertex_indices\nend_header\n"
    body = rows([*row, *[7] * at] for at, row in enumerate(BRICK.vertices)) + rows([3, *f, 1, 1] for f in BRICK.faces)
    assert read("a.ply", head + body).report["volume"] == pytest.approx(6)
    with pytest.raises(onnx2mesh.Error):
        read("a.ply", head + body.replace("\n", " "))


@pytest.mark.parametrize(
    ("keyword", "normal", "most"), [("COFF", [], 255), ("CNOFF", [0, 0, 1], 1.0), ("OFF", [], 255)]
)
def test_off_colours(keyword, normal, most):
    color = [most, 0, most / 5, most]
    of_vertices, of_faces = ([], color) if keyword == "OFF" else (normal + color, [])
    body = rows([*row, *of_vertices] for row in BRICK.vertices) + rows([3, *face, *of_faces] for face in BRICK.faces)
    np.testing.assert_allclose(read("a.off", f"{keyword}\n8 12 0\n{body}").colors, [[1, 0, 0.2]] * 8)


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("kind", ["polygons", "strips", "grid"])
def test_what_vtk_writes(is_binary, version, kind):
    vtk = pytest.importorskip("vtk")
    source = vtk.vtkCylinderSource()
    filters = {"polygons": [], "strips": [vtk.vtkTriangleFilter, vtk.vtkStripper], "grid": [vtk.vtkAppendFilter]}[kind]
    writer, stages = vtk.vtkDataSetWriter(), [source, *(make() for make in filters)]
    for before, after in zip(stages, [*stages[1:], writer]):
        after.SetInputConnection(before.GetOutputPort())
    stages[-1].Update()
    writer = vtk.vtkUnstructuredGridWriter() if kind == "grid" else vtk.vtkPolyDataWriter()
    writer.SetInputData(stages[-1].GetOutput())
    writer.SetFileName("a.vtk"), writer.SetFileVersion(version), writer.SetFileType(1 + is_binary), writer.Write()
    assert read("a.vtk").report["volume"] == pytest.approx(3 * 3**0.5 / 8)


def test_vtk_polydata_with_normals():
    text = f"# vtk DataFile Version 4.2\nPOINTS a\nASCII\nDATASET POLYDATA\nPOINTS 8 float\n{rows(BRICK.vertices)}"
    text += f"POLYGONS 12 48\n{rows([3, *f] for f in BRICK.faces)}POINT_DATA 8\nNORMALS n float\n{rows(BRICK.vertices)}"
    assert read("a.vtk", text).report["volume"] == pytest.approx(6)
    with pytest.raises(onnx2mesh.Error, match="STRUCTURED_POINTS"):
        read("a.vtk", text.replace("POLYDATA", "STRUCTURED_POINTS"))


@pytest.mark.parametrize("extension", ["bdf", "nas"])
@pytest.mark.parametrize("fields", [0, 1, 2], ids=["free", "small", "large"])
def test_nastran_through_gmsh_and_back(extension, fields):
    gmsh, mesh = pytest.importorskip("gmsh"), onnx2mesh.extract(boxes((-0.4, 0.5)))
    mesh.save(f"a.{extension}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.open(f"a.{extension}")
        gmsh.option.setNumber("Mesh.BdfFieldFormat", fields)
        gmsh.write("b.bdf")
    finally:
        gmsh.finalize()
    assert read("b.bdf").report["volume"] == pytest.approx(0.9**3, rel=1e-4)


def test_nastran_numbers_and_local_systems():
    cards = "GRID,1,,1.-1,0.,0.\nGRID,2,,0.,2.D0\nGRID\t3\t\t-1.+1\t2.\t0.\nCTRIA3,1,1,1,2,3\n"
    assert read("a.bdf", cards).vertices.tolist() == [[0.1, 0, 0], [0, 2, 0], [-10, 2, 0]]
    with pytest.raises(onnx2mesh.Error, match="local coordinate system"):
        read("a.bdf", cards.replace("GRID,2,", "GRID,2,5"))


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed")
def test_calculix_solves_our_shells():
    onnx2mesh.extract(diamond(), edge_length=0.2, scale=-1 / 3).save("a.inp")
    with open("a.inp", "a") as file:
        file.write("*MATERIAL, NAME=M\n*ELASTIC\n1e5, 0.3\n*SHELL SECTION, ELSET=EALL, MATERIAL=M\n0.001\n")
        file.write("*BOUNDARY\n1, 1, 3\n2, 1, 3\n3, 1, 3\n*STEP\n*STATIC\n*DLOAD\nEALL, P, 1\n*END STEP\n")
    said = subprocess.run(["ccx", "a"], capture_output=True, text=True).stdout
    assert "Job finished" in said and "*ERROR" not in said


@pytest.mark.parametrize("low", [-1, 0])
def test_only_a_closed_mesh_is_a_3mf_model(low):
    mesh = onnx2mesh.extract(diamond(), bounds=[low, -1, -1, 1, 1, 1], inside="negative")
    mesh.save("a.3mf")
    assert (b'type="model"' in zipfile.ZipFile("a.3mf").read("3D/3dmodel.model")) == bool(low)
    assert any("3MF" in warning for warning in mesh.report["warnings"]) != bool(low)
    lib3mf = pytest.importorskip("lib3mf")
    reader = (model := lib3mf.get_wrapper().CreateModel()).QueryReader("3mf")
    reader.SetStrictModeActive(True), reader.ReadFromFile("a.3mf")
    assert (objects := model.GetMeshObjects()).MoveNext() and objects.GetCurrentMeshObject().IsValid()


@pytest.mark.parametrize("extension", ["3mf", "stl", "glb", "obj"])
@pytest.mark.parametrize("up", [None, "y", "z"])
def test_a_part_stands_upright_only_if_its_up_axis_is_given(command, extension, up):
    axis, flags = 2 if up == "z" else 1, ["--up", up] * bool(up)
    tower = boxes(((-0.1, -0.1, -0.1), 0.1 + 0.7 * np.eye(3)[axis]))
    command(tower, f"a.{extension}", *flags, "--tolerance", 0.001)
    top = trimesh.load_mesh(f"a.{extension}").bounds[1]
    assert top.argmax() == ({"3mf": 2, "stl": 2, "glb": 1}.get(extension, axis) if up else axis) and top.max() > 0.79
    command("check", tower, f"a.{extension}", *flags, "--samples", 100, "--tolerance", 0.001)


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.csv", "0,1,2\n0.5,1.0,2.0\n", [[0.5, 1, 2]]),
        ("a.csv", ",0,1,2\n0,0.5,1.0,2.0\n", [[0.5, 1, 2]]),
        ("a.tsv", "0\t1\n0.5\t1.0\n", [[0.5, 1]]),
        ("a.xyz", "0 1 2\n0.5 1.0 2.0\n", [[0.5, 1, 2]]),
        ("a.csv", "0,1,2\n", [[0, 1, 2]]),
        ("a.csv", "0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("a.csv", "0.0,1.0,2.0\n0.5,1.0,2.0\n", [[0, 1, 2], [0.5, 1, 2]]),
    ],
)
def test_the_header_of_pandas_is_no_row(name, text, expected, tmp_path):
    (tmp_path / name).write_text(text)
    assert read_array(name).tolist() == expected
