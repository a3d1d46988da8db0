"""3MF, for slicers: a ZIP archive of XML. Coordinates are written as millimetres, and read in them."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..base.arrays import Array
from .geometry import Geometry, Unsupported, from_polygons, joined, lines, transformed

_MODEL = "3D/3dmodel.model"
_XML = '<?xml version="1.0" encoding="UTF-8"?>\n'
_PACKAGE = "http://schemas.openxmlformats.org/package/2006"
_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_PACKAGE}/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Default Extension="model" ContentType="application/vnd.ms-package.3dmanufacturing-3dmodel+xml"/></Types>',
    "_rels/.rels": f'<Relationships xmlns="{_PACKAGE}/relationships"><Relationship Target="/{_MODEL}" Id="rel0" '
    'Type="http://schemas.microsoft.com/3dmanufacturing/2013/01/3dmodel"/></Relationships>',
}
_OPENING = (
    '<model unit="millimeter" xmlns="http://schemas.microsoft.com/3dmanufacturing/core/2015/02">\n'
    '<resources><object id="1" type="{}"><mesh><vertices>\n'
)
_CLOSING = b'</triangles></mesh></object></resources>\n<build><item objectid="1"/></build></model>\n'
_MILLIMETRES = {"micron": 1e-3, "millimeter": 1, "centimeter": 10, "inch": 25.4, "foot": 304.8, "meter": 1000}
# Extensions that are read, or that leave the shape as it is.
_KNOWN_EXTENSIONS = ("/core/", "/production/", "/material/", "/trianglesets/")
_UNREAD_SHAPES = ("beamlattice", "booleanshape", "displacementmesh", "levelset")
_PRUSA_VOLUMES = "Metadata/Slic3r_PE_model.config"
_LARGEST_PART, _MOST_INSTANCES = 2**32, 100_000


def write(path: Path, geometry: Geometry, is_closed: bool) -> None:
    # Opened by name, a member gets a fixed date, so the same mesh gives the same bytes.
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in _PARTS.items():
            with archive.open(name, "w") as part:
                part.write((_XML + text).encode())
        with archive.open(_MODEL, "w", force_zip64=len(geometry.faces) > 15_000_000) as part:
            part.write((_XML + _OPENING.format("model" if is_closed else "surface")).encode())
            part.writelines(make() for make in lines('<vertex x="%" y="%" z="%"/>\n', geometry.vertices))
            part.write(b"</vertices><triangles>\n")
            part.writelines(make() for make in lines('<triangle v1="#" v2="#" v3="#"/>\n', geometry.faces))
            part.write(_CLOSING)


def read(data: bytes) -> Geometry:
    archive, models = zipfile.ZipFile(io.BytesIO(data)), dict[str, ElementTree.Element]()

    def parsed(name: str) -> ElementTree.Element:
        if name not in models:
            if archive.getinfo(name.lstrip("/")).file_size > _LARGEST_PART:
                raise ValueError("it unpacks to more than 4 GB")
            models[name] = _tree_of(archive.read(name.lstrip("/")))
        return models[name]

    main = next(link.attrib["Target"] for link in parsed("_rels/.rels") if link.get("Type", "").endswith("/3dmodel"))
    scale = _MILLIMETRES[parsed(main).get("unit", "millimeter")]
    waiting = [(main, item, np.diag([scale] * 3 + [1.0])) for item in parsed(main).iterfind("{*}build/{*}item")]
    parts, helpers = [], 0
    volumes = parsed(_PRUSA_VOLUMES) if _PRUSA_VOLUMES in archive.namelist() else ElementTree.Element("config")
    for visited, (home, use, parent) in enumerate(waiting):
        if visited > _MOST_INSTANCES:
            raise ValueError("its objects contain each other")
        home = next((value for key, value in use.attrib.items() if key.endswith("}path")), home)
        matrix = parent @ _matrix_of(use)
        found = next(
            one for one in parsed(home).iterfind("{*}resources/{*}object") if one.get("id") == use.get("objectid")
        )
        if found.get("type", "model") not in ("model", "surface"):
            helpers += 1
            continue
        for shape in _UNREAD_SHAPES:
            if found.find(f".//{{*}}{shape}") is not None:
                raise Unsupported(f"it has a {shape}; save it as plain triangles")
        waiting += [(home, component, matrix) for component in found.iterfind("{*}components/{*}component")]
        unwanted = _helper_triangles(volumes, found.get("id")) if home == main else []
        helpers += len(unwanted)
        parts += [transformed(part, matrix) for part in _meshes_in(found, unwanted)]
    if helpers and not parts:
        raise Unsupported("it holds only modifiers or supports, and no part")
    note = f"The 3MF has {helpers} modifier(s), negative part(s) or support(s), which are left out."
    return replace(joined(parts), notes=(note,) * bool(helpers))


def _tree_of(text: bytes) -> ElementTree.Element:
    events = ElementTree.iterparse(io.BytesIO(text), ["start-ns"])
    namespaces = dict(pair for _, pair in events)
    root: ElementTree.Element = events.root  # type: ignore[attr-defined]
    for prefix in root.get("requiredextensions", "").split():
        if not any(known in namespaces.get(prefix, "") for known in _KNOWN_EXTENSIONS):
            raise Unsupported(f"it requires the extension {namespaces.get(prefix, prefix)}; save it as plain triangles")
    return root


def _helper_triangles(volumes: ElementTree.Element, object_id: str | None) -> list[slice]:
    """PrusaSlicer keeps modifiers in the part's own mesh, and tells their ranges in a file of its own."""
    found = []
    for volume in (
        v for one in volumes.iterfind("object") if one.get("id") == object_id for v in one.iterfind("volume")
    ):
        about = {entry.get("key"): entry.get("value") for entry in volume.iterfind("metadata")}
        if about.get("volume_type", "ModelPart") != "ModelPart" or about.get("modifier") == "1":
            found.append(slice(int(volume.attrib["firstid"]), int(volume.attrib["lastid"]) + 1))
    return found


def _meshes_in(found: ElementTree.Element, unwanted: list[slice]) -> Iterator[Geometry]:
    for mesh in found.iterfind("{*}mesh"):
        points = [(v.attrib["x"], v.attrib["y"], v.attrib["z"]) for v in mesh.iterfind("{*}vertices/{*}vertex")]
        faces = [(t.attrib["v1"], t.attrib["v2"], t.attrib["v3"]) for t in mesh.iterfind("{*}triangles/{*}triangle")]
        kept = np.ones(len(faces), bool)
        for triangles in unwanted:
            kept[triangles] = False
        yield from_polygons(np.array(points, float), np.full(kept.sum(), 3), np.array(faces, int)[kept].ravel())


def _matrix_of(use: ElementTree.Element) -> Array:
    matrix = np.eye(4)
    if text := use.get("transform"):
        matrix[:3] = np.array(text.split(), float).reshape(4, 3).T
    return matrix
