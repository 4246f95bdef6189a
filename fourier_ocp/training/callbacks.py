"""What happens between epochs, in the order in which the callbacks run."""

from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint

from fourier_ocp.training.module import SurfaceModule
from fourier_ocp.training.objectives import NewtonObjective


class BetweenEpochs(Callback):
    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        with pl_module.solving():
            self.after_epoch(pl_module)

    def after_epoch(self, module: SurfaceModule) -> None:
        raise NotImplementedError


class MultiplierUpdate(BetweenEpochs):
    """Updates the multipliers, the penalties and the barrier."""

    def after_epoch(self, module: SurfaceModule) -> None:
        gradient_norm, objective = module.join_epoch(), module.objective
        if not module.halted:
            with module.model.untimed():
                objective.update(gradient_norm)
            objective.outer_iterations += 1


class Rescue(BetweenEpochs):
    """After Newton's last epoch in a stage, restarts the members that failed."""

    def after_epoch(self, module: SurfaceModule) -> None:
        if isinstance(objective := module.objective, NewtonObjective) and not objective.iterate.running.any():
            module.attempt(objective.mend)
            module.agree()


class SurfaceFit(BetweenEpochs):
    """Under Newton, keeps the coefficients up to date for the user's callbacks. Else only an answer needs them."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def after_epoch(self, module: SurfaceModule) -> None:
        if isinstance(objective := module.objective, NewtonObjective):
            with module.model.untimed():
                objective.fit()


class AfterEpoch(BetweenEpochs):
    """Hands the module to whoever records it: the display, the loggers and the checkpoint."""

    def __init__(self, record: Callable[[SurfaceModule], None]) -> None:
        self.record = record

    def after_epoch(self, module: SurfaceModule) -> None:
        self.record(module)


class Refinement(BetweenEpochs, Checkpoint):
    """When a stage has finished, moves on to the next, or stops the training. `advance` says whether there is one.

    Lightning calls a `Checkpoint` last, after `EarlyStopping` too. So the user's callbacks all see the finished stage.
    """

    def __init__(self, advance: Callable[[SurfaceModule], bool]) -> None:
        self.advance = advance

    def after_epoch(self, module: SurfaceModule) -> None:
        if module.halted or (module.objective.finished and not self.advance(module)):
            module.trainer.should_stop = True
