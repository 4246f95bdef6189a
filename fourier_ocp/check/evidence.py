"""The evidence: a control is simulated on members that were not trained on, and compared with their optima."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.law import Law
from fourier_ocp.check.simulation import Simulation, simulate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model

SUSPECTS = 12
# A simulated state this many sizes from its surface.
PLAINLY_OFF = 0.3
# One member is flown again on this many intervals, for narrow features that depend on the state and so escape the scan.
DENSE_INTERVALS = 1536


@dataclass
class Reference(Rows):
    """The optima that a finer solve found. Each tensor is [members]."""

    curves: Curves
    cost: Tensor
    doubt: Tensor  # its own estimated gap
    trusted: Tensor  # whether it converged
    other_branch: Tensor  # whether a restart beat the optimum nearest to the checked control
    typical_cost: float


@dataclass
class Check:
    curves: Curves  # what was checked
    simulation: Simulation
    reference: Reference
    jumps: list[str]  # the methods with a jump that leaves the reference in doubt

    def __getitem__(self, rows: Tensor) -> "Check":
        reference = replace(self.reference[rows], curves=self.reference.curves[rows])
        return Check(self.curves[rows], self.simulation[rows], reference, self.jumps)

    @classmethod
    def join(cls, parts: Sequence["Check"]) -> "Check":
        """Of parts that may have different meshes. They must have the same typical cost."""
        references = [part.reference for part in parts]
        return cls(
            Curves.stack([part.curves for part in parts]),
            Simulation.join([part.simulation for part in parts]),
            replace(Reference.join(references), curves=Curves.stack([part.curves for part in references])),
            sorted({name for part in parts for name in part.jumps}),
        )

    @property
    def gap(self) -> Tensor:
        reference = self.reference
        gap = (self.simulation.cost - reference.cost).abs() / reference.typical_cost + reference.doubt
        return gap.nan_to_num(nan=math.inf, posinf=math.inf)

    @property
    def miss(self) -> Tensor:
        return self.simulation.miss

    @property
    def error(self) -> Tensor:
        return torch.maximum(self.gap, self.miss)


def simulate_closely(
    model: Model, scales: Scales, curves: Curves, aim: float, typical_cost: float, law: Law | None = None
) -> Simulation:
    return simulate(model, scales, curves, min(aim, 1e-4) / 20, typical_cost, DENSE_INTERVALS, law)


def unseen_members(family: Family, count: int, seed: int) -> Tensor:
    """The first half is uniform. The rest is on or near the boundary, where the worst members usually are."""
    if not family.axes:
        return family.centre()
    generator = torch.Generator().manual_seed(seed + 1)
    uniform, near = family.sample(count // 2, generator), family.sample(count // 4, generator, near_boundary=True)
    return torch.cat([uniform, near, family.sample_boundary(count - len(uniform) - len(near), generator)])


def suspect_members(
    model: Model, scales: Scales, curves_at: Callable[[Tensor], Curves], screened: int, aim: float, seed: int
) -> Tensor:
    """The members of a large sample on which simulation and surfaces disagree most.

    A fit may fail in a strip so narrow that a small sample would miss it, and simulating is cheaper than solving.
    """
    curves = curves_at(model.tensor(unseen_members(model.family, screened, seed + 1)))
    # A fit that is plainly off needs no search, and its simulations are slow.
    few = curves[:: max(1, screened // 16)]
    if not (near := simulate(model, scales, few, min(aim, 1e-3)).drift < PLAINLY_OFF).all():
        return few.members[~near][:2]
    simulation = simulate(model, scales, curves, min(aim, 1e-3))
    signs = [simulation.drift, (simulation.cost - curves.cost).abs(), simulation.miss]
    count = min(SUSPECTS, math.ceil(screened / 64))
    rows = [sign.nan_to_num(nan=math.inf).topk(count).indices for sign in signs if sign.any()]
    return curves.members[torch.cat(rows).unique()] if rows else curves.members[:0]
