"""Which node stands behind each number of a tensor.

The nodes are kept beside a tensor's memory, place by place. So views, and assignments through them, need no rules.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.graph.nodes import Graph, Node, Untraceable
from fourier_ocp.graph.rules import each
from fourier_ocp.graph.scalars import Complex, apply, as_complex, conjugate, truth


def _places(tensor: Tensor) -> np.ndarray:
    """In its memory. A complex number takes two."""
    places = np.array(tensor.storage_offset())
    for length, stride in zip(tensor.shape, tensor.stride(), strict=True):
        places = np.add.outer(places, np.arange(length) * stride)
    return places * (2 if tensor.is_complex() else 1)


def plain(tensor: Tensor) -> np.ndarray:
    """A copy, since a tensor that NumPy has seen can never be resized."""
    return tensor.detach().to_dense().resolve_conj().resolve_neg().cpu().clone().numpy()


class Shadow:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        # Holding a memory keeps its address from being used again. A place without a node holds a constant.
        self._memories: dict[int, tuple[torch.UntypedStorage, np.ndarray, int]] = {}  # with a place's bytes

    def _nodes_of(self, tensor: Tensor) -> np.ndarray | None:
        if tensor.layout != torch.strided:
            return None
        if (found := self._memories.get(tensor.untyped_storage()._cdata)) is None:
            return None
        memory, nodes, size = found
        if size != tensor.dtype.to_real().itemsize:
            raise Untraceable("a tensor's memory is read as another type, as by `copy.deepcopy`; `clone` does not")
        if (added := memory.nbytes() // size - len(nodes)) > 0:
            self._memories[memory._cdata] = memory, (nodes := np.append(nodes, [None] * added)), size
        return nodes

    def touches(self, tensor: Tensor) -> bool:
        """Whether any of its memory holds nodes."""
        return self._nodes_of(tensor) is not None

    def varies(self, tensor: Tensor) -> bool:
        """Whether it depends on the inputs."""
        if not self.touches(tensor):
            return False
        return any(isinstance(entry, Complex) or not entry.is_constant for entry in self.read(tensor).flat)

    def constant(self, value: Any) -> Any:
        if isinstance(value, Node | Complex):
            return value
        return as_complex(value, self.graph.zero) if isinstance(value, complex) else self.graph.constant(value + 0.0)

    def read(self, tensor: Tensor) -> np.ndarray:
        if (nodes := self._nodes_of(tensor)) is None:
            return each(self.constant)(plain(tensor))
        places, parts = _places(tensor), []
        for part in range(2 if tensor.is_complex() else 1):
            found = np.asarray(nodes[places + part], object)
            if unusable := [entry for entry in found.flat if isinstance(entry, str)]:
                raise Untraceable(f"there is no rule for a further result of {unusable[0]}")
            if (missing := np.equal(found, None)).any():  # type: ignore[call-overload]
                memory = torch.empty(0, dtype=tensor.dtype.to_real(), device=tensor.device).set_(
                    tensor.untyped_storage()
                )
                found[missing] = each(self.constant)(plain(memory)[(places + part)[missing]])
            parts.append(found)
        values = each(Complex)(*parts) if tensor.is_complex() else parts[0]
        values = each(conjugate)(values) if tensor.is_conj() else values
        return np.asarray(-values, object) if tensor.is_neg() else values

    def write(self, tensor: Tensor, values: Any) -> None:
        """`values` are broadcast, and take the tensor's type. A text marks the result of that operation as unusable."""
        # Torch finds the shapes of forward derivatives on tensors without memory.
        if tensor.is_meta:
            return
        if tensor.layout != torch.strided:
            raise Untraceable("a sparse tensor depends on the arguments")
        if (nodes := self._nodes_of(tensor)) is None:
            memory, size = tensor.untyped_storage(), tensor.dtype.to_real().itemsize
            nodes = np.full(memory.nbytes() // size, None, object)
            self._memories[memory._cdata] = memory, nodes, size
        places = _places(tensor)
        if tensor.is_conj() or tensor.is_neg():
            raise Untraceable("there is no rule for writing into a conjugate view")
        for part in range(2 if tensor.is_complex() else 1):
            typed = (
                values if isinstance(values, str) else each(lambda v, k=part: self._typed(v, tensor.dtype, k))(values)
            )
            nodes[(places + part).ravel()] = np.broadcast_to(np.asarray(typed, object), places.shape).ravel()

    def _typed(self, value: Any, dtype: torch.dtype, part: int) -> Node:
        value = self.constant(value)
        if part or isinstance(value, Complex):
            value = getattr(as_complex(value, self.graph.zero), ("real", "imag")[part])
        if dtype.to_real() == torch.float32:
            return value if value.operation == "single" else apply("single", value)
        if dtype.is_floating_point and dtype != torch.float64:
            raise Untraceable(f"there are no rules for {dtype}")
        return truth(value) if dtype == torch.bool else value
