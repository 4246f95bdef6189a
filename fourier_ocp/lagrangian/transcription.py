"""The augmented Lagrangian of each member, as a function of its series in time.

The dynamics are imposed in Galerkin's sense and in integral form: a state's series must equal its initial value plus
the series whose slope has the same first K − 1 coefficients as the rate. That is K equations for each state, which
can be met exactly, and whose multipliers give the costate.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves, along_time
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.time import TimeBasis
from fourier_ocp.lagrangian import barrier
from fourier_ocp.lagrangian.multipliers import Iterate, next_inequality_multipliers
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.model import Model

END_WEIGHT = 0.05


class Terms(NamedTuple):
    """A problem's methods at the nodes, in physical units, per unit of the horizon's fraction."""

    rate: Tensor  # [members, nodes, states]
    running_cost: Tensor  # [members, nodes]
    terminal_cost: Tensor  # [members]
    terminal: Tensor  # [members, terminal constraints]
    inequalities: Tensor  # [members, nodes, inequalities]


class Value(NamedTuple):
    """The Lagrangian and its parts, in scaled units."""

    merit: Tensor  # [members]
    cost: Tensor  # [members]
    residuals: Tensor  # [members, equalities]: the dynamics, then the terminal constraints
    inequalities: Tensor  # [members, inequalities, nodes]


def node_count(order: int, constrained: bool) -> int:
    """Kinks at the bounds, and breaches between nodes, call for a much finer rule than smooth curves do."""
    return 12 * order + 40 if constrained else 3 * order + 5


class Transcription:
    """With `constrained` false, bounds and path constraints are left out: far cheaper, and right if none is reached."""

    def __init__(self, model: Model, scales: Scales, time: TimeBasis, constrained: bool, backoff: float = 0.0) -> None:
        self.model, self.scales, self.time, self.constrained = model, scales, time, constrained
        # Inequalities are tightened by this much, except at the ends, where a state may have to lie on its bound.
        self.backoff = backoff * (12 * time.fractions * (1 - time.fractions)).clamp(max=1)
        # A limit that is reached only at an end would otherwise have almost no weight.
        self.inequality_weights = time.weights + END_WEIGHT * (time.fractions * (1 - time.fractions) == 0)
        self.states, self.controls = len(model.states), len(model.controls)
        self.components = self.states + self.controls + model.free
        self.unknowns = (self.states + self.controls) * time.size + model.free
        self.equalities = self.states * time.size + len(scales.terminal)
        self.inequalities = len(scales.inequality) if constrained else 0
        self.clipped = constrained and model.bounded_controls
        limits = torch.stack([model.control_low, model.control_high], 1)
        self.limits = (
            ((limits - scales.control_offset[:, None]) / scales.control[:, None]).tolist() if self.clipped else []
        )
        self.bounded = limits.isfinite().any(1)

    def series(self, unknowns: Tensor) -> Tensor:
        """[members, states + controls, functions]."""
        count = self.states + self.controls
        return unknowns[:, : count * self.time.size].unflatten(1, (count, self.time.size))

    def horizon(self, unknowns: Tensor) -> Tensor:
        return (
            self.scales.horizon * unknowns[:, -1].exp()
            if self.model.free
            else self.scales.horizon.expand(len(unknowns))
        )

    def at_nodes(
        self, unknowns: Tensor, smoothing: Tensor, slopes: bool = False
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """The physical x, u and horizon [members, nodes, ...], and the fields of `barrier.Clipped` if bounds apply."""
        scales = self.scales
        x, u = (self.series(unknowns) @ self.time.values.T).split([self.states, self.controls], 1)
        clipped = barrier.clip(u, self.limits, scales, smoothing, slopes) if self.clipped else []
        x = torch.addcmul(scales.state_offset[:, None], x, scales.state[:, None])
        u = torch.addcmul(scales.control_offset[:, None], clipped[0] if clipped else u, scales.control[:, None])
        return x.mT, u.mT, self.horizon(unknowns)[:, None].expand(-1, x.shape[-1]), clipped

    def terms(self, members: Tensor, x: Tensor, u: Tensor, horizon: Tensor) -> Terms:
        model = self.model
        t, p = horizon * self.time.fractions, model.parameters_along(members, x.shape[1])
        end = horizon[:, -1], x[:, -1], p[:, -1]
        return Terms(
            model.dynamics(t, x, u, p) * horizon[..., None],
            model.running_cost(t, x, u, p) * horizon,
            model.terminal_cost(*end),
            model.terminal_constraints(*end),
            model.inequalities(t, x, u, p, horizon) if self.inequalities else x.new_zeros(*t.shape, 0),
        )

    def value(self, iterate: Iterate, unknowns: Tensor) -> Value:
        """The Lagrangian at `unknowns`, with the members, multipliers and penalties of `iterate`. Differentiable."""
        x, u, horizon, clipped = self.at_nodes(unknowns, iterate.smoothing)
        return self.combine(iterate, unknowns, self.terms(iterate.members, x, u, horizon), clipped)

    def combine(self, iterate: Iterate, unknowns: Tensor, terms: Terms, clipped: list[Tensor]) -> Value:
        scales, weights = self.scales, self.time.weights
        defects = (
            self.series(unknowns)[:, : self.states] - terms.rate.mT @ self.time.integration / scales.state[:, None]
        )
        defects[..., 0] -= (iterate.members[:, : self.states] - scales.state_offset) / scales.state
        residuals = torch.cat([defects.flatten(1), terms.terminal / scales.terminal], 1)
        cost = (terms.running_cost @ weights + terms.terminal_cost) / scales.cost
        penalty = iterate.penalty[:, None]
        merit = cost + (torch.addcmul(iterate.multipliers, penalty, residuals, value=0.5) * residuals).sum(1)
        drives = self.series(unknowns)[:, self.states :]
        merit = torch.addcmul(
            merit, iterate.roughness, (drives @ self.time.slope_products * drives).sum((1, 2)), value=0.5
        )
        if clipped:
            pull = iterate.anchor_weight[..., None] / 2 * (drives @ self.time.values.T - iterate.anchor).square()
            merit = merit + (clipped[1] + pull).sum(1) @ weights
        inequalities = terms.inequalities.mT
        if self.inequalities:
            inequalities = inequalities / scales.inequality[:, None] + self.backoff
            old, new = iterate.inequality_multipliers, next_inequality_multipliers(iterate, inequalities)
            quadratic, logarithmic = ((new - old) * (new + old)).sum(1), new.log().sum(1)
            merit = (
                merit + (quadratic / (2 * penalty) + iterate.smoothing[:, None] * logarithmic) @ self.inequality_weights
            )
        return Value(merit, cost, residuals, inequalities)

    def anchor_weights(self, iterate: Iterate) -> Tensor:
        share = barrier.anchor_share(iterate.smoothing)[:, None]
        return barrier.strength(self.scales, iterate.smoothing) * share * self.bounded

    def stale_anchors(self, iterate: Iterate) -> Tensor:
        """[members]: whether the anchors are still those of another smoothing, or of none."""
        if not self.clipped:
            return torch.zeros_like(iterate.running)
        return (iterate.anchor_weight != self.anchor_weights(iterate)).any(1) | (iterate.violation > 1e-3)

    def violations(self, iterate: Iterate) -> dict[str, Tensor]:
        """Each named constraint's largest scaled violation at the nodes: [members]."""
        split = self.states * self.time.size
        defects = iterate.residuals[:, :split].unflatten(1, (self.states, -1)) @ self.time.values.T
        named = {"dynamics": defects.abs().amax((1, 2)), "initial": defects[..., 0].abs().amax(1)}
        named |= {f"terminal_{index}": column.abs() for index, column in enumerate(iterate.residuals[:, split:].T)}
        breaches = (iterate.inequalities - self.backoff).amax(2).clamp(min=0).T
        return named | dict(zip(self.model.inequality_names(self.inequalities), breaches, strict=False))

    def multiplier_norms(self, iterate: Iterate) -> dict[str, Tensor]:
        split = self.states * self.time.size
        dynamics = iterate.multipliers[:, :split].unflatten(1, (self.states, -1))
        # The initial state enters through the constant function alone.
        named = {"dynamics": dynamics.norm(dim=(1, 2)), "initial": dynamics[..., 0].norm(dim=1)}
        named |= {f"terminal_{index}": column.abs() for index, column in enumerate(iterate.multipliers[:, split:].T)}
        masses = (iterate.inequality_multipliers @ self.inequality_weights).T
        return named | dict(zip(self.model.inequality_names(self.inequalities), masses, strict=False))

    def breaches(self, iterate: Iterate, clearance: float = -1e-7) -> Tensor:
        """[members]: whether an inequality that this transcription leaves out comes within `clearance` of its limit."""
        model = self.model
        if self.constrained or not model.has_inequalities:
            return torch.zeros_like(iterate.running)
        x, u, horizon, _ = self.at_nodes(iterate.unknowns, iterate.smoothing)
        t, p = horizon * self.time.fractions, model.parameters_along(iterate.members, x.shape[1])
        excess = torch.cat([model.control_low - u, u - model.control_high], -1) / self.scales.control.repeat(2)
        excess = torch.cat([excess, model.inequalities(t, x, u, p, horizon) / self.scales.inequality], -1)
        return excess.amax((1, 2)) > -clearance

    def saturation(self, smoothing: float) -> Saturation:
        low, high = zip(*self.model.control_limits, strict=True)
        if not self.clipped:
            return Saturation(low, high, (0.0,) * self.controls)
        kappa = self.model.tensor(smoothing)
        widths = (barrier.widths_squared(self.scales, kappa).sqrt() * self.scales.control).tolist()
        bounded = (math.isfinite(a) or math.isfinite(b) for a, b in self.model.control_limits)
        return Saturation(
            low, high, tuple(width * is_bounded for width, is_bounded in zip(widths, bounded, strict=True))
        )

    def curves(self, iterate: Iterate, smoothing: float) -> Curves:
        scales, time, split = self.scales, self.time, self.states * self.time.size
        physical = self.series(iterate.unknowns) @ time.mixing.T * torch.cat([scales.state, scales.control])[:, None]
        physical[..., 0] += torch.cat([scales.state_offset, scales.control_offset])
        costate = -iterate.multipliers[:, :split].unflatten(1, (self.states, -1)) @ time.antiderivative
        return Curves(
            iterate.members,
            physical[:, : self.states],
            physical[:, self.states :],
            costate @ time.test_mixing.T * (scales.cost / scales.state)[:, None],
            iterate.multipliers[:, split:] * scales.cost / scales.terminal,
            self.horizon(iterate.unknowns).clone(),
            iterate.optimal_cost * scales.cost,
            time.period,
            self.saturation(smoothing),
        )

    def start(self, curves: Curves, penalty: float, smoothing: float, cold: bool = False) -> Iterate:
        """An iterate at `curves`, which may have other orders and scales. If `cold`, only x and u are trusted."""
        scales, time, count = self.scales, self.time, len(curves)
        x = (curves.state_at(time.fractions) - scales.state_offset) / scales.state
        drive = along_time(curves.drive, time.fractions, curves.period)
        drive = (
            (drive if self.clipped and not cold else curves.saturation(drive)) - scales.control_offset
        ) / scales.control
        unknowns = (torch.cat([x, drive], -1).mT @ time.projection).flatten(1)
        if self.model.free:
            unknowns = torch.cat([unknowns, (curves.horizon / scales.horizon).log()[:, None]], 1)
        # The inverse of the map in `curves`, with the multiplier of the initial state set to the costate there.
        costate = (curves.costate_at(time.fractions) * scales.state / scales.cost).mT
        tested = costate * time.weights @ time.tests @ time.tests.T
        dynamics = -(tested * time.weights) @ time.slopes - tested[..., :1] * time.values[0]
        terminal = curves.terminal_multipliers * scales.terminal / scales.cost

        def full(value: float, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
            return torch.full((count, *shape), value, dtype=dtype, device=unknowns.device)

        return Iterate(
            members=curves.members,
            unknowns=unknowns,
            multipliers=full(0, self.equalities) if cold else torch.cat([dynamics.flatten(1), terminal], 1),
            inequality_multipliers=full(0, self.inequalities, len(time.weights)),
            penalty=full(penalty),
            smoothing=full(smoothing),
            roughness=full(0),
            anchor=full(0, self.controls * self.clipped, len(time.weights)),
            anchor_weight=full(0, self.controls * self.clipped),
            residuals=full(0, self.equalities),
            inequalities=full(0, self.inequalities, len(time.weights)),
            cost=full(0),
            merit=full(0),
            decrement=full(math.inf),
            shift=full(0),
            steps=full(0, dtype=torch.int64),
            bent_steps=full(0, dtype=torch.int64),
            violation=full(math.inf),
            setbacks=full(0, dtype=torch.int64),
            outcome=full(0, dtype=torch.int64),
        )
