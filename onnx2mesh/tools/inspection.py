"""What a model is, and what meshing it would take."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ..base.box import Box
from ..base.errors import Error, ModelError, UsageError
from ..base.settings import Settings, thread_count
from ..field.ir import Field
from ..frontend import Binder, ModelSource, NotPiecewiseLinear
from ..frontend.interface import Port, free_inputs
from ..frontend.network import Network, binder_of, box_of, load, parsed_model
from ..meshing import estimate
from ..meshing.problem import Problem
from ..meshing.sampled import SampledModel
from ..seeds import sample_surface


def inspect(model: ModelSource | Network, **options: Any) -> dict[str, Any]:
    """A description as plain data. It takes the options of `extract`.

    A model that can be read but not meshed exactly is no error here: `meshable` is false,
    `problem` says why, and `obstacles` lists every node in the way.
    """
    Settings.check_names(options)
    settings, network = Settings(**options), load(model)
    box = box_of(network, settings.bounds)
    report: dict[str, Any] = {
        "inputs": [_describe(port) for port in free_inputs(parsed_model(network))],
        "outputs": [_describe(Port.of(info)) for info in parsed_model(network).proto.graph.output],
        "opset": parsed_model(network).opsets.get(""),
        "bounds": box.bounds,
    }
    try:
        binder = binder_of(network, settings)
        field = binder.field(box)
    except (ModelError, UsageError) as error:
        obstacles = [asdict(obstacle) for obstacle in error.obstacles] if isinstance(error, NotPiecewiseLinear) else []
        for obstacle in obstacles:
            del obstacle["position"]
        report |= {"meshable": False, "problem": str(error), "obstacles": obstacles}
        if not isinstance(error, NotPiecewiseLinear):
            return report
        try:
            return report | _describe_values(binder, box, settings) | {"needs": error.remedy}
        except Error as failure:
            return report | {"problem": f"{error.causes}\n{failure}"}
    return report | {"meshable": True, "problem": None, "obstacles": []} | _describe_field(field, binder, box, settings)


def _describe(port: Port) -> dict[str, Any]:
    return {"name": port.name, "shape": None if port.shape is None else list(port.shape), "type": port.dtype.name}


def _describe_values(binder: Binder, box: Box, settings: Settings) -> dict[str, Any]:
    model = SampledModel(binder, box, settings, thread_count(settings.threads))
    model(box.spread(24**3))
    return model.surface.facts() | {"range": [model.lowest, model.highest]}


def _describe_field(field: Field, binder: Binder, box: Box, settings: Settings) -> dict[str, Any]:
    problem = Problem.of(field, binder, box, settings, thread_count(settings.threads))
    points, area = sample_surface(problem.sampler, problem.marched_side)
    cells = estimate.cell_count(problem.solid, points, area, box) if problem.can_reach_level else 0
    return {
        "layers": [
            {"kind": layer.kind, "width": layer.width, "from": np.unique(field.layer_of(layer.sources)).tolist()}
            for layer in field.layers
        ],
        "ir": str(field),
        "structures": structures(field),
        "units": field.units,
        "range": list(problem.value_range()),
        **problem.surface.facts(),
        "estimated_cells": cells,
        "estimated_bytes": estimate.BASE_BYTES + estimate.BYTES_PER_CELL * cells,
    }


def structures(field: Field) -> list[str]:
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
