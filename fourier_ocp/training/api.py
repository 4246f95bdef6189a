"""`solve`: the training run as one call."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fourier_ocp.errors import MEMORY_ADVICE, ConvergenceWarning, ExtrapolationWarning, InputError, is_out_of_memory
from fourier_ocp.members.plan import Plan
from fourier_ocp.modes import own_torch_modes
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.phases import model_of
from fourier_ocp.settings import CONFIGS, METHODS, OPTIMIZERS, Settings, require_choice, validate
from fourier_ocp.solution.solution import Solution, load
from fourier_ocp.training.display import Display
from fourier_ocp.verify.status import Status

if TYPE_CHECKING:
    from lightning import Callback
    from lightning.pytorch.loggers import Logger


@own_torch_modes()
def solve(
    problem: Problem,
    *,
    tol: float = 1e-4,
    M: int | None = None,
    N: int | Sequence[int] | None = None,
    method: str = "spectral",
    optimizer: str | dict[str, Any] | None = None,
    warm_start: Solution | str | os.PathLike[str] | None = None,
    callbacks: "Callback | Sequence[Callback] | None" = None,
    logger: "Logger | Sequence[Logger] | bool | None" = None,
    progress: bool | None = None,
    **settings: Any,
) -> Solution:
    """Solve `problem` over its whole family. Orders that are not given are chosen to meet `tol`.

    Further keywords are the config's keys, such as `starts=8`, `basis={"period": 2}` or `al={"ell": 50}`. A result
    that is not `converged` is returned all the same, with a `ConvergenceWarning` that says why.

    `callbacks` and `logger` are Lightning's, and get `objective` and `violation/NAME` after each epoch. `progress`
    shows a line with the stage, the error and the time: if True from the start, and by default after two seconds.
    """
    orders = {key: value for key, value in (("M", M), ("N", N)) if value is not None}
    chosen = make_settings(method, optimizer, {"tol": tol, "basis": orders, "progress": progress}, settings)
    if warm_start is not None:
        chosen.warm_start = str(warm_start)
        warm_start = warm_start if isinstance(warm_start, Solution) else load(warm_start)

    with _advice_on_memory():
        solution = _trained(checked_plan(lambda: problem, chosen), chosen, callbacks, logger, warm_start)
    if solution.status != Status.CONVERGED:
        warnings.warn(f"{solution.status}: {solution.message}", ConvergenceWarning, stacklevel=3)
    for sentence in solution.metrics["extrapolations"]:
        warnings.warn(sentence, ExtrapolationWarning, stacklevel=3)
    return solution


def checked_plan(build: Callable[[], Problem], settings: Settings) -> Plan:
    """The problem is built once the run's device is chosen, and its methods are only ever called on that one."""
    device = torch.device("cpu")
    if settings.trainer.get("accelerator", "cpu") != "cpu":
        from fourier_ocp.training.trainer import chosen_device

        device = chosen_device(settings.trainer)
    return Plan.checked(model_of(build(), device), settings)


def _trained(plan: Plan, chosen: Settings, callbacks: Any, logger: Any, warm_start: Solution | None) -> Solution:
    # Lightning takes seconds to import, which bad input should not wait for.
    from fourier_ocp.training.recorder import Recorder
    from fourier_ocp.training.run import Run
    from fourier_ocp.training.trainer import Listeners

    recorder, listeners = Recorder(Display(chosen.progress, chosen.tol)), Listeners.of(callbacks, logger)
    with _exit_on_sigterm():
        return Run(plan, chosen, recorder, listeners, None).solve(warm_start=warm_start)


@contextmanager
def _advice_on_memory() -> Iterator[None]:
    """The error keeps its type, for callers that try again with a smaller batch."""
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            error.add_note(MEMORY_ADVICE)
        raise


@contextmanager
def _exit_on_sigterm() -> Iterator[None]:
    """At once, where Lightning would wait for the end of the epoch. A caller's own handler stays."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _plain(value: Any) -> Any:
    """Arrays, tuples and paths as the lists and strings that a config holds."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, Path) else value.tolist() if hasattr(value, "tolist") else value


def make_settings(method: str, optimizer: str | dict[str, Any] | None, *overrides: dict[str, Any]) -> Settings:
    """The same config groups that the command line composes."""
    require_choice("method", method, METHODS)
    options = dict(optimizer) if isinstance(optimizer, dict) else {"name": optimizer}
    name = options.pop("name", None) or ("lbfgs" if method == "paper" else "newton")
    require_choice("optimizer", name, OPTIMIZERS)
    layers: list[Any] = [OmegaConf.load(CONFIGS / "method" / f"{method}.yaml")]
    layers[0].pop("defaults", None)
    layers += [{"optimizer": OmegaConf.load(CONFIGS / "optimizer" / f"{name}.yaml")}, {"optimizer": _plain(options)}]
    # OmegaConf would take seconds to wrap a long list of points, and cannot wrap a table.
    *others, last = overrides
    points = last["data"].get("points") if isinstance(last.get("data"), dict) else None
    layers += map(_plain, [*others, last if points is None else last | {"data": last["data"] | {"points": None}}])
    try:
        settings = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Settings), *layers))
    except OmegaConfBaseException as error:
        raise InputError(f"Bad setting {error.full_key}: {str(error).splitlines()[0]}.") from error
    assert isinstance(settings, Settings)
    settings.data.points = str(points) if isinstance(points, Path) else points
    validate(settings)
    return settings
