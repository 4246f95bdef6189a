"""Newton's method and the update rule on batches of members: what training, the check and `refine` all run."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.cores import available_cores, spread
from fourier_ocp.lagrangian.barrier import CLEARANCE, Barrier
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.newton import newton_step
from fourier_ocp.optim.sharing import Sharing, follow
from fourier_ocp.problems.model import Model

# The first penalty and barrier. From a guess, a stiff penalty keeps a sensitive problem near true trajectories,
# and a soft one lets it travel to another basin. From another member's solution, or its own, both would waste steps.
Style = tuple[float, float]
STIFF, SOFT, MOVED, WARM = (1e3, 1e-1), (1e1, 1e-2), (1e4, 3e-3), (1e5, 1e-4)
# From the interpolation of smooth solutions, where so stiff a penalty makes one outer iteration enough.
SMOOTH = (1e8, 1e-4)
# From a fit that is nearly right, and on the same mesh. Its barrier is the final one.
CLOSE = (1e7, 0.0)
# Chunks whose Newton matrices take about this much stay in the processor's cache.
CHUNK_BYTES = 4e6
# Threads take chunks this many times as large, since they queue for Python's lock between their operations.
THREADED = 2
# More members than this are converted piece by piece, which bounds the memory that takes.
PIECE_MEMBERS = 2048
# Sharing pays from this many members on, and each works on about this many vectors of its unknowns.
SHARERS, SHARED_VECTORS = 16, 7


@dataclass(frozen=True)
class MemberSolver:
    model: Model
    grid: Grid
    scales: Scales
    rule: UpdateRule
    max_iter: int = 30  # steps in one outer iteration

    @cached_property
    def barrier(self) -> Barrier:
        return Barrier(Transcription(self.model, self.grid), self.rule.barrier)

    @property
    def transcription(self) -> Transcription:
        return self.barrier.transcription

    def start(self, curves: Curves, style: Style = WARM, scales: Scales | None = None) -> Iterate:
        if len(curves) > PIECE_MEMBERS:
            return Iterate.join(spread(lambda piece: self.start(piece, style, scales), curves.split(PIECE_MEMBERS)))
        penalty, final = min(style[0], self.rule.max_penalty), self.rule.barrier
        iterate = self.transcription.start(curves, scales or self.scales, penalty, max(style[1], final))
        if style in (MOVED, WARM, SMOOTH) and not self.model.has_slacks:
            iterate.barrier = torch.where(self.near_bounds(iterate), iterate.barrier, final)
        self.barrier.move_inside(iterate)
        return iterate

    def near_bounds(self, iterate: Iterate) -> Tensor:
        distances = iterate.unknowns @ self.barrier.matrix.T - self.barrier.floors(iterate)
        return (distances < CLEARANCE * self.barrier.bound_sizes(iterate)).flatten(1).any(1)

    def is_smooth(self, iterate: Iterate) -> bool:
        """Whether no member comes near an inequality's limit."""
        sizes = iterate.row_sizes[..., self.transcription.slack_rows]
        return not (self.near_bounds(iterate).any() or (iterate.slacks < CLEARANCE * sizes).any())

    def may_reach_limits(self, curves: Curves) -> bool:
        """For curves that were not solved here, and so have no slacks to tell by."""
        return bool(self.model.has_slacks or self.near_bounds(self.start(curves)).any())

    def on(self, curves: Curves) -> "MemberSolver":
        """The same on the grid that `curves` were solved on."""
        order = curves.drive.shape[-1] // len(curves.mesh) // 2
        grid = replace(self.grid, mesh=curves.mesh) if order == self.grid.order else Grid(curves.mesh, order, order)
        return self if grid == self.grid else replace(self, grid=grid)

    def with_steps(self, max_steps: int) -> "MemberSolver":
        return replace(self, rule=replace(self.rule, max_steps=max_steps))

    def sharing(self, iterate: Iterate) -> Sharing | None:
        """For the members that have yet to take a step, and start clear of all limits; if there are enough of them."""
        if len(iterate) < SHARERS or self.model.has_slacks or self.model.equality_count or self.grid.mesh.junctions:
            return None
        fresh = (
            iterate.running & (iterate.steps == 0) & (iterate.barrier <= self.rule.barrier) & ~self.near_bounds(iterate)
        )
        if len(rows := fresh.nonzero()[:, 0]) < SHARERS or not self.model.family.axes:
            return None
        return Sharing.among(iterate, rows, self.model.family.coordinates(iterate.members))

    def minimise(
        self, iterate: Iterate, rows: Tensor | None = None, updates: bool = False, sharing: Sharing | None = None
    ) -> None:
        """Up to `max_iter` steps, in place, for the running members among `rows`.

        That is one outer iteration. With `updates`, a member that has finished one goes on to its next, so that the
        quick members do not wait for the slow.
        """
        rows = iterate.running.nonzero()[:, 0] if rows is None else rows[iterate.running[rows]]
        numbers = self.transcription.segments * self.transcription.unknowns
        if sharing is not None and len(followers := rows[sharing.groups[rows] >= 0]):
            followers = followers[sharing.groups[followers].argsort(stable=True)]
            work = partial(follow, self.barrier, self.rule, self.max_iter, sharing, iterate)
            spread(work, followers.tensor_split(self._chunks(len(followers), SHARED_VECTORS * numbers)))
            if updates:
                self.rule(iterate, (iterate.steps > 0) & (sharing.groups >= 0))
            rows = rows[iterate.running[rows] if updates else iterate.steps[rows] == 0]
        if len(rows):
            count = self._chunks(len(rows), numbers * self.transcription.unknowns)
            # Neighbours take about as many steps, which suits a chunk. With one to a thread, equal work counts more.
            mixed = count <= available_cores()
            chunks = [rows[start::count] for start in range(count)] if mixed else rows.tensor_split(count)
            spread(partial(self._minimise_rows, iterate, updates), chunks)

    def _chunks(self, members: int, numbers: int) -> int:
        """How many to make of `members` that work on `numbers` each."""
        if self.model.device.type != "cpu":
            return 1
        load = 8 * members * numbers / CHUNK_BYTES
        threads = max(1, min(available_cores(), int(2 * load)))
        return min(members, threads * math.ceil(load / threads / (THREADED if threads > 1 else 1)))

    def _minimise_rows(self, iterate: Iterate, updates: bool, rows: Tensor) -> None:
        part = iterate[rows]
        for iteration in range(self.max_iter):
            moved = newton_step(self.barrier, part, first=not iteration)
            goes_on = moved & (part.gain > self.rule.inner_tolerance(part)) & (part.inner_steps < self.max_iter)
            if updates and not goes_on.all():
                self.rule(part, ~goes_on)
                goes_on = part.running
            remaining = (goes_on & (iteration + 1 < self.max_iter)).nonzero()[:, 0]
            if len(remaining) < len(rows):
                iterate[rows] = part
                if not len(remaining):
                    return
                rows, part = rows[remaining], part[remaining]

    def finish(self, iterate: Iterate, sharing: Sharing | None = None) -> Iterate:
        while iterate.running.any():
            self.minimise(iterate, updates=True, sharing=sharing)
            sharing = None
        return iterate

    def solve(self, curves: Curves, style: Style = WARM, shared: bool = False) -> Iterate:
        """Restarts and references are not `shared`: only a member's own matrix shows that it is at a minimum."""
        iterate = self.start(curves, style)
        return self.finish(iterate, self.sharing(iterate) if shared else None)

    def curves(self, iterate: Iterate) -> Curves:
        if len(iterate) > PIECE_MEMBERS:
            return Curves.join(spread(self.transcription.curves, iterate.split(PIECE_MEMBERS)))
        return self.transcription.curves(iterate)

    def resampled(self, curves: Curves, junctions: Tensor | None = None) -> Curves:
        """On this grid, with its junctions at the times `junctions` if those are given."""
        return self.curves(self.transcription.start(curves, self.scales, 0.0, 0.0, junctions))

    def ranking(self, iterate: Iterate) -> Tensor:
        """[members]: the scaled cost, or infinity for a member that is not solved."""
        return torch.where(iterate.converged, iterate.optimal_cost / self.scales.cost, math.inf)

    @property
    def margin(self) -> float:
        """Scaled costs closer than this may belong to the same optimum."""
        return self.rule.tolerance + 10 * self.rule.barrier
