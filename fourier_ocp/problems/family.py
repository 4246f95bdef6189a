"""The set of initial states and parameter values that one run covers.

A member is one row: the whole initial state, then the parameters. A *choice* is a column that the solver chooses. It
is no axis: its range is its guess alone, and only solved curves hold the chosen value there.

With several phases the states are the solver's, of problems/chain.py. Only the first phase's are *given*, and the
others have fixed values here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.problems.chain import Chain


@dataclass(frozen=True)
class Family:
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    simplex: bool = False
    free: tuple[tuple[int, float, float], ...] = ()  # each choice's column and limits
    start_time: float = 0.0
    chain: Chain | None = None

    @property
    def given(self) -> int:
        """How many of the states an `x0` holds."""
        return len(self.states if self.chain is None else self.chain.spans[0].states)

    @property
    def phases(self) -> int:
        return 1 if self.chain is None else len(self.chain)

    def chained(self, chain: Chain, rests: Sequence[float]) -> "Family":
        """From the first phase's own family. `rests` has a value for each of the solver's states."""
        n, more = len(self.states), tuple(rests[len(self.states) :])
        low, high = ((*ends[:n], *more, *ends[n:]) for ends in (self.low, self.high))
        free = tuple((column + len(more) * (column >= n), low, high) for column, low, high in self.free)
        return Family(tuple(chain.state_bounds), self.parameters, low, high, self.simplex, free, 0.0, chain)

    @cached_property
    def outer_columns(self) -> list[int]:
        return [*range(self.given), *range(len(self.states), len(self.names))]

    @cached_property
    def outer(self) -> "Family":
        """As the user has declared it."""
        if self.chain is None:
            return self
        low, high = (tuple(ends[column] for column in self.outer_columns) for ends in (self.low, self.high))
        free = tuple((self.outer_columns.index(column), low, high) for column, low, high in self.free)
        return Family(self.states[: self.given], self.parameters, low, high, self.simplex, free, self.chain.start_time)

    def from_outer(self, members: Tensor) -> Tensor:
        if self.chain is None:
            return members
        more = members.new_tensor(self.low[self.given : len(self.states)]).expand(*members.shape[:-1], -1)
        return torch.cat([members[..., : self.given], more, members[..., self.given :]], -1)

    @property
    def names(self) -> tuple[str, ...]:
        return self.states + self.parameters

    @cached_property
    def axes(self) -> list[int]:
        """The columns that the surfaces depend on. The last share of a simplex follows from the others."""
        dependent = self.given - 1 if self.simplex else None
        return [i for i in range(len(self.names)) if self.low[i] < self.high[i] and i != dependent]

    @cached_property
    def inputs(self) -> list[int]:
        """The columns that a feedback law reads: all states, and the parameters that vary."""
        return [*range(len(self.states)), *(axis for axis in self.axes if axis >= len(self.states))]

    @property
    def axis_names(self) -> list[str]:
        return [self.names[axis] for axis in self.axes]

    @property
    def is_box(self) -> bool:
        return not self.simplex

    @property
    def fixed(self) -> dict[str, float]:
        return {name: low for name, low, high in zip(self.names, self.low, self.high, strict=True) if low == high}

    @cached_property
    def free_columns(self) -> list[int]:
        return [column for column, _, _ in self.free]

    @property
    def free_names(self) -> list[str]:
        return [self.names[column] for column in self.free_columns]

    def choices(self, members: Tensor) -> Tensor:
        return members[..., self.free_columns]

    def with_choices(self, members: Tensor, choices: Tensor) -> Tensor:
        """`members`, broadcast to the leading shape of `choices`, with those in place."""
        members = members.expand(*choices.shape[:-1], members.shape[-1])
        if not self.free:
            return members
        return members.index_copy(-1, torch.tensor(self.free_columns, device=members.device), choices)

    def with_guesses(self, members: Tensor) -> Tensor:
        """Whatever the columns of the choices held."""
        guesses = members.new_tensor([self.low[column] for column in self.free_columns])
        return self.with_choices(members, guesses.expand(*members.shape[:-1], len(guesses)))

    def coordinates(self, members: Tensor) -> Tensor:
        """[members, columns] -> [members, axes], in [-1, 1] inside the family."""
        ends = [(self.low[axis] + self.high[axis], self.high[axis] - self.low[axis]) for axis in self.axes]
        sums, widths = members.new_tensor(ends).view(-1, 2).split(1, 1)
        # Along the members, torch can vectorise.
        columns = members.T.index_select(0, torch.tensor(self.axes, dtype=torch.int64, device=members.device))
        return columns.mul_(2).sub_(sums).div_(widths).T

    def at(self, fractions: Tensor) -> Tensor:
        """The members at `fractions` [members, columns] of each range. Those of a simplex add up to 1."""
        low, high = fractions.new_tensor([self.low, self.high])
        return torch.lerp(low, high, fractions)

    def centre(self) -> Tensor:
        fractions = torch.full((1, len(self.names)), 0.5, dtype=torch.float64)
        if self.simplex:
            fractions[:, : self.given] = 1 / self.given
        return self.at(fractions)

    def sample(self, count: int, generator: torch.Generator, near_boundary: bool = False) -> Tensor:
        """Random members, uniform or with Chebyshev's density, which grows towards the boundary."""
        uniform = torch.rand(count, len(self.names), generator=generator, dtype=torch.float64)
        fractions = (1 - torch.cos(math.pi * uniform)) / 2 if near_boundary else uniform
        if self.simplex:
            shares = uniform[:, : self.given]
            weights = torch.erfinv(shares).square() if near_boundary else -torch.log1p(-shares)
            fractions[:, : self.given] = weights / weights.sum(1, keepdim=True)
        return self.at(fractions)

    def sample_boundary(self, count: int, generator: torch.Generator, corners: bool = False) -> Tensor:
        """Random members on the corners, edges and faces, where a fit errs most; or on the `corners` alone."""
        fractions = self.fractions(self.sample(count, generator, near_boundary=True))
        chance = torch.rand(count, 1, generator=generator, dtype=torch.float64)
        moved = torch.rand(fractions.shape, generator=generator, dtype=torch.float64) < chance + corners
        snapped = torch.where(moved, fractions.round(), fractions)
        if self.simplex:
            n = self.given
            shares = fractions[:, :n]
            shares = shares * (~moved[:, :n] | (shares == shares.amax(1, keepdim=True)))
            snapped[:, :n] = shares / shares.sum(1, keepdim=True)
        return self.at(snapped)

    def grid(self, counts: list[int]) -> Tensor:
        """Evenly spaced members, `counts` along each axis. Points that fall off a simplex are left out."""
        fractions = torch.zeros(math.prod(counts), len(self.names), dtype=torch.float64)
        if self.axes:
            ticks = [torch.linspace(0, 1, count, dtype=torch.float64) for count in counts]
            fractions[:, self.axes] = torch.cartesian_prod(*ticks).view(len(fractions), -1)
        if self.simplex:
            last = self.given - 1
            fractions[:, last] = 1 - fractions[:, :last].sum(1)
            fractions = fractions[fractions[:, last] > -1e-12].clamp(min=0)
        return self.at(fractions)

    def corners(self) -> Tensor:
        shares = self.given * self.simplex
        axes = [axis for axis in self.axes if axis >= shares]
        fractions = torch.zeros(2 ** len(axes), max(shares, 1), len(self.names), dtype=torch.float64)
        fractions[..., axes] = (torch.arange(len(fractions))[:, None, None] >> torch.arange(len(axes)) & 1).double()
        fractions[..., :shares] = torch.eye(shares) if shares else 0
        return self.at(fractions.flatten(0, 1))

    def fractions(self, members: Tensor) -> Tensor:
        """The inverse of `at`."""
        low, high = members.new_tensor([self.low, self.high])
        return ((members - low) / (high - low)).nan_to_num(0, 0, 0)

    def nearest_at(self, fractions: Tensor) -> Tensor:
        """`at`, for fractions that may lie outside the family."""
        fractions = fractions.clamp(0, 1)
        if self.simplex:
            shares = fractions[..., : self.given].add_(1e-300)
            shares /= shares.sum(-1, keepdim=True)
        return self.at(fractions)

    def describe(self, member: Tensor, fixed: bool = True) -> str:
        """A choice that is still at its guess is left out, and without `fixed` so is all else that is no axis."""
        if self.chain is not None:
            return self.outer.describe(member[self.outer_columns], fixed)
        columns = zip(self.names, member.tolist(), self.low, self.high, strict=True)
        rows = [row for row in columns if row[0] not in self.free_names or row[1] != row[2]]
        rows = [row for row in rows if fixed or row[2] < row[3]]
        # What rounding leaves of a zero would only puzzle.
        return (
            ", ".join(
                f"{name}={value if abs(value) > 1e-14 * (high - low) else 0:.6g}" for name, value, low, high in rows
            )
            or "the only member"
        )
