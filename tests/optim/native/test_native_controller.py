"""A controller's step in the C is torch's, at every width."""

from dataclasses import replace
from functools import cache

import pytest
import torch
from judge import DATA
from stored_problems import Descent

from fourier_ocp import load
from fourier_ocp.bases.segment import CPU
from fourier_ocp.loop.planner import UNLIMITED, Design, Fleet
from fourier_ocp.optim.backend import Engine
from fourier_ocp.solution.solution import planner_of

# Each step's time, as a share of the horizon, and the kick before it.
SCHEDULE = ((0, 0), (0.02, 0), (0.04, 0.3), (0.5, 0), (0.985, 0))
CASES = {
    "receding": ("version_3/controller", True, UNLIMITED),
    "few steps": ("version_3/controller", False, 3),
    "two valleys": ("version_3/branches", False, UNLIMITED),
    "free": ("version_1/box", False, UNLIMITED),
}


@cache
def planner(sample):
    return planner_of(load(DATA / sample, problem=Descent() if "version_1" in sample else None), CPU)


def flown(case, in_torch):
    sample, receding, most = CASES[case]
    own, found = planner(sample), []
    fleet = Fleet(own, Design(own.model.horizon / 50, receding, 5, 1e-3, most), 3)
    plants = fleet.plants
    step = Engine(own.planning).stepper(fleet.barrier, fleet.loop, own.atlas, plants) if in_torch else fleet.step
    members = own.model.family.sample(3, torch.Generator().manual_seed(0))
    plants.p[:], path = own.model.split(members)[1], own.atlas.curves(members)
    for share, kick in SCHEDULE:
        plants.now[:] = share * path.horizon.min()
        plants.x[:] = path.state_at(plants.now / path.horizon[:, None])[:, 0] + kick * own.scales.state
        plants.wanted[2] = share != 0.5
        step()
        found.append([part.clone() for part in (plants.status, plants.u / own.scales.control, plants.left)])
    return [torch.stack(column) for column in zip(*found, strict=True)]


@cache
def in_torch(case):
    with torch.no_grad():
        return flown(case, True)


@pytest.mark.parametrize("case", CASES)
def test_a_step_is_torchs(case, width):
    for found, expected in zip(flown(case, False), in_torch(case), strict=True):
        torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


def test_plans_of_another_problem_are_refused():
    own, other = planner("version_3/controller"), planner("version_3/branches")
    fleet = Fleet(own, Design(0.1, True, 5, 1e-3), 2)
    for atlas, plants in ((other.atlas, fleet.plants), (own.atlas, replace(fleet.plants, plan=fleet.plants.plan[:1]))):
        with pytest.raises(ValueError, match=r"belong to another problem|must be"):
            own.planning.engine.stepper(fleet.barrier, fleet.loop, atlas, plants)
