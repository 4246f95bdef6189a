"""Flies controls under the true dynamics, and measures their costs and their breaches."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.breaches import end_breaches
from fourier_ocp.optim.engine import engine_of, require_true_trace
from fourier_ocp.optim.flight import Care, Flown
from fourier_ocp.problems.methods import END, PATH
from fourier_ocp.problems.model import INSET, Model

MOST_INTERVALS, FEW_INTERVALS = 6000, 200
# A constraint is also read at this many even times; at the second, where a flight only ranks members.
SAMPLES, FEW_SAMPLES = 2048, 128
# A close flight compares the graph with the methods at this many times of up to this many members.
COMPARED_TIMES, COMPARED_MEMBERS = 256, 16


@dataclass
class Simulation(Rows):
    cost: Tensor  # [members]: infinite where the simulation did not reach the horizon
    reached: Tensor  # [members]: the fraction of the horizon that it covered
    breaches: Tensor  # [members, constraints]: each one's worst, in its own units; those at the end come first
    scaled: Tensor  # [members, constraints]: the same over its local scale
    times: Tensor  # [members, constraints]: when that was
    drift: Tensor  # [members]: the largest scaled distance between the simulated state and the planned one
    drift_time: Tensor  # [members]: when that was
    growth: Tensor  # [members]: by how much the plant magnifies a scaled error at its start
    path: Tensor  # [members, times, states], at the fractions of the horizon that were asked for

    @property
    def miss(self) -> Tensor:
        return torch.where(self.cost.isfinite(), pad(self.scaled, (0, 1)).amax(1), math.inf)


@torch.no_grad()
def simulate(
    model: Model,
    scales: Scales,
    curves: Curves,
    tolerance: float,
    cost_size: float | None = None,
    dense: int = 0,
    law: Law | None = None,
    at: Tensor | None = None,
    brief: bool = False,
) -> Simulation:
    """`tolerance` bounds the error relative to the scales and `cost_size`. The path is kept at the fractions `at`.

    The first member is flown again with `dense` more even knots, for narrow features that depend on the state. A
    `brief` flight gives up sooner, as a wild path takes very long to follow.
    """
    knots, cost_size = curves.knots.expand(len(curves), -1), cost_size or float(scales.cost)
    pieces = math.ceil(curves.drive.shape[-1] / len(curves.mesh) / 3)
    inner = torch.lerp(knots[:, :-1, None], knots[:, 1:, None], model.tensor(range(1, pieces)) / pieces).flatten(1)
    corners = model.tensor(model.breaks + ([] if law is None else law.knots.tolist())) / curves.horizon[:, None]
    # A flight may begin on the way.
    knots = _distinct(knots, torch.cat([inner, corners.maximum(knots[:, :1])], 1))
    kept = at is not None
    if at is None:
        at = torch.lerp(
            knots[:, :1], knots[:, -1:], (model.tensor(range(COMPARED_TIMES * bool(dense))) + 0.382) / COMPARED_TIMES
        )
    at = at.expand(len(curves), -1)
    samples = (SAMPLES if dense else FEW_SAMPLES) * model.watches_path
    most = FEW_INTERVALS + 2 * knots.shape[1] if brief else MOST_INTERVALS
    care = Care(tolerance, cost_size, samples, most, tracks_growth=bool(dense))
    flown = _flown(model, scales, curves, knots, at, care, law)
    if dense and flown.reached[0] >= 1:
        finer = _distinct(knots[:1], (model.tensor([range(dense)]) / dense).maximum(knots[:1, :1]))
        closer = _flown(model, scales, curves[:1], finer, at[:1], replace(care, tracks_growth=False), law)
        flown[:1] = replace(closer, growth=flown.growth[:1].clone())

    ends = end_breaches(model, scales, curves, flown.end)
    breaches, scaled, times = (
        torch.cat(pair, -1) for pair in zip(ends, (flown.breaches, flown.scaled, flown.times), strict=True)
    )
    cost = flown.running_cost + model.terminal_cost(curves.horizon, flown.end, model.split(curves.members)[1])
    cost = torch.where((flown.reached >= 1) & cost.isfinite() & scaled.isfinite().all(1), cost, math.inf)
    path = torch.where((at <= flown.reached[:, None])[..., None], flown.path, math.nan)
    if at.shape[1] and len(rows := cost.isfinite().nonzero()[:, 0]):
        rows = rows[:: math.ceil(len(rows) / COMPARED_MEMBERS)]
        _compare_with_methods(model, curves[rows], at[rows], path[rows], flown.end[rows], law)
    path = path if kept else path[:, :0]
    return Simulation(cost, flown.reached, breaches, scaled, times, flown.drift, flown.drift_time, flown.growth, path)


def _flown(
    model: Model, scales: Scales, curves: Curves, knots: Tensor, at: Tensor, care: Care, law: Law | None
) -> Flown:
    """Phase by phase, each from the jump of the last one's end, and for the length that a query gives."""
    engine, chain = engine_of(model), model.chain
    if chain is None:
        return engine.simulate(scales, curves, knots, at, care, law)
    (x, p), count, parts = model.split(curves.members), len(chain), []
    lengths, phases = Timeline(model.family, curves).lengths, model.phase_at(at * count)
    path, care = at.new_zeros(*at.shape, x.shape[1]), replace(care, tolerance=care.tolerance / count)
    for phase, span in enumerate(chain.spans):
        first, last, x = phase / count, (phase + 1) / count, x.clone()
        if chain.free:
            x[:, chain.stretch] = lengths[:, phase] / span.length[0]
        inside = (knots > first + 100 * INSET) & (knots < last - 100 * INSET)
        ends = knots.new_tensor([first, last]).expand(len(knots), -1)
        own = _distinct(ends, torch.where(inside, knots, first)[:, inside.any(0)])
        columns, begun = (phases == phase).any(0), replace(curves, members=torch.cat([x, p], 1))
        parts.append(flown := engine.simulate(scales, begun, own, at[:, columns].clamp(first, last), care, None))
        path[:, columns] = torch.where((phases == phase)[:, columns, None], flown.path, path[:, columns])
        flown.reached = flown.reached.masked_fill(flown.reached >= last, 1.0)
        x = model.jump(torch.full_like(curves.horizon, phase + 0.5), flown.end, p)
    each = {name: torch.stack([vars(part)[name] for part in parts], 1) for name in vars(parts[0]) if name != "path"}
    worst, farthest = each["scaled"].argmax(1, keepdim=True), each["drift"].argmax(1, keepdim=True)
    return Flown(
        each["running_cost"].sum(1),
        each["reached"].amin(1),
        each["end"].flatten(1),
        *(each[name].gather(1, worst)[:, 0] for name in ("breaches", "scaled", "times")),
        *(each[name].gather(1, farthest)[:, 0] for name in ("drift", "drift_time")),
        growth=each["growth"].amax(1),
        path=path,
    )  # type: ignore[misc]


