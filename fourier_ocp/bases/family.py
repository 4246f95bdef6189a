"""The functions over a family: products of one `series` function for each axis."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.series import DEFAULT_PERIOD, series
from fourier_ocp.bases.simplex import SimplexFunctions
from fourier_ocp.modes import lasting_property
from fourier_ocp.problems.family import Family


def _costs(degrees: Sequence[int], tensor: bool) -> tuple[int, list[int]]:
    """A whole-number form of Σ kᵢ/degreeᵢ ≤ 1: the allowance, and what a step along each axis takes from it."""
    allowance = math.lcm(*(degree for degree in degrees if degree))
    return allowance, [0 if tensor or not degree else allowance // degree for degree in degrees]


def count_functions(degrees: Sequence[int], tensor: bool) -> int:
    """The size of the basis, without building it; a lower bound for some that are far too large to build."""
    if tensor:
        return math.prod(degree + 1 for degree in degrees)
    if len(set(degrees)) == 1:
        return math.comb(degrees[0] + len(degrees), len(degrees))
    if (volume := math.prod(degrees) // math.factorial(len(degrees))) > 1e6:
        return volume
    allowance, costs = _costs(degrees, tensor)
    ways = Counter({allowance: 1})
    for degree, cost in zip(degrees, costs, strict=True):
        following: Counter[int] = Counter()
        for left, count in ways.items():
            for k in range(min(degree, left // cost if cost else 0) + 1):
                following[left - k * cost] += count
        ways = following
    return sum(ways.values())


def function_indices(degrees: Sequence[int], tensor: bool) -> Tensor:
    """[functions, axes]: each product's function number along each axis, the constant first."""
    allowance, costs = _costs(degrees, tensor)
    # Python's own whole numbers hold an allowance of any size.
    rows, left = np.zeros((1, 0), np.int64), np.array([allowance], np.int64 if allowance < 2**40 else object)
    for degree, cost in zip(degrees, costs, strict=True):
        remaining = left[:, None] - cost * np.arange(degree + 1).astype(left.dtype)
        earlier, number = np.nonzero(remaining >= 0)
        rows, left = np.column_stack([rows[earlier], number]), remaining[earlier, number]
    return torch.from_numpy(rows[rows.sum(1).argsort(kind="stable")])


def middle_angles(family: Family, period: float) -> list[float]:
    """The paper's angles at the middle of each axis."""
    ranges = [(family.low[axis], family.high[axis]) for axis in family.axes]
    return [math.pi * (low + high) / (period * (high - low)) for low, high in ranges]


@dataclass(frozen=True, eq=False)
class FamilyBasis:
    family: Family
    indices: Tensor  # [functions, axes], on the CPU
    period: float
    simplex_axes: int = 0  # how many leading axes use `SimplexFunctions` in place of `series`

    @classmethod
    def of(
        cls, family: Family, degrees: Sequence[int], tensor: bool = False, period: float | None = None
    ) -> "FamilyBasis":
        """Unless a period is given, a simplex with one total degree gets the limit of a long period."""
        shares = family.given - 1
        limit = family.simplex and period is None and not tensor and len(set(degrees[:shares])) == 1
        return cls(family, function_indices(degrees, tensor), period or DEFAULT_PERIOD, shares if limit else 0)

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def degrees(self) -> list[int]:
        return self.indices.amax(0).tolist() if self.family.axes else []

    @property
    def is_full_tensor(self) -> bool:
        return len(self) == count_functions(self.degrees, tensor=True)

    @cached_property
    def steps(self) -> np.ndarray:
        """Each function but the constant, as an earlier one times a factor: the axis, that base, the number, itself.

        The rows are sorted. A list of functions with holes or repeats has no such steps, and is refused.
        """
        rows, found = [*map(tuple, self.indices.tolist())], []
        places = {row: place for place, row in enumerate(rows)}
        if any(rows[0]) or len(places) < len(rows):
            raise ValueError("its functions repeat, or do not begin with the constant")
        for place, row in enumerate(rows[1:], 1):
            axis = max(axis for axis, number in enumerate(row) if number)
            base, lower = (places.get((*row[:axis], number, *row[axis + 1 :])) for number in (0, row[axis] - 1))
            if base is None or lower is None:
                raise ValueError(f"a function below {list(row)} is missing")
            found.append((axis, base, row[axis], place))
        return np.array(sorted(found), int).reshape(-1, 4)

    @lasting_property
    def simplex_functions(self) -> SimplexFunctions:
        return SimplexFunctions(self.indices[:, : self.simplex_axes])

    def __call__(self, members: Tensor, in_place: bool = False) -> Tensor:
        """[members, columns] -> [members, functions]. `in_place` is as for `SimplexFunctions`."""
        return self.on(self.family.coordinates(members), in_place)

    def on(self, coordinates: Tensor, in_place: bool = False) -> Tensor:
        """The same at `coordinates` [members, axes], from -1 to 1."""
        # With members along the last axis, each factor is a copy of whole rows.
        coordinates, first, device = coordinates.T.contiguous(), self.simplex_axes, coordinates.device
        values = None
        if first:
            simplex = self.simplex_functions
            values = simplex((coordinates[:first] + 1) / 2, in_place).index_select(0, simplex.places.to(device))
            values *= simplex.scales.to(values)[:, None]
        if first < len(coordinates):
            table = series(coordinates[first:], max(self.degrees[first:]) + 1, self.period)
            for rows, numbers in zip(table.unbind(1), self.indices.T[first:].to(device), strict=True):
                factor = rows.index_select(0, numbers)
                values = factor if values is None else values.mul_(factor)
        return (coordinates.new_ones(1, coordinates.shape[1]) if values is None else values).T

    def combined(self, tables: Sequence[Tensor], members: Tensor) -> list[Tensor]:
        """Σ coefficients·function for each table [functions, numbers]: [numbers, members], the fastest layout."""
        coordinates = self.family.coordinates(members)
        if not 0 < self.simplex_axes == coordinates.shape[1] or len(members) < sum(table.shape[1] for table in tables):
            functions = self.on(coordinates).T
            return [table.T @ functions for table in tables]
        # For so many members it is less work to sort and scale the coefficients than the functions.
        simplex, device = self.simplex_functions, members.device
        functions = simplex((coordinates.T.contiguous() + 1) / 2, in_place=not members.requires_grad)
        places, scales = simplex.places.to(device), simplex.scales.to(device)
        return [
            table.new_zeros(table.shape[1], simplex.rows).index_copy(1, places, table.T * scales) @ functions
            for table in tables
        ]
