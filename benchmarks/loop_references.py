"""Writes the costs of the flights in tests/loop_problems.py, with CasADi and IPOPT as the controller.

python -m benchmarks.loop_references
"""

import json
from collections.abc import Callable

import casadi as ca
import numpy as np
import torch
from torch import Tensor

from benchmarks.peers.symbols import formula
from fourier_ocp.problems.model import Model
from tests.judge import DATA
from tests.loop_problems import TRIALS, ColdHouse, Trial

# The price of a state beyond its bound.
PRICE = 1e4


class PlainHouse(ColdHouse):
    def tariff(self, t: Tensor) -> Tensor:  # type: ignore[override]
        return 0.15 + sum(
            torch.where(t > hour, rise + 0 * t, 0 * t) for hour, rise in ((6, 0.1), (16, 0.2), (20, -0.3))
        )


def formulas(trial: Trial) -> tuple[Model, ca.Function, ca.Function]:
    """The rates with the running cost, and the terminal cost."""
    model = Model(PlainHouse() if trial.make is ColdHouse else trial.make())
    n, m, q = len(model.states), len(model.controls), len(model.family.parameters)
    # A method's first call notes its point, which is no part of the formula.
    for name in model.methods:
        model.call(name, model.any_point())
    return model, formula(model.rates, n, m, q), formula(lambda *point: model.terminal_cost(*point)[..., None], n, q)


def controller(trial: Trial) -> Callable[..., np.ndarray]:
    """One control and one step of Runge-Kutta for each period of the horizon."""
    (model, rates, final), h, opti = formulas(trial), trial.period, ca.Opti()
    n, count = len(model.states), round(model.horizon / h)
    x, beyond, u = opti.variable(n, count + 1), opti.variable(n, count), opti.variable(len(model.controls), count)
    now, start, p = opti.parameter(), opti.parameter(n), opti.parameter(len(model.family.parameters))
    t, slopes = now + h * ca.DM(range(count)).T, [ca.DM.zeros(n + 1, count)]
    for share in (1e-9, 0.5, 0.5, 1 - 1e-9):
        slopes.append(rates(t + share * h, x[:, :-1] + share * h * slopes[-1][:n, :], u, p))
    change = h / 6 * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4])
    opti.minimize(ca.sum2(change[n, :]) + final(now + model.horizon, x[:, -1], p) + PRICE * ca.sum1(ca.sum2(beyond)))
    opti.subject_to([x[:, 0] == start, ca.vec(x[:, 1:] - x[:, :-1] - change[:n, :]) == 0, ca.vec(beyond) >= 0])
    for row, (low, high) in enumerate(model.control_limits):
        opti.subject_to(opti.bounded(low, u[row, :], high))
    for column, sign, limit in model.limits:
        opti.subject_to(sign * (x[column, 1:] - limit) <= beyond[column, :])
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9})

    def step(t: float, state: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        for symbol, value in ((now, t), (start, state), (p, parameters))[: 2 + bool(len(parameters))]:
            opti.set_value(symbol, value)
        opti.set_initial(x, np.tile(state[:, None], count + 1))
        return np.atleast_1d(opti.solve().value(u[:, 0]))

    return step


if __name__ == "__main__":
    found = {}
    for name, trial in TRIALS.items():
        step = controller(trial)
        found[name] = [trial.flight(step, member)[0] for member in trial.members]
    (DATA / "loop_references.json").write_text(json.dumps(found, allow_nan=False) + "\n")
