"""Colours, from three channels of a model's output, or from a function of the caller's."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, UsageError, listed, printable, quoted
from ..base.run import current_run, tell
from ..base.settings import Settings
from ..field.protocol import Field
from ..sources.network import Network, box_of, companion_of, field_of, output_names


class Painter:
    """Made before the meshing, so that a mistake in --colors is told at once."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.other_output: str | None = None
        self.warnings: list[str] = []
        self._are_logits: bool | None = None
        box = box_of(network, settings.bounds)
        if callable(settings.colors):
            self._field: Field = companion_of(settings.colors, network, settings)
            owner, advice = "The function for the colours", "It must return [n, 3]."
        else:
            name, channels = self._output_for(str(settings.colors), network, settings)
            self._field = field_of(network, replace(settings, output=name, channel=channels))
            owner, advice = f"The output {quoted(name)}", f"Name them, as in --colors {printable(name)}:{{}}."
        self.is_shareable = self._field.traits.is_shareable
        self._domain = box.rounded_inward(self._field.traits.point_type)
        if (count := self._field.values(box.spread(2)).shape[1]) != 3:
            advice = advice.replace(":{}.", ":0,1,2." if count > 3 else ":0,0,0.")
            raise UsageError(f"{owner} has {count} channel{'s' * (count > 1)}, and a colour needs three.\n{advice}")

    def _output_for(self, text: str, network: Network, settings: Settings) -> tuple[str, str]:
        outputs = output_names(network, settings)
        # A name may itself hold a colon, as TensorFlow's do.
        chosen = None if text in outputs else re.fullmatch(r"(?s)(.*):\s*(-?\d+\s*,\s*-?\d+\s*,\s*-?\d+)\s*", text)
        name = chosen[1] if chosen else text
        if name not in outputs:
            raise UsageError(
                f"--colors takes NAME or NAME:I,J,K, and there is no output {quoted(name)}. "
                f"The model has {listed(outputs)}."
            )
        # Of two outputs, the one that is not the colour is the field.
        self.other_output = outputs[1 - outputs.index(name)] if len(outputs) == 2 and not chosen else None
        return name, chosen[2] if chosen else "all"

    def paint(self, points: Array, views: Array) -> Array:
        """The colour of each point, seen along its own direction. The first call decides what range they have."""
        colors = self._values(self._domain.clamped(points), views)
        if np.isnan(colors).any():
            count = np.isnan(colors).any(axis=1).sum()
            raise Error(f"The colours are NaN at {count:,} points of the surface.\nCheck the model's inputs.")
        if self._are_logits is None:
            low, high = np.quantile(np.clip(colors, -1e30, 1e30), [0.01, 0.99])
            span = f"The colours range from {low:.3g} to {high:.3g}, not from 0 to 1"
            # Many radiance fields leave their Sigmoid to the renderer. No other usual range goes below -1.
            self._are_logits = bool(low < -1.1)
            if self._are_logits:
                self.warnings.append(f"{span}, so they are taken for logits and put through a Sigmoid.")
            elif low < -0.1 or high > 1.1:
                self.warnings.append(f"{span}, and are clipped to that.")
        return np.exp(-np.logaddexp(0, -colors)) if self._are_logits else np.clip(colors, 0, 1)

    def _values(self, points: Array, views: Array) -> Array:
        threads, step, parts = current_run().threads, self._field.traits.batch_size, list[Array]()
        with ThreadPoolExecutor(threads) as pool:
            each = pool.map if self.is_shareable and threads > 1 else map
            for first in range(0, len(points), 8 * threads * step):
                if len(points) > 8 * threads * step:
                    tell(f"{first / len(points):.0%}")
                starts = range(first, min(first + 8 * threads * step, len(points)), step)
                parts += each(lambda at: self._field.values(points[at : at + step], views[at : at + step]), starts)
        return np.concatenate(parts)
