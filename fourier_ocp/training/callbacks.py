"""What happens between epochs, in the order in which the callbacks run."""

from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint

from fourier_ocp.adapt.branches import guard_branches
from fourier_ocp.adapt.objectives import MemberObjective
from fourier_ocp.adapt.progress import Progress
from fourier_ocp.training.module import SurfaceModule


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


class BranchGuard(BetweenEpochs):
    """After Newton's last epoch in a stage, restarts the members that failed or sit on another branch."""

    def __init__(self, progress: Callable[[], Progress]) -> None:
        self.progress = progress

    def after_epoch(self, module: SurfaceModule) -> None:
        if isinstance(objective := module.objective, MemberObjective) and objective.newton and objective.finished:
            module.attempt(lambda: guard_branches(objective, self.progress()))
            module.agree()


class SurfaceFit(BetweenEpochs):
    """Under Newton, keeps the coefficients up to date for the user's callbacks. Else only an answer needs them."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def after_epoch(self, module: SurfaceModule) -> None:
        if isinstance(objective := module.objective, MemberObjective) and objective.newton:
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
