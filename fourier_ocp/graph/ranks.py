"""Sorting, and what rests on it, as choices within the graph. Each gives values and their places along an axis."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy import ndarray

from fourier_ocp.graph.nodes import Node
from fourier_ocp.graph.scalars import equal, is_nan, less, pick

Ranked = tuple[ndarray, ndarray]
Entry = tuple[Node, Any]  # a value and its place


def _along(function: Callable[[list[Entry]], list[Entry]], values: ndarray, dim: int | None) -> Ranked:
    """Without a `dim`, along all entries."""
    values, dim = (values.ravel(), 0) if dim is None or not values.ndim else (values, dim)
    rows = np.moveaxis(values, dim, -1)
    found = [function(list(zip(rows[at], range(rows.shape[-1]), strict=True))) for at in np.ndindex(rows.shape[:-1])]
    pairs = np.array(found, object).reshape(*rows.shape[:-1], -1, 2)
    return np.moveaxis(pairs[..., 0], -1, dim), np.moveaxis(pairs[..., 1], -1, dim)


def _either(test: Node, first: Entry, second: Entry) -> Entry:
    return pick(test, first[0], second[0]), pick(test, first[1], second[1])


def running_best(largest: bool, values: ndarray, dim: int | None, last: bool = True) -> Ranked:
    """Of equal values the `last`, or else the first. NaN beats all."""

    def better(old: Entry, new: Entry) -> Entry:
        wins = (less(old[0], new[0]) if largest else less(new[0], old[0])) + is_nan(new[0])
        return _either(wins + equal(old[0], new[0]) if last else wins, new, old)

    return _along(lambda entries: list(accumulate(entries, better)), values, dim)


def best(largest: bool, values: ndarray, dim: int | None = None, keepdim: bool = False) -> Ranked:
    return _part(running_best(largest, values, dim, last=False), [-1], dim)


def sort(values: ndarray, dim: int | None = -1, descending: bool = False, **_: Any) -> Ranked:
    """By insertion, which keeps the order of equal values. NaN is the largest."""

    def in_order(entries: list[Entry]) -> list[Entry]:
        for end in range(1, len(entries)):
            for place in range(end, 0, -1):
                left, right = entries[place - 1 : place + 1]
                low, high = (right[0], left[0]) if descending else (left[0], right[0])
                swaps = less(high, low) + is_nan(low)
                entries[place - 1 : place + 1] = _either(swaps, right, left), _either(swaps, left, right)
        return entries

    return _along(in_order, values, dim)


def _part(ranked: Ranked, places: Any, dim: int | None) -> Ranked:
    return ranked[0].take(places, dim), ranked[1].take(places, dim)


def top(values: ndarray, k: int, dim: int = -1, largest: bool = True) -> Ranked:
    return _part(sort(values, dim, largest), range(k), dim)


def kth(values: ndarray, k: int, dim: int | None = -1, keepdim: bool = False) -> Ranked:
    return _part(sort(values, dim), [k - 1], dim)


def median(values: ndarray, dim: int | None = None, keepdim: bool = False) -> Ranked | ndarray:
    """The lower one; or NaN, if any value is."""
    ranked = sort(values, dim)
    middle = _part(ranked, [((values.size if dim is None else values.shape[dim]) - 1) // 2], dim)
    last = _part(ranked, [-1], dim)
    found = np.frompyfunc(lambda a, i, b, k: _either(is_nan(b), (b, k), (a, i)), 4, 2)(*middle, *last)
    return found[0] if dim is None else found
