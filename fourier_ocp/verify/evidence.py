"""The evidence: an answer's simulated cost and breaches at some members, beside those members' optima."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.scaling import typical_cost
from fourier_ocp.members.simulation import Simulation
from fourier_ocp.tuning import MOST_RIVALS


@dataclass
class Reference(Rows):
    """The optima that a finer solve found. Each tensor is [members]."""

    curves: Curves  # nearest to the checked control
    cost: Tensor
    doubt: Tensor  # its own estimated gap
    trusted: Tensor  # whether it converged
    saddle: Tensor  # whether the Lagrangian seemed to bend downwards there
    false_minimum: Tensor  # whether it fails Pontryagin's test, for all the restarts
    other_branch: Tensor  # whether `cost` is that of a better optimum than `curves`
    spare: Tensor  # how many times within `tol` its error must be
    typical_cost: float


@dataclass
class Check:
    curves: Curves  # what was checked
    simulation: Simulation
    reference: Reference
    jumps: list[str]  # the methods with a jump that leaves the reference in doubt
    conflicts: list[str]  # the constraints that could not be met together
    rivals: list[Curves] = field(default_factory=list)  # better optima, each of one member and on its own mesh

    def __len__(self) -> int:
        return len(self.curves)

    def __getitem__(self, rows: Tensor) -> "Check":
        reference = replace(self.reference[rows], curves=self.reference.curves[rows])
        return replace(self, curves=self.curves[rows], simulation=self.simulation[rows], reference=reference)

    @classmethod
    def join(cls, parts: Sequence["Check"]) -> "Check":
        """Of parts that may have different meshes. The first one's typical cost holds for all."""
        references = [part.reference for part in parts]
        return cls(
            Curves.stack([part.curves for part in parts]),
            Simulation.join([part.simulation for part in parts]),
            replace(Reference.join(references), curves=Curves.stack([part.curves for part in references])),
            sorted({name for part in parts for name in part.jumps}),
            next((part.conflicts for part in parts if part.conflicts), []),
            [rival for part in parts for rival in part.rivals],
        )

    def with_rows(self, rows: Tensor, other: "Check") -> "Check":
        places = torch.arange(len(self), device=rows.device)
        return Check.join([self, other])[places.index_put((rows,), len(self) + places[: len(rows)])]

    @property
    def members(self) -> Tensor:
        return self.curves.members

    @property
    def gap(self) -> Tensor:
        reference = self.reference
        gap = (self.simulation.cost - reference.cost).abs() / reference.typical_cost + reference.doubt
        return gap.nan_to_num(nan=math.inf, posinf=math.inf)

    @property
    def known_gap(self) -> Tensor:
        """Infinite where there is no optimum: the distance from a failed solve means nothing to a reader."""
        return torch.where(self.reference.trusted, self.gap, math.inf)

    @property
    def miss(self) -> Tensor:
        return self.simulation.miss

    @property
    def error(self) -> Tensor:
        """Infinite where there is no optimum to compare with."""
        return torch.where(self.reference.trusted, torch.maximum(self.gap, self.miss), math.inf)

    @property
    def answered_error(self) -> Tensor:
        """Zero where the polish has failed, which a query says by itself."""
        return self.error.masked_fill(self.curves.cost.isinf(), 0)

    def within(self, tol: float) -> Tensor:
        return (self.reference.spare * self.error <= tol) & (not self.jumps)

    def relative_to(self, uniform: slice, scales: Scales) -> "Check":
        """With the mean optimal cost of the rows `uniform` as the typical one."""
        known = self.reference
        if not len(costs := known.cost[uniform][known.trusted[uniform]]):
            return self
        typical = typical_cost(costs, scales)
        doubt = known.doubt * max(1.0, known.typical_cost / typical)
        return replace(self, reference=replace(known, doubt=doubt, typical_cost=typical))

    def beaten(self, rows: Tensor, rivals: Curves, margin: float) -> "Check":
        """With the cost of `rivals` for the members `rows`, where that is lower by `margin` typical costs."""
        known = self.reference
        gains = torch.where(known.trusted[rows], known.cost[rows] - rivals.cost, known.typical_cost)
        order = gains.argsort(descending=True)
        order = order[((gains > margin * known.typical_cost) & rivals.cost.isfinite())[order]]
        better = replace(
            known,
            cost=known.cost.index_put((rows[order],), rivals.cost[order]),
            trusted=known.trusted.index_fill(0, rows[order], True),
            other_branch=known.other_branch.index_fill(0, rows[order], True),
        )
        return replace(self, reference=better, rivals=self.rivals + rivals[order[:MOST_RIVALS]].split(1))
