"""A problem's own trainable tensors, as inputs of its graph. Their values can then change without a new trace."""

import numpy as np
import torch
from torch import Tensor, nn

from fourier_ocp.graph.nodes import Graph

LETTER = "w"


class Weights:
    def __init__(self) -> None:
        self.tensors: list[Tensor] = []
        self._readers: list[tuple[Tensor, Tensor, Tensor]] = []

    def __len__(self) -> int:
        return sum(tensor.numel() for tensor in self.tensors)

    def nodes(self, graph: Graph, tensor: Tensor) -> np.ndarray | None:
        """Its inputs, if it is a weight."""
        if not (isinstance(tensor, nn.Parameter) or (tensor.requires_grad and tensor.is_leaf)):
            return None
        if not any(tensor is known for known in self.tensors):
            self.tensors.append(tensor)
        place = next(place for place, known in enumerate(self.tensors) if known is tensor)
        first = sum(known.numel() for known in self.tensors[:place])
        return np.array([graph.input((LETTER, first + k)) for k in range(tensor.numel())], object).reshape(tensor.shape)

    def values(self) -> Tensor:
        parts = [tensor.detach().flatten().to("cpu", torch.float64) for tensor in self.tensors]
        return torch.cat([torch.zeros(0, dtype=torch.float64), *parts])

    def feed(self, numbers: Tensor, slots: dict[int, int]) -> None:
        """From now on `read` copies each weight that is a key of `slots` to its place in `numbers`."""
        self._readers.append((numbers, torch.tensor([*slots.values()]), torch.tensor([*slots])))
        self.read()

    def read(self) -> None:
        values = self.values().numpy()
        for numbers, places, sources in self._readers:
            numbers.numpy()[places] = values[sources]
