"""The controller as users hold it, in Python and in C."""

import copy
import ctypes
import math
import pickle
import subprocess

import numpy as np
import pytest
import torch
from endurance import endure
from judge import DATA
from loop_problems import TRIALS, Cart
from stored_problems import Descent, Launch, Steered

from fourier_ocp import Box, ConvergenceWarning, InputError, Problem, load, solve
from fourier_ocp.optim.native import library

X, P = np.array([-1.0, 0.2]), np.array([4.0, 1.0])


@pytest.fixture(scope="module")
def cart():
    return load(DATA / "version_3" / "controller")


def moved(x, u, h=0.1):
    return np.stack([x[..., 0] + h * (x[..., 1] + h * u[..., 0] / 2), x[..., 1] + h * u[..., 0]], -1)


def flight(controller, x=X, p=P, steps=40, kicks=((15, (0, 0.4)),)):
    rows = []
    for step in range(steps):
        x = x + dict(kicks).get(step, 0.0)
        u = controller.step(0.1 * step, x, p)
        rows.append((x, u, controller.status))
        x = moved(x, u)
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_it_keeps_its_limit_and_after_a_kick_breaks_it_least(cart):
    x, u, status = flight(cart.controller())
    assert x[:15, 1].max() == pytest.approx(1, abs=1e-3)
    # From 1.4, full braking is below the limit after the fourth period.
    assert status.tolist() == ["optimal"] * 15 + ["relaxed"] * 3 + ["optimal"] * 22
    np.testing.assert_allclose(u[15:19, 0], -1, atol=1e-2)
    assert (x[19:, 1].max() < 1 + 1e-4, np.abs(u).max() <= 1) == (True, True)


def test_a_state_outside_a_limit_is_not_relaxed_if_one_period_mends_it(cart):
    controller = cart.controller()
    assert controller.step(0.0, [0.0, 1.05], P)[0] == pytest.approx(-0.5, abs=1e-2)
    assert controller.status == "optimal"


def test_it_takes_any_state_and_parameters_also_where_the_family_fixed_them(cart):
    x, _, status = flight(cart.controller(), np.array([40.0, 0.0]), np.array([37.0, 1.0]), 120, ())
    assert ({*status}, x[-1].tolist()) == ({"optimal"}, pytest.approx([37, 0], abs=1e-3))
    light, heavy = (cart.controller().step(0.0, [2.9, 0.0], {"target": 3.0, "mass": mass})[0] for mass in (1, 30))
    assert 0 < heavy < light / 2


def test_plants_side_by_side_get_what_each_would_alone(cart):
    x, p = cart.family.sample(150, torch.Generator().manual_seed(0)).numpy().reshape(-1, 2, 2).swapaxes(0, 1)
    together = flight(controller := cart.controller(), x, p, 20)
    assert (type(controller.status), controller.time_left.shape) == (list, (150,))
    assert controller.plan.state([1.9, 2.5]).shape == (150, 2, 2)
    for row in (0, 149):
        for found, alone in zip(together, flight(cart.controller(), x[row], p[row], 20), strict=True):
            np.testing.assert_array_equal(found[:, row], alone)
    with pytest.raises(InputError, match="plans of 150 plant"):
        controller.step(2.0, X, P)
    controller.reset()
    assert controller.step(0.0, torch.tensor(X), P).shape == torch.Size([1])


def test_its_plan_is_at_absolute_times_and_stays_as_it_was(cart):
    controller = cart.controller()
    assert (controller.plan, controller.status, controller.time_left) == (None, None, None)
    u, plan = controller.step(7.0, X, P), controller.plan
    controller.step(7.1, X + 1, P)
    assert controller.time_left == pytest.approx(3)
    np.testing.assert_array_equal(plan.control([7.0, 7.09]), [u, u])
    np.testing.assert_allclose(plan.state([7.0, 7.1]), [X, moved(X, u)], atol=1e-4)
    np.testing.assert_array_equal(plan.state(10.0), plan.state(11.0))
    with pytest.raises(InputError, match="from the plan's start at 7 on"):
        plan.control(6.0)


def test_a_shrinking_plan_ends_with_the_horizon(cart):
    controller = cart.controller(receding=False, period=0.07)
    for t in (0.0, 0.07, 2.0, 2.95):
        u = controller.step(t, X, P)
        assert (controller.status, controller.time_left) == ("optimal", pytest.approx(3 - t))
    assert (controller.step(3.0, X, P), controller.time_left) == (u, pytest.approx(0))
    with pytest.raises(InputError, match=r"past the problem's end, 3\. .* receding=True"):
        controller.step(3.01, X, P)


