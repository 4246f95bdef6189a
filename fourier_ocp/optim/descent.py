"""The loop that every first-order optimizer shares, and gradient descent."""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from fourier_ocp.errors import InputError
from fourier_ocp.settings import require_whole

Outcome = Literal["tolerance", "limit", "stalled", "non_finite"]

# Iterations with no new low in the loss or the gradient that count as a stall. Two per unknown are added,
# since conjugate gradients can need a whole cycle to show progress.
PATIENCE = 100
# Losses this many machine epsilons apart cannot be told from each other.
ROUNDING_EPSILONS = 16
MAX_HALVINGS = 200


class Point(NamedTuple):
    """All parameters as one vector, with what the closure found there. A non-finite point has infinite loss."""

    position: Tensor
    loss: float
    gradient: Tensor
    gradient_norm: float

    def improves_on(self, other: "Point") -> bool:
        """Whether the loss is lower. Near a minimum losses differ by rounding only, and the gradient decides."""
        rounding = ROUNDING_EPSILONS * torch.finfo(self.position.dtype).eps * abs(other.loss)
        if abs(self.loss - other.loss) <= rounding:
            return self.gradient_norm < other.gradient_norm
        return self.loss < other.loss


class Objective:
    """A closure over several tensors, seen as a function of one vector."""

    def __init__(self, parameters: list[Tensor], closure: Callable[[], Any]) -> None:
        self._parameters = parameters
        self._closure = closure
        self._sizes = [parameter.numel() for parameter in parameters]
        self.start = torch.cat([parameter.reshape(-1) for parameter in parameters])
        self.last_position = self.start
        self.last_loss: Any = None
        self.met_non_finite = False

    def move_to(self, position: Tensor) -> None:
        for parameter, piece in zip(self._parameters, position.split_with_sizes(self._sizes), strict=True):
            parameter.copy_(piece.view_as(parameter))
        self.last_position = position

    def __call__(self, position: Tensor) -> Point:
        self.move_to(position)
        with torch.enable_grad():
            self.last_loss = self._closure()
        if self.last_loss is None:
            raise InputError("The optimizer's closure returned None. It must return the loss.")
        gradient = torch.cat(
            [
                parameter.new_zeros(size) if parameter.grad is None else parameter.grad.reshape(-1)
                for parameter, size in zip(self._parameters, self._sizes, strict=True)
            ]
        )
        loss, gradient_norm = float(self.last_loss), torch.linalg.vector_norm(gradient).item()
        if not (math.isfinite(loss) and math.isfinite(gradient_norm)):
            # From here on it is only a very bad point, from which every method backs away.
            self.met_non_finite = True
            loss = gradient_norm = math.inf
        return Point(position, loss, gradient, gradient_norm)


class Descent(torch.optim.Optimizer):
    """An optimizer whose `step` is a whole minimisation. Subclasses supply `iterates`.

    Nothing is carried from one `step` to the next, since the loss may have changed between them. After a `step`,
    `iterations` counts its accepted moves and `outcome` says why it ended:

    - "tolerance": the gradient's 2-norm is at most `tolerance`.
    - "limit": `max_iter` iterations were made.
    - "stalled": no further progress can be made, usually because of rounding.
    - "non_finite": the loss or the gradient is not finite at the start, or such values block the way down.
    """

    def __init__(self, params: ParamsT, max_iter: int, tolerance: float) -> None:
        require_whole("The optimizer's max_iter", max_iter, least=0)
        if not (isinstance(tolerance, Real) and tolerance >= 0):
            raise InputError(f"The optimizer's tolerance must be a number of at least 0, not {tolerance!r}.")
        # The settings stay out of `param_groups`, where a checkpoint would overwrite those of a resumed run.
        # Lightning's monitor reads the rate, which is a line search's first step.
        super().__init__(params, {"lr": 1.0})
        self.max_iter: int = max_iter
        self.tolerance: float = tolerance
        self.iterations: int = 0
        self.outcome: Outcome = "limit"

    def iterates(self, objective: Objective, point: Point) -> Iterator[Point]:
        """Yield each accepted point after `point`, and return when no further one can be found."""
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Minimise, leave the parameters and their gradients at the best accepted point, and return its loss.

        The closure zeroes the gradients, computes the loss, calls `backward` and returns the loss.
        """
        if closure is None:
            raise InputError(f"{type(self).__name__}.step needs a closure that computes the loss and its gradient.")
        objective = Objective([parameter for group in self.param_groups for parameter in group["params"]], closure)
        self.iterations = 0
        self.outcome, best = self._minimise(objective)
        if objective.last_position is not best.position:
            # The gradients, and whatever else the closure records, should describe the point that is kept.
            objective(best.position)
        return objective.last_loss

    def _minimise(self, objective: Objective) -> tuple[Outcome, Point]:
        point = best = objective(objective.start)
        if objective.met_non_finite:
            return "non_finite", best
        iterates = self.iterates(objective, point)
        patience = PATIENCE + 2 * point.position.numel()
        lowest_loss, lowest_gradient, last_progress = point.loss, point.gradient_norm, 0
        while point.gradient_norm > self.tolerance:
            if self.iterations >= self.max_iter:
                return "limit", best
            if self.iterations - last_progress >= patience:
                return "stalled", best
            objective.met_non_finite = False
            try:
                point = next(iterates)
            except StopIteration:
                return "non_finite" if objective.met_non_finite else "stalled", best
            except BaseException:
                # An interrupted run must not be saved at a line search's trial point.
                objective.move_to(best.position)
                raise
            self.iterations += 1
            if point.improves_on(best):
                best = point
            if point.loss < lowest_loss or point.gradient_norm < lowest_gradient:
                lowest_loss, lowest_gradient = min(lowest_loss, point.loss), min(lowest_gradient, point.gradient_norm)
                last_progress = self.iterations
        return "tolerance", point


class GradientDescent(Descent):
    """The paper's fixed step α, halved where it would raise the loss or make it non-finite.

    A halved step is kept for the next iteration and then doubles back towards α. Starting from α every time would
    cost dozens of evaluations per iteration once the penalties are large.
    """

    def __init__(self, params: ParamsT, max_iter: int, tolerance: float, step_size: float) -> None:
        if not (isinstance(step_size, Real) and 0 < float(step_size) < math.inf):
            raise InputError(f"The optimizer's step_size must be a positive number, not {step_size!r}.")
        super().__init__(params, max_iter, tolerance)
        self.step_size: float = step_size

    def iterates(self, objective: Objective, point: Point) -> Iterator[Point]:
        step, halvings = self.step_size, 0
        while halvings < MAX_HALVINGS:
            trial = objective(point.position.add(point.gradient, alpha=-step))
            if trial.loss < point.loss or trial.improves_on(point):
                point = trial
                yield point
                if halvings == 0:
                    step = min(2 * step, self.step_size)
                halvings = 0
            elif torch.equal(trial.position, point.position):
                return
            else:
                step, halvings = step / 2, halvings + 1
