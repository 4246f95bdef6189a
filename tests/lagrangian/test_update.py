"""The update rule, on made-up members."""

import math
from dataclasses import fields

import pytest
import torch

from fourier_ocp.lagrangian.iterate import Iterate, Outcome
from fourier_ocp.lagrangian.update import UpdateRule

RULE = UpdateRule(tolerance=1e-7, barrier=1e-6, gain=1e-6, max_steps=50)
SERIES = ("unknowns", "slacks", "multipliers", "estimate", "duals", "sizes", "row_sizes", "residuals")
COUNTS = ("steps", "inner_steps", "bent_steps", "setbacks", "outcome")


def updated(**given):
    values = dict.fromkeys((entry.name for entry in fields(Iterate)), 0)
    values |= {"sizes": 1, "row_sizes": 1, "estimate": 2, "penalty": 10, "barrier": 1e-6, "violation": 1} | given
    iterate = Iterate(**{
        name: torch.full((1,) * (3 if name in SERIES else 1), value, dtype=torch.long if name in COUNTS else float)
        for name, value in values.items()
    })  # fmt: skip
    RULE(iterate)
    return {name: part.item() for name, part in iterate.tensors().items()}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"residuals": 1e-8}, {"outcome": Outcome.CONVERGED, "multipliers": 2}),
        ({"residuals": 1e-8, "gain": 1.0}, {"outcome": Outcome.RUNNING, "multipliers": 0}),
        ({"residuals": 1e-8, "barrier": 8e-3}, {"outcome": Outcome.RUNNING, "barrier": 1e-3}),
        ({"residuals": 0.1}, {"penalty": 10, "violation": 0.1}),
        ({"residuals": 0.5}, {"penalty": 100, "barrier": 1e-6}),
        ({"residuals": 0.9, "penalty": 1e9, "setbacks": 2}, {"outcome": Outcome.STUCK}),
        ({"residuals": 0.1, "steps": 50}, {"outcome": Outcome.STUCK}),
        ({"unknowns": 1e13}, {"outcome": Outcome.NON_FINITE}),
        ({"cost": math.nan}, {"outcome": Outcome.NON_FINITE}),
        ({"residuals": 0.5, "outcome": Outcome.STUCK}, {"penalty": 10, "multipliers": 0}),
    ],
)
def test_the_rule(given, expected):
    found = updated(**given)
    assert {name: found[name] for name in expected} == pytest.approx(expected)
