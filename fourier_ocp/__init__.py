"""Optimal control for a whole family of initial states, as Fourier surfaces."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fourier_ocp.errors import ConvergenceWarning, ExtrapolationWarning, InputError
from fourier_ocp.problems.base import Box, Free, Phase, Problem, Simplex

if TYPE_CHECKING:
    from fourier_ocp.problems.table import Table
    from fourier_ocp.solution.solution import Solution, load
    from fourier_ocp.training.api import solve

__all__ = [
    "Box",
    "ConvergenceWarning",
    "ExtrapolationWarning",
    "Free",
    "InputError",
    "Phase",
    "Problem",
    "Simplex",
    "Solution",
    "Table",
    "load",
    "solve",
]

# Importing torch and Lightning takes seconds, which `--help` and a config error should not wait for.
_LATE = {
    "Solution": "solution.solution",
    "load": "solution.solution",
    "solve": "training.api",
    "Table": "problems.table",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LATE[name]}"), name)
