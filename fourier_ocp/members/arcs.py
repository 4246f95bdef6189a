"""Reads the arcs of a solved control.

An arc is a stretch of time on which the same sharp limits hold the control. A limit is sharp if a fixed mesh cannot
follow it over a family: a bound of a control that has no drive, such as one that enters linearly, or
a path constraint on the controls.
"""

from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.hamiltonian import parabolas
from fourier_ocp.members.residuals import sample
from fourier_ocp.problems.differences import alike, slopes
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import (
    ARC_SAMPLES,
    FARTHEST_DRIVE,
    GONE,
    LONGEST_SMEAR,
    MOSTLY,
    ON_LIMIT,
    RIDING,
    SHORTEST_GAP,
    SMEARED,
    TOUCH,
)

Limits = tuple[int, ...]


@dataclass(frozen=True)
class Arcs:
    limits: tuple[Limits, ...]  # that hold on each arc
    ends: tuple[float, ...]  # of all but the last, as fractions of the horizon
    blurs: tuple[float, ...]  # how far each end may be off


def meets_sharp_limits(model: Model, scales: Scales, curves: Curves) -> bool:
    limited = model.bounded_controls or (model.controls and model.path_count)
    return bool(limited and _reached(model, scales, curves)[0].any())


def _reached(model: Model, scales: Scales, curves: Curves) -> tuple[Tensor, Tensor, Tensor]:
    """[members, segments, samples, limits]: where a sharp limit holds, and where another; and the samples' shares."""
    samples = sample(model, curves, ARC_SAMPLES)
    points = samples.at_nodes
    slope, curvature, path, path_slopes = parabolas(model, scales, points)
    driven = (FARTHEST_DRIVE * curvature * scales.control > slope.abs()).flatten(1, 2).all(1)[:, None, None]
    room = torch.cat([points.u - model.control_low, model.control_high - points.u], -1) / scales.control.tile(2)
    path, reach = (part[..., : model.path_count] for part in (path, path_slopes.abs() @ scales.control))

    def constraints(x: Tensor) -> Tensor:
        t, u, p = alike(x, points.t, points.u, points.p)
        return model.path_constraints(t, x, u, p)

    by_states = slopes(constraints, points.x, scales.state)[1].abs() @ scales.state
    low, high = model.tensor(model.state_limits).T
    on_states = torch.cat([points.x - low, high - points.x], -1) < RIDING * scales.state.tile(2)
    sharp = [(room < ON_LIMIT) & ~driven.tile(2), (path > -ON_LIMIT * reach) & (reach > 0), torch.zeros_like(on_states)]
    others = [torch.zeros_like(sharp[0]), (path > -RIDING * by_states) & (reach == 0), on_states]
    return torch.cat(sharp, -1), torch.cat(others, -1), samples.points.t.diff() / curves.horizon[:, None, None]


def read_arcs(model: Model, scales: Scales, curves: Curves) -> list[Arcs]:
    """Of each member, solved on a mesh that is fine near its switches."""
    parts = (part.flatten(1, 2).cpu().numpy() for part in _reached(model, scales, curves))
    return [_arcs(*member) for member in zip(*parts, strict=True)]


def _arcs(held: np.ndarray, ridden: np.ndarray, shares: np.ndarray) -> Arcs:
    held = held.copy()
    for column in held.T:
        for value in (True, False):
            for start, stop in _runs(column[:, None]):
                if column[start] == value and stop - start < TOUCH * ARC_SAMPLES:
                    column[start:stop] = not value
    times = np.r_[0, shares.cumsum()]
    runs = [(tuple(np.flatnonzero(held[start]).tolist()), start, stop) for start, stop in _runs(held)]
    kept = []
    for index, (limits, start, stop) in enumerate(runs):
        neighbours = [run[0] for run in runs[max(index - 1, 0) : index + 2] if run[1] != start]
        passing = len(neighbours) == 2 and all(not set(limits) >= set(other) for other in neighbours)
        length = times[stop] - times[start]
        smeared = length < SHORTEST_GAP or (stop - start < SMEARED * ARC_SAMPLES and length < LONGEST_SMEAR)
        if length > GONE and not (passing and smeared):
            kept.append((limits, start, stop))
    groups = [list(group) for _, group in groupby(kept, lambda run: run[0])]
    gaps = [(before[-1][2], after[0][1]) for before, after in pairwise(groups)]

    def limits_of(group: list[tuple[Limits, int, int]]) -> Limits:
        """A limit on the states makes no junction, but one that an arc rides keeps its junctions from drifting."""
        span = slice(group[0][1], group[-1][2])
        rides = shares[span] @ ridden[span] > MOSTLY * shares[span].sum()
        return tuple(sorted({*group[0][0], *np.flatnonzero(rides).tolist()}))

    return Arcs(
        tuple(map(limits_of, groups)),
        tuple(float(times[stop] + times[start]) / 2 for stop, start in gaps),
        tuple(float(times[start + 1] - times[stop - 1]) / 2 for stop, start in gaps),
    )


def _runs(rows: np.ndarray) -> list[tuple[int, int]]:
    """The start and the stop of each run of equal rows."""
    edges = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(1)) + 1).tolist(), len(rows)]
    return list(pairwise(edges))
