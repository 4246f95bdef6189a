"""The evidence: simulate a control on members that were not trained on, and compare it with a finer solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.problems.family import Family
from fourier_ocp.solver.members import MemberSolver, rule_for
from fourier_ocp.solver.restarts import keep_better, restart_randomly, spread_best
from fourier_ocp.solver.simulation import Simulation, simulate

SCOUTS = 6
SCREENED, SUSPECTS = 1024, 12


@dataclass
class Check:
    simulation: Simulation
    reference: Curves  # the best optimum that the finer solve found for each member
    trusted: Tensor  # [members]: whether that solve converged
    other_branch: Tensor  # [members]: whether a restart beat the optimum nearest to the checked control
    gap: Tensor  # [members]
    miss: Tensor  # [members]
    typical_cost: float
    constrained: bool  # whether the finer solve had to impose the inequalities
    # Whether the worst member's own cost is too high, as rounded bounds make it. If it is too low instead, the control
    # exploits what the series cannot resolve, and sharper bounds would only let it do more of that.
    held_back: bool

    @property
    def error(self) -> Tensor:
        return torch.maximum(self.gap, self.miss)


def unseen_members(family: Family, count: int, seed: int) -> Tensor:
    """The first half is uniform. The rest is on or near the boundary, where the worst members usually are."""
    if not family.axes:
        return family.centre()
    generator = torch.Generator().manual_seed(seed + 1)
    uniform, near = family.sample(count // 2, generator), family.sample(count // 4, generator, near_boundary=True)
    return torch.cat([uniform, near, family.sample_boundary(count - len(uniform) - len(near), generator)])


def suspect_members(solver: MemberSolver, curves_at: Callable[[Tensor], Curves], seed: int) -> Tensor:
    """The members of a large sample on which simulation and surfaces disagree most.

    A fit may fail in a strip so narrow that a small sample would miss it, and simulating is cheaper than solving.
    """
    model = solver.model
    curves = curves_at(model.tensor(unseen_members(model.family, SCREENED, seed + 1)))
    simulation = simulate(model, solver.scales, curves, 1e-7, rounds=600)
    signs = [simulation.drift, (simulation.cost - curves.cost).abs(), simulation.miss(solver.scales)]
    rows = [sign.nan_to_num(nan=math.inf).topk(SUSPECTS).indices for sign in signs if sign.any()]
    return curves.members[torch.cat(rows).unique()] if rows else curves.members[:0]


def finer_solver(solver: MemberSolver, aim: float) -> MemberSolver:
    order = max(solver.M, solver.M_cos)
    finer = max(10, 2 * order if solver.constrained else order + max(4, order // 2))
    rule = replace(rule_for(min(aim, 1e-4) / 1e2), smoothing=min(solver.rule.smoothing, 0.1 * aim, 1e-4) / 8)
    warm = max(solver.rule.smoothing, 1e-6) if solver.constrained else solver.warm_smoothing
    return replace(
        solver.at_order(finer), rule=rule, period=DEFAULT_PERIOD, warm_smoothing=warm, backoff=0.0, node_share=0.55
    )


def check(
    solver: MemberSolver,
    curves: Curves,
    aim: float,
    typical_cost: float | None = None,
    starts: int = 0,
    seed: int = 0,
    uniform: int | None = None,
) -> Check:
    """Gaps are relative to `typical_cost`, or else to the mean optimal cost of the first `uniform` members."""
    model, scales = solver.model, solver.scales
    simulation = simulate(model, scales, curves, min(max(1e-4 * aim, 1e-13), 1e-9))
    finer, iterate = finer_solver(solver, aim).solve_within_bounds(curves)
    nearest = finer.ranking(iterate)

    def gaps() -> tuple[Tensor, Tensor]:
        optimal = iterate.optimal_cost * scales.cost
        known = optimal[:uniform][iterate.converged[:uniform]]
        size = torch.maximum(known.abs().mean() if len(known) else scales.cost, 1e-3 * scales.cost)
        size = size if typical_cost is None else model.tensor(typical_cost)
        return ((simulation.cost - optimal).abs() / size).nan_to_num(nan=math.inf, posinf=math.inf), size

    rows = torch.arange(len(curves), device=nearest.device)
    spread_best(finer, iterate, rows[~iterate.converged][: 4 * SCOUTS])
    if starts:
        # Other optima are sought at a low order, on the worst members and on a few that are typical.
        scouts = torch.cat([gaps()[0].topk(min(SCOUTS, len(rows)) // 2).indices, rows[: SCOUTS // 2]]).unique()
        rough = replace(finer.at_order(min(max(solver.M, 6), 16)), rule=rule_for(1e-2))
        found = rough.solve(finer.curves(iterate[scouts]))
        gained = restart_randomly(rough, found, torch.arange(len(scouts), device=rows.device), starts, seed + 100)
        if len(gained):
            gained = keep_better(finer, iterate, scouts[gained], finer.solve(rough.curves(found[gained])))
            spread_best(finer, iterate, rows, gained)

    gap, size = gaps()
    other_branch = (finer.ranking(iterate) < nearest - finer.margin) & nearest.isfinite()
    reference = finer.curves(iterate)
    miss = simulation.miss(scales)
    held_back = bool((curves.cost - reference.cost > (simulation.cost - curves.cost).abs())[gap.argmax()])
    return Check(
        simulation, reference, iterate.converged, other_branch, gap, miss, float(size), finer.constrained, held_back
    )
