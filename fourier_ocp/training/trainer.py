"""Lightning's Trainer, set up for this loop and kept quiet."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.exceptions import SIGTERMException

from fourier_ocp.errors import InputError
from fourier_ocp.modes import ordinary
from fourier_ocp.settings import several_processes
from fourier_ocp.training.module import SurfaceModule

# Training does these itself, or they would change what an epoch means.
RESERVED = ("callbacks", "logger", "enable_checkpointing", "limit_train_batches", "use_distributed_sampler")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Also hides the variables from which it would take the trainer's settings."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith("PL_TRAINER_")}
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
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


def make_trainer(options: dict[str, Any]) -> Trainer:
    given = {key: value for key, value in options.items() if value is not None and key != "precision"}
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
        "enable_progress_bar": False,
        "enable_model_summary": False,
        # Under SLURM, Lightning would resume from any hpc_ckpt_* file in this folder, by default the working one.
        "default_root_dir": Path(__file__).parent,
    }
    try:
        # Every tensor is made in float64. Lightning's 64-bit mode would also change the default dtype in some hooks.
        trainer = Trainer(
            **(defaults | given),
            logger=False,
            enable_checkpointing=False,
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


def run_trainer(trainer: Trainer, module: SurfaceModule) -> None:
    try:
        with ordinary(grad=True):
            trainer.fit(module)
    except SIGTERMException:
        # Its exit code is 0.
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as error:
        # Lightning turns Ctrl-C into an exit, which a caller in Python would not expect.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    # Lightning moves the module to the CPU when it is done.
    module.to(module.objective.members.device)
