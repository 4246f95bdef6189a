"""Flies controls under the true dynamics, by Radau's implicit rule, so that a stiff plant costs no more than another.

All intervals of all members are solved at once, by Newton's method from the planned states. With X the states at an
interval's nodes and a its start,

    (I − h·A⊗J)·ΔX = −(X − a − h·A·f) + Δa,

and Δa is the ΔX at the end of the interval before. Each member's worst intervals are halved until its error is small.
Under a feedback law, f and J are those of the closed loop, and the plan is only the first guess.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.mesh import piecewise
from fourier_ocp.bases.segment import gauss, interpolation, over_points, radau
from fourier_ocp.cores import dense_algebra, spread
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import ROUNDING
from fourier_ocp.optim.breaches import worst_breaches
from fourier_ocp.problems.differences import closed_loop_slopes, state_slopes
from fourier_ocp.problems.model import Model

NODES = 6
HALVINGS, NEWTON_STEPS = 40, 25
# Radau's rule damps a growing mode too, once that grows by more than e to this power in one interval.
GROWTH = 3.0
# After a step below this share of the sizes, the next one uses the same matrix.
SMALL_MOVE = 1e-2
# A flight is given up after this many halvings in a row that took it less than this share further.
STALLS, HEADWAY = 8, 1e-2
FRONTIER = 2
# The matrices of a piece of the members, and of the intervals that are factorised at once, have this many entries.
PIECE_NUMBERS, MATRIX_NUMBERS = 4e6, 5e5


@dataclass(frozen=True)
class Care:
    """How closely a flight is followed."""

    tolerance: float  # for its error, relative to the scales and `cost_size`
    cost_size: float
    samples: int  # the even times at which the constraints are read, besides some on each interval
    most_intervals: int
    tracks_growth: bool  # or else `Flown.growth` may be left at 0


@dataclass
class Flown(Rows):
    running_cost: Tensor  # [members]
    reached: Tensor  # [members]: the fraction of the horizon that it covered
    end: Tensor  # [members, states]; for several phases, those of each
    breaches: Tensor  # [members, inequalities]: each one's worst, in its own units
    scaled: Tensor  # [members, inequalities]: the same over its local scale
    times: Tensor  # [members, inequalities]: when that was
    drift: Tensor  # [members]: the largest scaled distance between the simulated state and the planned one
    drift_time: Tensor  # [members]: when that was
    growth: Tensor  # [members]: by how much the plant magnifies a scaled error at its start
    path: Tensor  # [members, times, states], at the fractions of the horizon that were asked for


def damped(defects: Tensor, steps: Tensor, times: int = 1) -> Tensor:
    """(I − steps)⁻¹·defects, where smaller: a stiff mode turns a tiny error into a large defect, and forgets it.

    `defects` is [..., points, states], and `steps` [..., states, states] the Jacobian times the time between nodes.
    Once gives the error between the nodes. Twice gives what is left of it at the nodes.
    """
    identity, smaller = torch.eye(steps.shape[-1], dtype=steps.dtype, device=steps.device), defects.mT
    for _ in range(times):
        smaller = torch.linalg.solve_ex(identity - steps, smaller).result
    return torch.fmin(smaller.mT.abs(), defects.abs())


def _factorised(model: Model, A: Tensor, steps: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """I − A⊗`steps` [members, intervals, nodes, states, states], and how it carries a start's change to the nodes."""
    model.keep_time()
    # Built transposed, which is the layout that LAPACK works in.
    matrix = (steps.permute(0, 1, 2, 4, 3).contiguous()[..., None, :] * -A.T[:, None, :, None]).flatten(4)
    matrix = matrix.flatten(2, 3).mT
    matrix.diagonal(dim1=-2, dim2=-1).add_(1)
    lu, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    starts = torch.eye(steps.shape[-1], dtype=A.dtype, device=A.device).repeat(NODES, 1)
    return (lu, pivots), torch.linalg.lu_solve(lu, pivots, starts.expand(*steps.shape[:2], -1, -1))


