"""Ctrl-C, SIGTERM and the deadline end a call of the C. Left alone, most of these jobs would take minutes or more."""

import faulthandler
import math
import signal
import sys
import threading
from dataclasses import replace
from functools import cache

import jobs
import numpy as np
import pytest
import torch
from hard_problems import Scalar
from jobs import WITH_LAW, case, resting
from kinds import assert_identical
from stored_problems import Steered

from fourier_ocp.cores import require_wanted, using_cores
from fourier_ocp.errors import OutOfTime
from fourier_ocp.optim.backend import Polish
from fourier_ocp.optim.flight import Care
from fourier_ocp.optim.native import backend, library
from fourier_ocp.optim.newton import Budget

ENDLESS = 2 * 10**9
PATIENCE = 60


class Heavy(Steered):
    def dynamics(self, t, x, u, p):
        ripple = (t[..., None] * torch.arange(1500, dtype=t.dtype)).sin().mean(-1, keepdim=True)
        return super().dynamics(t, x, u, p) + 1e-9 * ripple


class Humming(Scalar):
    def dynamics(self, t, x, u, p):
        return u * (1e8 * t[..., None]).sin()


@cache
def heavy():
    return resting(Heavy(), [[0.1, 0.2, 1.5, 1.0]])


@cache
def humming():
    return resting(Humming(), [[0.0]])


def never_met(rule):
    return replace(rule, tolerance=-1.0, gain=-1.0, penalty_factor=1.0, max_steps=ENDLESS)


def minimise():
    own = case("a simplex")
    solver, iterate, budget = own.solver, own.solver.start(own.curves[[0] * 32]), Budget(30, ENDLESS, updates=True)
    return own, lambda engine: engine.minimise(
        solver.barrier, never_met(solver.rule), budget, iterate, torch.arange(32)
    )


def polish():
    own = case("release_1d5c77e/simplex")
    endless = Polish(never_met(own.solver.rule), Budget(30, ENDLESS, updates=True), (own.outset,), 0)
    return own, lambda engine: engine.polisher(own.solver.barrier, endless, own.solution.atlas, 0).solve(
        own.curves.members
    )


def fly():
    own, ends, care = humming(), jobs.even(2)[None], Care(1e-2, 1.0, 0, ENDLESS, tracks_growth=False)
    return own, lambda engine: engine.simulate(own.solver.scales, own.curves, ends, ends, care, None)


def fly_law():
    own, law, care = heavy(), case(WITH_LAW).solution.law, Care(1e-3, 1.0, 0, ENDLESS, tracks_growth=False)
    knots = jobs.even(10**6)[None]
    return own, lambda engine: engine.simulate(own.solver.scales, own.curves, knots, knots[:, :1], care, law)


def breaches():
    own = case("everything")
    return own, lambda engine: engine.breaches(own.solver.scales, own.curves[[0] * 6000], 30_000)


def roll_out(stiff=False):
    own, u = heavy(), torch.zeros(1, 2 * 10**6, 1, dtype=torch.float64)
    return own, lambda engine: engine.roll_out(own.curves.members, u, own.curves.horizon, stiff)


def roll_out_stiffly():
    return roll_out(stiff=True)


def steer():
    own, law, times = heavy(), case(WITH_LAW).solution.law, 2 * jobs.even(2 * 10**6)
    return own, lambda engine: engine.steer(law, own.curves.members, times, own.solver.scales.state)


def sweep():
    own, fractions = heavy(), jobs.even(1000)[None]
    return own, lambda engine: engine.sweep(own.solver.scales, own.curves[[0] * 1000], fractions)


def evaluate():
    own, t = heavy(), jobs.even(10**6)
    return own, lambda engine: engine.evaluate("dynamics", t, *(t[:, None].expand(-1, count) for count in (2, 1, 2)))


def hamiltonian():
    own, t = heavy(), jobs.even(10**6)
    x, u = t[:, None].expand(-1, 2), t[None, :, None]
    return own, lambda engine: engine.hamiltonian(t, x, u, x, x)


