"""Curves as their user knows them: in real time, and by the names that the problem or its phases declare."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.mesh import locate
from fourier_ocp.problems.chain import Chain
from fourier_ocp.problems.family import Family

# A time is read at least this share of its phase inside it, and so on the right side of a jump.
INSIDE = 1e-11


def first_segments(knots: Tensor, phases: int) -> Tensor:
    """Of each phase."""
    return locate(knots, (torch.arange(phases).to(knots) + INSIDE) / phases)[0]


def lengths_of(chain: Chain, stretches: Tensor) -> Tensor:
    guesses, shortest, longest = stretches.new_tensor([span.length for span in chain.spans]).T
    return (stretches * guesses).clamp(shortest, longest)


def times_of(chain: Chain, lengths: Tensor) -> Tensor:
    """[members, phases + 1]."""
    return torch.cat([torch.full_like(lengths[:, :1], chain.start_time), lengths], 1).cumsum(1)


def fractions_among(phase_times: Tensor, t: Tensor) -> Tensor:
    """Of the solver's clock. A time outside gets the nearer end."""
    phase = (t[..., None] >= phase_times[:, None, 1:-1]).sum(-1)
    start, end = phase_times.gather(1, phase), phase_times.gather(1, phase + 1)
    place = ((t - start) / torch.where(end > start, end - start, 1)).clamp(INSIDE, 1 - INSIDE)
    return (phase + place) / (phase_times.shape[1] - 1)


def by_name(chain: Chain, name: str, fractions: Tensor, values: Tensor) -> Tensor:
    """From the solver's "control", "state" or "costate". What a phase lacks is NaN."""
    phase = (fractions.detach() * len(chain)).floor().clamp(0, len(chain) - 1).long().expand(values.shape[:-1])
    if name != "control":
        held = values.new_tensor(chain.in_use, dtype=torch.bool)[:, : len(chain.states)]
        return torch.where(held[phase], values[..., : len(chain.states)], math.nan)
    table = values.new_tensor(chain.control_table).view(len(chain), len(chain.controls), 6)
    held, column, offset, factor, low, high = table[phase].unbind(-1)
    return torch.where(held > 0, (offset + factor * values.gather(-1, column.long())).clamp(low, high), math.nan)


@dataclass(frozen=True)
class Timeline:
    """`fractions` are those of the solver's horizon, of which each phase has an equal share."""

    family: Family
    curves: Curves

    @cached_property
    def lengths(self) -> Tensor:
        """[members, phases]."""
        chain, curves = self.family.chain, self.curves
        if chain is None:
            return curves.horizon[:, None]
        if not chain.free:
            return lengths_of(chain, curves.horizon.new_ones(len(curves), 1))
        constants = curves.state[:, chain.stretch, :: curves.state.shape[2] // len(curves.mesh)]
        return lengths_of(chain, constants.gather(1, first_segments(curves.knots, len(chain)).expand(len(curves), -1)))

    @cached_property
    def phase_times(self) -> Tensor:
        """[members, phases + 1]."""
        if self.family.chain is None:
            return self.family.start_time + torch.cat([torch.zeros_like(self.lengths), self.lengths], 1)
        return times_of(self.family.chain, self.lengths)

    @property
    def horizon(self) -> Tensor:
        return self.lengths.sum(1)

    def times(self, fractions: Tensor) -> Tensor:
        """[members, times]."""
        phases = self.lengths.shape[1]
        places = (fractions * phases).expand(len(self.curves), -1)
        phase = places.detach().nan_to_num().floor().clamp(0, phases - 1).long()
        return self.phase_times.gather(1, phase) + self.lengths.gather(1, phase) * (places - phase)

    def fractions(self, shares: Tensor, t: Tensor | None = None) -> Tensor:
        """At `shares` of the real horizon. Given their times `t`, no phase's very start is lost to rounding."""
        if self.family.chain is None:
            return shares
        t = self.phase_times[:, :1] + shares * self.horizon[:, None] if t is None else t
        return fractions_among(self.phase_times, t.expand(len(self.curves), shares.shape[-1]))

    def named(self, name: str, fractions: Tensor, values: Tensor) -> Tensor:
        return values if self.family.chain is None else by_name(self.family.chain, name, fractions, values)

    def read(self, name: str, fractions: Tensor) -> Tensor:
        """The "control", the "state" or the "costate": [members, times, names]."""
        return self.named(name, fractions, getattr(self.curves, f"{name}_at")(fractions))


def even_fractions(family: Family, count: int, device: torch.device | None = None) -> Tensor:
    """For a picture: that many over the horizon; or about as many over the phases, with both sides of each jump."""
    if family.chain is None:
        return torch.linspace(0, 1, count, dtype=torch.float64, device=device)
    each = max(count // len(family.chain) // 2 * 2, 12)
    places = torch.linspace(INSIDE, 1 - INSIDE, each, dtype=torch.float64, device=device)
    return (torch.arange(len(family.chain), device=device)[:, None] + places).flatten() / len(family.chain)
