"""What a model is, and what meshing it would take."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from typing_extensions import Unpack

from ..base.errors import Error, ModelError, NoSurfaceError, UsageError, in_flags
from ..base.options import Options
from ..base.reports import Inspection
from ..base.run import running
from ..base.settings import Settings
from ..field.ir import LayerIR
from ..frontend import NotPiecewiseLinear
from ..frontend.interface import Port, free_inputs
from ..meshing import estimate
from ..meshing.advice import require_samplable
from ..meshing.plan import make_plan
from ..meshing.solid import Solid
from ..sources.network import Source, box_of, load, parsed_model, surface_of
from ..sources.surface import Surface


def inspect(model: Source, **options: Unpack[Options]) -> Inspection:
    """A description as plain data. It takes the options of `extract`.

    A model that can be read but not meshed exactly is no error here: `meshable` is false,
    `problem` says why, and `obstacles` lists every node in the way.
    """
    settings, network = Settings.of(options), load(model)
    parsed = parsed_model(network)
    report: Inspection = {
        "inputs": [_describe(port) for port in free_inputs(parsed)] if parsed else [],
        "outputs": [_describe(Port.of(info)) for info in parsed.proto.graph.output] if parsed else [],
        "opset": parsed.opsets.get("") if parsed else None,
        "bounds": box_of(network, settings.bounds).bounds,
        "meshable": False,
        "obstacles": [],
    }
    with running(settings.threads, settings.progress):
        try:
            surface = surface_of(network, settings)
            report.update(_describe_layers(Solid(surface, surface.lowered())))
        except NotPiecewiseLinear as refusal:
            report.update(_describe_values(surface, refusal))
        except (ModelError, UsageError) as error:
            return report | {"problem": in_flags(error)}
        with suppress(ModelError):
            report["plan"] = make_plan(surface, settings).facts()
    return report


def _describe(port: Port) -> dict[str, Any]:
    return {"name": port.name, "shape": None if port.shape is None else list(port.shape), "type": port.dtype.name}


def _describe_values(surface: Surface, refusal: NotPiecewiseLinear) -> Inspection:
    obstacles = [{"node": each.node, "operator": each.operator, "reason": each.reason} for each in refusal.obstacles]
    report: Inspection = {"problem": in_flags(refusal), "obstacles": obstacles}
    try:
        with suppress(NoSurfaceError):  # the range is what helps to choose a level
            require_samplable(surface, "cpu")
        surface.excess(surface.box.spread(24**3))
    except Error as failure:
        return report | {"problem": f"{refusal.causes}\n{in_flags(failure)}"}
    return report | surface.facts() | {"range": list(surface.value_range), "needs": refusal.remedy}


def _describe_layers(solid: Solid) -> Inspection:
    layers, cells = solid.output, estimate.cells_and_area(solid)[0]
    report: Inspection = {
        "meshable": True,
        "problem": None,
        "layers": [
            {"kind": layer.kind, "width": layer.width, "from": np.unique(layers.layer_of(layer.sources)).tolist()}
            for layer in layers.layers
        ],
        "ir": str(layers),
        "structures": structures(layers),
        "units": layers.units,
        "range": list(solid.value_range()),
        "estimated_cells": cells,
        "estimated_bytes": estimate.BASE_BYTES + estimate.BYTES_PER_CELL * cells,
    }
    return report | solid.surface.facts()


def structures(field: LayerIR) -> list[str]:
    """Names the shortcuts and maxima from the shape of the IR alone."""
    found = []
    ancestors: list[set[int]] = [set()]
    for number, layer in enumerate(field.layers, 1):
        origins = field.layer_of(layer.sources)
        sources = set(origins.tolist())
        ancestors.append(sources.union(*(ancestors[source] for source in sources)))
        if layer.kind in ("max", "min"):
            found.append(f"{layer.kind} pooling at L{number}, over {layer.width} pair{'s' * (layer.width > 1)}")
        if layer.kind in ("max", "min", "compare"):
            continue
        for source in sorted(sources):
            if not any(source in ancestors[other] for other in sources):
                continue
            block = layer.weights[origins == source]
            if source == 0:
                found.append(f"skip from the point to L{number}")
            elif (np.count_nonzero(block, axis=0) <= 1).all() and np.isin(block, (0, 1)).all():
                found.append(f"residual with an identity shortcut, L{source} to L{number}")
            else:
                found.append(f"residual with a linear shortcut, or a skip, L{source} to L{number}")
    return found
