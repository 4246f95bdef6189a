"""What happens between epochs, in the order in which the callbacks run."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer

from fourier_ocp.lagrangian.multipliers import Outcome
from fourier_ocp.solver.restarts import misfits, restart_randomly, spread_best
from fourier_ocp.training.module import BatchedNewton, SurfaceModule

# A member is suspect when it misses a lower-order fit by this many typical misfits; by fewer, if optima are many.
OUTLIER, RUGGED_OUTLIER = 4.0, 1.5
MOST_RESCUES = 8


class MultiplierUpdate(Callback):
    """Updates the multipliers and penalties, and stops the training once there is nothing left to do."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        module: SurfaceModule = pl_module
        with torch.no_grad():
            module.finish_epoch()
            module.objective.update(module.coefficients(), module.gradient_norm)
        trainer.should_stop |= module.objective.outcome() != Outcome.RUNNING


class BranchGuard(Callback):
    """After Newton's last epoch, restarts the members that failed or sit on another branch, and keeps the better."""

    def __init__(self, rugged: bool) -> None:
        self.rugged = rugged

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        module: SurfaceModule = pl_module
        if not isinstance(module.optimizer, BatchedNewton):
            return
        objective, settings = module.optimizer.objective, module.settings
        solver, iterate = objective.solver, objective.iterate
        if iterate.running.any() or not iterate.converged.any() or solver.transcription.breaches(iterate).any():
            return
        # The functions are in order of degree, so the first columns span a fit of lower order.
        coarse = objective.family_values[:, : max(1, len(objective.basis) // 3)]
        suspects = ~iterate.converged | misfits(coarse, iterate, RUGGED_OUTLIER if self.rugged else OUTLIER)
        spread_best(solver, iterate, suspects.nonzero()[:, 0])
        rows, starts = (~iterate.converged).nonzero()[:MOST_RESCUES, 0], 5
        if settings.starts is not None:
            rows, starts = torch.cat(objective.batches()), settings.starts - 1
        for piece in rows.split(max(1, settings.data.batch_size // max(starts, 1))):
            if len(gained := restart_randomly(solver, iterate, piece, starts, settings.seed + 50)):
                spread_best(solver, iterate, torch.cat(objective.batches()), gained)
        module.set_coefficients(objective.fit())


class AfterEpoch(Callback):
    """Hands the module to whoever records it: the display, TensorBoard and the checkpoint."""

    def __init__(self, record: Callable[[SurfaceModule], None]) -> None:
        self.record = record

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.record(pl_module)
