"""Newton's method and the update rule on batches of members: what training, the check and `refine` all run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.cores import available_cores
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.backend import Polish, Polisher
from fourier_ocp.optim.curvature import downhill
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.newton import Budget, Outset
from fourier_ocp.problems.model import Model

# The first penalty and barrier. From a guess, a stiff penalty keeps a sensitive problem near true trajectories,
# and a soft one lets it travel to another basin. From another member's solution, or its own, both would waste steps.
Style = tuple[float, float]
STIFF, SOFT, MOVED, WARM = (1e3, 1e-1), (1e1, 1e-2), (1e4, 3e-3), (1e5, 1e-4)
# From the interpolation of smooth solutions, where so stiff a penalty makes one outer iteration enough.
SMOOTH = (1e8, 1e-4)
# From a fit that is nearly right, and on the same mesh. Its barrier is the final one.
CLOSE = (1e7, 0.0)
# A polished query starts in each of these in turn, until its member is solved. Its guess is nearly true to the
# dynamics, but may be wrong about which limits are reached.
POLISHING = ((1e6, 2e-3), MOVED, STIFF)
# A solved member takes this many more steps, so that its answer changes smoothly from one member to the next.
LAST_STEPS = 1
# A start's penalty is at least this times the square of its largest scaled costate.
SENSITIVE = 10.0
# A member that runs out of steps within this many times the rule's tolerances is as good as solved.
ACCEPTABLE = 100.0


def solve_bytes(model: Model, grid: Grid, members: int) -> float:
    """About what a solve takes: the members' state, and the Newton matrices of those that are worked on at once."""
    unknowns = grid.unknowns(len(model.states), len(model.controls) + model.path_count)
    on_cpu = model.device.type == "cpu"
    matrices = 3 * min(members, 8) if model.engine else 8 * (1 if on_cpu else min(members, 1024))
    return 8 * len(grid.mesh) * unknowns * (12 * members + matrices * unknowns * min(members, available_cores()))


