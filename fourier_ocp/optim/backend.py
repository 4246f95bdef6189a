"""The one interface to the work on batches of members, and its back end in torch, which defines what each call does."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import Grid
from fourier_ocp.cores import available_cores, spread
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim import flight, riccati, rollouts
from fourier_ocp.optim.adjoint import Adjoint, adjoint
from fourier_ocp.optim.breaches import worst_breaches
from fourier_ocp.optim.flight import Care, Flown
from fourier_ocp.optim.newton import Budget, Outset, newton_steps
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.optim.stepping import Loop, Plants, Stepper
from fourier_ocp.problems.differences import alike
from fourier_ocp.problems.inputs import all_inside
from fourier_ocp.problems.model import Model

# Chunks whose Newton matrices take about this much stay in the processor's cache.
CHUNK_BYTES = 4e6
# Threads take chunks this many times as large, since they queue for Python's lock between their operations.
THREADED = 2
# More members than this are converted piece by piece, which bounds the memory that takes.
PIECE_MEMBERS = 2048


@dataclass(frozen=True)
class Polish:
    """How members are solved from a surface's answer."""

    rule: UpdateRule
    budget: Budget
    outsets: tuple[Outset, ...]  # a member that fails starts again with the next
    last_steps: int  # for one that has converged

    @property
    def last(self) -> Budget:
        return Budget(self.last_steps, self.last_steps, updates=False)


@dataclass(frozen=True)
class Polisher:
    # Also says whether all members lie in the family and have converged clear of every limit. One that has failed
    # keeps its first guess, and has an infinite cost.
    solve: Callable[[Tensor], tuple[Curves, bool]]
    # A quantity of one member, at a few times since the start and in plain arrays; or None, if anything is amiss. A
    # member that was the last to be solved is not solved again.
    quickly: Callable[[str, np.ndarray, np.ndarray], np.ndarray | None] = lambda name, elapsed, member: None


