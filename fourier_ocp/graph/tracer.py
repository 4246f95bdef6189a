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

from fourier_ocp.errors import is_out_of_memory
from fourier_ocp.graph.linear import LINEAR, mapped
from fourier_ocp.graph.lookups import indexed, put, searched
from fourier_ocp.graph.nodes import Graph, Untraceable
from fourier_ocp.graph.rules import ELEMENTWISE, OTHERS, each
from fourier_ocp.graph.scalars import pick, truncated
from fourier_ocp.graph.shadow import Shadow, plain
from fourier_ocp.graph.weights import Weights

# They only move entries about, or put zeros between them.
MOVES = {
    "cat", "stack", "clone", "roll", "flip", "repeat", "constant_pad_nd", "diag_embed", "block_diag", "tril", "triu",
    "index", "index_select", "gather", "take", "embedding", "masked_select", "index_copy", "index_fill",
    "select_scatter", "slice_scatter", "diagonal_scatter", "select_backward",
    "slice_backward", "diagonal_backward", "replication_pad1d", "reflection_pad1d",
}  # fmt: skip
PUTS = {"index_put", "_index_put_impl", "scatter", "scatter_add"}
# They give the argument at this place the type of their result.
CASTS = {"_to_copy": 0, "copy": 1, "fill": 1, "masked_fill": 2}
PLACES = ("indices", "index", "mask")
# They read no entry of their arguments.
BLIND = {"_unsafe_view", "_linalg_check_errors", "is_same_size", "_efficientzerotensor", "_has_same_storage_numel"}
# They take values out of torch without passing its dispatcher.
EXITS = {"__float__", "tolist", "numpy", "__array__", "data_ptr", "__dlpack__", "__repr__", "__format__"}
BRANCHES = {"_local_scalar_dense", "is_nonzero", "equal", "allclose"}
# So do these, for the tensors in a list.
FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}
MASK = "a mask picks a count of entries that depends on the values; torch.where does not"


