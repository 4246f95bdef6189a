"""Fits a feedback law to its samples, and chooses the functions that it needs.

An error e in a control costs H_uu·e²/2 a second, so the samples are weighted to make the sum of squares a cost gap.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement, groupby
from operator import itemgetter

import torch
from torch import Tensor

from fourier_ocp.adapt.law_mesh import places, shares, to_series
from fourier_ocp.bases.law import TERMS, Law, at_places
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.marching import Cloud, left_over, marching_fit, promise
from fourier_ocp.optim.riccati import Samples
from fourier_ocp.problems.model import Model

# The work of a fit grows with the cube of its functions.
MOST_FUNCTIONS = 2000
# New functions are sought among this many, up to this degree, at this many of the times with the largest errors.
MOST_CANDIDATES, HIGHEST_DEGREE, WORST_TIMES = 12_000, 15, 6
# A lesson refits the law up to this often, with new weights and more functions.
STEPS = 2
# A step multiplies the functions by between these two. Each needs this many sampled numbers at any one time.
LEAST_GROWTH, GROWTH, NUMBERS_EACH = 1.2, 1.8, 4.0
# A unit change of a coefficient counts as this share of the target.
RIDGE = 0.01
# Slopes are rougher than values, so they count less as the members come to outnumber the functions: see `Cloud.step`.
STEP, LEAST_STEP, STEP_POWER = 0.13, 0.01, 1.5
# Before a long saturation the gain has a spike that no polynomial follows. It is cut to this multiple of this quantile.
STEEPEST, USUAL = 3.0, 0.75
# A drive this share of the control's size beyond its bound has half the weight.
DEEP = 0.1
# A member's weight grows by this power of how it stands out, up to this much. At this many targets it is given up.
LAWSON, MOST_EMPHASIS, HOPELESS = 0.3, 30.0, 100.0
# A state in which the paths hardly differ is given this share of its size.
LEAST_EXTENT = 0.05
# A state within this share of the samples' extent is never far from them, even where they have come together.
NEAR = 0.6


class LawFit:
    """The first member's path is the centre of the polynomials. `knots` are fractions of the horizon."""

    def __init__(
        self, model: Model, scales: Scales, typical_cost: float, target: float, knots: Tensor, samples: Samples
    ) -> None:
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
        self.emphasis, self.ridge = torch.ones_like(self.price[:, 0, 0, 0]), RIDGE * target / len(samples)

    def improved(self, monomials: Monomials, emphasis: Tensor, highest: float) -> tuple[Law, Tensor, Tensor]:
        """A law with `monomials`, or more up to the degree `highest`; its `gaps`; and the next fit's `emphasis`."""
        # A symmetry may leave one degree empty, so the next one is looked at too.
        self.emphasis, highest = emphasis, min(highest, monomials.degree + 2, HIGHEST_DEGREE)
        for step in range(STEPS + 1):
            law = self.law(monomials)
            gaps = self.gaps(law)
            if step == STEPS or gaps.max() < self.target / 30:
                break
            monomials = self._wider(law, highest)
            if monomials is law.monomials and (step or gaps.max() < self.target):
                break
            self.emphasis = self._stressed(gaps)
        return law, gaps, self._stressed(gaps)

    def gaps(self, law: Law) -> Tensor:
        """[members]: the gap that the errors along each optimal path add up to."""
        t = places(self.knots)
        t[:, -1] -= self.model.inset
        x, p = self.model.split_inputs(self.samples.inputs)
        drive, found = self.samples.drive, law(self.model.horizon * t.expand(len(x), -1, -1), x, p)
        # Leaving a bound also costs what pushes against it.
        rates = self.price * ((found - drive).square() - (self.saturation(drive) - drive).square())
        return (rates.sum(-1) * self.shares).sum((1, 2)).nan_to_num(nan=math.inf)

    def law(self, monomials: Monomials) -> Law:
        model, (times, numbers) = self.model, self._times
        values = self.z.new_zeros(len(times), len(monomials), len(model.controls))
        enough = self.target / len(times) / len(self.z) / len(self._groups)
        for group in self._groups:
            clouds = (
                [self._cloud(time, group, len(monomials)) for time in own] for _, own in groupby(times, itemgetter(0))
            )
            values[..., group] = marching_fit(monomials, clouds, self.ridge, enough, model.keep_time)
        values = (values[numbers] / self.unit).permute(2, 3, 0, 1)
        law = Law(
            model.family,
            self.saturation,
            monomials,
            to_series(values).flatten(2).nan_to_num(0, 0, 0),
            knots=self.knots * model.horizon,
            centre=to_series(self.samples.inputs[0].permute(2, 0, 1)).flatten(1),
            extent=self.extent,
            reach=torch.full_like(self.z[0, :, 0], NEAR if monomials.degree > 1 else 2 * NEAR),
        )
        law.cover(self.samples.inputs)
        return law

    def _stressed(self, gaps: Tensor) -> Tensor:
        """Lawson's rule, which leads from the least mean to the least worst. A hopeless member must not spoil all."""
        bar = max(self.target / 4, float(gaps.clamp(max=1e100).quantile(0.8)))
        raised = (self.emphasis * (0.5 + gaps / bar).pow(LAWSON)).clamp(1, MOST_EMPHASIS)
        return torch.where(gaps < HOPELESS * self.target, raised, (self.target / gaps).clamp(min=1e-6))

    def _wider(self, law: Law, highest: float) -> Monomials:
        """The law's functions, and those that promise most."""
        old, (members, *_, d), (times, _) = law.monomials, self.z.shape, self._times
        most = min(MOST_FUNCTIONS, members * (1 + d) / NUMBERS_EACH)
        if LEAST_GROWTH * len(old) > (room := int(min(most, GROWTH * max(len(old), 10 + d**2 / 2)))):
            return old
        degrees = range(2, int(highest) + 1)
        whole = max((degree for degree in degrees if math.comb(d + degree, d) <= MOST_CANDIDATES), default=1)
        parents = (product for product in old.products if len(product) + 1 in degrees)
        children = (tuple(sorted((*product, variable))) for product in parents for variable in range(d))
        candidates = Monomials.including(d, {*old.products, *combinations_with_replacement(range(d), whole), *children})
        known = at_places(law.surface.coefficients.unflatten(2, (-1, TERMS))).permute(2, 3, 0, 1) * self.unit
        scores = self.z.new_zeros(len(candidates))
        for group in self._groups:
            clouds = [left_over(old, known[time][:, group], self._cloud(time, group, room)) for time in times]
            errors = torch.stack([cloud.weights @ cloud.targets[:, 0].square().sum(1) for cloud in clouds])
            clouds = [clouds[time] for time in errors.topk(min(WORST_TIMES, len(clouds))).indices.tolist()]
            scores += promise(candidates, clouds, self.ridge, self.model.keep_time)
        return old.extended((candidates.products[row] for row in scores.argsort(descending=True).tolist()), room)

    @cached_property
    def _times(self) -> tuple[list[tuple[int, int]], Tensor]:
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

    def _cloud(self, time: tuple[int, int], controls: list[int], functions: int) -> Cloud:
        (segment, place), unit = time, self.unit[controls]
        parts = self.samples.drive, self.samples.gain, self.price, self.depth
        drive, gain, price, depth = (part[:, segment, place, controls] for part in parts)
        # A knot stands for the end of one segment and the start of the next.
        share = self.shares[time] * (2 if place == TERMS - 1 else 1) / len(drive)
        weights = share * self.emphasis * (price / unit**2 / (1 + (depth / DEEP).square())).mean(1)
        slopes = (gain * self.extent).mT
        sizes = slopes.norm(dim=1, keepdim=True)
        slopes = slopes * (STEEPEST * sizes.quantile(USUAL, 0) / sizes).nan_to_num(1.0).clamp(max=1)
        targets = torch.cat([drive[:, None], slopes], 1) * unit
        step = max(LEAST_STEP, STEP * min(1, functions / len(drive)) ** STEP_POWER)
        return Cloud(self.z[:, segment, place].T, weights, targets, step)
