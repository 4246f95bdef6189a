"""Which back end works on a model's members."""

from fourier_ocp.optim.backend import Engine
from fourier_ocp.problems.model import Model

TORCH = Engine()


def engine_of(model: Model) -> Engine:
    return TORCH
