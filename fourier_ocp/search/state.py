"""All that the search knows. Each step makes a new state, and the checkpoint holds it as it is."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.plan import Orders
from fourier_ocp.members.residuals import Residuals
from fourier_ocp.optim.members import Style
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.region import Region
from fourier_ocp.search.decision import Action
from fourier_ocp.verify.verdict import Verdict


@dataclass(frozen=True, eq=False)
class Branch:
    """One kind of optimum at a patch's training members. It waits, is solved, and then gets its surfaces."""

    curves: Curves  # a start, and then the answer; where that failed, a neighbour's
    grid: Grid
    style: Style | None  # of the start
    arcs_read: bool = False  # whether junctions have been tried
    parted: bool = False  # whether it has been told apart from another branch in this patch
    # On each mesh that it has had: the estimated error, and the mean cost.
    estimates: tuple[float, ...] = ()
    costs: tuple[float, ...] = ()
    failures: int = 0  # on how many meshes in a row members failed
    solve: "Solve | None" = None
    surfaces: Surfaces | None = None

    def restarted(self, curves: Curves, grid: Grid, style: Style, **changes: Any) -> "Branch":
        return replace(self, curves=curves, grid=grid, style=style, solve=None, surfaces=None, **changes)

    @property
    def last(self) -> "Solve":
        assert self.solve is not None
        return self.solve

    @property
    def fit(self) -> Surfaces:
        assert self.surfaces is not None
        return self.surfaces

    @property
    def known_curves(self) -> Curves:
        """The start, and then those that are solved."""
        return self.curves if self.solve is None else self.curves[self.solve.solved]

    @property
    def bent(self) -> bool:
        """Whether it meets limits that no junction follows, which put kinks across the family."""
        return not (self.last.smooth or self.grid.mesh.junctions)

    @property
    def optima(self) -> Tensor:
        """[members]: infinite where it does not exist."""
        return torch.where(self.last.solved, self.curves.cost, math.inf)


@dataclass(frozen=True, eq=False)
class Solve:
    """How a branch's last stage ended."""

    outcome: int
    cost: float
    violations: dict[str, float]
    solved: Tensor  # [members]
    moves: Tensor  # [members]: how far each answer is from its start
    residuals: Residuals | None = None  # of some members
    smooth: bool = False  # whether all are clear of every limit
    strained: bool = False  # whether one has other arcs than the mesh
    false_minimum: bool = False


@dataclass(frozen=True, eq=False)
class Answer:
    """A patch's surfaces, one for each branch, with their verdict."""

    fits: tuple[Surfaces, ...]
    grid: Grid  # that of the highest order
    metrics: dict[str, Any]  # of its training members
    verdict: Verdict

    @property
    def region(self) -> Family:
        return self.fits[0].basis.family


@dataclass(frozen=True, eq=False)
class Patch:
    region: Family
    orders: Orders
    branches: tuple[Branch, ...]
    goal: float  # for the estimated error in time
    ancestors: tuple[float, ...] = ()  # the last error of each patch that it came from
    errors: tuple[float, ...] = ()  # of its own checks
    verdict: Verdict | None = None  # on its branches as they stand
    suspects: Tensor | None = None  # the worst members of earlier checks, which no later one may pass over
    rival: Curves | None = None  # one member's better optimum than any branch has
    last: str = Action.SOLVE.value  # what was last done about a failed check
    answer: Answer | None = None  # its best; until it has one, that of the patch that it came from
    limit: str = ""  # why it was given up
    polished: bool = False  # whether its surfaces are only a first guess for its queries

    @property
    def whole(self) -> bool:
        return not isinstance(self.region, Region)

    @property
    def members(self) -> int:
        return sum(len(branch.curves) for branch in self.branches)

    @property
    def optima(self) -> Tensor:
        """[members]: the least of its branches'."""
        return torch.stack([branch.optima for branch in self.branches]).amin(0)

    @property
    def fitted(self) -> bool:
        return all(branch.surfaces for branch in self.branches)

    @property
    def open_branch(self) -> Branch:
        """The first that has no surfaces."""
        return next(branch for branch in self.branches if branch.surfaces is None)

    def with_open(self, branch: Branch) -> "Patch":
        old = self.open_branch
        return replace(self, branches=tuple(branch if each is old else each for each in self.branches))


@dataclass(frozen=True, eq=False)
class SearchState:
    facts: Facts
    queue: tuple[Patch, ...]  # the first is being worked on
    closed: tuple[Patch, ...] = ()  # accepted, or given up
    checks: int = 0
    work: float = 0.0  # of all stages so far
    records: tuple[dict[str, Any], ...] = ()  # of each check of the whole family
    exam: Verdict | None = None  # once the last check is passed
    exam_errors: Sequence[float] = ()  # its worst in each patch
    proof: str = ""  # what it shows
    failing_part: str = ""  # where in the family the answer fails, if it does

    @property
    def patches(self) -> tuple[Patch, ...]:
        return self.closed + self.queue

    @property
    def answers(self) -> list[Answer]:
        """That cover the family once. A patch that was split answers until all its parts do."""
        found = {answer.region: answer for patch in self.patches if (answer := patch.answer)}
        split = found.keys() - {patch.region for patch in self.patches}
        return [answer for region, answer in found.items() if not any(_inside(region, other) for other in split)]

    @property
    def verdicts(self) -> list[Verdict]:
        return [answer.verdict for answer in self.answers] + ([self.exam] if self.exam else [])


def _inside(inner: Family, outer: Family) -> bool:
    return inner != outer and all(map(operator.le, (*outer.low, *inner.high), (*inner.low, *outer.high)))


class Barred(Exception):
    """An action cannot be taken. The argument names the limit that stops it, if there is one."""
