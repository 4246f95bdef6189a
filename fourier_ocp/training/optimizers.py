"""The objective and the optimizer of a stage."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from fourier_ocp.members.stage import Stage
from fourier_ocp.optim.conjugate_gradient import ConjugateGradient
from fourier_ocp.optim.descent import GradientDescent
from fourier_ocp.optim.lbfgs import LBFGS
from fourier_ocp.settings import Settings
from fourier_ocp.training.coefficients import CoefficientObjective
from fourier_ocp.training.first_order import FirstOrderObjective
from fourier_ocp.training.objectives import NewtonObjective, Objective
from fourier_ocp.training.paper import PaperObjective


class BatchedNewton(torch.optim.Optimizer):
    """Newton's method on the members' unknowns. The Hessian is one block for each member, so a batch moves alone.

    The engine takes the derivatives and the steps, as a fused kernel would.
    """

    def __init__(self, objective: NewtonObjective) -> None:
        # The whole step is tried first. Lightning's monitor asks every optimizer for this.
        super().__init__([objective.unknowns], {"lr": 1.0})
        self.objective = objective

    def step(self, closure: Callable[[], Tensor], rows: Tensor) -> Tensor:  # type: ignore[override]
        """Minimise over the members `rows`, and return the loss that is left."""
        self.objective.minimise(rows)
        return closure()


def make_objective(stage: Stage, settings: Settings) -> Objective:
    kind = PaperObjective if settings.method == "paper" else NewtonObjective if settings.newton else FirstOrderObjective
    return kind(stage, settings)


def make_optimizer(objective: Objective) -> torch.optim.Optimizer:
    if not isinstance(objective, CoefficientObjective):
        assert isinstance(objective, NewtonObjective)
        return BatchedNewton(objective)
    chosen, parameters = objective.settings.optimizer, objective.surfaces.parameters()
    if chosen.name == "adam":
        # The step is meant for the members' values, of which a coefficient is a sum over all members.
        weight = float(objective.family_values[:, 0].abs().mean())
        return torch.optim.Adam(parameters, (chosen.step_size or 1e-2) / weight)
    limits = chosen.max_iter, chosen.tolerance or 0.1 * math.sqrt(objective.solver.rule.gain)
    if chosen.name == "gd":
        return GradientDescent(parameters, *limits, chosen.step_size or 1e-2)
    if chosen.name == "cg":
        return ConjugateGradient(parameters, *limits)
    return LBFGS(parameters, *limits, chosen.history)