@pytest.mark.parametrize("most", [1, 3])
def test_max_steps_bounds_the_work_and_the_loop_still_settles(cart, most):
    controller, steps = cart.controller(max_steps=most), []
    step, controller.step = (
        controller.step,
        lambda *given: (step(*given), steps.append(int(controller._fleet.plants.steps)))[0],
    )
    x, _, status = flight(controller, steps=150)
    assert (max(steps), status[0], status[-1]) == (most, "unfinished", "optimal")
    assert (x[-1].tolist(), x[30:, 1].max() < 1.01) == (pytest.approx([4, 0], abs=1e-3), True)


def test_after_a_failure_it_follows_its_plan_and_then_recovers(cart):
    controller = cart.controller()
    controller.step(0.0, X, P)
    plan = controller.plan
    for t in (0.1, 1.5):
        # Without a mass, the dynamics are not finite.
        assert (controller.step(t, X, [4.0, 0.0]), controller.status) == (plan.control(t), "failed")
    assert controller.time_left == pytest.approx(1.5)
    assert (controller.step(1.6, X, P), controller.status) == (pytest.approx(plan.control(0.0), abs=1e-3), "optimal")
    controller.reset()
    assert (abs(controller.step(0.0, [1e300, 0.0], P)[0]) <= 1, controller.status) == (True, "failed")


