"""Chooses the segments of time on which a feedback law's coefficients are series."""

import math

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.law import TERMS, at_places
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import interpolation
from fourier_ocp.bases.series import chebyshev_points
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.meshing import with_breaks
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import FEWEST_SEGMENTS, LAW_HALVINGS, LAW_TIME_SHARE, MOST_LAW_SEGMENTS, PATH_ERROR


def places(knots: Tensor) -> Tensor:
    """[segments, terms]: where the law is sampled."""
    return torch.lerp(knots[:-1, None], knots[1:, None], (chebyshev_points(TERMS, math.inf).to(knots) + 1) / 2)


def shares(knots: Tensor) -> Tensor:
    """[segments, terms]: the weights of an integral over the `places`."""
    nodes = (chebyshev_points(TERMS, math.inf).numpy() + 1) / 2
    return knots.diff()[:, None] * knots.new_tensor(interpolation(nodes, nodes[-1:], -1))


def halved(knots: Tensor, segments: Tensor | slice = slice(None)) -> Tensor:
    return torch.cat([knots, (knots[:-1] + knots[1:])[segments] / 2]).sort().values


def to_series(values: Tensor) -> Tensor:
    """From the values at the `places`, along the last axis, to the coefficients."""
    return values @ at_places(torch.eye(TERMS).to(values)).inverse()


def _tails(values: Tensor) -> Tensor:
    """[members, segments, places, ...] -> [segments]."""
    return to_series(values.movedim(2, -1))[..., -1].abs().movedim(1, 0).flatten(1).nan_to_num(0, 0, 0).amax(1)


def law_knots(model: Model, scales: Scales, curves: Curves, aim: float) -> Tensor:
    """As fractions of the horizon, for a few solved members of which the first is the central one."""
    knots = with_breaks(model, Mesh.even(FEWEST_SEGMENTS), curves.horizon).fractions(curves.horizon)
    n = len(scales.state)
    for _ in range(LAW_HALVINGS):
        # A bound puts corners in the gains at times that differ from member to member, and no knot serves them all.
        found = engine_of(model).sweep(scales, curves, places(knots), bounded=False)
        gain, drive = found.gain[..., :n] * scales.state / scales.control[:, None], found.drive / scales.control
        gain = gain / gain[0].abs().nan_to_num(0, 0, 0).max().clamp(min=1)
        # Where all members have the same gain, time is the only source of error, and so is held to the aim itself.
        spread = float((gain - gain[0]).abs().nan_to_num(1, 1, 1).max())
        goal = max(aim, LAW_TIME_SHARE * min(math.sqrt(aim), spread if len(curves) > 1 else 1))
        excess = torch.maximum(_tails(gain[:1]), _tails(drive[:1])) / goal
        excess = excess.maximum(_tails(found.inputs[..., :n] / scales.state) / PATH_ERROR)
        room = MOST_LAW_SEGMENTS + len(model.breaks) - len(excess)
        # The worst go first, in case the room runs out.
        poor = excess > max(1.0, float(excess.max()) / 2**TERMS)
        worst = excess.topk(max(0, min(room, int(poor.sum())))).indices
        if not len(worst):
            break
        knots = halved(knots, worst)
    return knots
