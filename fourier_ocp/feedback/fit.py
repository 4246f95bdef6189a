"""Fits a feedback law to its samples, and chooses the functions that it needs.

An error e in a control costs H_uu·e²/2 a second, so the samples are weighted to make the sum of squares a cost gap.
"""

import math
from functools import cached_property, partial
from itertools import combinations_with_replacement, groupby
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from fourier_ocp.bases.law import TERMS, Law, at_places
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.feedback.mesh import shares, to_series
from fourier_ocp.members.facts import Facts
from fourier_ocp.optim.marching import Cloud, left_over, marching_fit, promise
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.problems.model import Model
from fourier_ocp.tuning import (
    DEEP,
    HIGHEST_LAW_DEGREE,
    HOPELESS_GAP,
    LAW_GROWTH,
    LAW_REACH,
    LAW_RIDGE,
    LAWSON,
    LEAST_EXTENT,
    LEAST_LAW_GROWTH,
    LEAST_SLOPE_STEP,
    MOST_CANDIDATES,
    MOST_EMPHASIS,
    MOST_FUNCTIONS,
    NUMBERS_EACH,
    REFITS,
    SLOPE_STEP,
    SLOPE_STEP_POWER,
    STEEPEST,
    USUAL_SLOPE,
    WELL_FITTED,
    WORST_TIMES,
)
from fourier_ocp.verify.status import SAFETY

Time = tuple[int, int]  # a segment, and a place on it


class Fitted(NamedTuple):
    law: Law
    drive: Tensor  # [members, segments, places, controls]: the law's at the samples


