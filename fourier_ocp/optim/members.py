"""Newton's method and the update rule on batches of members: what training, the check and `refine` all run."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.barrier import Barrier
from fourier_ocp.lagrangian.iterate import Iterate
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import Transcription
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.memory import keep_freed_memory
from fourier_ocp.optim.newton import newton_step
from fourier_ocp.problems.model import Model

# The first penalty and barrier. From a guess, a stiff penalty keeps a sensitive problem near true trajectories,
# and a soft one lets it travel to another basin. From another member's solution, or its own, both would waste steps.
Style = tuple[float, float]
STIFF, SOFT, MOVED, WARM = (1e3, 1e-1), (1e1, 1e-2), (1e4, 3e-3), (1e5, 1e-4)
# From the interpolation of smooth solutions, where so stiff a penalty makes one outer iteration enough.
SMOOTH = (1e8, 1e-4)
# From a fit that is nearly right, and on the same mesh. Its barrier is the final one.
CLOSE = (1e7, 0.0)
# A start this many sizes from every bound needs no wide barrier.
CLEARANCE = 0.02
# Chunks whose Newton matrices take about this much stay in the processor's cache.
CHUNK_BYTES = 4e6


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small tensors gain nothing from torch's own threads, and lose much when the cores are busy."""
    keep_freed_memory()
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@dataclass(frozen=True)
class MemberSolver:
    model: Model
    grid: Grid
    scales: Scales
    rule: UpdateRule
    workers: int = 1
    max_iter: int = 30  # steps in one outer iteration

    @cached_property
    def barrier(self) -> Barrier:
        return Barrier(Transcription(self.model, self.grid), self.rule.barrier)

    @property
    def transcription(self) -> Transcription:
        return self.barrier.transcription

    def start(self, curves: Curves, style: Style = WARM, scales: Scales | None = None) -> Iterate:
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

    def minimise(self, iterate: Iterate, rows: Tensor | None = None, updates: bool = False) -> None:
        """Up to `max_iter` steps, in place, for the running members among `rows`.

        That is one outer iteration. With `updates`, a member that has finished one goes on to its next, so that the
        quick members do not wait for the slow.
        """
        rows = iterate.running.nonzero()[:, 0] if rows is None else rows[iterate.running[rows]]
        if not len(rows):
            return
        chunks = workers = 1
        if rows.device.type == "cpu":
            load = len(rows) * 8 * self.transcription.segments * self.transcription.unknowns**2 / CHUNK_BYTES
            workers = max(1, min(self.workers, int(2 * load), len(rows)))
            chunks = min(len(rows), workers * math.ceil(load / workers))
        if workers == 1:
            for chunk in rows.tensor_split(chunks):
                self._minimise_rows(iterate, updates, chunk)
            return
        pool = ThreadPoolExecutor(workers)
        try:
            list(
                pool.map(
                    partial(self._minimise_rows, iterate, updates), [rows[start::chunks] for start in range(chunks)]
                )
            )
        finally:
            pool.shutdown(cancel_futures=True)

    @torch.no_grad()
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

    def finish(self, iterate: Iterate) -> Iterate:
        while iterate.running.any():
            self.minimise(iterate, updates=True)
        return iterate

    def solve(self, curves: Curves, style: Style = WARM) -> Iterate:
        return self.finish(self.start(curves, style))

    def curves(self, iterate: Iterate) -> Curves:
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
