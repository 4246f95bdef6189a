"""Solves single members, outside any surface: for first guesses, restarts, the check and `refine`."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.lagrangian.multipliers import Iterate, Outcome, UpdateRule
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription, node_count
from fourier_ocp.optim.newton import minimise
from fourier_ocp.problems.model import Model
from fourier_ocp.solver.scaling import nearly_linear
from fourier_ocp.solver.simulation import simulate

# From a rough guess a soft penalty and round corners let Newton take long steps; near a solution they only waste time.
COLD_PENALTY, WARM_PENALTY = 1e2, 1e4
SMOOTH_PENALTY = 1e6
WARM_MARGIN = 1e3
# By how many scales a simulated cost may exceed the claimed one.
SPURIOUS = 0.5
MOST_NODES = 1500
COLD_SMOOTHING, WARM_SMOOTHING = 1e-2, 1e-3


def rule_for(aim: float) -> UpdateRule:
    """Tolerances that keep the solver's own error well below a cost gap of `aim`."""
    return UpdateRule(
        tolerance=max(min(1e-8, 1e-2 * aim), 1e-13),
        smoothing=max(min(1e-3, 0.1 * aim), 1e-11),
        decrement=max(min(1e-7, 1e-2 * aim), 1e-14),
    )


@dataclass(frozen=True)
class MemberSolver:
    model: Model
    scales: Scales
    M: int
    M_cos: int
    period: float
    constrained: bool
    rule: UpdateRule
    workers: int = 1
    _: KW_ONLY
    max_iter: int = 40
    reaches_path_limits: bool = False  # whether a state's bound or a path constraint is known to be active
    backoff: float = 0.0
    node_share: float = 1.0  # of the nodes that the smoothing calls for
    warm_smoothing: float = WARM_SMOOTHING
    max_steps: int = 300  # for each member, over all outer iterations

    @cached_property
    def transcription(self) -> Transcription:
        nodes = max(node_count(max(self.M, self.M_cos), self.constrained), self._nodes_for_corners())
        time = TimeBasis(self.M, self.M_cos, self.period, nodes, self.model.device)
        return Transcription(self.model, self.scales, time, self.constrained, self.backoff)

    def _nodes_for_corners(self) -> int:
        """A breach between nodes grows with their distance squared, and a switch must not fall between two."""
        if not self.constrained:
            return 0
        bounded = self.model.control_low.isfinite() | self.model.control_high.isfinite()
        per_root = 2.0 if (bounded & nearly_linear(self.scales)).any() else 1.2 * self.reaches_path_limits
        return min(50 * round(self.node_share * per_root / math.sqrt(self.rule.smoothing) / 50), MOST_NODES)

    def at_order(self, M: int) -> "MemberSolver":
        return replace(self, M=M, M_cos=M)

    def start(self, curves: Curves, cold: bool) -> Iterate:
        smoothing = (COLD_SMOOTHING if cold else self.warm_smoothing) if self.constrained else 0.0
        iterate = self.transcription.start(curves, COLD_PENALTY, max(smoothing, self.rule.smoothing), cold)
        if not cold:
            # A penalty below λ² would pay a sensitive problem for leaving the solution that it starts from.
            size = iterate.multipliers.abs().amax(1).nan_to_num(0.0)
            stiff = WARM_PENALTY if self.constrained else SMOOTH_PENALTY
            needed = torch.maximum(WARM_MARGIN * size.square(), stiff * (3 * size).clamp(max=1))
            iterate.penalty = needed.clamp(COLD_PENALTY, self.rule.max_penalty)
        return iterate

    def finish(self, iterate: Iterate) -> Iterate:
        while iterate.running.any():
            minimise(self.transcription, iterate, self.rule.inner_tolerance(iterate), self.max_iter, self.workers)
            self.rule(iterate)
            iterate.outcome[iterate.running & (iterate.steps >= self.max_steps)] = Outcome.STUCK
        return iterate

    def solve(self, curves: Curves, cold: bool = False) -> Iterate:
        return self.finish(self.start(curves, cold))

    def curves(self, iterate: Iterate) -> Curves:
        return self.transcription.curves(iterate, self.rule.smoothing)

    def solve_within_bounds(self, curves: Curves) -> tuple["MemberSolver", Iterate]:
        """Solve, and again with the inequalities if any member breaks one. Returns the solver that was used."""
        iterate = self.solve(curves)
        if self.constrained or not self.model.has_inequalities:
            return self, iterate
        if not (self.transcription.breaches(iterate) | ~iterate.converged).any():
            return self, iterate
        solver = replace(self, constrained=True)
        return solver, solver.solve(curves)

    def ranking(self, iterate: Iterate) -> Tensor:
        """[members]: the scaled cost, or infinity for a member that is not solved."""
        return torch.where(self.solved(iterate), iterate.optimal_cost, math.inf)

    def solved(self, iterate: Iterate) -> Tensor:
        return iterate.converged & ~self.transcription.breaches(iterate)

    def spurious(self, iterate: Iterate) -> Tensor:
        """[members]: optima of the series alone, such as negative populations, which a simulation does not follow."""
        simulation = simulate(self.model, self.scales, self.curves(iterate), 1e-5, rounds=300)
        return ~(simulation.cost / self.scales.cost - iterate.optimal_cost < SPURIOUS)

    @property
    def margin(self) -> float:
        """Scaled costs closer than this may belong to the same optimum."""
        return self.rule.tolerance + 3 * (self.rule.smoothing if self.constrained else self.rule.decrement)
