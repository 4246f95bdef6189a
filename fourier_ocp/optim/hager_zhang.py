"""The line search of Hager and Zhang (SIAM J. Optim. 16, 2005).

Near a minimum the loss changes by less than its rounding error, so the usual test of sufficient decrease fails with
the gradient still near 1e-8. The approximate Wolfe conditions test the slope instead, which stays accurate.

The search is written as generators, which yield the next step to try and are sent what was found there. That leaves
the test for acceptance and the limit on evaluations in one place.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.optim.descent import Objective, Point

DECREASE = 0.1  # δ
CURVATURE = 0.9  # σ
LOSS_NOISE = 1e-6  # ε, the relative rise in the loss that is put down to rounding
SHRINKAGE = 0.66  # γ, what a round of secant steps must leave of the bracket at most
EXPANSION = 5.0  # ρ
FIRST_MOVE = 0.01  # ψ₀
RETREAT, FAR_ABOVE = 0.1, 1e6
# A first trial that leaves no more than this share of the slope needs no refinement.
NEARLY_EXACT = 1e-3
# The most that a refinement may extrapolate: where the slope hardly changes, the secant is mostly noise.
MAX_EXTRAPOLATION = 1e3
MAX_EVALUATIONS = 60


class Trial(NamedTuple):
    """A point on the line, `step` times the direction from the start, with the loss's derivative along the line."""

    step: float
    slope: float
    point: Point


# Yields steps and returns a bracket: a low end that descends and a high end that ascends.
Bracketing = Generator[float, Trial, tuple[Trial, Trial]]


def steepest_descent_step(point: Point) -> float:
    """A first step along the negative gradient that does not depend on the loss's scale."""
    size = torch.linalg.vector_norm(point.position).item() or abs(point.loss) / point.gradient_norm or 1.0
    return FIRST_MOVE * size / point.gradient_norm


def line_search(
    objective: Objective, start: Point, direction: Tensor, slope: float, step: float, refine: bool = False
) -> Trial | None:
    """Find a step that meets the Wolfe or the approximate Wolfe conditions, trying `step` first.

    `slope` is the derivative along `direction` at `start`. With `refine` the first trial only places the second, which
    is then the exact minimum of a quadratic. If no step meets the conditions, the result is the lowest trial; if none
    was below the start either, or the direction does not descend, it is None.
    """
    if not -math.inf < slope < 0:
        return None
    origin = lowest = Trial(0.0, slope, start)
    ceiling = start.loss + LOSS_NOISE * abs(start.loss)
    largest_step = torch.finfo(direction.dtype).max
    steps = _steps(origin, step, ceiling, refine)
    step = next(steps)
    for evaluation in range(MAX_EVALUATIONS):
        if not 0 < step < largest_step:
            break
        point = objective(start.position.add(direction, alpha=step))
        trial = Trial(step, point.gradient.dot(direction).item() if point.loss < math.inf else math.nan, point)
        only_a_probe = refine and evaluation == 0 and abs(trial.slope) > -NEARLY_EXACT * slope
        if not only_a_probe and _is_acceptable(trial, origin, ceiling):
            return trial
        if point.loss < lowest.point.loss:
            lowest = trial
        try:
            step = steps.send(trial)
        except StopIteration:
            break
    return None if lowest is origin else lowest


def _is_acceptable(trial: Trial, origin: Trial, ceiling: float) -> bool:
    decreases = trial.point.loss - origin.point.loss <= DECREASE * trial.step * origin.slope
    decreases_by_slope = trial.slope <= (2 * DECREASE - 1) * origin.slope and trial.point.loss <= ceiling
    return trial.slope >= CURVATURE * origin.slope and (decreases or decreases_by_slope)


def _steps(origin: Trial, step: float, ceiling: float, refine: bool) -> Generator[float, Trial, None]:
    low, high = yield from _bracket(origin, step, ceiling, refine)
    while low.step < _midpoint(low, high) < high.step:
        width = high.step - low.step
        low, high = yield from _double_secant(low, high, ceiling)
        if high.step - low.step > SHRINKAGE * width:
            low, high = yield from _narrow(low, high, _midpoint(low, high), ceiling)


def _bracket(low: Trial, step: float, ceiling: float, refine: bool) -> Bracketing:
    """Go further and further until a minimum has been passed."""
    while True:
        trial = yield step
        if low.step == 0 and FAR_ABOVE * (abs(ceiling) - low.slope * step) < trial.point.loss < math.inf:
            # On so steep a wall secants creep, and bisection would use up the evaluations.
            step *= RETREAT
            continue
        if trial.slope >= 0:
            return low, trial
        if trial.point.loss > ceiling:
            return (yield from _retreat(low, trial, ceiling))
        minimum = _secant(low, trial) if refine else math.nan
        step = min(minimum, MAX_EXTRAPOLATION * step) if minimum > step else EXPANSION * step
        low, refine = trial, False


def _double_secant(low: Trial, high: Trial, ceiling: float) -> Bracketing:
    """Secant²: a secant step moves one end, and a second one, through that end's two places, aims at the other."""
    step = _secant(low, high)
    new_low, new_high = yield from _narrow(low, high, step, ceiling)
    if new_high.step == step:
        return (yield from _narrow(new_low, new_high, _secant(high, new_high), ceiling))
    if new_low.step == step:
        return (yield from _narrow(new_low, new_high, _secant(low, new_low), ceiling))
    return new_low, new_high


def _narrow(low: Trial, high: Trial, step: float, ceiling: float) -> Bracketing:
    """Try `step`, if it is inside the bracket, and keep the part that holds a minimum."""
    if not low.step < step < high.step:
        return low, high
    trial = yield step
    if trial.slope >= 0:
        return low, trial
    if trial.point.loss <= ceiling:
        return trial, high
    return (yield from _retreat(low, trial, ceiling))


def _retreat(low: Trial, too_far: Trial, ceiling: float) -> Bracketing:
    """Come back from a point beyond a hill, or from a non-finite one, until the loss ascends."""
    while True:
        # An overflow can be many orders of magnitude too far, and halving would use up the evaluations.
        lost = low.step == 0 and too_far.point.loss == math.inf
        step = RETREAT * too_far.step if lost else _midpoint(low, too_far)
        if not low.step < step < too_far.step:
            return low, too_far
        trial = yield step
        if trial.slope >= 0:
            return low, trial
        if trial.point.loss <= ceiling:
            low = trial
        else:
            too_far = trial


def _secant(first: Trial, second: Trial) -> float:
    """Where the slope would be zero if it were linear in the step; NaN if nowhere."""
    change = second.slope - first.slope
    return first.step - (second.step - first.step) * (first.slope / change) if change else math.nan


def _midpoint(low: Trial, high: Trial) -> float:
    return (low.step + high.step) / 2
