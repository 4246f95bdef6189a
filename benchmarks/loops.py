"""The controller beside acados, where that is installed, and what the surfaces add to it."""

import contextlib
import copy
import itertools
import json
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.comparison import duration
from benchmarks.runs import row, table, whole_seconds
from benchmarks.scoring import cores
from fourier_ocp import Solution, solve
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.loop.planner import Fleet, Planner, design_of
from fourier_ocp.optim.stepping import Step
from fourier_ocp.solution.solution import planner_of
from tests.endurance import endure
from tests.judge import DATA
from tests.loop_problems import TRIALS

TOL, COMPARED = 5e-3, ("Cart", "ShortTrack", "TwoLinkArm")


@cache
def _solved(name: str) -> Solution:
    controller = {"period": TRIALS[name].period, "receding": True}
    return solve(TRIALS[name].make(), tol=TOL, controller=controller, progress=False)


def _flown(name: str, controller: Any) -> tuple[float, np.ndarray]:
    """The worst of the gap to IPOPT's loop and the miss, and each step's seconds."""
    trial, best, seconds, found = TRIALS[name], json.loads((DATA / "loop_references.json").read_text())[name], [], []

    def step(*arguments: Any) -> np.ndarray:
        started = time.perf_counter()
        u = controller.step(*arguments)
        seconds.append(time.perf_counter() - started)
        return u

    for member, cost in zip(trial.members, best, strict=True):
        controller.reset()
        own, miss, _ = trial.flight(step, member)
        found += [(own - cost) / np.mean(best), miss]
    return float(np.max(found)), np.array(seconds)


def _fastest_acados(name: str) -> list[Any]:
    """Of each method, the coarsest mesh that passes."""
    with contextlib.suppress(ImportError):
        from benchmarks.peers.acados import Acados, silence

        with silence():
            ladders = (
                (Acados(TRIALS[name], method, count) for count in (4, 6, 8, 12, 16, 20, 30, 40))
                for method in ("SQP_RTI", "SQP")
            )
            passing = [next((peer for peer in ladder if _flown(name, peer)[0] <= TOL), None) for ladder in ladders]
            return sorted(filter(None, passing), key=lambda peer: np.median(_flown(name, peer)[1]))[:1]
    return []


def steps(out: Path, quick: bool) -> Iterator[str]:
    yield from table("Controllers, one core", "plant", "controller", "error", "median step", "worst step")
    for name in COMPARED:
        with cores(1):
            solution = _solved(name)
            peers = _fastest_acados(name)
            rounds = [[_flown(name, one) for one in (solution.controller(), *peers)] for _ in range(1 if quick else 5)]
        ours = f"ours, {solution.metrics['controller_segments']} segments, after {whole_seconds(solution):.0f} s"
        for title, flights in zip(
            [ours, *(f"acados, {peer.name}" for peer in peers)], zip(*rounds, strict=True), strict=True
        ):
            # A step does the same work in each round, so the middle of its times is free of the machine's pauses.
            seconds = np.median([seconds for _, seconds in flights], 0)
            yield row(f"`{name}`", title, f"{flights[0][0]:.0e}", duration(np.median(seconds)), duration(seconds.max()))


def _standing_still(atlas: Atlas) -> Atlas:
    """Surfaces that are zero: a straight way from the state to the origin, with no control and no costate."""
    patches = copy.deepcopy(atlas.patches)
    for branch, name in itertools.product(itertools.chain(*patches), ("state", "drive", "costate")):
        branch.coefficients[name].zero_()
    return replace(atlas, patches=patches)


def surfaces(out: Path, quick: bool) -> Iterator[str]:
    columns = "first step, from the surfaces", "from zero", "after a kick, from the shifted plan", "from the surfaces"
    yield from table("Newton steps, the mean of 64 members", "plant", *columns)
    for name in COMPARED:
        trial, own = TRIALS[name], planner_of(solution := _solved(name), torch.device("cpu"))
        design, n = design_of(solution, own.model), len(solution.states)
        x, p = own.model.split(solution.family.sample(64, torch.Generator().manual_seed(0)))
        kick, found = x.new_tensor([*next(iter(trial.kicks.values())), *[0] * n][:n]), []
        for planner in (own, Planner(own.model, own.scales, _standing_still(solution.atlas))):
            fleet = Fleet(planner, design, len(x))
            fleet.plants.x[:], fleet.plants.p[:] = x, p
            fleet.step()
            found.append(fleet.plants.steps.clone())
        for forgets in (False, True):
            fleet = Fleet(own, design, len(x))
            plants, calm = fleet.plants, solution.simulate(x, p, duration=21 * trial.period, times=22).state
            for period in range(21):
                plants.now[:] = period * trial.period
                plants.x[:] = calm[:, period] + kick * (period == 20)
                plants.p[:] = p
                if forgets and period == 20:
                    plants.status[:] = Step.NONE_YET
                fleet.step()
            found.append(plants.steps.clone())
        yield row(f"`{name}`", *(f"{counts.double().mean():.1f}" for counts in found))


def endurance(out: Path, quick: bool) -> Iterator[str]:
    columns = "steps", "peak kB after a tenth", "at the end", "optimal", "failed", "unfinished", "relaxed"
    yield from table("The exported controller under the sanitizers", *columns)
    count = 10**5 if quick else 10**6
    yield row(*(f"{figure:,}" for figure in (count, *endure(_solved("Cart"), count, out))))
