"""Point clouds and tables of numbers, as people save them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, printable, quoted
from ..base.files import read_bytes
from .binary_arrays import read_npy
from .text import decoded

POINT_EXTENSIONS, TABLE_EXTENSIONS = (".xyz", ".xyzn", ".pts", ".asc"), (".txt", ".csv", ".tsv")
EXTENSIONS = (".npy", *POINT_EXTENSIONS, *TABLE_EXTENSIONS)

_NORMAL_NAMES = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"))
_COORDINATE_NAMES = {*"xyz", *_NORMAL_NAMES[0], *_NORMAL_NAMES[1]}
# A spreadsheet's errors start as comments do.
_COMMENT = re.compile(r"\s*(//|%|#(?!N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?))")


def read_cloud(path: Path) -> tuple[Array, Array | None]:
    """Points, and normals if some three further columns hold unit vectors or are named as normals."""
    names: list[str] = []
    if path.suffix.lower() == ".npy":
        table = read_npy(path)
        table = table[0] if table.ndim == 3 and len(table) == 1 else table
        if table.ndim != 2 or table.dtype.kind not in "fiu":
            raise Error(f"{quoted(path)} must hold numbers, one point in each row, but has shape {list(table.shape)}.")
    else:
        names, table = _read_table(path)
    if table.shape[1] < 3:
        raise Error(f"{quoted(path)} has {table.shape[1]} column(s), and a point needs 3.")

    table = table.astype(float)
    points = table[:, [names.index(axis) for axis in "xyz"]] if set("xyz") <= set(names) else table[:, :3]
    if bad := int((~np.isfinite(points)).any(axis=1).sum()):
        raise Error(f"{quoted(path)} has {bad} point(s) whose coordinates are NaN, infinite or missing.\nRemove them.")
    for triple in _NORMAL_NAMES:
        if set(triple) <= set(names):
            return points, unit_normals(table[:, [names.index(name) for name in triple]])
    for first in range(3, table.shape[1] - 2):
        if (np.abs(np.linalg.norm(table[:, first : first + 3], axis=1) - 1) < 0.02).mean() > 0.95:
            return points, unit_normals(table[:, first : first + 3])
    return points, None


def read_numbers(path: Path) -> Array:
    """A table of any width, after any header. If that names x, y and z, those columns alone."""
    rows: list[list[float]] = []
    header: list[str] = []
    # Brackets are what is left of a printed list or array.
    lines, has_index = re.sub(r"[][]", " ", decoded(read_bytes(path))).splitlines(), False
    for number, line in enumerate(lines, 1):
        fields = _fields(line)
        values = [value for field in fields if (value := _number(field)) is not None]
        is_comment = bool(_COMMENT.match(line)) or not any(fields)
        if not rows and not header and _is_pandas_header(line, lines[number : number + 1000]):
            header, has_index = fields, line[0] in ",;\t"
            continue
        if has_index:
            fields, values = fields[1:], values[1:]
        if not rows and (is_comment or len(values) < len(fields)):
            header = fields or header
            if set("xyz") <= set(_column_names(header)):
                return read_cloud(path)[0]
            if is_comment or not values:
                continue
        if is_comment:
            continue
        if len(values) < len(fields) or not np.isfinite(values).all():
            raise Error(
                f"Line {number} of {quoted(path)} is not a row of numbers: {printable(line.strip(), 80)}\n"
                "Fix or remove that line."
            )
        rows.append(values)
    if not rows:
        raise Error(f"{quoted(path)} holds no numbers.")
    # One long row may be wrapped over several lines, the last of them shorter.
    is_wrapped = len({len(row) for row in rows[:-1]}) == 1 and len(rows[-1]) < len(rows[0])
    if not is_wrapped and len({len(row) for row in rows}) > 1:
        raise Error(f"The rows of {quoted(path)} differ in length.\nIf it has decimal commas, make them points.")
    return np.concatenate(rows) if is_wrapped else np.array(rows)


def unit_normals(normals: Array) -> Array | None:
    """Those that are missing become zero; None if most are."""
    lengths = np.linalg.norm(np.nan_to_num(normals), axis=1, keepdims=True)
    return np.nan_to_num(normals) / np.maximum(lengths, 1e-300) if (lengths > 0).mean() > 0.5 else None


def _read_table(path: Path) -> tuple[list[str], Array]:
    """Column names, if there is a header, and the numbers. Titles and a count may come before them."""
    lines = decoded(read_bytes(path)).replace("\x1a", "").splitlines()
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(lines, 1):
        fields = _fields(line)
        if _COMMENT.match(line) or not fields:
            header = header if rows or len(fields) < 3 else fields
            continue
        values = [_number(field) for field in fields]
        if not rows and not header and _is_pandas_header(line, lines[number : number + 1000]):
            header = fields
            continue
        if not rows:
            if len(values) == 2 and None not in values and (header or line.strip() != line.strip().strip(",;")):
                raise Error(
                    f"Line {number} of {quoted(path)} has an empty cell: {printable(line.strip(), 80)}\n"
                    "Fix or remove that line."
                )
            if len(values) < 3 or sum(value is not None for value in values) < 2:
                header = fields if len(fields) >= 3 else header
                continue
            unread = _unread_columns(header)
        if None in values and fields != header:
            values = [np.nan if value is None and at in unread else value for at, value in enumerate(values)]
        if None in values or (rows and len(values) != len(rows[0])):
            if fields != header:
                raise Error(
                    f"Line {number} of {quoted(path)} is not a row of {len(rows[0]) if rows else 'only'} numbers: "
                    f"{printable(line.strip(), 80)}\nFix or remove that line."
                )
        else:
            rows.append([value for value in values if value is not None])
    if not rows:
        raise Error(f"{quoted(path)} is empty, or has no row of three numbers.")
    names, table = _column_names(header), np.array(rows)
    if len(names) == table.shape[1] + 1 and not names[0]:  # a comment mark
        names = names[1:]
    if not set("xyz") <= set(names) or len(names) != table.shape[1]:
        table = table[:, 1:] if _starts_with_row_numbers(table) else table
    return (names if len(names) == table.shape[1] else []), table


def _is_pandas_header(line: str, later_lines: list[str]) -> bool:
    """pandas names an array's columns 0, 1, 2. A row of data would be written as the rows after it are."""
    fields = _fields(line)
    if len(fields) < 2 or fields != [str(column) for column in range(len(fields))]:
        return False
    rows = [_fields(later) for later in later_lines if later.strip()]
    has_index = bool(rows) and line[0] in ",;\t" and len(rows[0]) == len(fields) + 1
    return has_index or any(re.search(r"[.,eE]", field) for row in rows for field in row)