def start():
    own = case("everything")
    return own, lambda engine: jobs.start(engine, own, own.curves[[0] * 6000])


def convert():
    own = case("everything")
    iterate = own.solver.start(own.curves)[[0] * 6000]
    return own, lambda engine: engine.curves(own.solver.barrier, iterate)


def query():
    own = case("release_1d5c77e/simplex")
    return own, lambda engine: own.solution.control(np.linspace(0, 1, 2000), np.tile([0.2, 0.3, 0.5], (2000, 1)))


def query_law():
    own = case(WITH_LAW)
    return own, lambda engine: own.solution.feedback(1.0, np.zeros((10**6, 2)), [1.5, 1.0])


LONG = [minimise, polish, fly, fly_law, breaches, roll_out, roll_out_stiffly, steer, sweep, evaluate, hamiltonian]
# Their work is in proportion to their results, and the deadline does not cut them off.
SHORT = [start, convert, query, query_law]


@pytest.fixture(autouse=True)
def watchdog():
    """Nothing else could end a job that does not listen."""
    faulthandler.dump_traceback_later(PATIENCE, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture
def at_first_poll(monkeypatch):
    """Has the C call an action, when it first asks whether to go on. SIGTERM exits, as it does during `solve`."""
    handlers = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: lambda *_: sys.exit(143)}
    before, actions = {number: signal.signal(number, handler) for number, handler in handlers.items()}, []
    once = threading.Lock()

    def poll():
        require_wanted()
        if actions and once.acquire(blocking=False):
            actions[0]()

    monkeypatch.setattr(library, "require_wanted", poll)
    yield actions.append
    for number, handler in before.items():
        signal.signal(number, handler)


def send(*numbers):
    """To the main thread, once that has gone back into the C and so has released Python's lock."""

    def work():
        ready.acquire()
        for number in numbers:
            signal.pthread_kill(threading.main_thread().ident, number)

    (ready := threading.Lock()).acquire()
    threading.Thread(target=work, daemon=True).start()
    return ready.release


@pytest.mark.parametrize("job", LONG, ids=lambda job: job.__name__)
def test_the_deadline_ends_a_job(job, at_first_poll, monkeypatch):
    own, work = job()
    at_first_poll(lambda: monkeypatch.setattr(own.solver.model, "deadline", -math.inf))
    with pytest.raises(OutOfTime):
        work(own.solver.model.engine)


@pytest.mark.parametrize("job", LONG, ids=lambda job: job.__name__)
@pytest.mark.parametrize(("number", "error"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_ends_a_job(job, number, error, at_first_poll):
    own, work = job()
    at_first_poll(send(number))
    with pytest.raises(error):
        work(own.solver.model.engine)


@pytest.mark.parametrize("job", SHORT, ids=lambda job: job.__name__)
def test_conversions_and_queries_hear_a_signal_too(job, at_first_poll):
    own, work = job()
    at_first_poll(lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        work(own.solver.model.engine)


def test_a_signal_ends_the_jobs_of_all_threads(at_first_poll, monkeypatch):
    (own, work), (sent, senders) = minimise(), (send(signal.SIGINT), [])
    monkeypatch.setattr(backend, "LEAST_WORK", 1)
    at_first_poll(lambda: (senders.append(threading.current_thread()), sent()))
    with pytest.raises(KeyboardInterrupt), using_cores(2):
        work(own.solver.model.engine)
    assert senders[0] is not threading.main_thread()
    senders[0].join()


def test_two_signals_at_once_leave_the_next_job_whole(at_first_poll):
    (own, work), after = minimise(), case("everything")
    many = after.curves[[0] * 64]
    expected = jobs.minimise(after.solver.model.engine, after, many)
    at_first_poll(send(signal.SIGINT, signal.SIGTERM))
    with pytest.raises((KeyboardInterrupt, SystemExit)):
        work(own.solver.model.engine)
    assert_identical(jobs.minimise(after.solver.model.engine, after, many), expected)
