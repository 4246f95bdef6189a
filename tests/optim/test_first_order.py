"""Every first-order optimizer on the same functions, whose minima are known."""

import math
from functools import partial

import pytest
import torch

from fourier_ocp.errors import InputError
from fourier_ocp.optim.conjugate_gradient import ConjugateGradient
from fourier_ocp.optim.descent import GradientDescent, Objective
from fourier_ocp.optim.hager_zhang import CURVATURE, line_search
from fourier_ocp.optim.lbfgs import LBFGS, InverseHessian

vector = partial(torch.tensor, dtype=torch.float64)
CURVATURES = torch.logspace(0, 4, 10, dtype=torch.float64)


def bowl(x):
    # The offset hides the last digits of progress from any test on the loss alone.
    return 100 + (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


def exponential(x):
    return (x.exp() - 2 * x).sum()


def barrier(x):
    """Not finite unless x > 0."""
    return (4 * x - x.log()).sum()


def beale(x):
    return (vector([1.5, 2.25, 2.625]) - x[0] + x[0] * x[1] ** vector([1, 2, 3])).square().sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def narrow_valley(x):
    return (CURVATURES * (x - 1) ** 2).sum()


# function: start, minimum
EASY = {bowl: ([0, 0], [1, 3]), exponential: ([-3, 4], [math.log(2)] * 2), barrier: ([5, 0.01], [0.25] * 2)}
HARD = {beale: ([1, 1], [3, 0.5]), rosenbrock: ([-1.2, 1], [1, 1]), narrow_valley: ([0] * 10, [1] * 10)}
FUNCTIONS = EASY | HARD

gradient_descent = partial(GradientDescent, step_size=0.2)
searching = pytest.mark.parametrize("make", [ConjugateGradient, LBFGS])
every = pytest.mark.parametrize("make", [gradient_descent, ConjugateGradient, LBFGS], ids=["gd", "cg", "lbfgs"])


class Closure:
    def __init__(self, function, start, dtype=torch.float64):
        self.function = function
        self.x = torch.tensor(start, dtype=dtype, requires_grad=True)
        self.calls = 0

    def __call__(self):
        self.calls += 1
        self.x.grad = None
        loss = self.function(self.x)
        loss.backward()
        return loss


def minimise(make, function, start, max_iter=2000, tolerance=1e-10, dtype=torch.float64):
    closure = Closure(function, start, dtype)
    optimizer = make([closure.x], max_iter, tolerance)
    optimizer.step(closure)
    return optimizer, closure


@searching
@pytest.mark.parametrize("scale", [1e-12, 1, 1e18])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_tight_tolerance_at_any_scale(make, function, scale):
    start, minimum = FUNCTIONS[function]
    optimizer, closure = minimise(make, lambda x: scale * function(x), start, tolerance=1e-10 * scale)
    assert optimizer.outcome == "tolerance"
    assert closure.x.grad.norm() <= 1e-10 * scale
    assert closure.x.tolist() == pytest.approx(minimum, abs=1e-8)


@pytest.mark.parametrize("scale", [1, 1e18])
@pytest.mark.parametrize("function", EASY)
def test_gradient_descent_reaches_a_tight_tolerance(function, scale):
    start, minimum = EASY[function]
    optimizer, closure = minimise(gradient_descent, lambda x: scale * function(x), start, tolerance=1e-10 * scale)
    assert optimizer.outcome == "tolerance"
    assert closure.x.tolist() == pytest.approx(minimum, abs=1e-8)


@pytest.mark.parametrize("function", HARD)
def test_gradient_descent_makes_headway_on_hard_functions(function):
    start, _ = HARD[function]
    optimizer, closure = minimise(gradient_descent, function, start, max_iter=500)
    assert (optimizer.outcome, optimizer.iterations) == ("limit", 500)
    assert function(closure.x) < 0.02 * function(vector(start))
    assert closure.calls < 2 * 500


@pytest.mark.parametrize("function", FUNCTIONS)
def test_adam_comes_close(function):
    start, minimum = FUNCTIONS[function]
    closure = Closure(function, start)
    optimizer = torch.optim.Adam([closure.x], lr=0.1, betas=(0.9, 0.99))
    for _ in range(600):
        optimizer.step(closure)
    assert closure.x.tolist() == pytest.approx(minimum, abs=0.05)


def test_gradient_descent_takes_the_fixed_step():
    _, closure = minimise(gradient_descent, lambda x: x.square().sum(), [1], max_iter=3)
    assert closure.x.item() == pytest.approx(0.6**3)
    assert closure.calls == 4


def test_gradient_descent_halves_a_step_that_raises_the_loss():
    _, closure = minimise(partial(GradientDescent, step_size=3), lambda x: x.square().sum(), [1], max_iter=1)
    assert closure.x.item() == 1 - 2 * 0.75


@pytest.mark.parametrize(("make", "calls_per_iteration"), [(ConjugateGradient, 2.5), (LBFGS, 1.3)])
def test_few_evaluations(make, calls_per_iteration):
    optimizer, closure = minimise(make, rosenbrock, [0] * 10)
    assert optimizer.outcome == "tolerance"
    assert closure.calls < calls_per_iteration * optimizer.iterations


def test_conjugate_gradients_solve_a_quadratic_in_as_many_steps_as_unknowns():
    optimizer, _ = minimise(ConjugateGradient, bowl, [0, 0])
    assert optimizer.iterations == 2


def test_inverse_hessian_is_the_bfgs_formula_over_the_latest_pairs():
    moves = torch.randn(5, 10, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 1e-12
    changes = moves * CURVATURES
    estimate = InverseHessian(moves[0], history=3)
    for move, change in zip(moves, changes, strict=True):
        estimate.update(move, change)
    estimate.update(moves[0], -changes[0])  # negative curvature is left out
    identity = torch.eye(10, dtype=torch.float64)
    expected = identity * moves[-1].dot(changes[-1]) / changes[-1].dot(changes[-1])
    for move, change in zip(moves[-3:], changes[-3:], strict=True):
        projection = identity - move.outer(change) / move.dot(change)
        expected = projection @ expected @ projection.T + move.outer(move) / move.dot(change)
    torch.testing.assert_close(estimate.times(CURVATURES), expected @ CURVATURES, rtol=1e-10, atol=0)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("step", [1e-15, 1e-3, 1.0, 30.0, 1e15])
@pytest.mark.parametrize("function", [exponential, barrier, rosenbrock])
def test_line_search_recovers_from_any_first_step(function, step, refine):
    closure = Closure(function, FUNCTIONS[function][0])
    with torch.no_grad():
        objective = Objective([closure.x], closure)
        start = objective(objective.start)
        slope = -(start.gradient_norm**2)
        trial = line_search(objective, start, -start.gradient, slope, step, refine)
    assert trial.point.loss < start.loss
    assert trial.slope >= CURVATURE * slope


@every
def test_single_precision(make):
    optimizer, closure = minimise(make, bowl, [0, 0], tolerance=1e-4, dtype=torch.float32)
    assert optimizer.outcome == "tolerance"
    assert closure.x.tolist() == pytest.approx([1, 3], abs=1e-4)


@every
def test_several_tensors_some_empty_or_without_gradient(make):
    matrix = torch.zeros(3, 2, dtype=torch.float64).T.requires_grad_()
    scalar, empty, unused = (vector(value, requires_grad=True) for value in (0, [], [7]))
    frozen = vector([2])
    target = vector([[1, 2, 3], [4, 5, 6]])
    optimizer = make([{"params": [matrix, empty, unused]}, {"params": [frozen, scalar]}], 200, 1e-10)

    def closure():
        optimizer.zero_grad()
        loss = (matrix - target).square().sum() + (scalar - frozen).square().sum() + empty.sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    torch.testing.assert_close(matrix.detach(), target)
    assert (scalar.item(), unused.item(), frozen.item()) == (pytest.approx(2), 7, 2)


@every
def test_no_state_is_kept_between_steps(make):
    used, closure = minimise(make, rosenbrock, [-1.2, 1], max_iter=5)
    _, fresh = minimise(make, beale, closure.x.tolist(), max_iter=5)
    closure.function = beale
    used.step(closure)
    assert torch.equal(closure.x, fresh.x)
    assert (used.outcome, used.iterations) == ("limit", 5)


@every
@pytest.mark.parametrize(("start", "max_iter", "outcome"), [([1, 3], 10, "tolerance"), ([0, 0], 0, "limit")])
def test_nothing_to_do(make, start, max_iter, outcome):
    optimizer, closure = minimise(make, bowl, start, max_iter)
    assert (optimizer.outcome, optimizer.iterations, closure.calls) == (outcome, 0, 1)


@every
def test_an_unreachable_tolerance_stalls_at_the_best_point(make):
    def function(x):
        return (x.square() - 2).square().sum()  # no float squares to 2

    closure = Closure(function, [1, 3])
    optimizer = make([closure.x], 100_000, 0)
    loss = optimizer.step(closure)
    assert optimizer.outcome == "stalled"
    assert closure.calls < 1000
    assert loss == function(closure.x) < 1e-28
    assert torch.equal(closure.x.grad, torch.autograd.grad(function(closure.x), closure.x)[0])


@every
@pytest.mark.parametrize("function", [barrier, lambda x: x.sqrt().sum()], ids=["loss", "gradient"])
def test_non_finite_start(make, function):
    optimizer, closure = minimise(make, function, [0, 1])
    assert (optimizer.outcome, optimizer.iterations, closure.x.tolist()) == ("non_finite", 0, [0, 1])


@every
def test_non_finite_values_in_the_way_leave_a_finite_point(make):
    optimizer, closure = minimise(make, lambda x: (x + 0 * (x - 1).log()).sum(), [2])
    assert optimizer.outcome == "non_finite"
    assert 1 < closure.x.item() < 1 + 1e-9


@searching
def test_a_loss_without_a_minimum_is_non_finite(make):
    optimizer, closure = minimise(make, lambda x: -x.pow(4).sum(), [1, 2])
    assert optimizer.outcome == "non_finite"
    assert closure.x.isfinite().all()


@every
def test_an_interrupt_leaves_an_accepted_point(make):
    _, reference = minimise(make, rosenbrock, [-1.2, 1], max_iter=3)

    def interrupted(x):
        if closure.calls > reference.calls:
            raise KeyboardInterrupt
        return rosenbrock(x)

    closure = Closure(interrupted, [-1.2, 1])
    with pytest.raises(KeyboardInterrupt):
        make([closure.x], 100, 0).step(closure)
    assert torch.equal(closure.x, reference.x)


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (ConjugateGradient, "max_iter", -1),
        (ConjugateGradient, "max_iter", 2.5),
        (ConjugateGradient, "tolerance", math.nan),
        (ConjugateGradient, "tolerance", "inf"),
        (LBFGS, "history", 0),
        (GradientDescent, "step_size", 0),
    ],
)
def test_bad_settings_are_named(make, name, value):
    with pytest.raises(InputError, match=name):
        make([vector([0])], **{"max_iter": 1, "tolerance": 0, name: value})


@pytest.mark.parametrize("closure", [None, lambda: None])
def test_the_closure_must_give_a_loss(closure):
    with pytest.raises(InputError, match="closure"):
        LBFGS([vector([0])], 1, 0).step(closure)
