"""Fits a feedback law to its samples, and chooses the functions that it needs.

The samples are weighted to make the sum of squares a cost gap.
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
from fourier_ocp.feedback.gaps import prices, segment_gaps
from fourier_ocp.feedback.mesh import shares, to_series
from fourier_ocp.members.facts import Facts
from fourier_ocp.optim.choosing import promise, pruned
from fourier_ocp.optim.clouds import Cloud, left_over
from fourier_ocp.optim.marching import marching_fit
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
    TRIED_FUNCTIONS,
    USUAL_SLOPE,
    WELL_FITTED,
    WORST_TIMES,
)
from fourier_ocp.verify.status import SAFETY

Time = tuple[int, int]  # a segment, and a place on it
# A fit holds this many normal matrices beside one for each cloud.
SPARE_MATRICES = 4


class Fitted(NamedTuple):
    law: Law
    drive: Tensor  # [members, segments, places, controls]: the law's at the samples
    gaps: Tensor  # [members]: what its errors there add up to


def _is_full(monomials: Monomials) -> bool:
    return LEAST_LAW_GROWTH * len(monomials) > MOST_FUNCTIONS


def _candidates(old: Monomials, highest: float) -> Monomials:
    """The old functions, each of them times a variable, and all of as high a degree as can be scored."""
    d, degrees = old.variables, range(2, int(highest) + 1)
    whole = max((degree for degree in degrees if math.comb(d + degree, d) <= MOST_CANDIDATES), default=1)
    parents = (product for product in old.products if len(product) + 1 in degrees)
    children = (tuple(sorted((*product, variable))) for product in parents for variable in range(d))
    return Monomials.including(d, {*old.products, *combinations_with_replacement(range(d), whole), *children})


class LawFit:
    """The first member's path is the centre of the polynomials. `knots` are fractions of the horizon."""

    def __init__(self, model: Model, facts: Facts, aim: float, knots: Tensor, samples: Samples) -> None:
        scales, target = facts.scales, aim / SAFETY
        self.model, self.facts, self.target, self.knots, self.samples = model, facts, target, knots, samples
        family, n = model.family, len(model.states)
        offsets = samples.inputs - samples.inputs[0]
        widths = model.tensor([family.high[column] - family.low[column] for column in family.inputs[n:]])
        self.extent = offsets.abs().amax((0, 1, 2)).maximum(torch.cat([LEAST_EXTENT * scales.state, widths / 2]))
        self.z, self.shares = offsets / self.extent, shares(knots)
        self.price = prices(model, facts, samples)
        self.unit = self.price.flatten(0, 2).median(0).values.sqrt()
        self.saturation = Saturation.plain(model.control_limits)
        self.depth = (samples.drive - self.saturation(samples.drive)).abs() / scales.control
        self.emphasis, self.ridge = torch.ones_like(self.price[:, 0, 0, 0]), LAW_RIDGE * target / len(samples)
        self._targets: dict[Time, Tensor] = {}

    def improved(self, monomials: Monomials, emphasis: Tensor, highest: float, stalled: bool) -> tuple[Fitted, Tensor]:
        """With `monomials`, or better ones up to the degree `highest`; and the next fit's `emphasis`.

        A search is `stalled` if more members have stopped helping. Then a good fit gets more functions too.
        """
        # A symmetry may leave one degree empty, so the next one is looked at too.
        self.emphasis, highest = emphasis, min(highest, monomials.degree + 2, HIGHEST_LAW_DEGREE)
        found = self.fitted(monomials)
        for step in range(REFITS):
            old, worst = found.law.monomials, found.gaps.max()
            # Without more functions, one more fit is worth its work only for a law that misses the target.
            settled, well = step or worst < self.target, worst < self.target / WELL_FITTED
            if (well and (step or not stalled)) or (settled and _is_full(old)):
                break
            if (monomials := self._better(found, highest)) is old and settled:
                break
            self.emphasis = self._stressed(found.gaps)
            new = self.fitted(monomials)
            # An exchange may take away what another time needs.
            found = found if _is_full(old) and self.emphasis @ new.gaps > self.emphasis @ found.gaps else new
        return found, self._stressed(found.gaps)

    def fitted(self, monomials: Monomials) -> Fitted:
        model, (times, numbers) = self.model, self._times
        model.keep_room(8 * (TERMS + SPARE_MATRICES) * len(monomials) ** 2)
        values = self.z.new_zeros(len(times), len(monomials), len(model.controls))
        drive = self.z.new_zeros(len(times), len(self.z), len(model.controls))
        enough = self.target / len(times) / len(self.z) / len(self._groups)
        for group in self._groups:
            cloud = partial(self._cloud, controls=group, functions=len(monomials))
            clouds = ([*map(cloud, own)] for _, own in groupby(times, itemgetter(0)))
            values[..., group], drive[..., group] = marching_fit(monomials, clouds, self.ridge, enough)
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
        drive = (drive[numbers] / self.unit).movedim(2, 0).nan_to_num(0, 0, 0)
        return Fitted(law, drive, segment_gaps(model, self.facts, self.knots, self.samples, drive).sum(1))

    def _stressed(self, gaps: Tensor) -> Tensor:
        """Lawson's rule, which leads from the least mean to the least worst. A hopeless member must not spoil all."""
        bar = max(self.target / 4, float(gaps.clamp(max=1e100).quantile(0.8)))
        raised = (self.emphasis * (0.5 + gaps / bar).pow(LAWSON)).clamp(1, MOST_EMPHASIS)
        return torch.where(gaps < HOPELESS_GAP * self.target, raised, (self.target / gaps).clamp(min=1e-6))

    def _better(self, found: Fitted, highest: float) -> Monomials:
        """The law's functions and more. Where it has no room for more, new ones take the place of old ones."""
        old, (members, *_, d) = found.law.monomials, self.z.shape
        most = min(MOST_FUNCTIONS, members * (1 + d) / NUMBERS_EACH, LAW_GROWTH * max(len(old), 10 + d**2 / 2))
        if (room := max(len(old), int(most))) < LEAST_LAW_GROWTH * len(old) and not _is_full(old):
            return old
        candidates, worst = _candidates(old, highest), []
        known = at_places(found.law.surface.coefficients.unflatten(2, (-1, TERMS))).permute(2, 3, 0, 1) * self.unit
        scores, (times, _) = self.z.new_zeros(len(candidates)), self._times
        squares = ((found.drive - self.samples.drive) * self.unit).square()
        for group in self._groups:
            errors = torch.stack([self._weights(time, group) @ squares[:, *time, group].sum(1) for time in times])
            poor = [times[time] for time in errors.topk(min(WORST_TIMES, len(times))).indices.tolist()]
            clouds = {time: self._cloud(time, group, room) for time in poor}
            left = [left_over(old, known[time][:, group], cloud) for time, cloud in clouds.items()]
            scores += promise(candidates, left, self.ridge)
            worst.append(clouds[poor[0]])
        ranked = (candidates.products[row] for row in scores.argsort(descending=True).tolist())
        if len(tried := old.extended(ranked, int(TRIED_FUNCTIONS * room))) <= room:
            return tried
        self.model.keep_room(8 * (len(worst) + SPARE_MATRICES) * len(tried) ** 2)
        return pruned(tried, worst, self.ridge, room, old.ladder[0] if _is_full(old) else old)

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

    def _cloud(self, time: Time, controls: list[int], functions: int) -> Cloud:
        """For a fit of that many `functions`."""
        step = max(LEAST_SLOPE_STEP, SLOPE_STEP * min(1, functions / len(self.z)) ** SLOPE_STEP_POWER)
        if time not in self._targets:
            self._targets[time] = self._targets_at(time)
        targets = self._targets[time] if len(self._groups) == 1 else self._targets[time][..., controls]
        z = self.z[:, *time].T.contiguous()
        return Cloud(z, self._weights(time, controls), targets, step, self.model.keep_time)
