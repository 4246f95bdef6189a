"""Solves the positive definite system that a chain of segments makes, in time linear in their count.

Each element of the chain has the unknowns [i, b, B, a]: its interior, its end, a border that all elements share, and
its start, which is the end of the one before. The first start is fixed. With e = [b, B, a], an element's part is

    [ M_ii  M_ie ] [ d_i ]   [ r_i ]        M_ii = L·Lᵀ,   Y = L⁻¹·M_ie,   y = L⁻¹·r_i
    [ M_ei  M_ee ] [ d_e ] = [ r_e ]

Eliminating all interiors at once leaves (M_ee − YᵀY)·d_e = r_e − Yᵀy, and then d_i = L⁻ᵀ(y − Y·d_e). Groups of
neighbours are added up into larger elements, whose interiors are the knots between them, until one is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.cores import between_polls

# Up to this many unknowns at the knots are solved as one dense block. A longer chain forms groups of about the second.
DENSE, GROUP = 64, 16


@lru_cache(maxsize=256)
def _places(group: int, states: int, border: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Where the e of each of `group` neighbours lies in the element that they make; and the same for matrices."""
    size = (group + 1) * states + border
    ends = torch.arange(group * states, device=device).view(group, states)
    shared, first = torch.arange(group * states, size, device=device).split([border, states])
    places = torch.cat([ends, shared.expand(group, -1), torch.cat([first[None], ends[:-1]])], 1)
    return places.flatten(), (places[:, :, None] * size + places[:, None]).flatten()


def _add_up(parts: Tensor, group: int, places: Tensor, size: int) -> Tensor:
    """[members, elements, numbers, columns] -> [members, groups, size, columns]. Empty elements fill the last group."""
    count, elements, _, columns = parts.shape
    parts = pad(parts, (0, 0, 0, 0, 0, -elements % group)) if elements % group else parts
    parts = parts.reshape(count, -1, len(places), columns)
    return parts.new_zeros(*parts.shape[:2], size, columns).scatter_add_(2, places[:, None].expand_as(parts), parts)


@dataclass
class Factors:
    lower: list[Tensor]  # L of each level: [members, elements, interior, interior]
    coupling: list[Tensor]  # Y of each level but the last
    groups: list[int]
    states: int

    def __getitem__(self, rows: Any) -> "Factors":
        return Factors(
            [part[rows] for part in self.lower], [part[rows] for part in self.coupling], self.groups, self.states
        )

    def __setitem__(self, rows: Any, other: "Factors") -> None:
        for own, new in zip(self.lower + self.coupling, other.lower + other.coupling, strict=True):
            own[rows] = new

    def solve(self, right: Tensor) -> Tensor:
        """[members, elements, unknowns]. Shared unknowns add up their parts of `right`, and get equal copies back."""
        return self._solve(right.unsqueeze(-1), 0).squeeze(-1)

    def _solve(self, right: Tensor, level: int) -> Tensor:
        (count, elements, unknowns, columns), lower, n = right.shape, self.lower[level], self.states
        shared = unknowns - lower.shape[-1]
        inner, outer = right.split_with_sizes([lower.shape[-1], shared], 2)
        y = torch.linalg.solve_triangular(lower, inner, upper=False)
        if level == len(self.groups):
            return pad(torch.linalg.solve_triangular(lower.mT, y, upper=True), (0, 0, 0, n))
        coupling, group = self.coupling[level], self.groups[level]
        places, _ = _places(group, n, shared - 2 * n, right.device)
        reduced = _add_up(outer - (y.mT @ coupling).mT, group, places, (group - 1) * n + shared)
        outer = self._solve(reduced, level + 1).index_select(2, places).view(count, -1, shared, columns)[:, :elements]
        return torch.cat([torch.linalg.solve_triangular(lower.mT, y - coupling @ outer, upper=True), outer], 2)


def _eliminated(matrix: Tensor, interior: int, coupled: bool) -> tuple[Tensor, ...]:
    """L and whether it failed; and if the elements are `coupled`, Y and M_ee − YᵀY."""
    lower, failure = torch.linalg.cholesky_ex(matrix[..., :interior, :interior].mT)
    if not coupled:
        return lower, failure
    coupling = torch.linalg.solve_triangular(lower, matrix[..., :interior, interior:], upper=False)
    return lower, failure, coupling, matrix[..., interior:, interior:] - coupling.mT @ coupling


def factorise(
    matrix: Tensor, interior: int, states: int, poll: Callable[[], None] = lambda: None
) -> tuple[Factors, Tensor]:
    """For `matrix` [members, elements, unknowns, unknowns]. Also says which members' are positive definite."""
    factors, shared = Factors([], [], [], states), matrix.shape[-1] - interior
    definite = torch.ones(len(matrix), dtype=torch.bool, device=matrix.device)
    while True:
        elements = matrix.shape[1]
        interior = matrix.shape[-1] - (states if elements == 1 else shared)
        slices = between_polls(elements, matrix.numel() * matrix.shape[-1], poll)
        pieces = zip(*(_eliminated(matrix[:, some], interior, elements > 1) for some in slices), strict=True)
        lower, failure, *coupled = (parts[0] if len(parts) == 1 else torch.cat(parts, 1) for parts in pieces)
        definite &= ~failure.any(1)
        factors.lower.append(lower)
        if elements == 1:
            return factors, definite
        coupling, reduced = coupled
        group = elements if elements * states <= DENSE else min(max(2, GROUP // states), elements)
        factors.coupling.append(coupling)
        factors.groups.append(group)
        size, (_, places) = (group - 1) * states + shared, _places(group, states, shared - 2 * states, matrix.device)
        matrix = _add_up(reduced.flatten(2)[..., None], group, places, size * size).view(len(matrix), -1, size, size)
        if filled := elements % group:
            # The ends of empty elements are tied to nothing.
            matrix[:, -1].diagonal(dim1=1, dim2=2)[:, filled * states : group * states] = 1
