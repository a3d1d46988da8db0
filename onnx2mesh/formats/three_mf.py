"""3MF, for slicers: a ZIP archive of XML. Coordinates are written as millimetres, and read in them."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..base.arrays import Array
from .geometry import Geometry, from_polygons, joined, lines, transformed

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
    '<resources><object id="1" type="model"><mesh><vertices>\n'
)
_CLOSING = b'</triangles></mesh></object></resources>\n<build><item objectid="1"/></build></model>\n'
_MILLIMETRES = {"micron": 1e-3, "millimeter": 1, "centimeter": 10, "inch": 25.4, "foot": 304.8, "meter": 1000}
_LARGEST_PART, _MOST_INSTANCES = 2**32, 100_000


def write(path: Path, geometry: Geometry) -> None:
    # Opened by name, a member gets a fixed date, so the same mesh gives the same bytes.
    with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, text in _PARTS.items():
            with archive.open(name, "w") as part:
                part.write((_XML + text).encode())
        with archive.open(_MODEL, "w", force_zip64=len(geometry.faces) > 15_000_000) as part:
            part.write((_XML + _OPENING).encode())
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
            models[name] = ElementTree.fromstring(archive.read(name.lstrip("/")))
        return models[name]

    main = next(link.attrib["Target"] for link in parsed("_rels/.rels") if link.get("Type", "").endswith("/3dmodel"))
    scale = _MILLIMETRES[parsed(main).get("unit", "millimeter")]
    waiting = [(main, item, np.diag([scale] * 3 + [1.0])) for item in parsed(main).iterfind("{*}build/{*}item")]
    parts = []
    for visited, (home, use, parent) in enumerate(waiting):
        if visited > _MOST_INSTANCES:
            raise ValueError("its objects contain each other")
        home = next((value for key, value in use.attrib.items() if key.endswith("}path")), home)
        matrix = parent @ _matrix_of(use)
        found = next(
            one for one in parsed(home).iterfind("{*}resources/{*}object") if one.get("id") == use.get("objectid")
        )
        waiting += [(home, component, matrix) for component in found.iterfind("{*}components/{*}component")]
        parts += [transformed(part, matrix) for part in _meshes_in(found)]
    return joined(parts)


def _meshes_in(found: ElementTree.Element) -> Iterator[Geometry]:
    for mesh in found.iterfind("{*}mesh"):
        points = [(v.attrib["x"], v.attrib["y"], v.attrib["z"]) for v in mesh.iterfind("{*}vertices/{*}vertex")]
        faces = [(t.attrib["v1"], t.attrib["v2"], t.attrib["v3"]) for t in mesh.iterfind("{*}triangles/{*}triangle")]
        yield from_polygons(np.array(points, float), np.full(len(faces), 3), np.array(faces, int).ravel())


def _matrix_of(use: ElementTree.Element) -> Array:
    matrix = np.eye(4)
    if text := use.get("transform"):
        matrix[:3] = np.array(text.split(), float).reshape(4, 3).T
    return matrix
