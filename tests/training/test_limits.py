"""The deadline and the limit on memory, which hold in the check as in training."""

import itertools
import time
import tracemalloc

import numpy as np
import pytest
from commands import quietly
from hard_problems import Scalar

from fourier_ocp import Box, Table, load, solve
from fourier_ocp.bases.mesh import nearest_gaps
from fourier_ocp.optim import members
from fourier_ocp.verify.reference import Examiner


class Decaying(Scalar):
    def dynamics(self, t, x, u, p):
        return u - x

    def running_cost(self, t, x, u, p):
        return x[..., 0] ** 2 + u[..., 0] ** 2


@pytest.mark.parametrize("optimizer", ["newton", "lbfgs"])
@pytest.mark.parametrize("share", [0.01, 0.1, 0.3, 0.6, 0.9, 0.97])
def test_the_deadline_holds_wherever_it_falls(share, optimizer, monkeypatch, tmp_path):
    """The clock here advances whenever it is read."""

    def timed(seconds):
        ticks = itertools.count()
        monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))
        metrics = (
            found := quietly(Decaying(), M=3, N=1, tol=1e-2, optimizer=optimizer, search={"seconds": seconds})
        ).metrics
        return found, metrics["fit_seconds"] + metrics["check_seconds"]

    whole, needed = timed(1e9)
    cut, made = timed(allowed := share * (needed - 8))
    assert (whole.status, cut.status) == ("converged", "not_converged")
    assert f"search.seconds={allowed:g} was reached" in cut.message
    assert made <= allowed + 10
    assert np.isfinite(load(cut.save(tmp_path)).control([0.0, 1.0], [1.5])).all()


def test_a_solve_of_the_check_that_would_not_fit_ends_the_run(monkeypatch):
    checked = Examiner.of

    def with_huge_members(self, curves):
        monkeypatch.setattr(members, "solve_bytes", lambda *sizes: 3e9)
        return checked(self, curves)

    monkeypatch.setattr(Examiner, "of", with_huge_members)
    solution = quietly(Decaying(), memory_gb=2)
    assert solution.status == "not_converged" and "would not fit in memory_gb=2" in solution.message
    assert np.isfinite(solution.control([0.0, 1.0], [1.5])).all()


def test_a_table_of_many_steps_is_solved():
    prices = 2 + np.random.default_rng(0).normal(size=1201)

    class Tariff(Scalar):
        horizon, initial, price = 1200.0, Box(x=0.0), Table(np.arange(1201.0), prices, kind="step")

        def running_cost(self, t, x, u, p):
            return self.price(t) * u[..., 0] + u[..., 0] ** 2 / 2

    solution = solve(Tariff())
    assert solution.control(np.arange(1200) + 0.5)[:, 0] == pytest.approx(-prices[:-1], abs=1e-3)
    assert solution.metrics["segments"] < 1300


def test_the_distances_to_many_breaks_take_memory_in_proportion():
    generator = np.random.default_rng(0)
    times, knots = generator.random(20_000), np.sort(generator.random(20_000))
    tracemalloc.start()
    gaps, peak = nearest_gaps(times, knots), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * times.nbytes
    assert gaps[:50].tolist() == np.abs(times[:50, None] - knots).min(1).tolist()