@pytest.mark.parametrize(
    ("t", "x", "p", "text"),
    [
        (1.1, [math.nan, 0], P, "x holds a value that is not finite: x"),
        (1.1, X, [math.inf, 1], "p holds a value that is not finite: target"),
        (1.1, [0, 0, 0], P, "x must have shape"),
        (1.1, X, None, "Give p"),
        (1.1, np.zeros((0, 2)), P, "no plant"),
        (0.9, X, P, r"Time runs backwards: t=0.9 follows 1\. Call reset"),
        (math.nan, X, P, "t must be a finite number"),
        (math.inf, X, P, "t must be a finite number"),
        ("1.1", X, P, "t must be a finite number"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_plan_unharmed(cart, t, x, p, text):
    harmed, spared = cart.controller(), cart.controller()
    harmed.step(1, X, P), spared.step(1, X, P)
    with pytest.raises(InputError, match=text):
        harmed.step(t, x, p)
    assert harmed.step(1.1, X + 0.01, P) == spared.step(1.1, X + 0.01, P)


@pytest.mark.parametrize(
    ("make", "settings", "text"),
    [
        (Cart, {"controller": {"period": 0.0}}, "controller.period must be a finite number above 0"),
        (Cart, {"controller": {"period": 3.5}}, "longer than the horizon, 3. Shorten"),
        (Cart, {"controller": {"receding": True}}, "needs controller.period"),
        (Cart, {"controller": {"period": 0.1}, "feedback": True}, "Choose one"),
        (Cart, {"controller": {"period": 0.1}, "method": "paper"}, "needs the default method"),
        (Launch, {"controller": {"period": 0.1}}, "Free, which is chosen before the flight"),
    ],
)
def test_bad_settings_are_refused_before_training(make, settings, text):
    with pytest.raises(InputError, match=text):
        solve(make(), **settings)


def test_bad_arguments_are_refused(cart):
    for arguments, text in (
        ({"period": -1}, "period must be"),
        ({"period": 4}, "longer than the horizon"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"receding": "yes"}, "True or False"),
    ):
        with pytest.raises(InputError, match=text):
            cart.controller(**arguments)
    with pytest.raises(InputError, match="had no controller, so give its period"):
        load(DATA / "version_3" / "polished").controller()
    with pytest.raises(InputError, match="cannot be copied or pickled"):
        copy.deepcopy(cart.controller())
    assert pickle.loads(pickle.dumps(cart)).controller().step(0.0, X, P) == cart.controller().step(0.0, X, P)


@pytest.mark.filterwarnings("ignore:.*only a first guess")
@pytest.mark.parametrize(
    ("sample", "problem"),
    [
        ("version_3/polished", None),
        ("version_3/branches", None),
        ("release_1d5c77e/feedback", Steered()),
        ("version_1/box", Descent()),
    ],
)
def test_any_solution_gives_one_whose_first_plan_is_the_optimum(sample, problem):
    solution = load(DATA / sample, problem=problem)
    x, p = np.split(solution.family.sample(5, torch.Generator().manual_seed(0)).numpy(), [len(solution.states)], 1)
    best = solution.refine(x, p, check=False)
    controller, t = (
        solution.controller(period=best.horizon().min() / 100),
        solution.start_time + 0.6 * best.horizon().min(),
    )
    controller.step(solution.start_time, x, p)
    assert controller.status == ["optimal"] * 5
    assert controller._planner.planning.engine is not None
    np.testing.assert_allclose(controller.plan.state(t), best.state(t), atol=0.03 * np.abs(best.state(t)).max())


def test_it_keeps_equalities_on_the_path_and_between_its_ends():
    class Shuttle(Problem):
        """Two motors share the load, and it must end one further than it began."""

        states, controls, horizon, start_time, initial = ("x",), ("a", "b"), 1.0, 5.0, Box(x=(0.0, 1.0))

        def dynamics(self, t, x, u, p):
            return u.sum(-1, keepdim=True)

        def running_cost(self, t, x, u, p):
            return u.square().sum(-1)

        def path_equalities(self, t, x, u, p):
            return u[..., :1] - (2 + x) * u[..., 1:]

        def boundary_constraints(self, t, x0, x, p):
            return x - x0 - 1

    controller, x = solve(Shuttle(), tol=1e-2).controller(period=0.1), np.array([0.3])
    for step in range(10):
        u = controller.step(5 + step / 10, x := x + 0.2 * (step == 4))
        x = x + 0.1 * u.sum()
        assert (controller.status, u[0]) == ("optimal", pytest.approx((2 + x[0]) * u[1], abs=1e-3))
    assert x[0] == pytest.approx(1.3, abs=1e-3)


def test_without_the_native_engine_torch_gives_the_same(cart, monkeypatch, tmp_path):
    expected = flight(cart.controller(), steps=6, kicks=[(3, (0, 0.8))])
    monkeypatch.setattr(library, "libraries", dict)
    alone = load(DATA / "version_3" / "controller")
    found = flight(alone.controller(), steps=6, kicks=[(3, (0, 0.8))])
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4)
    assert (found[2].tolist(), "relaxed" in found[2]) == (expected[2].tolist(), True)
    with pytest.warns(ConvergenceWarning, match=r"has no controller|only a first guess") as caught:
        assert "cart_step" not in alone.export(tmp_path / "cart.c").read_text()
    assert any("has no controller" in str(warning.message) for warning in caught)


class InC:
    def __init__(self, solution, folder):
        source = solution.export(folder / "ocp.c")
        source.write_text(source.read_text() + "long size(void) { return sizeof(ocp_controller); }\n")
        flags = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror", "-O1", "-shared", "-fPIC"
        subprocess.run(["gcc", *flags, source, "-o", folder / "ocp.so", "-lm"], check=True)
        self.library, self.u, self.text = (
            ctypes.CDLL(str(folder / "ocp.so")),
            np.zeros(len(solution.controls)),
            source.read_text(),
        )

    def controller(self):
        self.library.ocp_reset(memory := ctypes.create_string_buffer(b"\x7f" * self.library.size()))
        return memory

    def step(self, memory, t, x, p):
        arrays = np.array(x, float), np.array(p, float), self.u
        return self.library.ocp_step(memory, ctypes.c_double(t), *(ctypes.c_void_p(one.ctypes.data) for one in arrays))


def test_the_c_agrees_over_a_flight_with_kicks_and_bad_input(cart, tmp_path):
    exported, own, statuses = InC(cart, tmp_path), cart.controller(), set()
    first, second = exported.controller(), exported.controller()

    def step(t, x, p):
        assert exported.step(second, t, -x, -p * [1, -1]) >= 0
        status, u = exported.step(first, t, x, p), own.step(t, x, p)
        assert (status, exported.u[0]) == ({"optimal": 0, "relaxed": 4}[own.status], pytest.approx(u[0], abs=1e-7))
        for bad in ((t, [math.nan, 0], p), (t, x, [math.inf, 1]), (t - 0.1, x, p), (math.inf, x, p)):
            assert (exported.step(first, *bad), exported.u[0]) == (-1, pytest.approx(u[0], abs=1e-7))
        statuses.add(status)
        return u

    TRIALS["Cart"].flight(step, TRIALS["Cart"].members[0])
    assert (statuses, exported.step(first, 11, X, [4, 0])) == ({0, 4}, 2)
    assert f"structure takes {math.ceil(exported.library.size() / 100) / 10:g} kB" in " ".join(
        exported.text.replace("*", "").split()
    )


def test_the_c_runs_clean_under_the_sanitizers_and_its_memory_does_not_grow(cart, tmp_path):
    early, late, optimal, failed, unfinished, relaxed = endure(cart, 20_000, tmp_path)
    assert (late - early < 300, failed, optimal > 15_000, unfinished > 0, relaxed > 0) == (True, 0, True, True, True)
