"""Which back end works on a model's members, and why."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.graph.nodes import Untraceable
from fourier_ocp.modes import ordinary
from fourier_ocp.optim.backend import Engine
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.backend import NativeEngine
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import trial_points
from fourier_ocp.problems.stored import StoredProblem
from fourier_ocp.problems.traced import Traced, trace

Result = TypeVar("Result")

# With more states and controls than this, a matrix outgrows the cache, and LAPACK's blocks are quicker than lanes.
MOST_VARIABLES = 100


def engine_of(model: Model) -> Engine:
    return model.engine or Engine(model)


def engine_name(model: Model) -> str:
    return "native" if isinstance(model.engine, NativeEngine) else "torch"


def choose_engine(model: Model, choice: str, learns: bool = False) -> None:
    """Trace the methods, and set the engine for the setting `choice`. If it `learns`, the weights may change."""
    try:
        model.traced = model.problem.traced if isinstance(model.problem, StoredProblem) else _trace(model, learns)
        if reason := _obstacle(model, choice) or _start_native(model):
            _fall_back(model, choice, reason)
        for point in _test_points(model):
            require_true_trace(model, point)
    except Untraceable as error:
        drop_trace(model, choice, error)


def drop_trace(model: Model, choice: str, error: Untraceable) -> None:
    """Go on in torch, with the problem's own methods alone."""
    model.traced = None
    _fall_back(model, choice, f"{error}.")


def with_true_methods(model: Model, choice: str, work: Callable[[], Result]) -> Result:
    """`work`; and once more in torch, if it finds that the graph is not true to the methods."""
    try:
        return work()
    except Untraceable as error:
        drop_trace(model, choice, error)
    return work()


def _fall_back(model: Model, choice: str, reason: str) -> None:
    if choice == "native":
        raise InputError(f"engine=native cannot be used. {reason} Use engine=auto, which falls back on torch.")
    model.engine, model.engine_reason = None, reason * (choice == "auto")


def _obstacle(model: Model, choice: str) -> str:
    if choice == "torch":
        return "It was not asked for."
    if model.device.type != "cpu":
        return f"The native engine runs on a CPU, and this run is on {model.device.type}."
    if not library.libraries():
        return library.why_missing()
    if choice == "auto" and (count := len(model.states) + len(model.controls)) > MOST_VARIABLES:
        return f"With {count} states and controls, more than {MOST_VARIABLES}, torch's matrix products are quicker."
    return ""


def _start_native(model: Model) -> str:
    """Or say why not. A graph that is too large for a tape still serves the solution's file."""
    try:
        model.engine = NativeEngine(model)
    except Untraceable as error:
        return f"{error}."
    return ""


def _trace(model: Model, learns: bool) -> Traced:
    point = {
        letter: part[0, : model.phases].to(model.home or model.device) for letter, part in trial_points(model).items()
    }
    declared = {
        "controls": list(model.controls),
        "bounds": [list(pair) for pair in model.state_limits + model.control_limits],
        "horizon": [model.horizon, *model.horizon_limits],
        "shares": model.shares,
    }
    return trace(model.lowered, point | {"t": point["t"] + model.family.start_time}, declared, learns)


def _test_points(model: Model) -> Iterator[dict[str, Tensor]]:
    """Those near the start, at which the methods were tried; then some further out, which a method may refuse."""
    point, generator = trial_points(model), torch.Generator().manual_seed(1)
    yield point
    limits = {"x": model.state_limits, "u": model.control_limits}
    for letter, pairs in limits.items():
        near = point[letter]
        noise = model.tensor(torch.randn(near.shape, generator=generator, dtype=torch.float64))
        further = (near + noise * (near.abs() / 2 + (near.abs() < 1e-2))).clamp(*model.tensor(pairs).view(-1, 2).T)
        point = point | {letter: further}
    yield point


@ordinary()
def require_true_trace(model: Model, point: dict[str, Tensor], place: str | None = None) -> None:
    """Raise `Untraceable` where the methods' own values at `point` are not those of the graph.

    With a `place` the points lie on a flight, and are for the methods there. At others a method may be undefined.
    """
    if (traced := model.traced) is None or isinstance(model.problem, StoredProblem):
        return
    for name in (name for name in traced.outputs if place in (None, METHODS[name].place)):
        found = engine_of(model).evaluate(name, *(point[letter] for letter in METHODS[name].letters))
        try:
            traced.compare(model.name, name, model.call(name, point), found, everywhere=place is not None)
        except InputError:
            if place is not None:
                raise
        except Untraceable:
            if place is None or model.engine is not None:
                raise
            # Torch has used the methods themselves, and the graph was only for the solution's file.
            model.traced = None
            return
