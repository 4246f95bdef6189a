"""Runs a torch function once, on real numbers, and notes what each operation does to the nodes behind them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from fourier_ocp.graph.lookups import indexed, searched
from fourier_ocp.graph.nodes import Graph, Untraceable
from fourier_ocp.graph.rules import ELEMENTWISE, OTHERS, each
from fourier_ocp.graph.scalars import pick, truncated
from fourier_ocp.graph.shadow import Shadow, plain

# They only move entries about, or put zeros between them.
MOVES = {
    "cat", "stack", "clone", "roll", "flip", "repeat", "constant_pad_nd", "diag_embed", "block_diag", "tril", "triu",
    "index", "index_select", "gather", "take", "embedding", "masked_select", "index_put", "_index_put_impl",
    "index_copy", "index_fill", "scatter", "select_scatter", "slice_scatter", "diagonal_scatter", "select_backward",
    "slice_backward", "diagonal_backward", "replication_pad1d", "reflection_pad1d",
}  # fmt: skip
PLACES = ("indices", "index", "mask")
# They read no entry of their arguments.
BLIND = {"_unsafe_view", "_linalg_check_errors", "is_same_size", "_efficientzerotensor"}
# They take values out of torch without passing its dispatcher.
EXITS = {"tolist", "numpy", "__array__", "data_ptr", "__dlpack__", "__repr__", "__format__"}
BRANCHES = {"_local_scalar_dense", "is_nonzero", "equal", "allclose"}


class Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph, self.shadow = graph, Shadow(graph)
        self._failure: Untraceable | None = None
        self._decomposing: set[OpOverload] = set()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Otherwise the first trace would import it, which takes seconds."""
        return False

    @contextmanager
    def tracing(self) -> Iterator[None]:
        with _Exits(self), self:
            yield
        # The function may have caught it.
        if self._failure is not None:
            raise self._failure

    def fail(self, failure: Untraceable) -> Untraceable:
        self._failure = self._failure or failure
        return failure

    def __torch_dispatch__(self, func: OpOverload, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        reshapes = (func.is_view and func != torch.ops.aten.view.dtype) or torch.Tag.inplace_view in func.tags
        blind = reshapes or name in BLIND or name.endswith("_like") or name.startswith("new_")
        try:
            if blind or not any(map(self.shadow.touches, tensors)):
                return func(*args, **kwargs)
            if name in BRANCHES:
                if any(map(self.shadow.varies, tensors)):
                    raise Untraceable("a value goes into Python, as through `if`, `float` or `.item()`")
                return func(*args, **kwargs)
            return self._follow(func, name.removesuffix("_"), args, kwargs)
        except Untraceable as failure:
            raise self.fail(failure) from None

    def _follow(self, func: OpOverload, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        if name.startswith("bitwise_") and args[0].dtype == torch.bool:
            name = name.replace("bitwise", "logical")
        if func.namespace != "aten":
            return self._decomposed(func, args, kwargs)
        if name in MOVES and not (given.get("accumulate") or given.get("reduce")):
            found = self._moved(func, name, given)
        elif name in ("searchsorted", "bucketize") and given.get("sorter") is None:
            found = self._searched(given)
        elif name in ELEMENTWISE or name in OTHERS:
            found = self._computed(func, name, args, kwargs)
        else:
            return self._decomposed(func, args, kwargs)
        # The operands have been read by now, and the operation may overwrite one.
        result = func(*args, **kwargs)
        for tensor, nodes in zip(tree_leaves(result), found if isinstance(found, tuple) else [found], strict=True):
            if nodes is None:
                self.shadow.write(tensor, name)
                continue
            nodes = np.asarray(nodes, object)
            source = args[name == "copy"]
            if name in ("copy", "_to_copy") and source.is_floating_point() and _is_whole(tensor.dtype):
                nodes = each(truncated)(nodes)
            self.shadow.write(tensor, nodes if name in ELEMENTWISE else nodes.reshape(tensor.shape))
        return result

    def _computed(self, func: OpOverload, name: str, args: Any, kwargs: Mapping[str, Any]) -> Any:
        tensors = [argument for argument in args if isinstance(argument, Tensor)]
        # Beside nothing wider, a Python number is rounded to the default type first.
        narrow = not any(tensor.dtype.to_real() == torch.float64 for tensor in tensors)
        narrow &= torch.get_default_dtype() == torch.float32

        def operand(value: Any) -> Any:
            if isinstance(value, Tensor):
                return self.shadow.read(value)
            if name in ELEMENTWISE and isinstance(value, int | float | complex):
                value = float(np.float32(value)) if narrow and isinstance(value, float) else value
                return np.array(self.shadow.constant(value), object)
            return value

        options = {key: value for key, value in kwargs.items() if key != "out"}
        if any(isinstance(value, Tensor) for value in options.values()):
            raise Untraceable(f"there is no rule for {func}")
        return (ELEMENTWISE.get(name) or OTHERS[name])(*map(operand, args), **options)

    def _array(self, tensor: Tensor) -> np.ndarray:
        """Of nodes only if need be, since a table may be large."""
        return self.shadow.read(tensor) if self.shadow.varies(tensor) or tensor.is_complex() else plain(tensor)

    def _searched(self, given: Mapping[str, Any]) -> np.ndarray:
        ends, values = given.get("sorted_sequence", given.get("boundaries")), given["self"]
        nodes = self.shadow.read(values) if isinstance(values, Tensor) else np.array([self.shadow.constant(values)])
        return searched(self.graph, self._array(ends), nodes, bool(given.get("right") or given.get("side") == "right"))

    def _moved(self, func: OpOverload, name: str, given: dict[str, Any]) -> np.ndarray:
        """The same operation on the entries' numbers shows where each goes."""
        places = [leaf for key in PLACES for leaf in tree_leaves(given.get(key)) if isinstance(leaf, Tensor)]
        if any(map(self.shadow.varies, places)):
            return self._looked_up(name, given, places)
        entries: list[Any] = [self.graph.zero]

        def numbered(value: Any) -> Any:
            if not isinstance(value, Tensor):
                return value
            entries.extend(self.shadow.read(value).flat)
            return torch.arange(len(entries) - value.numel(), len(entries), dtype=torch.float64).view(value.shape)

        arguments = {key: value if key in PLACES else tree_map(numbered, value) for key, value in given.items()}
        if isinstance(given.get("value"), int | float):
            entries.append(self.shadow.constant(given["value"]))
            arguments["value"] = len(entries) - 1
        named = {argument.name for argument in func._schema.arguments if argument.kwarg_only}
        positional = [value for key, value in arguments.items() if key not in named]
        numbers = func(*positional, **{key: value for key, value in arguments.items() if key in named})
        return np.array(entries, object)[numbers.long().numpy()]

    def _looked_up(self, name: str, given: Mapping[str, Any], places: list[Tensor]) -> np.ndarray:
        source = given.get("self", given.get("weight"))
        if any(place.dtype == torch.bool for place in places):
            if name.endswith(("index_put", "index_put_impl")) and len(given["indices"]) == 1 == given["values"].numel():
                test = self.shadow.read(places[0]).reshape(*places[0].shape, *[1] * (source.dim() - places[0].dim()))
                return each(pick)(test, self.shadow.read(given["values"]).ravel()[:1], self.shadow.read(source))
            raise Untraceable("a mask picks a count of entries that depends on the values; torch.where does not")
        values, index, whole = self._array(source), self._array(places[0]), slice(None)
        if name == "index":
            return indexed(self.graph, values, [whole if one is None else self._array(one) for one in given["indices"]])
        if name in ("take", "embedding", "index_select"):
            leading = [whole] * (given.get("dim", 0) % values.ndim)
            return indexed(self.graph, values.ravel() if name == "take" else values, [*leading, index])
        if name == "gather":
            grid: list[Any] = list(np.indices(index.shape, sparse=True))
            grid[given["dim"]] = index
            return indexed(self.graph, values, grid)
        raise Untraceable(f"there is no rule for {name} at an index that depends on the values")

    def _decomposed(self, func: OpOverload, args: Any, kwargs: Mapping[str, Any]) -> Any:
        # Torch's decompositions end in its primitives, which know the operation that they stand for.
        parts: Callable[..., Any] | None = decomposition_table.get(func) or getattr(func, "impl_aten", None)
        if parts is None or func in self._decomposing:
            raise Untraceable(f"there is no rule for torch's {func.overloadpacket.__name__}")
        self._decomposing.add(func)
        try:
            with self:
                return parts(*args, **kwargs)
        finally:
            self._decomposing.remove(func)


def _is_whole(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


class _Exits(TorchFunctionMode):
    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) in EXITS and self.tracer.shadow.varies(args[0]):
            raise self.tracer.fail(Untraceable(f"a value leaves torch, through {name.strip('_')}"))
        return func(*args, **(kwargs or {}))
