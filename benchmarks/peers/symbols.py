"""A problem's own torch methods as CasADi formulas, so that a peer solves exactly the same problem."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import torch
from torch.fx import Interpreter
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only


def _each(function: Callable[..., Any], arguments: int = 1) -> Callable[..., np.ndarray]:
    return np.frompyfunc(function, arguments, 1)


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


FORMULAS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: _each(getattr(ca, name)) for name in ("sin", "cos", "tan", "exp", "sqrt", "tanh")},
    "gt": _each(ca.gt, 2),
    "remainder": _each(ca.fmod, 2),
    "where": _each(ca.if_else, 3),
    "div": operator.truediv,
    "rsub": lambda a, b: b - a,
    "reciprocal": lambda a: 1 / a,
    "hypot": _each(ca.hypot, 2),
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "mm": operator.matmul,
    "sum": lambda a, axes, keep=False: a.sum(tuple(axes), keepdims=keep),
    "linalg_cross": _cross,
}
# These only move numbers about.
MOVES = {
    "select", "slice", "unbind", "split", "split_with_sizes", "cat", "stack", "view", "_unsafe_view", "permute",
    "expand", "squeeze", "unsqueeze", "clone", "alias", "detach",
}  # fmt: skip


class _Symbolic(Interpreter):
    """Runs a traced graph on arrays of symbols."""

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        if target is operator.getitem or not any(isinstance(leaf, np.ndarray) for leaf in tree_leaves(args)):
            return target(*args, **kwargs)
        name = target.__name__.split(".")[0]
        if name.endswith("_like") or name.startswith("new_"):
            return target(torch.zeros(args[0].shape, dtype=torch.float64), *args[1:], **kwargs)
        args = tree_map_only(torch.Tensor, lambda constant: constant.numpy().astype(object), args)
        if name not in MOVES:
            return FORMULAS[name](*args, **kwargs)
        entries: list[Any] = []

        def numbered(array: np.ndarray) -> torch.Tensor:
            entries.extend(array.flat)
            return torch.arange(len(entries) - array.size, len(entries)).view(array.shape)

        moved = target(*tree_map_only(np.ndarray, numbered, args), **kwargs)
        return tree_map_only(torch.Tensor, lambda places: np.fromiter(entries, object)[places.numpy()], moved)


def formula(method: Callable[..., torch.Tensor], *sizes: int) -> ca.Function:
    """Of a time, and of vectors of these sizes."""
    symbols = [ca.SX.sym("argument", size) for size in (1, *sizes)]
    arrays = [np.fromiter(ca.vertsplit(symbol) if symbol.numel() else [], object)[None] for symbol in symbols]
    arrays[0] = arrays[0][0]
    graph = make_fx(lambda *arguments: method(*arguments))(*(torch.ones(a.shape, dtype=torch.float64) for a in arrays))
    found = _Symbolic(graph).run(*arrays)
    entries = found.flatten().tolist() if isinstance(found, torch.Tensor) else list(found.flat)
    return ca.Function("formula", symbols, [ca.vertcat(ca.SX(0, 1), *entries)])