class Tracer(TorchDispatchMode):
    def __init__(self, graph: Graph, weights: Weights | None = None) -> None:
        """Without `weights` to collect them, trainable tensors are constants."""
        super().__init__()
        self.graph, self.shadow, self.weights = graph, Shadow(graph), weights
        self._marked: set[int] = set()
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
        try:
            # NumPy reports what Python's arithmetic on constants leaves in the processor's flags.
            with torch._C.DisableTorchFunction(), np.errstate(all="ignore"):
                return self._run(func, func.overloadpacket.__name__, args, kwargs or {})
        except Untraceable as failure:
            raise self.fail(failure) from None

    def _run(self, func: OpOverload, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        # A generator of its own may be seeded at each call. If it is not, the comparison with the method shows that.
        if torch.Tag.nondeterministic_seeded in func.tags and kwargs.get("generator") is None:
            raise Untraceable(f"it draws random numbers, with torch's {name}")
        for tensor in tensors if self.weights is not None else ():
            self._mark_weight(tensor)
        if not any(map(self.shadow.touches, tensors)):
            return func(*args, **kwargs)
        # These arrive whole only within a decomposition, or in inference mode. Some, like `to`, claim to be views.
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:
                return func.decompose(*args, **kwargs)
        reshapes = (func.is_view and func != torch.ops.aten.view.dtype) or torch.Tag.inplace_view in func.tags
        blind = reshapes or name in BLIND or name.endswith("_like") or name.startswith("new_")
        if blind and "out" not in kwargs:
            return func(*args, **kwargs)
        if name in BRANCHES:
            if any(map(self.shadow.varies, tensors)):
                raise Untraceable("a value goes into Python, as through `if`, `float` or `.item()`")
            return func(*args, **kwargs)
        try:
            return self._follow(func, name.removesuffix("_"), args, kwargs)
        except Untraceable:
            raise
        except Exception as error:
            if is_out_of_memory(error):
                raise
            # The function must not take a rule's failure for torch's, and go another way.
            raise Untraceable(f"the rule for torch's {name} fails on these arguments ({error})") from error

    def _mark_weight(self, tensor: Tensor) -> None:
        """A view that was taken before the trace stands for its base."""
        assert self.weights is not None
        tensor = tensor if tensor._base is None or isinstance(tensor, torch.nn.Parameter) else tensor._base
        # One that holds nodes already is the method's own, such as a copy of x to take a derivative by.
        known = id(tensor) in self._marked or (
            self.shadow.touches(tensor) and not isinstance(tensor, torch.nn.Parameter)
        )
        if not known and (nodes := self.weights.nodes(self.graph, tensor)) is not None:
            self._marked.add(id(tensor))
            self.shadow.write(tensor, nodes)

    def _follow(self, func: OpOverload, name: str, args: Any, kwargs: dict[str, Any]) -> Any:
        given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        if name.startswith("bitwise_") and all(getattr(a, "dtype", type(a)) in (torch.bool, bool) for a in args):
            name = name.replace("bitwise", "logical")
        if func.namespace != "aten":
            return self._decomposed(func, args, kwargs)
        if name in MOVES:
            found = self._moved(func, name, given)
        elif name in PUTS and not given.get("reduce"):
            found = self._put(name, given)
        elif name in LINEAR:
            found = self._mapped(func, name, given)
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
            if name in CASTS and _is_whole(tensor.dtype) and _has_fraction(args[CASTS[name]]):
                nodes = each(truncated)(nodes)
            self.shadow.write(tensor, nodes if name in ELEMENTWISE else nodes.reshape(tensor.shape))
        return result

    def _computed(self, func: OpOverload, name: str, args: Any, kwargs: Mapping[str, Any]) -> Any:
        tensors = [argument for argument in args if isinstance(argument, Tensor)]
        # A Python number is rounded to the type of the tensors first, or beside whole ones to the default type.
        types = {tensor.dtype.to_real() for tensor in tensors} & {torch.float32, torch.float64}
        narrow = (types or {torch.get_default_dtype()}) == {torch.float32}

        def operand(value: Any) -> Any:
            if isinstance(value, Tensor):
                return self.shadow.read(value)
            if name in ELEMENTWISE and isinstance(value, int | float | complex):
                value = float(np.float32(value)) if narrow and isinstance(value, float) else value
                return np.array(self.shadow.constant(value), object)
            return value

        options = {key: value for key, value in kwargs.items() if key != "out"}
        if any(isinstance(value, Tensor) for value in options.values()):
            raise Untraceable(f"there is no rule for torch's {name} with {' and '.join(options)}")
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
            numbers = torch.arange(len(entries) - value.numel(), len(entries), dtype=torch.float64)
            return numbers.to(value.device).view(value.shape)

        arguments = {key: value if key in PLACES else tree_map(numbered, value) for key, value in given.items()}
        if isinstance(given.get("value"), int | float):
            entries.append(self.shadow.constant(given["value"]))
            arguments["value"] = len(entries) - 1
        return np.array(entries, object)[plain(_by_names(func, arguments).long())]

    def _mapped(self, func: OpOverload, name: str, given: dict[str, Any]) -> np.ndarray:
        operand = LINEAR[name]
        for key, value in given.items():
            if key != operand and isinstance(value, Tensor) and self.shadow.varies(value):
                raise Untraceable(f"there is no rule for torch's {name} where its {key} depends on the arguments")
        return mapped(self.shadow, lambda point: _by_names(func, given | {operand: point}), given[operand])

    def _put(self, name: str, given: Mapping[str, Any]) -> np.ndarray:
        target, adds = self.shadow.read(given["self"]), name == "scatter_add" or bool(given.get("accumulate"))
        source = given.get("values", given.get("src"))
        values = np.array(self.shadow.constant(given["value"])) if source is None else self.shadow.read(source)
        if name.startswith("scatter"):
            indices = _along(given["dim"], index := self._array(given["index"]))
            return put(self.graph, target, indices, values[tuple(map(slice, index.shape[: values.ndim]))], adds)
        indices = given["indices"]
        if not any(one is not None and one.dtype == torch.bool and self.shadow.varies(one) for one in indices):
            return put(self.graph, target, self._indices(indices), values, adds)
        mask, others = indices[0], target.ndim - indices[-1].dim()
        if adds or len(indices) > 1 or (values.ndim > others and values.size > 1):
            raise Untraceable(MASK)
        return each(pick)(self.shadow.read(mask).reshape(*mask.shape, *[1] * others), values, target)

    def _indices(self, indices: list[Tensor | None]) -> list[Any]:
        return [slice(None) if one is None else self._array(one) for one in indices]

    def _looked_up(self, name: str, given: Mapping[str, Any], places: list[Tensor]) -> np.ndarray:
        source = given.get("self", given.get("weight"))
        if any(place.dtype == torch.bool for place in places):
            raise Untraceable(MASK)
        values, index = self._array(source), self._array(places[0])
        if name == "index":
            return indexed(self.graph, values, self._indices(given["indices"]))
        if name in ("take", "embedding", "index_select"):
            leading = [slice(None)] * (given.get("dim", 0) % values.ndim)
            return indexed(self.graph, values.ravel() if name == "take" else values, [*leading, index])
        if name == "gather":
            return indexed(self.graph, values, _along(given["dim"], index))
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


def _by_names(func: OpOverload, arguments: Mapping[str, Any]) -> Tensor:
    named = {argument.name for argument in func._schema.arguments if argument.kwarg_only}
    positional = [value for key, value in arguments.items() if key not in named]
    return func(*positional, **{key: value for key, value in arguments.items() if key in named})


def _along(dim: int, index: np.ndarray) -> list[Any]:
    """The indices that `gather` and `scatter` mean."""
    indices: list[Any] = list(np.indices(index.shape, sparse=True))
    indices[dim] = index
    return indices


def _has_fraction(value: Any) -> bool:
    return value.is_floating_point() if isinstance(value, Tensor) else isinstance(value, float)


def _is_whole(dtype: torch.dtype) -> bool:
    return not (dtype.is_floating_point or dtype.is_complex or dtype == torch.bool)


class _Exits(TorchFunctionMode):
    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        lists = [part for part in (*args, *(kwargs or {}).values()) if isinstance(part, list | tuple)]
        leaving = args[:1] if name in EXITS else tree_leaves(lists) if name in FROM_LISTS else ()
        if any(isinstance(part, Tensor) and self.tracer.shadow.varies(part) for part in leaving):
            raise self.tracer.fail(Untraceable(f"a value leaves torch, through `{name.strip('_')}`"))
        return func(*args, **(kwargs or {}))