class Engine:
    def __init__(self, model: Model) -> None:
        self.model = model

    def barrier(self, model: Model, grid: Grid, final: float) -> Barrier:
        """`model` is its own, or a copy with other limits on the horizon."""
        return Barrier(Transcription(model, grid), final)

    def evaluate(self, name: str, t: Tensor, *others: Tensor) -> Tensor:
        """A traced method's values [..., outputs], from its graph."""
        assert self.model.traced is not None
        return self.model.traced.evaluate(name, t + self.model.family.start_time, *others)

    def hamiltonian(self, t: Tensor, x: Tensor, controls: Tensor, p: Tensor, costate: Tensor) -> Tensor:
        """L + λ·f, the path constraints and the path equalities, under `controls` [copies, ..., controls]."""
        model, (t, x, p) = self.model, alike(controls, t, x, p)
        value = model.running_cost(t, x, controls, p) + (costate * model.dynamics(t, x, controls, p)).sum(-1)
        constraints = model.path_constraints(t, x, controls, p), model.path_equalities(t, x, controls, p)
        return torch.cat([value[..., None], *constraints], -1)

    def minimise(self, barrier: Barrier, rule: UpdateRule, budget: Budget, iterate: Iterate, rows: Tensor) -> None:
        """Newton steps on the augmented Lagrangian, in place, for the members `rows`."""
        transcription, count = barrier.transcription, 1
        if transcription.model.device.type == "cpu":
            load = 8 * len(rows) * transcription.segments * transcription.unknowns**2 / CHUNK_BYTES
            threads = max(1, min(available_cores(), int(2 * load)))
            count = min(len(rows), threads * math.ceil(load / threads / (THREADED if threads > 1 else 1)))
        # Neighbours take about as many steps, which suits a chunk. With one to a thread, equal work counts more.
        mixed = count <= available_cores()
        chunks = [rows[start::count] for start in range(count)] if mixed else rows.tensor_split(count)
        spread(partial(newton_steps, barrier, rule, budget, iterate), chunks)

    def start(self, barrier: Barrier, curves: Curves, outset: Outset) -> Iterate:
        """An iterate at `curves`, inside the bounds."""

        def piece(part: Curves) -> Iterate:
            iterate = barrier.transcription.start(part, outset.scales, outset.penalty, outset.near)
            if outset.clear != outset.near:
                iterate.barrier = torch.where(barrier.near_bounds(iterate), iterate.barrier, outset.clear)
            barrier.move_inside(iterate)
            return iterate

        return (
            Iterate.join(spread(piece, curves.split(PIECE_MEMBERS))) if len(curves) > PIECE_MEMBERS else piece(curves)
        )

    def curves(self, barrier: Barrier, iterate: Iterate) -> Curves:
        convert = barrier.transcription.curves
        return (
            Curves.join(spread(convert, iterate.split(PIECE_MEMBERS)))
            if len(iterate) > PIECE_MEMBERS
            else convert(iterate)
        )

    def polished(self, barrier: Barrier, polish: Polish, guess: Curves) -> Iterate:
        """A member that has failed stands at its guess."""
        iterate = self.start(barrier, guess, polish.outsets[0])
        rows = torch.arange(len(guess), device=guess.cost.device)
        for following in (*polish.outsets[1:], polish.outsets[0]):
            self.minimise(barrier, polish.rule, polish.budget, iterate, rows)
            if not len(rows := (~iterate.converged).nonzero()[:, 0]):
                break
            iterate[rows] = self.start(barrier, guess[rows], following)
        iterate.cost[rows], iterate.outcome[rows] = math.inf, Outcome.STUCK
        if polish.last_steps and len(rows := iterate.converged.nonzero()[:, 0]):
            self.minimise(barrier, polish.rule, polish.last, iterate, rows)
        return iterate

    def polisher(self, barrier: Barrier, polish: Polish, atlas: Atlas, branch: int) -> Polisher:
        """From one branch, on its own mesh."""

        def solve(members: Tensor) -> tuple[Curves, bool]:
            iterate = self.polished(barrier, polish, atlas.branches[branch].curves(members))
            settled = iterate.converged.all() and barrier.is_clear(iterate) and all_inside(atlas.family, members)
            return self.curves(barrier, iterate), bool(settled)

        return Polisher(solve)

    def stepper(self, barrier: Barrier, loop: Loop, atlas: Atlas, plants: Plants) -> Callable[[], object]:
        """What takes `plants` through one step of their controller, in place. `atlas` is the solved problem's."""
        return Stepper(self, barrier, loop, atlas, plants)

    def adjoint(self, barrier: Barrier, iterate: Iterate, on_unknowns: Tensor, on_multipliers: Tensor) -> Adjoint:
        """For solved members, and a loss with these gradients."""
        return adjoint(barrier, iterate, on_unknowns, on_multipliers)

    def simulate(self, scales: Scales, curves: Curves, knots: Tensor, at: Tensor, care: Care, law: Law | None) -> Flown:
        """Fly the control of `curves`, or a `law`, on intervals that never cross `knots` [members, knots].

        The path is kept at `at` [members, times]. Both are fractions of the horizon.
        """
        return flight.fly(self.model, scales, curves, knots, at, care, law)

    def breaches(self, scales: Scales, curves: Curves, samples: int) -> Tensor:
        """[members, segments, inequalities]: the worst scaled breaches, sought from `samples` times on a segment."""
        knots = curves.knots.expand(len(curves), -1)
        return worst_breaches(self.model, scales, curves, curves.state_at, knots, samples).scaled

    def roll_out(self, members: Tensor, u: Tensor, horizon: Tensor, stiff: bool, start: float = 0.0) -> Tensor:
        """The states at the even times of `u` [members, times, controls]: by Runge-Kutta, or an implicit Euler."""
        return rollouts.roll_out(self.model, members, u, horizon, stiff, start)

    def steer(self, law: Law, members: Tensor, times: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """The states and controls at `times`, by a linearly implicit rule (ROS2) whose steps stay within `sizes`."""
        return rollouts.steer(self.model, law, members, times, sizes)

    def sweep(self, scales: Scales, curves: Curves, fractions: Tensor, bounded: bool = True) -> Samples:
        """The optimal law at `fractions` [segments, places] of the horizon, which include each segment's ends.

        Unless `bounded`, the slopes are those that would hold if no control rested on a bound.
        """
        return riccati.sweep(self.model, scales, curves, fractions, bounded)
