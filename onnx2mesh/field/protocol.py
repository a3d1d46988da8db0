"""What every method may ask of a field, wherever it comes from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array
from ..base.box import Box
from ..base.options import Inside
from .ir import LayerIR

# What the last operation of a field says of its values: that they lie between 0 and 1, that they stay above 0, or
# that they are 1 for solid and 0 for empty.
Ending = Literal["probability", "positive", "truth"]


@dataclass(frozen=True)
class Traits:
    """How a field is to be called."""

    batch_size: int  # the most points for one call
    is_shareable: bool = True  # whether any threads may call it at once; if not, only the caller's own may
    point_type: DTypeLike = np.float64  # to which it rounds the points
    is_coarse: bool = False  # whether it computes with 16 bits or fewer anywhere
    is_quantised: bool = False  # whether it rounds the values between its layers to integers
    device: str = "cpu"
    why_not_on_gpu: str = ""  # if that was asked for
    warnings: tuple[str, ...] = ()  # for a method that evaluates it often


class Field(Protocol):
    is_callers: bool  # the caller's own code, which is never run beyond the box, and is slow to lower

    @property
    def traits(self) -> Traits: ...

    def values(self, points: Array, views: Array | None = None) -> Array:
        """The chosen channels at any positive number of [n, 3] points, as [n, channels] in float64.

        Each is seen along its own direction in `views`, if the field takes one.
        """

    def prepare_for_sampling(self) -> Any:
        """Says that very many values will follow. They may then be rounded otherwise. Gives their tape, if any."""

    def drops_stand_in(self, points: Array, is_above: Callable[[Array], Array]) -> bool:
        """Goes back to the model as it was given, if that and its stand-in differ in `is_above(channels)` here."""

    def ending(self, points: Array, values: Array) -> Ending | None:
        """What gave these values at these points, if it is known to limit them."""

    def lowered(self, box: Box, inside: Callable[[], Inside]) -> LayerIR:
        """The field as layers, or a `ModelError` that says why it has none.

        `inside` is asked only if several channels are chosen, since the union of their solids depends on it.
        """


def union_of(channels: Array, inside: Inside) -> Array:
    """The one field whose solid is the union of the channels' solids."""
    return channels[:, 0] if channels.shape[1] == 1 else (np.min if inside == "negative" else np.max)(channels, axis=1)


def united_values(field: Field, inside: Callable[[], Inside], points: Array) -> Array:
    """`inside` is asked only if the field has several channels."""
    channels = field.values(points)
    return union_of(channels, inside() if channels.shape[1] > 1 else "negative")


def ending_of(values: Array, results: list[tuple[Ending, Array]]) -> Ending | None:
    """Finds the curve, such as a Sigmoid, whose results these values are, however they were sliced, masked or clamped.

    `results` holds all that each such curve gave for the same points.
    """
    values = values[np.isfinite(values)]
    if not len(values) or values.min() < 0:
        return None
    is_flat = (values == values.min()) | (values == values.max())
    for ending, result in results:
        is_copy = np.isin(values, result) | (np.isin(values, 1 - result) & (ending == "probability"))
        if is_copy.any() and (is_copy | is_flat).all():
            return ending
    return None


def batch_dependence(values: Callable[[Array], Array], box: Box) -> float:
    """How far some points' values move when the rest of their batch changes, as a share of the values' range.

    The batches have one size, and those points the same places in them, so that rounding is the same too.
    """
    points = box.spread(16)
    others = np.concatenate([points[:8], box.at(0.9 + (points[8:] - box.low) / box.extent / 10)])
    before, after = (np.nan_to_num(values(batch), posinf=0, neginf=0) for batch in (points, others))
    return float(np.abs(before - after)[:8].max() / max(np.ptp(before), np.ptp(after), 1e-300))
