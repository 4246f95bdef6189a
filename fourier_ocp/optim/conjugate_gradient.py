"""Nonlinear conjugate gradients: Hager and Zhang's CG_DESCENT."""

from collections.abc import Iterator

from torch import Tensor

from fourier_ocp.optim.descent import Descent, Objective, Point
from fourier_ocp.optim.hager_zhang import Trial, line_search, steepest_descent_step

# η in the lower limit β ≥ η·(d·g)/(d·d) of later CG_DESCENT versions. The original limit depends on the loss's scale.
TRUNCATION = 0.4


class ConjugateGradient(Descent):
    """CG_DESCENT, at about two evaluations per iteration: conjugacy needs nearly exact line searches."""

    def iterates(self, objective: Objective, point: Point) -> Iterator[Point]:
        # A failed search restarts from steepest descent; only the failure of that is the end.
        while True:
            restart = point
            direction, step = -point.gradient, steepest_descent_step(point)
            slope = point.gradient.dot(direction).item()
            while trial := line_search(objective, point, direction, slope, step, refine=True):
                previous, point = point, trial.point
                yield point
                if not trial.slope > slope:
                    break
                direction = direction.mul(_beta(previous, direction, slope, trial)).sub_(point.gradient)
                slope, step = point.gradient.dot(direction).item(), trial.step
            if point is restart:
                return


def _beta(start: Point, direction: Tensor, slope: float, end: Trial) -> float:
    """The old direction's share in the new one, after a search from `start`, where the slope was `slope`, to `end`."""
    change = end.point.gradient - start.gradient
    curvature = end.slope - slope
    beta = (change.dot(end.point.gradient).item() - 2 * change.dot(change).item() * (end.slope / curvature)) / curvature
    if beta >= 0:
        return beta
    return max(beta, (TRUNCATION * slope / direction.dot(direction)).item())
