"""Turns a model with its inputs bound into the layer IR, and checks the result against the model's own values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx

from ..base.arrays import Array
from ..base.box import Box
from ..base.errors import ModelError, quoted
from ..base.options import Inside
from ..field.ir import LayerIR
from ..field.protocol import Traits
from .algebra import Algebra
from .forms import Forms
from .interface import AmbiguousAxes, Interface
from .node import Node, Obstacle
from .reading import Model
from .tensor import BLOCKED, OTHER, Opaque, Tensor
from .walker import NotPiecewiseLinear, Walker

_CHECKED_POINTS = 48


def lower(model: Model, interface: Interface, inside: Callable[[], Inside], most_folded: int) -> LayerIR:
    """`most_folded` limits the elements of all the constants that are worked out on the way."""
    try:
        return _lower(model, interface, inside, most_folded, count=2)  # a second point shows whether points are mixed
    except AmbiguousAxes:
        return _lower(model, interface, inside, most_folded, count=3)


def _lower(model: Model, interface: Interface, inside: Callable[[], Inside], most_folded: int, count: int) -> LayerIR:
    packed = np.empty(0) if interface.packed is None else interface.packed
    forms = Forms.stacked([Forms.of_nodes(0, 3), Forms.constant(packed)])
    rows = np.full((math.prod(interface.batch_shape(count)), 3), OTHER, np.int32)
    rows[0] = 0, 1, 2
    rows = interface.with_packed(rows, np.arange(3, len(forms), dtype=np.int32))
    values: dict[str, Any] = dict(model.weights)
    for port, array in interface.arranged(rows, count).items():
        values[port.name] = Tensor(array, replace(forms)) if port in interface.points else array

    walker = Walker(model.opsets, interface.points[0].dtype, most_folded)
    walker.stored.note_weights(model.proto.graph, model.weights)
    for port in interface.bound:
        walker.stored.note_type(values[port.name], port.dtype)
    walker.walk(interface.nodes, values)
    output = values.get(interface.output)
    if isinstance(output, Opaque):
        raise NotPiecewiseLinear(output.obstacles)
    if not isinstance(output, Tensor):
        raise ModelError(f"The output {quoted(interface.output)} is not a tensor that depends on the point.")
    output = output.without_step()
    output = replace(output, index=interface.by_point(output.index, count)[0])
    if (output.index == OTHER).any() and BLOCKED not in output.index:
        raise NotPiecewiseLinear([Obstacle(0, interface.output, "output", "depends on other points of the batch")])
    if output.index.size > 1:
        union = Node(onnx.helper.make_node("Min", [], [interface.output]), [], model.opsets, 0)
        output = Algebra(walker.builder, union).extreme_of_last_axis(output, -1 if inside() == "negative" else 1)
    if (row := output.index.item()) == BLOCKED:
        raise NotPiecewiseLinear(output.obstacles)
    walker.builder.layer("output", output.forms[np.array([row])], 1.0)
    layers = LayerIR(walker.builder.layers, output.head(row)).pruned()
    if not all(np.isfinite(part).all() for layer in layers.layers for part in (layer.weights, layer.bias)):
        raise ModelError(
            "The model's weights are not finite once its constants are folded: it divides by zero, or overflows."
        )
    return layers


def require_agreement(
    layers: LayerIR, model: Callable[[Array], Array], traits: Traits, box: Box, points: Array | None = None
) -> None:
    """Fails unless the layers give the model's own values at random points and at `points`, up to its rounding."""
    with np.errstate(all="ignore"):
        anywhere = box.at(np.random.default_rng(0).random((_CHECKED_POINTS, 3)))  # these give the scale
        points = anywhere if points is None else np.concatenate([anywhere, points])
        points = points.astype(traits.point_type).astype(float)
        ours, theirs = layers(points), model(points)
        comparable = np.isfinite(theirs)
        if not comparable.any():
            raise ModelError(f"The model's output is not finite in the box {box}: it overflows.\nCheck --bounds.")
        gap, scale = np.abs(ours - theirs)[comparable].max(), np.abs(ours).max()
        if gap <= 1e-5 * scale:
            return
        # The model rounds in its own type; see how far that alone can move its values.
        coarsest = np.finfo(np.float16 if traits.is_coarse else np.float32)
        values = layers.trace(points, coarsest.dtype)[0]
        noise = np.nanmax(np.abs(layers.head.apply(values[-1].astype(float)) - ours), initial=0)
        last = layers.layers[-1]
        terms = np.abs(last.weights.T) @ np.abs(values[last.sources]) + np.abs(last.bias)
        if gap <= 32 * (noise + float(coarsest.eps) * max(scale, np.nanmax(terms))):
            return
    raise ModelError(
        f"The lowered network differs from the model by {gap:.3g} on values up to {scale:.3g}.\n"
        "Please report this model. --method adaptive gives a mesh within a tolerance meanwhile."
    )
