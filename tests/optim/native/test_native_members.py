"""A member's answer is its own: no neighbour, width or thread changes a bit of it."""

import math
import threading
from functools import cache

import jobs
import pytest
import torch
from jobs import JOBS, case, each_job, narrow_twin, spoilt
from kinds import MEMBERS, assert_identical

from fourier_ocp.cores import using_cores
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.optim.native import backend, library
from fourier_ocp.optim.native.backend import NativeEngine


def done(job, rows=slice(None), change=lambda curves: curves):
    own = case(JOBS[job])
    return job(NativeEngine(own.solver.model), own, change(own.curves[rows]))


@cache
def all_members(job, width):
    """With the engine at that width."""
    return done(job)


@each_job
def test_the_batch_and_the_place_in_it_change_nothing(job, width):
    whole = all_members(job, width)
    assert all(part.isfinite().all() for name, part in whole.tensors().items() if name not in ("gain", "violation"))
    for rows in ([4], [9, 7, 0, 7, 10]):
        assert_identical(done(job, rows), whole[rows])


@each_job
@pytest.mark.parametrize("width", [2, 4, 8], indirect=True)
def test_the_width_changes_nothing(job, width, only):
    found = done(job)
    only(narrow_twin(width))
    assert_identical(found, done(job))


def test_more_members_than_are_polished_at_once_get_the_same(width):
    rows = [*range(MEMBERS)] * 13
    assert_identical(done(jobs.polish, rows), done(jobs.polish)[rows])


def test_the_members_of_those_solves_take_different_counts_of_steps():
    assert len(done(jobs.finish).steps.unique()) > 2


THREADED = [jobs.start, jobs.convert, jobs.minimise, jobs.finish, jobs.polish, jobs.fly, jobs.fly_law, jobs.steer]


@pytest.mark.parametrize("job", [*THREADED, jobs.sweep], ids=lambda job: job.__name__)
def test_threads_change_nothing(job, monkeypatch):
    rows, threads, run = [*range(MEMBERS)] * 3, set(), library.run
    alone = done(job, rows)
    monkeypatch.setattr(backend, "LEAST_WORK", 1)
    monkeypatch.setattr(library, "run", lambda *given: threads.add(threading.get_ident()) or run(*given))
    with using_cores(3):
        assert_identical(done(job, rows), alone)
    assert threads - {threading.get_ident()}


def test_steps_in_several_calls_are_those_of_one(width):
    """So a run that resumes from a checkpoint takes the steps that it would have taken."""
    own = case("everything")
    engine, solver, rows = NativeEngine(own.solver.model), own.solver, torch.arange(MEMBERS)
    iterate = jobs.start(engine, own, own.curves)
    for total in (1, 4, 7):
        iterate = iterate.map(torch.clone)
        engine = NativeEngine(solver.model)
        engine.minimise(
            solver.barrier, solver.rule, jobs.Budget(12, total, updates=True), iterate, rows[iterate.running]
        )
    assert_identical(iterate, done(jobs.minimise))


@each_job
def test_nan_or_overflow_in_one_member_touches_no_other(job, width):
    """At every width, some sound member shares its lanes with each of the others."""
    values, others = {1: math.nan, 2: math.inf, 5: -1e308}, [0, 3, 4, 6, 7, 8, 9, 10]
    whole, found = all_members(job, width), done(job, change=lambda curves: spoilt(curves, values))
    assert_identical(found[others], whole[others])
    for row in values:
        with pytest.raises(AssertionError):
            assert_identical(found[[row]], whole[[row]])
    if job in (jobs.minimise, jobs.finish):
        assert (found.outcome[list(values)] == Outcome.NON_FINITE).all()
    if job in (jobs.fly, jobs.fly_law):
        assert (found.reached[list(values)] < 1).all()