def _compare_with_methods(model: Model, curves: Curves, at: Tensor, x: Tensor, end: Tensor, law: Law | None) -> None:
    """The engine flew the graph. That was the problem's own flight only if its methods give the same on the way."""
    t, members = at * curves.horizon[:, None], curves.members[:, None].expand(*at.shape, -1)
    u = curves.control_at(at) if law is None else law(t, x, model.split(members)[1])
    require_true_trace(model, model.point(t, x, u, members), PATH)
    t, x = curves.horizon[:, None] * model.end_fractions, end.unflatten(1, (model.phases, -1))
    require_true_trace(model, model.point(t, x, u[:, -1:], curves.members[:, None].expand(*t.shape, -1)), END)


def _distinct(knots: Tensor, further: Tensor) -> Tensor:
    """Both, without repeats. Where only some members have one, theirs moves into their longest interval."""
    knots = torch.cat([knots, further], 1).clamp(max=1).sort(1).values
    repeated = pad(knots.diff() < 100 * INSET, (1, 0))
    longest = knots.diff().argmax(1, keepdim=True)
    spare = torch.lerp(knots.gather(1, longest), knots.gather(1, longest + 1), 1 / (1 + repeated.cumsum(1).double()))
    return torch.where(repeated, spare, knots)[:, ~repeated.all(0)].sort(1).values
