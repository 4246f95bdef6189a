"""Pontryagin's test: how much lower another control would make the Hamiltonian H = L + λ·f, point by point."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Rows
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.least_squares import combination
from fourier_ocp.problems.differences import alike, slopes
from fourier_ocp.problems.model import Model

STEP = 1e-4
# Each control is tried at this many levels: across its bounds, or else this many sizes either way.
LEVELS, RANGE = 9, 3.0
JOINT_SAMPLES = 12
# A segment rides a constraint when it stays within this share of its scale.
RIDING = 1e-4
BISECTIONS, LARGEST_MULTIPLIER = 30, 1e12
# The least curvature that a control is taken to have, as a share of the slopes.
FLAT = 1e-4
# A sampled control gets this many Newton steps to meet the path equalities, to this share of their scale.
PROJECTIONS, MET = 7, 1e-8


class Points(NamedTuple):
    t: Tensor
    x: Tensor
    u: Tensor
    p: Tensor
    costate: Tensor


class Parabolas(NamedTuple):
    """In each control alone. H includes ν·q for the path equalities q, with the ν that best balances its slope."""

    slope: Tensor  # H_u
    curvature: Tensor  # the diagonal of H_uu
    path: Tensor  # the path constraints g, and 0 for each equality and for its negative
    path_slopes: Tensor  # g_u [..., constraints, controls]


def _hamiltonian(model: Model, points: Points, controls: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """H, the path constraints and the path equalities under `controls` [copies, ..., controls]."""
    values = engine_of(model).hamiltonian(points.t, points.x, controls, points.p, points.costate)
    value, path, equalities = values.split([1, model.path_count, model.equality_count], -1)
    return value[..., 0], path, equalities


def _room(model: Model, scales: Scales, u: Tensor) -> Tensor:
    return torch.minimum(u - model.control_low, model.control_high - u).minimum(scales.control)


def _picks(u: Tensor) -> Tensor:
    """[controls, 1, ..., controls]: the identity."""
    return torch.eye(u.shape[-1], dtype=u.dtype, device=u.device).view(u.shape[-1], *[1] * (u.dim() - 1), -1)


def parabolas(model: Model, scales: Scales, points: Points) -> Parabolas:
    low, high, m = model.control_low, model.control_high, len(model.controls)
    step = torch.minimum(STEP * scales.control, (high - low) / 4)
    centre = points.u.clamp(low + step, high - step)
    moves, shift = step * _picks(centre), (points.u - centre)[..., None, :]
    values, path, equalities = _hamiltonian(model, points, centre + torch.cat([moves, -moves, 0 * moves[:1]]))
    ahead, behind, here = torch.cat([values[..., None], equalities], -1).movedim(0, -1).split([m, m, 1], -1)
    curvatures = (ahead - 2 * here + behind) / step.square()
    all_slopes = (ahead - behind) / (2 * step) + curvatures * shift
    path_slopes = (path[:m] - path[m:-1]).movedim(0, -1) / (2 * step)
    path = path[-1] + (path_slopes * shift).sum(-1)
    slope, curvature, normals = all_slopes[..., 0, :], curvatures[..., 0, :], all_slopes[..., 1:, :]
    if model.chain is not None:
        # An idle control has no slope, and any curvature lets its drive go on through the phase.
        idle = ~model.split(model.in_use(points.t))[1]
        curvature = torch.where(idle, scales.cost / scales.control.square(), curvature)
    if not model.equality_count:
        return Parabolas(slope, curvature, path, path_slopes)

    # What is left of the slope should fall on the controls that would gain least from it: curved ones, or on a bound.
    room = _room(model, scales, points.u)
    flat = FLAT * (slope.abs() * scales.control).sum(-1, keepdim=True) + 1e-300
    weights = room / (curvature.clamp(min=0) * room.square() + flat).sqrt()
    active = path > -RIDING * (path_slopes.abs() @ scales.control)
    rows = torch.cat([normals, path_slopes * active[..., None]], -2) * weights[..., None, :]
    nu = -combination(rows, (rows * (slope * weights)[..., None, :]).sum(-1))[..., : model.equality_count, None]
    return Parabolas(
        slope + (nu * normals).sum(-2),
        curvature + (nu * curvatures[..., 1:, :]).sum(-2),
        pad(path, (0, 2 * model.equality_count)),
        torch.cat([path_slopes, normals, -normals], -2),
    )


def on_boundary_arcs(model: Model, scales: Scales, points: Points) -> Points:
    """`points` [members, segments, nodes], with the best costate for segments that ride a constraint on the states.

    There the constraint's multiplier may shift the costate along its normal. The nodes fix that only on average, and
    what is left would look like a gain for a control that is in truth tied to the constraint.
    """
    n, costate = len(model.states), points.costate
    if not model.watches_path:
        return points

    def constraints(at: Points, moved: Tensor) -> Tensor:
        t, p = alike(moved, at.t, at.p)
        return model.inequalities(t, moved[..., :n], moved[..., n:], p, torch.full_like(t, math.nan))

    def dynamics(moved: Tensor) -> Tensor:
        t, x, p = alike(moved, arcs.t, arcs.x, arcs.p)
        return model.dynamics(t, x, moved, p)

    sizes, variables = torch.cat([scales.state, scales.control]), torch.cat([points.x, points.u], -1)
    middle = Points(*(part[:, :, part.shape[2] // 2] for part in points))
    jacobian = slopes(partial(constraints, middle), torch.cat([middle.x, middle.u], -1), sizes)[1]
    riding = constraints(points, variables).amin(2) > -RIDING * (jacobian.abs() @ sizes)
    riding &= (jacobian[..., n:] == 0).all(-1)
    if not (chosen := riding.any(-1)).any():
        return points
    arcs, riding = Points(*(part[chosen] for part in points)), riding[chosen]
    normals = slopes(partial(constraints, arcs), variables[chosen], sizes)[1][..., :n]
    room = _room(model, scales, arcs.u)
    slope, effect = parabolas(model, scales, arcs).slope * room, slopes(dynamics, arcs.u, scales.control)[1]
    shifted = arcs.costate
    for index in riding.any(0).nonzero()[:, 0].tolist():
        normal = normals[..., index, :] * riding[:, None, index, None]
        pull, largest = ((a[..., None] * b).sum(-2) * room for a, b in ((normal, effect), (normal.abs(), effect.abs())))
        ridge = 1e-8 * largest.square().sum(-1, keepdim=True) + 1e-300
        shift = -(slope * pull).sum(-1, keepdim=True) / (pull.square().sum(-1, keepdim=True) + ridge)
        shifted, slope = shifted + shift * normal, slope + shift * pull
    return points._replace(costate=costate.index_put((chosen,), shifted))


def local_gain(model: Model, scales: Scales, points: Points) -> Tensor:
    """What the best move of up to one size gains on the parabolas, within the bounds and the path constraints."""
    slope, curvature, path, path_slopes = parabolas(model, scales, points)
    curvature, path = curvature.clamp(min=1e-300), path.clamp(max=0)
    least = torch.maximum(model.control_low - points.u, -scales.control)
    most = torch.minimum(model.control_high - points.u, scales.control)

    shape, (m, count) = slope.shape[:-1], (slope.shape[-1], path.shape[-1])
    slope, curvature, least, most = (part.reshape(shape.numel(), m) for part in (slope, curvature, least, most))
    problem = _Moves(
        slope, curvature, least, most, path.reshape(shape.numel(), count), path_slopes.reshape(shape.numel(), count, m)
    )
    multipliers = torch.zeros_like(problem.path)
    mixed = [index for index, row in enumerate(path_slopes.unbind(-2)) if row.any()]
    for index in mixed * min(len(mixed), 3):
        # ν rises until the move keeps its constraint. It is right already where the move does so, alone.
        broken = problem.breach(multipliers, index) > 0
        rows = torch.where(multipliers[:, index] > 0, (multipliers > 0).sum(1) > 1, broken).nonzero()[:, 0]
        some, own = problem[rows], multipliers[rows]
        unit = ((some.slope.abs() @ scales.control) / (some.path_slopes[:, index].abs() @ scales.control)).nan_to_num(
            0, 0, 0
        )
        exponent, width = torch.zeros_like(unit), math.log(LARGEST_MULTIPLIER)
        for _ in range(BISECTIONS if len(rows) else 0):
            own[:, index], width = unit * exponent.exp(), width / 2
            exponent += width * some.breach(own, index).sign()
        multipliers[rows] = own
    return problem.gain(multipliers).clamp(min=0).view(shape)


@dataclass
class _Moves(Rows):
    """The best move of the controls at each point, for H + ν·g."""

    slope: Tensor
    curvature: Tensor
    least: Tensor
    most: Tensor
    path: Tensor
    path_slopes: Tensor

    def _best(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        pull = self.slope + (multipliers[..., None] * self.path_slopes).sum(-2)
        return (-pull / self.curvature).clamp(self.least, self.most), pull

    def breach(self, multipliers: Tensor, index: int) -> Tensor:
        return self.path[:, index] + (self.path_slopes[:, index] * self._best(multipliers)[0]).sum(-1)

    def gain(self, multipliers: Tensor) -> Tensor:
        """It bounds the true gain for any ν ≥ 0."""
        move, pull = self._best(multipliers)
        return -(move * (pull + self.curvature * move / 2)).sum(-1) - (multipliers * self.path).sum(-1)


def onto_equalities(model: Model, scales: Scales, points: Points, controls: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest `controls` that meet the path equalities, and which do. One on the states alone is left as it is."""
    if not model.equality_count:
        return controls, torch.ones_like(controls[..., 0], dtype=torch.bool)

    def equalities(moved: Tensor) -> Tensor:
        values = _hamiltonian(model, points, moved.flatten(0, -points.u.dim() - 1))[2]
        return values.reshape(*moved.shape[:-1], model.equality_count)

    for _ in range(PROJECTIONS):
        values, jacobian = slopes(equalities, controls, scales.control)
        rows = jacobian * scales.control
        move = (combination(rows, values)[..., None] * rows).sum(-2) * scales.control
        controls = (controls - move).clamp(model.control_low, model.control_high)
    values = equalities(controls).abs()
    return controls, (values <= values[0] * (rows[0] == 0).all(-1) + MET * rows[0].abs().sum(-1)).all(-1)