@dataclass(frozen=True)
class MemberSolver:
    model: Model
    grid: Grid
    scales: Scales
    rule: UpdateRule
    max_iter: int = 30  # steps in one outer iteration

    @cached_property
    def barrier(self) -> Barrier:
        return engine_of(self.model).barrier(self.model, self.grid, self.rule.barrier)

    @property
    def transcription(self) -> Transcription:
        return self.barrier.transcription

    def _outset(self, style: Style, scales: Scales | None = None) -> Outset:
        near, final = max(style[1], self.rule.barrier), self.rule.barrier
        clear = final if style in (MOVED, WARM, SMOOTH) and not self.model.has_slacks else near
        return Outset(scales or self.scales, min(style[0], self.rule.max_penalty), near, clear)

    @property
    def _whole(self) -> Budget:
        """The rule ends every member soon after its `max_steps`."""
        return Budget(self.max_iter, self.rule.max_steps + self.max_iter, updates=True)

    def start(self, curves: Curves, style: Style = WARM, scales: Scales | None = None) -> Iterate:
        outset = self._outset(style, scales)
        self.model.keep_room(solve_bytes(self.model, self.grid, len(curves)))
        iterate, sizes = engine_of(self.model).start(self.barrier, curves, outset), outset.scales
        # Where a tiny defect changes the cost by much, as in a population's first few, a soft penalty would sell it.
        worth = (curves.costate.abs().amax(2) * (sizes.state / sizes.cost)).amax(1).nan_to_num(0, 0, 0)
        iterate.penalty = iterate.penalty.maximum((SENSITIVE * worth.square()).clamp(max=self.rule.max_penalty))
        return iterate

    def polish(self, styles: Sequence[Style] = POLISHING, last_steps: int = LAST_STEPS) -> Polish:
        return Polish(self.rule, self._whole, tuple(map(self._outset, styles)), last_steps)

    def polisher(self, polish: Polish, atlas: Atlas, branch: int = 0) -> Polisher:
        return engine_of(self.model).polisher(self.barrier, polish, atlas, branch)

    def polished(self, guess: Curves) -> Iterate:
        """What its `polisher` does, with the members' whole state."""
        return engine_of(self.model).polished(self.barrier, self.polish(), guess)

    def settled(self, iterate: Iterate) -> Iterate:
        """After the last steps of those that are solved."""
        if len(rows := iterate.converged.nonzero()[:, 0]):
            for _ in range(2 * LAST_STEPS):
                engine_of(self.model).minimise(self.barrier, self.rule, Budget(1, 1, updates=False), iterate, rows)
        return iterate

    def is_smooth(self, iterate: Iterate) -> bool:
        return self.barrier.is_clear(iterate)

    def may_reach_limits(self, curves: Curves) -> bool:
        """For curves that were not solved here, and so have no slacks to tell by."""
        return bool(self.model.has_slacks or self.barrier.near_bounds(self.start(curves)).any())

    def on(self, curves: Curves) -> "MemberSolver":
        """The same on the grid that `curves` were solved on."""
        order = curves.order
        return self.with_grid(
            replace(self.grid, mesh=curves.mesh) if order == self.grid.order else Grid(curves.mesh, order, order)
        )

    def with_grid(self, grid: Grid) -> "MemberSolver":
        return self if grid == self.grid else replace(self, grid=grid)

    def with_steps(self, max_steps: int) -> "MemberSolver":
        return replace(self, rule=replace(self.rule, max_steps=max_steps))

    def minimise(self, iterate: Iterate, rows: Tensor | None = None, updates: bool = False) -> None:
        """Up to `max_iter` steps, in place, for the running members among `rows`. See `Budget` for `updates`."""
        self._step(iterate, rows, Budget(self.max_iter, self.max_iter, updates))

    def finish(self, iterate: Iterate) -> Iterate:
        self._step(iterate, None, self._whole)
        return iterate

    def _step(self, iterate: Iterate, rows: Tensor | None, budget: Budget) -> None:
        rows = iterate.running.nonzero()[:, 0] if rows is None else rows[iterate.running[rows]]
        if len(rows):
            engine_of(self.model).minimise(self.barrier, self.rule, budget, iterate, rows)

    def solve(self, curves: Curves, style: Style = WARM) -> Iterate:
        return self.finish(self.start(curves, style))

    def accepting(self, iterate: Iterate) -> Iterate:
        """In a flat valley that bends, as a near symmetry makes it, Newton's method goes on gaining next to nothing."""
        rule = self.rule
        near = (iterate.gain.abs() <= ACCEPTABLE * rule.gain) & (iterate.violation <= ACCEPTABLE * rule.tolerance)
        near &= (
            (iterate.outcome == Outcome.STUCK)
            & (iterate.steps >= rule.max_steps)
            & (iterate.barrier <= ACCEPTABLE * rule.barrier)
        )
        return replace(iterate, outcome=iterate.outcome.masked_fill(near, Outcome.CONVERGED)) if near.any() else iterate

    def pushed(self, iterate: Iterate, push: Tensor) -> Iterate:
        """Solved members, minimised again with `push` [members, segments, nodes, states] added to their states."""
        transcription, pushed = self.transcription, iterate.reopened()
        # Under a stiff penalty, this moves the rows' zero by the push.
        pushed.penalty.clamp_(min=CLOSE[0])
        moved = pad(push.flatten(2), (0, transcription.rows - transcription.dynamics_rows.stop))
        pushed.multipliers = pushed.estimate - transcription.stiffness(pushed) * moved
        self.minimise(pushed)
        return pushed

    def on_saddles(self, iterate: Iterate) -> Tensor:
        """[members]: those whose Newton matrix is not positive definite where they stand."""
        saddles = (iterate.outcome != Outcome.NON_FINITE) & (iterate.shift > 0)
        if len(rows := saddles.nonzero()[:, 0]):
            probe = iterate[rows].reopened()
            probe.damping, probe.shift = torch.zeros_like(probe.damping), torch.zeros_like(probe.shift)
            self._step(probe, None, Budget(1, 1, updates=False))
            saddles[rows] = probe.shift > 0
        return saddles

    def off_saddles(self, iterate: Iterate, lengths: Sequence[float]) -> list[Curves]:
        """Moved by each of `lengths`, in sizes, along a direction in which the Lagrangian bends downwards."""
        direction = downhill(self.barrier, iterate)
        return [self.curves(replace(iterate, unknowns=iterate.unknowns + length * direction)) for length in lengths]

    def curves(self, iterate: Iterate) -> Curves:
        return engine_of(self.model).curves(self.barrier, iterate)

    def resampled(self, curves: Curves, junctions: Tensor | None = None) -> Curves:
        """On this grid, with its junctions at the times `junctions` if those are given."""
        return self.transcription.curves(self.transcription.start(curves, self.scales, 0.0, 0.0, junctions))

    def ranking(self, iterate: Iterate) -> Tensor:
        """[members]: the scaled cost, or infinity for a member that is not solved."""
        return torch.where(iterate.converged, iterate.optimal_cost / self.scales.cost, math.inf)

    @property
    def margin(self) -> float:
        """Scaled costs closer than this may belong to the same optimum."""
        return self.rule.tolerance + 10 * self.rule.barrier
