"""A PointNet encoder, and a hypernetwork that yields the weights of small ReLU decoders."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from .common import geometric_start
from .export import Graph

_ENCODER = (3, 32, 64, 128)
_HYPERNETWORK = (128, 256, 128)
# An occupancy's logit must change fast across the surface; the decoders themselves stay near unit slope.
_LOGIT_SCALE = -40.0


@dataclass(frozen=True)
class Architecture:
    decoder: str  # "global" gives a signed distance; "local" the greatest of several occupancies
    depth: int
    width: int
    parts: int

    @property
    def sizes(self) -> list[int]:
        return [3, *[self.width] * self.depth, 1]


def _linears(sizes: tuple[int, ...]) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(inputs, outputs) for inputs, outputs in itertools.pairwise(sizes))


def _through(layers: nn.ModuleList, values: torch.Tensor) -> torch.Tensor:
    for index, layer in enumerate(layers):
        values = layer(torch.relu(values) if index else values)
    return values


class Reconstructor(nn.Module):
    def __init__(self, architecture: Architecture, seed: int) -> None:
        super().__init__()
        self.architecture, generator = architecture, torch.Generator().manual_seed(seed)
        # The hypernetwork starts by giving every shape the same decoders: spheres, apart if there are several.
        start = []
        for _ in range(architecture.parts):
            layers = geometric_start(architecture.sizes, 0.4, generator)
            if architecture.parts > 1:
                layers[0] = layers[0][0], layers[0][0] @ (0.3 * torch.randn(3, generator=generator))
            start += [part for weight, bias in layers for part in (weight.T.flatten(), bias)]
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            self.encoder, self.hypernetwork = _linears(_ENCODER), _linears((*_HYPERNETWORK, sum(map(len, start))))
        with torch.no_grad():
            weight, bias = self.hypernetwork[-1].parameters()
            weight.mul_(0.05)
            bias.copy_(torch.cat(start))
        self.norm = nn.LayerNorm(_ENCODER[-1])

    def _spans(self) -> list[tuple[slice, slice, int, int]]:
        """For each decoder layer: where its weights and its bias lie in a part's parameters, and its sizes."""
        spans, at = [], 0
        for inputs, outputs in itertools.pairwise(self.architecture.sizes):
            middle = at + inputs * outputs
            spans.append((slice(at, middle), slice(middle, at := middle + outputs), inputs, outputs))
        return spans

    def encode(self, clouds: torch.Tensor) -> torch.Tensor:
        """Only the point that wins a feature gets its gradient, so only the winners are run with one."""
        with torch.no_grad():
            winners = _through(self.encoder, clouds).max(dim=1).indices
        values = torch.relu(_through(self.encoder[:-1], clouds.gather(1, winners[..., None].expand(-1, -1, 3))))
        weight, bias = self.encoder[-1].parameters()
        return (values * weight).sum(dim=-1) + bias

    def forward(
        self, clouds: torch.Tensor, points: torch.Tensor, softness: float | None
    ) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Distances or logits at [shapes, n, 3] points, then the codes and the decoders' weights."""
        codes = self.encode(clouds)
        parameters = _through(self.hypernetwork, self.norm(codes))
        parts = self.architecture.parts
        rows, values = parameters.reshape(len(clouds) * parts, -1), points.repeat_interleave(parts, dim=0)
        for index, (weight, bias, inputs, outputs) in enumerate(self._spans()):
            values = torch.baddbmm(
                rows[:, None, bias],
                torch.relu(values) if index else values,
                rows[:, weight].reshape(-1, inputs, outputs),
            )
        values = values.reshape(len(clouds), parts, -1)
        if self.architecture.decoder == "global":
            return values[:, 0], codes, parameters
        logits = _LOGIT_SCALE * values
        pooled = logits.amax(dim=1)
        if softness is not None:
            # Cut off, or the losers' shares would be slow subnormal numbers.
            shares = torch.softmax((softness * (logits - pooled.detach()[:, None])).clamp(min=-16), dim=1)
            pooled = (logits * shares).sum(dim=1)
        return pooled, codes, parameters

    def write(self, graph: Graph) -> str:
        """Adds the same computation, with the hard maximum, to an ONNX graph. Returns the output's name."""
        points = graph.points("points", "n")
        code = graph.add("ReduceMax", graph.layers(graph.points("cloud", "m"), self.encoder), axes=[0])
        code = graph.add("LayerNormalization", code, self.norm.weight, self.norm.bias)
        parts = self.architecture.parts
        rows = graph.add("Reshape", graph.layers(code, self.hypernetwork), np.array([parts, -1]))

        def piece(part: int, span: slice, *shape: int) -> str:
            taken = graph.add("Slice", rows, np.array([part, span.start]), np.array([part + 1, span.stop]))
            return graph.add("Reshape", taken, np.array(shape))

        outputs = []
        for part in range(parts):
            values = points
            for index, (weight, bias, inputs, width) in enumerate(self._spans()):
                values = graph.add("Relu", values) if index else values
                values = graph.add("Gemm", values, piece(part, weight, inputs, width), piece(part, bias, width))
            outputs.append(values)
        if self.architecture.decoder == "global":
            graph.as_distance(outputs[0])
            return "distance"
        graph.add(
            "Sigmoid", graph.add("Max", *(graph.add("Mul", output, np.float32(_LOGIT_SCALE)) for output in outputs))
        )
        return "occupancy"