class Flight:
    """The states of some members under their controls, on intervals of their own."""

    def __init__(self, model: Model, scales: Scales, curves: Curves, knots: Tensor, law: Law | None) -> None:
        self.model, self.scales, self.curves, self.knots, self.law = model, scales, curves, knots, law
        self.radau = radau(NODES, model.device)
        self.origin, self.parameters = (part[:, None, None] for part in model.split(curves.members))
        self.rounding = (ROUNDING * self.origin.abs() / scales.state).amax((1, 2, 3))[:, None]
        self.changes = self.planned()  # since the initial state, at the nodes: [members, intervals, nodes, states]
        self.growth = torch.ones_like(curves.horizon)

    @property
    def lengths(self) -> Tensor:
        return (self.knots.diff() * self.curves.horizon[:, None])[..., None, None]

    def fractions(self, places: Tensor) -> Tensor:
        inset = self.model.inset * (places == 1)
        return (self.knots[:, :-1, None] + self.knots.diff()[..., None] * places - inset).clamp(min=0)

    def planned(self) -> Tensor:
        fractions = self.fractions(self.radau.points[1:])
        return self.curves.state_at(fractions.flatten(1)).unflatten(1, fractions.shape[1:]) - self.origin

    def with_starts(self) -> Tensor:
        return torch.cat([pad(self.changes[:, :-1, -1:], (0, 0, 0, 0, 1, 0)), self.changes], 2)

    def schedule(self, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The times, the planned controls and the parameters."""
        fractions = self.fractions(places)
        u = self.curves.control_at(fractions.flatten(1)).unflatten(1, fractions.shape[1:])
        t = fractions * self.curves.horizon[:, None, None]
        return t, u, self.parameters.expand(*t.shape, -1)

    def arguments(self, t: Tensor, u: Tensor, p: Tensor, changes: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Of the problem's methods. A law replaces `u`."""
        x = self.origin + changes
        return t, x, u if self.law is None else self.law(t, x, p), p

    def linearised(self, t: Tensor, u: Tensor, p: Tensor) -> tuple[Tensor, Tensor]:
        """The rates at the nodes, and their Jacobian. A law replaces `u`."""
        x, sizes = self.origin + self.changes, self.scales.state
        if self.law is None:
            return state_slopes(self.model, t, x, u, p, sizes)
        u, gain = self.law.with_gain(t, x, p)
        return closed_loop_slopes(self.model, t, x, u, p, gain, sizes)

    def changes_at(self, fractions: Tensor) -> Tensor:
        coefficients = over_points(self.radau.to_series(math.inf), self.with_starts()).permute(0, 3, 1, 2).flatten(2)
        return piecewise(coefficients, self.knots, fractions, math.inf)

    def settle(self, tolerance: float) -> tuple[Tensor, Tensor]:
        """Newton's method. Returns which intervals have settled, and their scaled h·J."""
        sizes, n, A = self.scales.state, len(self.model.states), self.radau.integration
        t, u, p = self.schedule(self.radau.points[1:])
        size = max(1, int(MATRIX_NUMBERS / (len(t) * (NODES * n) ** 2)))
        self.model.keep_room(24 * t.shape[:2].numel() * _numbers(self.model))
        stale = True
        for _ in range(NEWTON_STEPS):
            if stale:
                rates, jacobian = self.linearised(t, u, p)
                steps = jacobian * (self.lengths[..., None] * sizes / sizes[:, None])
                factors, pieces = zip(*spread(partial(_factorised, self.model, A), steps.split(size, 1)), strict=True)
                carried = torch.cat(pieces, 1)
                del pieces
            else:
                rates = self.model.dynamics(*self.arguments(t, u, p, self.changes))
            defects = (self.changes - self.with_starts()[:, :, :1] - self.lengths * over_points(A, rates)) / sizes
            sides = zip(factors, (-defects.flatten(2)[..., None]).split(size, 1), strict=True)
            own = torch.cat([torch.linalg.lu_solve(*piece, right) for piece, right in sides], 1)
            ends = _compose(torch.cat([carried[:, :, -n:], own[:, :, -n:]], -1))
            before = pad(ends[:, :-1, :, -1:], (0, 0, 0, 0, 1, 0))
            moves = (carried @ before + own).view_as(self.changes)
            reach = 1 + (self.changes / sizes).abs()
            moved = (moves.abs() / reach).amax((2, 3))
            settled = moved <= tolerance + 100 * self.rounding
            # A step that is cut short still lets the earlier intervals settle, and the later ones follow.
            self.changes = self.changes + moves.nan_to_num(0, 0, 0).clamp(-reach, reach) * sizes
            if settled.all():
                break
            stale = not stale or not moved.max() < SMALL_MOVE
        self.growth = ends[..., :n].abs().nan_to_num(nan=math.inf).amax((1, 2, 3))
        return settled.cumprod(1).bool(), steps[:, :, NODES // 2]

    def errors(self, steps: Tensor, cost_size: float) -> tuple[Tensor, Tensor]:
        """Each interval's cost, and a bound on its error: the integral of the defect's magnitude between the nodes."""
        model, rule, sizes = self.model, self.radau, self.scales.state
        places, weights = gauss(NODES + 1)
        values, slopes = (
            over_points(rule.tensor(interpolation(rule.places, places, k)), self.with_starts()) for k in (0, 1)
        )
        rates = model.rates(*self.arguments(*self.schedule(rule.tensor(places)), values)) * self.lengths
        costs = (
            model.running_cost(*self.arguments(*self.schedule(rule.points[1:]), self.changes)) * self.lengths[..., 0]
        )
        cost_defects = (rates[..., -1] - costs @ rule.tensor(interpolation(rule.places[1:], places)).T).abs()
        # A fast transient need only be followed where a constraint watches it.
        times = 1 if model.watches_path else 2
        defects = damped((rates[..., :-1] - slopes) / sizes, steps / (2 * NODES), times).amax(-1)
        errors = torch.maximum(defects, cost_defects / cost_size) @ rule.tensor(weights)
        return rates[..., -1] @ rule.tensor(weights), errors.nan_to_num(nan=math.inf, posinf=math.inf)

    def halve(self, chosen: Tensor, settled: Tensor) -> None:
        """The intervals `chosen` [members, count]. Those that had not settled start from the plan again."""
        middles = (self.knots.gather(1, chosen) + self.knots.gather(1, chosen + 1)) / 2
        knots = torch.cat([self.knots, middles], 1).sort(1).values
        finer = Flight(self.model, self.scales, self.curves, knots, self.law)
        fractions = finer.fractions(self.radau.points[1:])
        known = fractions <= self.knots.gather(1, settled.sum(1, keepdim=True))[..., None]
        carried = self.changes_at(fractions.flatten(1)).view_as(finer.changes)
        self.knots = finer.knots
        self.changes = torch.where(known[..., None] & carried.isfinite(), carried, finer.changes)


def _compose(maps: Tensor) -> Tensor:
    """Affine maps [members, intervals, states, states + 1], each after all those before it."""
    n, reach = maps.shape[-2], 1
    while reach < maps.shape[1]:
        later = maps[:, reach:, :, :n] @ maps[:, :-reach] + pad(maps[:, reach:, :, n:], (n, 0))
        maps, reach = torch.cat([maps[:, :reach], later], 1), 2 * reach
    return maps


def _hides_growth(steps: Tensor) -> Tensor:
    steps = steps.nan_to_num(0, 0, 0)
    diagonal = steps.diagonal(dim1=-2, dim2=-1)
    # Gershgorin's discs clear most intervals without their eigenvalues.
    hides = (steps.abs().sum(-1) - diagonal.abs() + diagonal).amax(-1) > GROWTH
    if hides.any():
        hides[hides.clone()] = (torch.linalg.eigvals(steps[hides].cpu()).real.amax(-1) > GROWTH).to(hides.device)
    return hides


def _numbers(model: Model) -> int:
    """For one interval: its matrix, and the values at its nodes."""
    return (NODES * len(model.states)) ** 2 + 10 * NODES


def fly(model: Model, scales: Scales, curves: Curves, knots: Tensor, at: Tensor, care: Care, law: Law | None) -> Flown:
    """From the intervals between `knots` [members, knots]. The path is kept at the fractions `at` [members, times]."""
    size = max(1, int(PIECE_NUMBERS / (2 * knots.shape[1] * _numbers(model) + care.samples * len(model.states))))

    def piece(rows: Tensor) -> Flown:
        flight = Flight(model, scales, curves[rows], knots[rows], law)
        with dense_algebra(flight.knots.numel() * (NODES * len(model.states)) ** 3):
            if (found := _refine(flight, care)) is not None:
                return _measure(flight, *found, care.samples, at[rows])
        del flight
        return Flown.join([piece(half) for half in rows.tensor_split(2)])

    return Flown.join(spread(piece, torch.arange(len(curves), device=model.device).split(size)))


def _refine(flight: Flight, care: Care) -> tuple[Tensor, Tensor] | None:
    """Returns the running cost, and how far each member came; or nothing, if they have outgrown one piece."""
    stalls, before, tolerance = 0, torch.zeros_like(flight.growth), care.tolerance
    first, last = flight.knots[:, 0], flight.knots[:, -1]
    for halving in range(HALVINGS + 1):
        settled, steps = flight.settle(math.sqrt(tolerance) / 100)
        costs, errors = flight.errors(steps, care.cost_size)
        errors = torch.where(_hides_growth(steps) | ~settled, math.inf, (errors - 1e3 * flight.rounding).clamp(min=0))
        reached = flight.knots.gather(1, (errors.cumsum(1) <= tolerance).sum(1, keepdim=True))[:, 0]
        stalls = (
            0 if (settled.all(1) | (reached - first > before * (1 + HEADWAY)))[reached < last].any() else stalls + 1
        )
        # While a flight is held up, nothing is known of what lies beyond that place.
        wanted = torch.where((~settled).cumsum(1) > FRONTIER, 0, errors) if stalls else errors
        # An even share of the tolerance would halve far more than the few intervals with a kink.
        bar = torch.maximum(wanted.nan_to_num(posinf=0.0).amax(1) / 30, wanted.new_tensor(tolerance / wanted.shape[1]))
        count = int(((wanted > bar[:, None]).sum(1) * (reached < last)).max())
        if not count or halving == HALVINGS or errors.shape[1] + count > care.most_intervals or stalls > STALLS:
            break
        if len(errors) > 1 and len(errors) * (errors.shape[1] + count) * _numbers(flight.model) > 2 * PIECE_NUMBERS:
            return None
        flight.halve((wanted + flight.knots.diff() * 1e-20).topk(count).indices, settled)
        before = reached - first
    # Where the state blows up, that is the place to report.
    finite = flight.knots.gather(1, errors.isfinite().cumprod(1).sum(1, keepdim=True))[:, 0]
    return costs.sum(1), torch.where(finite < last, finite, reached)


def _measure(flight: Flight, running_cost: Tensor, reached: Tensor, samples: int, at: Tensor) -> Flown:
    model, scales, curves = flight.model, flight.scales, flight.curves
    path = worst_breaches(
        model, scales, curves, lambda at: flight.origin[:, 0] + flight.changes_at(at), flight.knots, 2 * NODES, samples
    )
    worst = path.scaled.argmax(1, keepdim=True)
    breaches, scaled, times = (part.gather(1, worst)[:, 0] for part in path)
    drift, node = ((flight.changes - flight.planned()) / scales.state).abs().amax(-1).flatten(1).max(1)
    drift_time = flight.fractions(flight.radau.points[1:]).flatten(1).gather(1, node[:, None])[:, 0] * curves.horizon
    states = flight.origin[:, 0] + (flight.changes_at(at) if at.shape[1] else flight.changes[:, 0, :0])
    end = (flight.origin + flight.changes)[:, -1, -1]
    return Flown(running_cost, reached, end, breaches, scaled, times, drift, drift_time, flight.growth, states)
