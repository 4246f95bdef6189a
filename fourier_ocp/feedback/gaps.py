"""Estimates a law's cost gaps along optimal paths, without a flight.

An error e in a control costs H_uu·e²/2 a second.
"""

import math

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import TERMS, Law
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.cores import between_polls
from fourier_ocp.feedback.mesh import halved, places, shares
from fourier_ocp.members.facts import Facts
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import MOST_LAW_SEGMENTS


def prices(model: Model, facts: Facts, samples: Samples) -> Tensor:
    """The gap that a unit error would make if it lasted the whole horizon."""
    return samples.curvature * (model.horizon / 2 / facts.typical_cost)


def segment_gaps(model: Model, facts: Facts, knots: Tensor, samples: Samples, drive: Tensor) -> Tensor:
    """[members, segments], for a law's `drive` at the samples."""
    clip, best = Saturation.plain(model.control_limits), samples.drive
    # Leaving a bound also costs what pushes against it.
    rates = prices(model, facts, samples) * ((clip(drive) - best).square() - (clip(best) - best).square())
    return (rates.sum(-1) * shares(knots)).sum(2).nan_to_num(nan=math.inf)


def law_gaps(model: Model, facts: Facts, knots: Tensor, samples: Samples, law: Law) -> Tensor:
    """[members, segments], where `knots` need not be the law's own."""
    # A place at a break belongs to its own segment.
    t = (at := places(knots)).lerp(at.mean(1, keepdim=True), 1e-9) * model.horizon
    operations, controls = 2 * samples.drive[..., 0].numel() * law.surface.coefficients[..., :TERMS].numel(), []
    for rows in between_polls(len(samples), operations, model.keep_time):
        inputs = samples.inputs[rows]
        controls.append(law(t.expand(inputs.shape[:-1]), *model.split_inputs(inputs)))
    return segment_gaps(model, facts, knots, samples, torch.cat(controls))


def finer_knots(model: Model, facts: Facts, knots: Tensor, optimum: Curves, law: Law) -> Tensor:
    """With the segments halved in which the law errs most on one optimal path, between the times of its samples."""
    halves = halved(knots)
    samples = engine_of(model).sweep(facts.scales, optimum, places(halves))
    gaps = law_gaps(model, facts, halves, samples, law).view(-1, 2).sum(1)
    count = min(int((gaps >= gaps.max() / 2).sum()), MOST_LAW_SEGMENTS - len(gaps))
    return halved(knots, gaps.topk(count).indices)
