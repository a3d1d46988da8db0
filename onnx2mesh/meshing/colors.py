"""Vertex colours, from three channels of a model's output."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from ..base.arrays import Array
from ..base.errors import Error, UsageError, listed, printable, quoted
from ..base.run import current_run, tell
from ..base.settings import Settings
from ..sources.network import Network, box_of, field_of, parsed_model


class Painter:
    """Made before the meshing, so that a mistake in --colors is told at once."""

    def __init__(self, network: Network, settings: Settings) -> None:
        text, outputs = str(settings.colors), [output.name for output in parsed_model(network).proto.graph.output]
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
        self._field = field_of(network, replace(settings, output=name, channel=chosen[2] if chosen else "all"))
        if (count := self._field.values(box_of(network, settings.bounds).spread(2)).shape[1]) != 3:
            raise UsageError(
                f"The output {quoted(name)} has {count} channel{'s' * (count > 1)}, and a colour needs three.\n"
                f"Name them, as in --colors {printable(name)}:{'0,1,2' if count > 3 else '0,0,0'}."
            )

    def paint(self, vertices: Array, views: Array) -> tuple[Array, list[str]]:
        """The colour of each point, seen along its own direction, and any warnings."""
        threads, step, parts = current_run().threads, self._field.traits.batch_size, list[Array]()
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, len(vertices), 8 * threads * step):
                tell(f"{first / len(vertices):.0%}")
                starts = range(first, min(first + 8 * threads * step, len(vertices)), step)
                parts += pool.map(
                    lambda at: self._field.values(vertices[at : at + step], views[at : at + step]), starts
                )
        colors = np.concatenate(parts)
        if np.isnan(colors).any():
            raise Error(
                f"The colours are NaN at {np.isnan(colors).any(axis=1).sum():,} vertices.\nCheck the model's inputs."
            )
        low, high = np.quantile(np.clip(colors, -1e30, 1e30), [0.01, 0.99])
        span = f"The colours range from {low:.3g} to {high:.3g}, not from 0 to 1"
        # Many radiance fields leave their Sigmoid to the renderer. No other usual range goes below -1.
        if low < -1.1:
            return np.exp(-np.logaddexp(0, -colors)), [
                f"{span}, so they are taken for logits and put through a Sigmoid."
            ]
        return np.clip(colors, 0, 1), [f"{span}, and are clipped to that."] * bool(low < -0.1 or high > 1.1)
