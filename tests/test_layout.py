"""The order of the folders, for Python's imports and C++'s includes."""

import ast
import graphlib
import importlib
import re
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "onnx2mesh"

# Each row may use the rows above it, and not its own neighbours.
PYTHON_ORDER = """
    base | field | cpu | formats | frontend cuda mesh | seeds tape | sources | meshing
    | tools | learn web testing | cli | __main__
"""
NATIVE_ORDER = """
    kernels | cpu/base cpu/simd cuda/device | cpu/spatial
    | cpu/meshes/polygons cpu/meshes/decimate cpu/meshes/formats | cpu/meshes/remesh
    | cpu/exact/network cpu/sampling/tape cpu/sampling/roots
    | cpu/exact/predicates cpu/exact/scan cpu/sampling/cover cpu/sampling/measure | cpu/exact/march cpu/sampling/refine
    | cpu/exact/certify cpu/exact/offload cpu/sampling/contour | cpu/bindings
"""
METHODS = {"meshing.exact", "meshing.adaptive", "meshing.grid"}


def wrong_way(order, links):
    rank = {name: at for at, row in enumerate(order.split("|")) for name in row.split()}
    return [(user, used) for user, used in links if user != used and rank[used] >= rank[user]]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


# The root only names the public API, which it imports on first use.
SOURCES = {name_of(path): path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"}


def imports_of(path, text):
    """Pairs of a module of ours, and a name taken from it."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("onnx2mesh") for alias in node.names), "imports are relative"
        if isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("onnx2mesh"), "imports are relative"
            if node.level:
                home = ".".join([*path.relative_to(PACKAGE).parts[: -node.level], *filter(None, [node.module])])
                for alias in node.names:
                    module = f"{home}.{alias.name}".lstrip(".")
                    yield (module, "") if module in SOURCES else (home, alias.name)


IMPORTS = {name: set(imports_of(path, path.read_text())) for name, path in SOURCES.items()}


def test_python_imports_flow_one_way():
    links = {(user.split(".")[0], used.split(".")[0]) for user in IMPORTS for used, _ in IMPORTS[user]}
    assert len(links) > 20 and not wrong_way(PYTHON_ORDER, links)
    graph = {user: {used for used, _ in IMPORTS[user]} - {user} for user in IMPORTS}
    graphlib.TopologicalSorter(graph).prepare()
    assert SOURCES.keys() >= METHODS and not any(graph[method] & METHODS for method in METHODS)


def test_includes_flow_one_way():
    links = {
        (path.parent.relative_to(PACKAGE).as_posix(), included.rpartition("/")[0])
        for path in PACKAGE.rglob("*")
        if path.suffix in (".h", ".cpp", ".cu")
        for included in re.findall(r'#include "(.*)"', path.read_text())
    }
    assert len(links) > 15 and not wrong_way(NATIVE_ORDER, {(user, used or user) for user, used in links})
    wings = {("/".join(user.split("/")[:2]), "/".join(used.split("/")[:2])) for user, used in links}
    assert not wings & {("cpu/exact", "cpu/sampling"), ("cpu/sampling", "cpu/exact")}


@pytest.mark.parametrize("line", ["from ..tools import batch", "def late():\n    from ..seeds.lines import bisect"])
def test_an_import_that_goes_the_wrong_way_is_noticed(line):
    links = [("mesh", used.split(".")[0]) for used, _ in imports_of(PACKAGE / "mesh/new.py", line)]
    assert wrong_way(PYTHON_ORDER, links) == links != []


def test_no_module_uses_the_private_names_of_another():
    defined, used = {}, {}
    for name, path in SOURCES.items():
        nodes = list(ast.walk(ast.parse(path.read_text())))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        defined[name] = (
            {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
            | {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
            | {node.attr for node in attributes if getattr(node.value, "id", "") == "self"}
        )
        used[name] = {node.attr for node in attributes} - defined[name] | {taken for _, taken in IMPORTS[name]}
    private = {word for words in defined.values() for word in words if re.match("_[A-Za-z]", word)}
    assert not {name: words & private for name, words in used.items() if words & private}


def test_each_folder_is_small_and_says_what_it_guarantees():
    sources = [path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".h", ".cpp", ".cu")]
    for folder in {path.parent for path in sources} - {PACKAGE}:
        opening = next(path for name in ("__init__.py", "README.md") if (path := folder / name).exists())
        assert "Guarantees" in opening.read_text()[:500], folder
        assert sum(path.parent == folder for path in sources) <= 16, folder


def test_every_package_that_is_imported_is_one_that_users_get():
    tomllib = importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("cuda", "dask", "learn", "web")]
    declared = {re.match(r"[\w-]+", line)[0] for lines in (project["dependencies"], *extras) for line in lines}
    imported = set()
    for path in SOURCES.values():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    owners = {"PIL": "pillow", "distributed": "dask", "google": "onnx", "igl": "libigl", "skimage": "scikit-image"}
    assert {owners.get(name, name) for name in imported - sys.stdlib_module_names} - declared == set()


def test_the_install_that_keeps_a_runtime_names_every_other_dependency():
    project = (
        (PACKAGE.parent / "pyproject.toml").read_text("utf-8").partition("dependencies = [")[2].partition("\n]")[0]
    )
    needed = set(re.findall(r'(?m)^  "([\w-]+)', project)) - {"onnxruntime", "onnxruntime-gpu"}
    recipe = re.search(r"--no-deps \.\npip install (.*)", (PACKAGE.parent / "docs/platforms.md").read_text("utf-8"))
    assert set(recipe[1].split()) == needed
