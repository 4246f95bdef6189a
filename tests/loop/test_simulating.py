"""`simulate` on another plant, and with a period, a delay and noise."""

import numpy as np
import pytest
import torch
from judge import DATA
from loop_problems import TRIALS, Cart, Runaway

from fourier_ocp import Box, InputError, load, solve

X, P = np.array([-1.0, 0.2]), np.array([4.0, 1.0])


class Steady(Runaway):
    horizon = 1.0

    def dynamics(self, t, x, u, p):
        return u


class Drifting(Steady):
    def dynamics(self, t, x, u, p):
        return u + 0.1

    def running_cost(self, t, x, u, p):
        return 0 * t


@pytest.fixture(scope="module")
def cart():
    return load(DATA / "version_3" / "controller")


@pytest.fixture(scope="module")
def plan():
    return solve(Steady(), tol=1e-6)


@pytest.fixture(scope="module")
def law():
    return solve(Steady(), feedback=True)


def by_hand(control, delay=0, drift=0.0, x=0.5):
    """x′ = u + drift, in periods of 0.25."""
    orders, path = [], [x]
    for period in range(4):
        orders.append(control(period / 4, path[-1]))
        path.append(path[-1] + (orders[max(period - delay, 0)] + drift) / 4)
    return path


def test_the_controller_flies_as_it_does_by_hand(cart):
    trial = TRIALS["Cart"]._replace(kicks={}, periods=50)
    cost, _, x = trial.flight(cart.controller().step, (*X, *P))
    flown = cart.simulate(X, P, duration=5, times=201)
    np.testing.assert_allclose(flown.state[1:], x, atol=1e-7)
    assert (flown.cost, flown.t[-1], flown.miss < 1e-4) == (pytest.approx(cost), pytest.approx(5), True)
    assert cart.simulate([X, X], P).state.shape == (2, 201, 2)
    assert len(np.unique(cart.simulate([3.5, 0], P, period=0.5).control)) == 6


@pytest.mark.parametrize("delay", [0, 2])
def test_a_law_and_a_plan_are_held_and_delayed_on_another_plant(plan, law, delay):
    for solution, control in ((plan, lambda t, x: plan.control(t, 0.5)[0]), (law, lambda t, x: law.feedback(t, x)[0])):
        flown = solution.simulate(0.5, times=5, period=0.25, delay=delay, plant=Drifting())
        np.testing.assert_allclose(flown.state[:, 0], by_hand(control, delay, 0.1), atol=1e-9)


def test_without_a_period_a_plant_changes_only_the_dynamics(plan, law):
    calm, drifted = plan.simulate(0.5), plan.simulate(0.5, plant=Drifting())
    np.testing.assert_allclose((drifted.state - calm.state)[:, 0], 0.1 * calm.t, atol=1e-7)
    assert calm.cost < law.simulate(0.5, plant=Drifting()).cost < drifted.cost


def test_a_plant_may_fix_a_parameter_at_a_value_that_the_controller_does_not_know(cart):
    heavy = type("Heavy", (Cart,), {"parameters": Box(target=(2.0, 4.0), mass=2.0)})
    flown = cart.simulate(X, P, plant=heavy(), times=31)
    np.testing.assert_allclose(np.diff(flown.state[:, 1]), 0.1 * flown.control[:-1, 0] / 2, atol=1e-9)
    np.testing.assert_allclose(flown.control[0], cart.controller().step(0.0, X, P))


def test_noise_is_on_what_is_measured_and_follows_its_seed(cart, law):
    starts, gain = torch.full((2000, 1), 0.5, dtype=torch.float64), float(law.feedback(0.0, 0.5)[0] / 0.5)
    flown = law.simulate(starts, times=5, period=0.25, noise=0.01)
    assert float(flown.control[:, 0].std()) == pytest.approx(0.01 * abs(gain), rel=0.1)
    torch.testing.assert_close(flown.state.diff(dim=1), flown.control[:, :-1] / 4)
    costs = [
        cart.simulate([3.5, 0], P, noise=noise, seed=seed).cost
        for noise, seed in (([0, 0.1], 1), ({"v": 0.1}, 1), ([0, 0.1], 2))
    ]
    assert costs[0] == costs[1] != costs[2]


def test_a_flight_that_blows_up_is_named_and_harms_no_other(plan):
    wild = type("Wild", (Steady,), {"dynamics": lambda self, t, x, u, p: u + 20 * x.clamp(min=0) ** 2})
    with pytest.warns(UserWarning, match="1 of 2 simulations blew up"):
        flown = plan.simulate([[0.9], [-0.5]], period=0.01, plant=wild())
    assert (np.isinf(flown.cost).tolist(), np.isnan(flown.state[:, -1, 0]).tolist()) == ([True, False],) * 2


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"period": 0}, "period must be"),
        ({"period": 1e-9}, "more than 1,000,000 periods"),
        ({"delay": 1}, "Give its period too"),
        ({"period": 0.1, "delay": 0.5}, "delay, in periods, must be a whole number"),
        ({"period": 0.1, "noise": [1, 2]}, "one for each of"),
        ({"period": 0.1, "noise": -1}, "at least 0"),
        ({"period": 0.1, "noise": {"y": 1}}, "'y', which is no state"),
        ({"duration": 2}, "receding"),
        ({"plant": Cart()}, "plant= must have the names"),
        ({"plant": Steady}, "Give an instance"),
    ],
)
def test_bad_input_is_refused(plan, arguments, text):
    with pytest.raises(InputError, match=text):
        plan.simulate(0.5, **arguments)