class LawFit:
    """The first member's path is the centre of the polynomials. `knots` are fractions of the horizon."""

    def __init__(self, model: Model, facts: Facts, aim: float, knots: Tensor, samples: Samples) -> None:
        scales, typical_cost, target = facts.scales, facts.typical_cost, aim / SAFETY
        self.model, self.scales, self.target, self.knots, self.samples = model, scales, target, knots, samples
        family, n = model.family, len(model.states)
        offsets = samples.inputs - samples.inputs[0]
        widths = model.tensor([family.high[column] - family.low[column] for column in family.inputs[n:]])
        self.extent = offsets.abs().amax((0, 1, 2)).maximum(torch.cat([LEAST_EXTENT * scales.state, widths / 2]))
        self.z, self.shares = offsets / self.extent, shares(knots)
        # The gap that a unit error would make if it lasted the whole horizon.
        self.price = samples.curvature * (model.horizon / 2 / typical_cost)
        self.unit = self.price.flatten(0, 2).median(0).values.sqrt()
        self.saturation = Saturation.plain(model.control_limits)
        self.depth = (samples.drive - self.saturation(samples.drive)).abs() / scales.control
        self.emphasis, self.ridge = torch.ones_like(self.price[:, 0, 0, 0]), LAW_RIDGE * target / len(samples)
        self._targets: dict[Time, Tensor] = {}

    def improved(self, monomials: Monomials, emphasis: Tensor, highest: float) -> tuple[Law, Tensor, Tensor]:
        """A law with `monomials`, or more up to the degree `highest`; its gaps; and the next fit's `emphasis`."""
        # A symmetry may leave one degree empty, so the next one is looked at too.
        self.emphasis, highest = emphasis, min(highest, monomials.degree + 2, HIGHEST_LAW_DEGREE)
        for step in range(REFITS + 1):
            law, drive = self.fitted(monomials)
            gaps = self._gaps(drive)
            if step == REFITS or gaps.max() < self.target / WELL_FITTED:
                break
            monomials = self._wider(law, drive, highest)
            if monomials is law.monomials and (step or gaps.max() < self.target):
                break
            self.emphasis = self._stressed(gaps)
        return law, gaps, self._stressed(gaps)

    def _gaps(self, fitted: Tensor) -> Tensor:
        """[members]: the gap that the errors along each optimal path add up to."""
        drive, found = self.samples.drive, self.saturation(fitted)
        # Leaving a bound also costs what pushes against it.
        rates = self.price * ((found - drive).square() - (self.saturation(drive) - drive).square())
        return (rates.sum(-1) * self.shares).sum((1, 2)).nan_to_num(nan=math.inf)

    def fitted(self, monomials: Monomials) -> Fitted:
        model, (times, numbers) = self.model, self._times
        values = self.z.new_zeros(len(times), len(monomials), len(model.controls))
        drive = self.z.new_zeros(len(times), len(self.z), len(model.controls))
        enough = self.target / len(times) / len(self.z) / len(self._groups)
        for group in self._groups:
            cloud = partial(self._cloud, controls=group, monomials=monomials, functions=len(monomials))
            clouds = ([*map(cloud, own)] for _, own in groupby(times, itemgetter(0)))
            values[..., group], drive[..., group] = marching_fit(monomials, clouds, self.ridge, enough, model.keep_time)
        values = (values[numbers] / self.unit).permute(2, 3, 0, 1)
        law = Law(
            model.family,
            self.saturation,
            monomials,
            to_series(values).flatten(2).nan_to_num(0, 0, 0),
            knots=self.knots * model.horizon,
            centre=to_series(self.samples.inputs[0].permute(2, 0, 1)).flatten(1),
            extent=self.extent,
            reach=torch.full_like(self.z[0, :, 0], LAW_REACH if monomials.degree > 1 else 2 * LAW_REACH),
        )
        law.cover(self.samples.inputs)
        return Fitted(law, (drive[numbers] / self.unit).movedim(2, 0).nan_to_num(0, 0, 0))

    def _stressed(self, gaps: Tensor) -> Tensor:
        """Lawson's rule, which leads from the least mean to the least worst. A hopeless member must not spoil all."""
        bar = max(self.target / 4, float(gaps.clamp(max=1e100).quantile(0.8)))
        raised = (self.emphasis * (0.5 + gaps / bar).pow(LAWSON)).clamp(1, MOST_EMPHASIS)
        return torch.where(gaps < HOPELESS_GAP * self.target, raised, (self.target / gaps).clamp(min=1e-6))

    def _wider(self, law: Law, drive: Tensor, highest: float) -> Monomials:
        """The law's functions, and those that promise most."""
        old, (members, *_, d), (times, _) = law.monomials, self.z.shape, self._times
        most = min(MOST_FUNCTIONS, members * (1 + d) / NUMBERS_EACH)
        if LEAST_LAW_GROWTH * len(old) > (room := int(min(most, LAW_GROWTH * max(len(old), 10 + d**2 / 2)))):
            return old
        degrees = range(2, int(highest) + 1)
        whole = max((degree for degree in degrees if math.comb(d + degree, d) <= MOST_CANDIDATES), default=1)
        parents = (product for product in old.products if len(product) + 1 in degrees)
        children = (tuple(sorted((*product, variable))) for product in parents for variable in range(d))
        candidates = Monomials.including(d, {*old.products, *combinations_with_replacement(range(d), whole), *children})
        known = at_places(law.surface.coefficients.unflatten(2, (-1, TERMS))).permute(2, 3, 0, 1) * self.unit
        scores, squares = self.z.new_zeros(len(candidates)), ((drive - self.samples.drive) * self.unit).square()
        for group in self._groups:
            errors = torch.stack([self._weights(time, group) @ squares[:, *time, group].sum(1) for time in times])
            worst = [times[time] for time in errors.topk(min(WORST_TIMES, len(times))).indices.tolist()]
            clouds = [left_over(old, known[time][:, group], self._cloud(time, group, old, room)) for time in worst]
            scores += promise(candidates, clouds, self.ridge, self.model.keep_time)
        return old.extended((candidates.products[row] for row in scores.argsort(descending=True).tolist()), room)

    @cached_property
    def _times(self) -> tuple[list[Time], Tensor]:
        """The segment and place of each time, of which neighbours share one unless at a break; and their numbers."""
        model, starts = self.model, self.knots[:-1, None] * self.model.horizon
        cut = ((starts - model.tensor([0.0, *model.breaks])).abs().amin(1) < 1e-9 * model.horizon).tolist()
        times = [(segment, place) for segment in range(len(starts)) for place in range(not cut[segment], TERMS)]
        seconds = torch.tensor([times.index((segment, 1)) for segment in range(len(starts))])
        return times, (seconds[:, None] - 1 + torch.arange(TERMS)).to(model.device)

    @cached_property
    def _groups(self) -> list[list[int]]:
        """Controls that can share their weights, and so the work."""
        saturates = (self.depth > DEEP).flatten(0, 2).any(0).tolist()
        shared = [control for control, alone in enumerate(saturates) if not alone]
        return [shared] * bool(shared) + [[control] for control, alone in enumerate(saturates) if alone]

    def _weights(self, time: Time, controls: list[int]) -> Tensor:
        price, depth = self.price[:, *time, controls], self.depth[:, *time, controls]
        # A knot stands for the end of one segment and the start of the next.
        share = self.shares[time] * (2 if time[1] == TERMS - 1 else 1) / len(price)
        return share * self.emphasis * (price / self.unit[controls] ** 2 / (1 + (depth / DEEP).square())).mean(1)

    def _targets_at(self, time: Time) -> Tensor:
        slopes = self.samples.gain[:, *time] * self.extent
        sizes = slopes.norm(dim=2, keepdim=True)
        slopes *= (STEEPEST * sizes.quantile(USUAL_SLOPE, 0) / sizes).nan_to_num(1.0).clamp(max=1)
        return torch.cat([self.samples.drive[:, *time, None], slopes.mT], 1) * self.unit

    def _cloud(self, time: Time, controls: list[int], monomials: Monomials, functions: int) -> Cloud:
        """For a fit of that many `functions`."""
        step = max(LEAST_SLOPE_STEP, SLOPE_STEP * min(1, functions / len(self.z)) ** SLOPE_STEP_POWER)
        if time not in self._targets:
            self._targets[time] = self._targets_at(time)
        targets = self._targets[time] if len(self._groups) == 1 else self._targets[time][..., controls]
        return Cloud(monomials(self.z[:, *time].T.contiguous()), self._weights(time, controls), targets, step)
