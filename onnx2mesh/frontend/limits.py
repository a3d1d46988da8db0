"""Sizes past which a model is refused before anything is allocated. All are far above real models."""

from __future__ import annotations

from ..base.errors import ModelError

FILE_BYTES = 2**31 - 1  # protobuf's own limit; external data counts too
GRAPH_NODES = 100_000  # with functions inlined and loops unrolled
TENSOR_ELEMENTS = 2**28
FOLDED_ELEMENTS = 2**30  # all tensors together
FIELD_WEIGHTS = 2**28


class TooLarge(ModelError):
    """The model is past one of the limits."""


def check(what: str, size: int, unit: str, limit: int) -> None:
    if size > limit:
        raise TooLarge(
            f"{what} is too large: {size:,} {unit}, and the limit is {limit:,}.\n"
            "Export only the decoder, with a small or dynamic batch size."
        )