def _column_names(header: list[str]) -> list[str]:
    return [re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", name.lower()) for name in header]


def _unread_columns(header: list[str]) -> set[int]:
    """Where x, y and z are named, the other columns may hold labels or remarks."""
    names = _column_names(header)
    if not set("xyz") <= set(names):
        return set()
    return {index for index, name in enumerate(names) if name not in _COORDINATE_NAMES}


def _starts_with_row_numbers(table: Array) -> bool:
    """As pandas and R write them, without a name. No surface has a different whole x at every point."""
    first = table[:, 0]
    return table.shape[1] > 3 and bool((first == first.round()).all()) and len(np.unique(first)) == len(first) > 1


def _fields(line: str) -> list[str]:
    """A comma is a decimal mark where something else separates the fields."""
    line = line.strip().strip(",;")
    if '"' in line and "," in line:
        line = ";".join(quoted_field or bare for quoted_field, bare in re.findall(r'\s*"([^"]*)"|([^,;\t]+)', line))
    for separator in (";", "\t"):
        if separator in line:
            return [field.strip(' "') for field in line.split(separator)]
    words = line.split()
    has_decimal_commas = len(words) >= 3 and not any(word.endswith(",") or word.startswith(",") for word in words)
    return [field.strip(' "') for field in (words if has_decimal_commas or "," not in line else line.split(","))]


def _number(field: str) -> float | None:
    try:
        return float(field.replace(",", ".")) if field else np.nan
    except ValueError:
        return None
