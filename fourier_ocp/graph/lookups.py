"""Searches and indices that depend on the inputs, as in a table or in `prices[t.long()]`."""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy import ndarray

from fourier_ocp.graph.nodes import Graph, Node
from fourier_ocp.graph.rules import each
from fourier_ocp.graph.scalars import at_most, equal, less, pick

# An array holds nodes where its dtype is object, and else plain numbers.


def searched(graph: Graph, ends: ndarray, values: ndarray, right: bool) -> ndarray:
    """How many of the sorted `ends` lie below each value; with `right`, also on it."""
    if ends.dtype == object or ends.ndim > 1:
        return each(at_most if right else less)(ends[..., None, :].astype(object), values[..., None]).sum(-1)
    table = graph.table(ends if right else -ends[::-1])
    if right:
        return each(lambda value: graph("search", value, table=table))(values)
    return each(lambda value: len(table) - graph("search", -value, table=table))(values)


def _within(index: Node, length: int) -> Node:
    """Torch counts a negative index from the end, and refuses one that is out of range. Here that gives NaN."""
    index = pick(less(index, 0), index + length, index)
    return pick(less(-1, index) * less(index, length), index, math.nan)


def indexed(graph: Graph, source: ndarray, indices: Sequence[Any]) -> ndarray:
    """`source[indices]`, for slices and arrays of whole numbers or of nodes."""
    arrays = [axis for axis, index in enumerate(indices) if isinstance(index, ndarray)]
    moving = [axis for axis in arrays if indices[axis].dtype == object]
    shape = np.broadcast_shapes(*(indices[axis].shape for axis in arrays))
    strides = [math.prod(source.shape[axis + 1 :]) for axis in moving]
    parts = (
        each(_within)(indices[axis], source.shape[axis]) * stride for axis, stride in zip(moving, strides, strict=True)
    )
    offsets = np.broadcast_to(np.asarray(sum(parts), object), shape).ravel()

    # For each entry of the result: where it would come from if those indices were 0, and which offset it has.
    still = [np.zeros(shape, int) if axis in moving else index for axis, index in enumerate(indices)]
    bases = np.arange(source.size).reshape(source.shape)[tuple(still)]
    first, numbers = moving[0], np.arange(len(offsets))
    still[first] = numbers.reshape(shape)
    along = numbers.reshape(-1, *[1] * (source.ndim - first - 1))
    owners = np.broadcast_to(along, (*source.shape[:first], len(numbers), *source.shape[first + 1 :]))[tuple(still)]

    if source.dtype != object:
        table = graph.table(source)
        return each(lambda base, owner: graph("fetch", offsets[owner] + base, table=table))(bases, owners)

    def chosen(base: int, owner: int) -> Any:
        found: Any = math.nan
        for places in product(*(range(source.shape[axis]) for axis in moving)):
            offset = int(np.dot(places, strides))
            found = pick(equal(offsets[owner], offset), source.flat[base + offset], found)
        return found

    return each(chosen)(bases, owners)


def put(graph: Graph, target: ndarray, indices: Sequence[Any], values: ndarray, adds: bool) -> ndarray:
    """`target` after `target[indices] = values`, or with `adds` after each value has been added at its place."""
    places = np.arange(target.size).reshape(target.shape)
    moving = any(isinstance(index, ndarray) and index.dtype == object for index in indices)
    places, found = indexed(graph, places, indices) if moving else places[tuple(indices)], target.flatten()
    for place, value in np.broadcast(places, values):
        for own in range(len(found)) if moving else [place]:
            new = found[own] + value if adds else value
            found[own] = pick(equal(place, own), new, found[own]) if moving else new
    return found