def sampled_gain(model: Model, scales: Scales, points: Points) -> tuple[Tensor, Tensor]:
    """The most that one of a fixed set of feasible controls gains, and that control."""
    u, m = points.u, len(model.controls)
    bounded, reach = (model.control_high - model.control_low).isfinite(), RANGE * scales.control_reach
    for control, turn in model.angles.items():
        reach[control] = turn / 2
    low = torch.where(bounded, model.control_low, torch.maximum(u - reach, model.control_low))
    high = torch.where(bounded, model.control_high, torch.minimum(u + reach, model.control_high))
    levels = torch.linspace(0, 1, LEVELS, dtype=u.dtype, device=u.device).view(-1, *[1] * (u.dim() + 1))
    alone = torch.lerp(u, torch.lerp(low, high, levels), _picks(u)).flatten(0, 1)
    shares = torch.rand(JOINT_SAMPLES * (m > 1), m, generator=torch.Generator().manual_seed(0), dtype=u.dtype)
    together = torch.lerp(low, high, model.tensor(shares).view(len(shares), *[1] * (u.dim() - 1), m))
    controls = torch.cat([u[None], alone, together])
    controls, met = onto_equalities(model, scales, points, controls)
    values, path, _ = _hamiltonian(model, points, controls)
    allowed = (path <= path[0].clamp(min=0)).all(-1) & values.isfinite() & met & met[0]
    gain, best = torch.where(allowed, values[0] - values, 0).max(0)
    return gain, controls.gather(0, best[None, ..., None].expand(1, *u.shape))[0]
