"""A graph's values in torch, with one of its operations for each node."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from fourier_ocp.graph.nodes import OPERATIONS, Node, reached


class Evaluation:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs, self.order = outputs, reached(outputs)
        last_use = {operand: node for node in self.order for operand in node.operands}
        self.ended: dict[Node, list[Node]] = {}
        for operand in last_use.keys() - set(outputs):
            self.ended.setdefault(last_use[operand], []).append(operand)

    def __call__(self, arguments: Mapping[str, Tensor]) -> Tensor:
        """From [..., inputs] for each letter to [..., outputs]. Autograd can follow it."""
        like = next(iter(arguments.values()))
        values: dict[Node, Tensor] = {}
        for node in self.order:
            if node.is_constant:
                values[node] = like.new_tensor(node.detail)
            elif node.operation == "input":
                values[node] = arguments[node.detail[0]][..., node.detail[1]]
            else:
                table = [] if node.detail is None else [torch.from_numpy(node.detail).to(like.device)]
                values[node] = OPERATIONS[node.operation][1](*table, *(values[part] for part in node.operands))
            for operand in self.ended.get(node, ()):
                del values[operand]
        columns = [values[node].expand(like.shape[:-1]) for node in self.outputs]
        return torch.stack(columns, -1) if columns else like.new_zeros(*like.shape[:-1], 0)
