"""Lightning's Trainer, set up for this loop and kept quiet."""

import logging
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from fourier_ocp.errors import InputError
from fourier_ocp.modes import ordinary
from fourier_ocp.settings import several_processes
from fourier_ocp.training.module import SurfaceModule

# Training does these itself, or they would change what an epoch means.
RESERVED = ("enable_checkpointing", "limit_train_batches", "use_distributed_sampler")
PATIENCE = 5.0  # seconds, for a child process to end by itself


def _listed(key: str, given: Any, kind: type) -> list[Any]:
    items = [] if given is None or given is False else list(given) if isinstance(given, list | tuple) else [given]
    if wrong := [item for item in items if not isinstance(item, kind)]:
        raise InputError(
            f"{key} must be an instance of Lightning's {kind.__name__}, or a list of them, not {wrong[0]!r}."
        )
    return items


@dataclass(frozen=True)
class Listeners:
    """The user's callbacks and loggers."""

    callbacks: list[Callback]
    loggers: list[Logger]

    @classmethod
    def of(cls, callbacks: Any, logger: Any) -> "Listeners":
        # As in Lightning, True stands for TensorBoard in the working folder.
        logger = TensorBoardLogger(Path.cwd()) if logger is True else logger
        return cls(_listed("callbacks", callbacks, Callback), _listed("logger", logger, Logger))

    def __bool__(self) -> bool:
        return bool(self.callbacks or self.loggers)

    @property
    def boards(self) -> list[Logger]:
        """They also get the checks. Other loggers keep to one entry for each epoch, which a table's rows need."""
        return [logger for logger in self.loggers if isinstance(logger, TensorBoardLogger)]

    def have(self, kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in self.callbacks)


@contextmanager
def quiet_lightning(speaks: bool = False) -> Iterator[None]:
    """Its log is silent unless it `speaks`. Also hides the variables that it would take settings from."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("PL_TRAINER_")}
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in () if speaks else loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning(\.|_|$)")
            warnings.filterwarnings("ignore", message=r".*(LeafSpec|GPU available but not used)")
            yield
    finally:
        os.environ.update(hidden)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class OneProcess(LightningEnvironment):
    """Whatever ranks the job around it has."""

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return 0


def _environment(options: dict[str, Any]) -> list[ClusterEnvironment]:
    """Left alone, Lightning takes its rank from any cluster that it detects, and requeues SLURM jobs by itself."""
    if not several_processes(options):
        return [OneProcess()]
    if TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return []
    # A job of one task starts its own processes.
    return [LightningEnvironment() if os.environ["SLURM_NTASKS"] == "1" else SLURMEnvironment(auto_requeue=False)]


def make_trainer(options: dict[str, Any], listeners: Listeners, folder: Path | None) -> Trainer:
    given = {key: value for key, value in options.items() if value is not None and key != "precision"}
    if misplaced := [key for key in ("callbacks", "logger") if key in given]:
        raise InputError(f"trainer.{misplaced[0]} cannot be set: give `{misplaced[0]}` as a setting of its own.")
    if reserved := [key for key in RESERVED if key in given]:
        raise InputError(f"trainer.{reserved[0]} cannot be set: the training loop manages it.")
    # Lightning's own "auto" would pick Apple's MPS, which has no float64.
    if given.get("accelerator") == "auto":
        given["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    if given.get("accelerator") in ("gpu", "cuda", "mps") and not torch.cuda.is_available():
        raise InputError("There is no CUDA GPU, or torch was built without it. Use trainer.accelerator=cpu.")
    # Like al.ell, a given max_epochs limits each stage. The search ends the fit.
    given["max_epochs"] = -1
    defaults: dict[str, Any] = {
        "accelerator": "cpu",
        "devices": 1,
        "plugins": _environment(given),
        "enable_progress_bar": listeners.have(ProgressBar),
        "enable_model_summary": False,
        # Under SLURM, Lightning would resume from any hpc_ckpt_* file in this folder, by default the working one.
        "default_root_dir": (folder or Path.cwd()) if listeners.have(Checkpoint) else Path(__file__).parent,
    }
    try:
        # Every tensor is made in float64. Lightning's 64-bit mode would also change the default dtype in some hooks.
        trainer = Trainer(
            **(defaults | given),
            callbacks=list(listeners.callbacks),
            logger=listeners.loggers or False,
            enable_checkpointing=listeners.have(Checkpoint),
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise InputError(
            "This strategy trains in child processes, and would leave the run itself untrained. Use "
            "trainer.strategy=ddp, from a script, or one process."
        )
    return trainer


def chosen_device(options: dict[str, Any]) -> torch.device:
    """This process's. It becomes the current GPU, so that a problem which moves its tensors to "cuda" gets that one."""
    with quiet_lightning():
        device = make_trainer(options, Listeners([], []), None).strategy.root_device
    if device.type == "cuda":
        torch.cuda.set_device(device)
    return device


def _end_children(trainer: Trainer) -> bool:
    """They write nothing, and may be waiting for this process. Returns whether SIGTERM had ended one of them."""
    watched = getattr(trainer.strategy.launcher, "procs", [])
    children = list(watched)
    # Lightning watches this list, and answers a child's end by killing this process.
    watched.clear()
    for child in children:
        # One that has broken the connection is about to exit.
        with suppress(subprocess.TimeoutExpired):
            child.wait(PATIENCE * isinstance(sys.exception(), RuntimeError))
        child.kill()
    return any(child.wait() in (-signal.SIGTERM, 128 + signal.SIGTERM) for child in children)


def run_trainer(trainer: Trainer, module: SurfaceModule) -> None:
    on_interrupt, signals = signal.getsignal(signal.SIGINT), trainer._signal_connector
    # Lightning's own handler broadcasts, which deadlocks if another process waits in a different collective.
    signals._sigterm_notifier_fn = lambda *_: setattr(signals, "received_sigterm", True)  # type: ignore[method-assign]
    try:
        with ordinary(grad=True):
            trainer.fit(module)
    except BaseException as error:
        # A SIGTERMException's own exit code is 0.
        if (_end_children(trainer) and isinstance(error, Exception)) or isinstance(error, SIGTERMException):
            raise SystemExit(128 + signal.SIGTERM) from None
        # Lightning turns Ctrl-C into an exit and ignores any further one, which a caller in Python would not expect.
        if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            raise error.__context__ from None
        raise
    # Lightning moves the module to the CPU when it is done.
    module.to(module.objective.members.device)
