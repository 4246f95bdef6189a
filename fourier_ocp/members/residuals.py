"""An estimate of each segment's error from one solution alone: what it leaves undone between its nodes."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.bases.curves import Curves, Rows
from fourier_ocp.bases.segment import Grid, over_points, radau
from fourier_ocp.cores import spread
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.members.hamiltonian import Points, local_gain, on_boundary_arcs, sampled_gain
from fourier_ocp.members.scan import methods_with_kinks
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.flight import damped
from fourier_ocp.problems.differences import state_slopes
from fourier_ocp.problems.model import Model

EXTRA_NODES = 4
# A defect inside a segment has cancelled by its end, and so counts for this little.
INSIDE = 0.03
# The local model of the Hamiltonian is trusted until a sampled control gains this many times more.
SURPRISE = 3.0
# Chattering realises about this many times the square of a gain, as measured on x″ = u³.
CHATTER = 3.0
# A gain of this share of the cost is large.
LARGE = 0.03
# The least share of the horizon that counts as an arc. A shorter gain marks a misplaced switch.
SHORTEST_ARC = 0.05
PIECE_NUMBERS = 2e6


@dataclass
class Residuals(Rows):
    """Each is [members, segments]."""

    defect: Tensor  # of the dynamics, over the states' sizes
    breach: Tensor  # of the inequalities, over their local scales
    cost_defect: Tensor  # what the nodes' quadrature and the defects hide of the cost
    gain: Tensor  # of cost, by a better control nearby
    far_gain: Tensor  # the same by any sampled control
    arc_gain: Tensor  # that in place of `far_gain` where it lasts for a whole arc

    def chatter(self, typical_cost: float) -> Tensor:
        """[members]: what chattering could gain on the arcs. It moves the costates until no gain is left."""
        share = self.arc_gain.sum(1) / typical_cost
        return share * (CHATTER * share).clamp(max=1)

    def cost_errors(self, typical_cost: float) -> Tensor:
        """Those that a finer mesh can lower. A large gain on an arc is among them, since restarts need room."""
        arcs = self.arc_gain * (self.arc_gain.sum(1, keepdim=True) > LARGE * typical_cost)
        return (torch.maximum(self.gain, (self.far_gain + arcs) / SURPRISE) + self.cost_defect) / typical_cost

    def gap(self, typical_cost: float) -> Tensor:
        """[members]: how far the cost may be from the optimum."""
        return self.cost_errors(typical_cost).sum(1) + self.breach.amax(1) + self.chatter(typical_cost)

    def error(self, typical_cost: float) -> Tensor:
        return torch.stack([self.cost_errors(typical_cost).sum(1), self.breach.amax(1), self.defect.sum(1)]).amax(0)

    def far_excess(self, typical_cost: float, chatters: bool) -> Tensor:
        """[members]: Pontryagin's test, as the share of the cost that only a far control gains."""
        arcs = self.chatter(typical_cost) if chatters else self.arc_gain.sum(1) / typical_cost
        return (self.far_gain - SURPRISE * self.gain).clamp(min=0).sum(1) / typical_cost + arcs


class Samples(NamedTuple):
    points: Points  # [members, segments, 1 + nodes, ...]: each segment's start, then Radau's nodes
    lengths: Tensor  # [members, segments, 1]

    @property
    def at_nodes(self) -> Points:
        return Points(*(part[:, :, 1:] for part in self.points))


def sample(model: Model, curves: Curves, nodes: int) -> Samples:
    places = radau(nodes, model.device).points
    knots = curves.knots[..., None]
    widths, inset = knots.diff(dim=-2), model.inset * (1 - 2 * places) * (places % 1 == 0)
    fractions = knots[..., :-1, :] + widths * places + inset
    x, drive, costate = (curves.mesh.on_segments(part, places) for part in (curves.state, curves.drive, curves.costate))
    horizon = curves.horizon[:, None, None]
    p = model.split(curves.members)[1][:, None, None].expand(*x.shape[:-1], -1)
    return Samples(Points(horizon * fractions, x, curves.saturation(drive), p, costate), horizon * widths)


def residuals(model: Model, scales: Scales, grid: Grid, curves: Curves) -> Residuals:
    """For `curves` that were solved on `grid`."""
    numbers = len(grid.mesh) * (grid.nodes + EXTRA_NODES) * 40 * (len(model.states) + len(model.controls))
    # A power of two shares out evenly, and gives the same pieces on any count of cores.
    pieces = 2 ** math.ceil(math.log2(max(1, len(curves) * numbers / PIECE_NUMBERS)))
    size = max(1, math.ceil(len(curves) / pieces))
    found = Residuals.join(spread(partial(_residuals, model, scales, grid), curves.split(size)))
    return found.map(lambda values: values.nan_to_num(nan=math.inf, posinf=math.inf))


def _residuals(model: Model, scales: Scales, grid: Grid, curves: Curves) -> Residuals:
    coarse, fine = radau(grid.nodes, model.device), radau(grid.nodes + EXTRA_NODES, model.device)
    samples = sample(model, curves, fine.count)
    points, lengths = samples.at_nodes, samples.lengths
    changes = samples.points.x - samples.points.x[:, :, :1]
    rates = model.rates(*points[:4]) * lengths[..., None]

    middle = Points(*(part[:, :, fine.count // 2] for part in points))
    _, jacobian = state_slopes(model, middle.t, middle.x, middle.u, middle.p, scales.state)
    defects = changes[:, :, 1:] - over_points(fine.integration, rates[..., :-1])
    defects = (damped(defects, jacobian * lengths[..., None] / (2 * coarse.count)) / scales.state).amax(-1)

    slopes = over_points(fine.slopes, changes)
    lagrangian = (rates[..., -1] + (points.costate * (rates[..., :-1] - slopes)).sum(-1)) @ fine.weights
    at_nodes = model.running_cost(*sample(model, curves, coarse.count).at_nodes[:4])
    knots = curves.knots.expand(len(curves), -1)
    breaches = engine_of(model).breaches(scales, curves, 3 * coarse.count)
    gains = [torch.zeros_like(points.t)] * 2
    if model.controls:
        points = on_boundary_arcs(model, scales, points)
        gains = [local_gain(model, scales, points), sampled_gain(model, scales, points)[0]]
    gain, far_gain = ((rate * lengths) @ fine.weights for rate in gains)
    arcs = _in_arcs(far_gain - SURPRISE * gain, knots.diff())
    # At a kink the local model fails, and the sampled gain is simply the true one.
    if arcs.any() and methods_with_kinks(model, scales, curves):
        arcs = torch.zeros_like(arcs)
    return Residuals(
        defects[..., -1] + INSIDE * defects.amax(2) / len(curves.mesh),
        torch.cat([breaches, torch.zeros_like(lengths)], -1).amax(-1),
        (lagrangian - (at_nodes * lengths) @ coarse.weights).abs(),
        gain,
        torch.where(arcs, 0, far_gain),
        torch.where(arcs, far_gain, 0),
    )


def _in_arcs(excess: Tensor, widths: Tensor) -> Tensor:
    """[members, segments]: where `excess` is marked in a run of at least three segments, if those make up an arc."""
    marked = excess / widths > 1e-3 * (excess / widths).amax(1, keepdim=True).clamp(min=0)
    padded = pad(marked, (1, 1))
    middles = pad(padded[:, :-2] & marked & padded[:, 2:], (1, 1))
    runs = middles[:, :-2] | middles[:, 1:-1] | middles[:, 2:]
    return runs & ((runs * widths).sum(1, keepdim=True) > SHORTEST_ARC)
