"""What commands print."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

from ..base.errors import printable
from ..base.settings import default_feature_size


def print_json(report: Mapping[str, Any], indent: int | None = 2) -> None:
    click.echo(json.dumps(report, indent=indent))


def print_table(rows: dict[str, Any], err: bool = False) -> None:
    width = max(map(len, rows))
    for name, value in rows.items():
        text = f"{value:.6g}" if isinstance(value, float) else "undefined" if value is None else str(value)
        click.echo(f"{name:<{width}}  " + text.replace("\n", "\n" + " " * (width + 2)), err=err)


def print_mesh_report(destination: object, report: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(report)
    else:
        click.echo("\n".join(_summary(destination, report)), err=True)
    for warning in report["warnings"]:
        click.echo(f"Warning: {warning}", err=True)


def _summary(destination: object, report: Mapping[str, Any]) -> Iterator[str]:
    kind = "exact" if report.get("exact") else "approximate" if "exact" in report else "edited"
    if "tolerance" in report:
        kind += f" (tolerance {report['tolerance']:.3g})"
    if report.get("method") == "grid":
        kind += f" (marching cubes, {report['resolution']}^3)" if "resolution" in report else " (marching cubes)"
    cells = f"{report['cells']:,} cells, " if "cells" in report else ""
    yield (
        f"{printable(destination)}: {kind}, {cells}{report['faces']:,} faces, "
        f"{report['components']} component{'s' * (report['components'] != 1)}, "
        + ("watertight" if report["watertight"] else "not watertight")
    )
    measures = [f"area {report['area']:.6g}"] + [
        f"volume {report['volume']:.6g}" for _ in range(report["volume"] is not None)
    ]
    if (error := report.get("edit_error")) and not ("method" in report and "tolerance" in report):
        measures.append(f"moved by post-processing {error['mean']:.2g} on average and {error['max']:.2g} at most")
    elif report.get("max_distance") is not None:
        measures.append(f"largest sampled distance from the surface {report['max_distance']:.2g}")
    yield "  " + ", ".join(measures)
    if "solid" in report:
        yield f"  The solid is where {report['solid']} (--inside {report['inside']})."
    stages = ", ".join(f"{name} {seconds:.2f}" for name, seconds in report["seconds"].items())
    yield f"  {sum(report['seconds'].values()):.2f} s: {stages}"
    if report.get("certified") and (removed := report.get("removed_components")):
        yield f"  It is proven that every component was found. --fill-cavities then removed {removed}."
    elif report.get("certified"):
        yield "  Completeness is proven: the box holds no other component."
    elif report.get("method") == "exact" and "edit_error" not in report:
        yield "  Completeness is not proven: --certify takes longer, and finds even the smallest components."
    elif size := report.get("feature_size"):
        low, high = report["bounds"][:3], report["bounds"][3:]
        if size > 1.001 * default_feature_size(end - start for start, end in zip(low, high)):
            yield f"  Parts under {size:.2g} across may be missing. A smaller --feature-size finds them, more slowly."
