"""A primal-dual Newton step on many members at once. Each has its own shift and line search.

With the rows c = rows(z) + s, and the distances d = [G·z − floor, s] of `Barrier`, the merit is

    cost + λ·c + ½·D·c² + β·Σ (d/far − log d) + tilt·z

Let J be the rows' Jacobian, J_p its rows with slacks, W the Hessian of cost + y·c, and Σ = v/d for the duals v. A step
solves

    [ W + JᵀDJ + GᵀΣG + shift   J_pᵀD ] [ Δz ]     [ r_z ]
    [ D·J_p                     D + Σ ] [ Δs ] = − [ r_s ]

for the merit's gradient r. The second row is diagonal in Δs. Eliminating it turns D into DΣ/(D + Σ) on those rows,
and leaves one block for each segment.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import linear

from fourier_ocp.bases.curves import Rows
from fourier_ocp.cores import between_polls
from fourier_ocp.lagrangian.barrier import FARTHEST, Barrier
from fourier_ocp.lagrangian.derivatives import Derivatives, derivatives, row_sizes
from fourier_ocp.lagrangian.iterate import Iterate, augmented_lagrangian, each
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.update import UpdateRule
from fourier_ocp.optim.elimination import Factors, factorise
from fourier_ocp.optim.least_squares import combination

SUFFICIENT_DECREASE = 1e-4
BACKTRACKS, CORRECTIONS = 20, 2
# Lengths are tried side by side up to this many unknowns in all, and this many at a time.
AT_ONCE, MOST_AT_ONCE = 8000, 7
FIRST_SHIFT, SHIFT_GROWTH, SHIFT_TRIALS = 1e-4, 6.0, 30
# A step that had to be cut by this factor reached too far, and the next is damped. Damping fades by the same factor.
DAMPING_FACTOR, FIRST_DAMPING, LEAST_DAMPING = 5.0, 1e-3, 1e-5
# A step goes at most this share of the way to a bound, and this many sizes beyond an unknown's own magnitude.
TO_BOUNDARY, REACH = 0.995, 3.0
# How far a dual may stray from β/d.
DUAL_RANGE = 1e10
# Newton's method converges quickly when a step expects less than this share of what the last one did.
QUICK = 1e-3


@dataclass(frozen=True)
class Budget:
    """The steps that a member may take."""

    inner: int  # in one outer iteration
    total: int  # in this call
    updates: bool  # whether it goes on to its next outer iteration, so that quick members do not wait for the slow


@dataclass(frozen=True)
class Outset:
    """What members start with, besides their curves."""

    scales: Scales
    penalty: float
    near: float  # κ, for a member near a bound
    clear: float  # and for any other


@dataclass
class Point(Rows):
    unknowns: Tensor
    slacks: Tensor
    distances: Tensor
    residuals: Tensor
    cost: Tensor
    merit: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        masks, pairs = {1: chosen, 3: each(chosen)}, zip(vars(self).values(), vars(other).values(), strict=True)
        return Point(*(torch.where(masks[own.dim()], own, others) for own, others in pairs))


@dataclass
class Step(Rows):
    unknowns: Tensor
    slacks: Tensor
    distances: Tensor
    residuals: Tensor  # to first order


@dataclass
class Merit(Rows):
    members: Tensor
    multipliers: Tensor
    stiffness: Tensor  # D
    floors: Tensor
    strength: Tensor  # β
    far: Tensor
    tilt: Tensor | None
    barrier: Barrier

    def at(self, unknowns: Tensor, slacks: Tensor, known: tuple[Tensor, Tensor] | None = None) -> Point:
        """`known` is the cost and the rows there."""
        transcription = self.barrier.transcription
        cost, rows = known or transcription.evaluate(self.members, unknowns)
        residuals = rows + transcription.on_slack_rows(slacks) if slacks.shape[-1] else rows
        merit = augmented_lagrangian(cost, residuals, self.multipliers, self.stiffness)
        distances = self.barrier.distances(unknowns, slacks, self.floors)
        if distances.shape[-1]:
            ratios = distances / self.far
            merit = torch.addcmul(merit, self.strength.view(-1), (ratios - ratios.log()).sum((1, 2)))
        if self.tilt is not None:
            merit = merit + (self.tilt * unknowns).sum((1, 2))
        return Point(unknowns, slacks, distances, residuals, cost, merit)

    def along(self, start: Point, step: Step, lengths: Tensor) -> Point:
        share = each(lengths)
        return self.at(
            torch.addcmul(start.unknowns, share, step.unknowns), torch.addcmul(start.slacks, share, step.slacks)
        )


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


@dataclass
class System:
    """The factorised Newton matrix."""

    barrier: Barrier
    factors: Factors
    jacobian: Tensor
    slack_stiffness: Tensor  # D on the rows with slacks
    slack_pivots: Tensor  # D + Σ

    def __getitem__(self, rows: Tensor) -> "System":
        return System(
            self.barrier, self.factors[rows], self.jacobian[rows], self.slack_stiffness[rows], self.slack_pivots[rows]
        )

    def step(self, on_rows: Tensor, on_unknowns: Tensor | float = 0.0, on_slacks: Tensor | float = 0.0) -> Step:
        """For r_z = Jᵀ·on_rows + on_unknowns, and r_s = on_rows + on_slacks."""
        transcription = self.barrier.transcription
        if not transcription.model.has_slacks:
            unknowns = self.factors.solve(_times(self.jacobian.mT, on_rows).add_(on_unknowns)).neg_()
            distances = linear(unknowns, self.barrier.matrix)
            return Step(unknowns, on_rows[..., :0], distances, _times(self.jacobian, unknowns))
        path = transcription.slack_rows
        pulled = (on_rows[..., path] + on_slacks) / self.slack_pivots
        on_rows = on_rows - transcription.on_slack_rows(self.slack_stiffness * pulled)
        unknowns = -self.factors.solve(_times(self.jacobian.mT, on_rows) + on_unknowns)
        rows = _times(self.jacobian, unknowns)
        slacks = -pulled - self.slack_stiffness * rows[..., path] / self.slack_pivots
        rows[..., path] += slacks
        return Step(unknowns, slacks, torch.cat([unknowns @ self.barrier.matrix.T, slacks], -1), rows)


def calibrate(barrier: Barrier, iterate: Iterate, found: Derivatives) -> None:
    """Measure the rows' sizes of members that have none yet, and give them their first slacks and duals."""
    transcription, new = barrier.transcription, iterate.row_sizes[:, :1, :1] == 0
    iterate.row_sizes = torch.where(new, row_sizes(transcription, iterate, found), iterate.row_sizes)
    least = each(barrier.push(iterate)) * iterate.row_sizes[..., transcription.slack_rows]
    iterate.slacks = torch.where(new, torch.maximum(-found.rows[..., transcription.slack_rows], least), iterate.slacks)
    distances = barrier.distances(iterate.unknowns, iterate.slacks, barrier.floors(iterate))
    iterate.duals = torch.where(new, barrier.strength(iterate) / distances, iterate.duals)


def _balance_equalities(barrier: Barrier, iterate: Iterate, found: Derivatives) -> bool:
    """Curves keep no multipliers of path equalities, so a warm start gets those that best balance its gradient."""
    transcription, multipliers = barrier.transcription, iterate.multipliers
    warm = (iterate.row_sizes[:, :1, :1] == 0) & each(multipliers.flatten(1).any(1))
    if not warm.any():
        return False
    rows = transcription.equality_rows
    n = transcription.states
    own = slice(transcription.interior + transcription.states)
    gradient, sizes = found.gradient + _times(found.jacobian.mT, multipliers), iterate.sizes[..., own]
    # A segment's end is the next one's start.
    gradient[:, :-1, own.stop - n : own.stop] += gradient[:, 1:, -n:]
    gradient, normals = gradient[..., own] * sizes, found.jacobian[:, :, rows, own] * sizes[:, :, None]
    multipliers[..., rows] -= torch.where(warm, combination(normals, _times(normals, gradient)), 0)
    iterate.estimate = torch.where(warm, multipliers, iterate.estimate)
    return True


def newton_steps(barrier: Barrier, rule: UpdateRule, budget: Budget, iterate: Iterate, rows: Tensor) -> None:
    """In place, until each of the members `rows` is done."""
    part = iterate[rows]
    for iteration in range(budget.total):
        moved = newton_step(barrier, part, first=not iteration)
        goes_on = moved & (part.gain > rule.inner_tolerance(part)) & (part.inner_steps < budget.inner)
        if budget.updates and not goes_on.all():
            rule(part, ~goes_on)
            goes_on = part.running
        remaining = (goes_on & (iteration + 1 < budget.total)).nonzero()[:, 0]
        if len(remaining) < len(rows):
            iterate[rows] = part
            if not len(remaining):
                return
            rows, part = rows[remaining], part[remaining]


def newton_step(barrier: Barrier, iterate: Iterate, first: bool) -> Tensor:
    """One step, in place; `first` of a minimisation. Returns which members moved."""
    transcription, bounds = barrier.transcription, len(barrier.matrix)
    found = derivatives(transcription, iterate)
    if first and transcription.model.equality_count and _balance_equalities(barrier, iterate, found):
        found = derivatives(transcription, iterate)
    if first:
        calibrate(barrier, iterate, found)
    stiffness, strength = transcription.stiffness(iterate), barrier.strength(iterate)
    far, tilt = barrier.far(iterate), None if barrier.hold is None else barrier.hold.tilt(iterate)
    found = found if tilt is None else found._replace(gradient=found.gradient + tilt)
    merit = Merit(
        iterate.members, iterate.multipliers, stiffness, barrier.floors(iterate), strength, far, tilt, barrier
    )
    here = merit.at(iterate.unknowns, iterate.slacks, (found.cost, found.rows))
    system, shift = newton_system(
        barrier, iterate, found, stiffness, iterate.duals / here.distances, here.merit.isfinite()
    )

    on_rows = torch.addcmul(iterate.multipliers, stiffness, here.residuals)
    on_distances = strength * (1 / far - 1 / here.distances)
    step = system.step(
        on_rows, found.gradient + on_distances[..., :bounds] @ barrier.matrix, on_distances[..., bounds:]
    )
    slopes = (found.gradient * step.unknowns, on_rows * step.residuals, on_distances * step.distances)
    gain = -torch.cat(slopes, -1).sum((1, 2))
    reach = (step.unknowns.abs() / (REACH * iterate.sizes + iterate.unknowns.abs())).amax((1, 2))
    longest = torch.minimum(_to_boundary(here.distances, step.distances), 1 / reach)
    noise = 1e-13 * here.merit.abs() + iterate.rounding * iterate.cost_size
    length, there = _line_search(merit, system, here, step, longest, gain, here.merit + noise)

    moved, centred = length > 0, strength / there.distances
    change = (strength - iterate.duals * (here.distances + step.distances)) / here.distances
    # A limit that should be left holds the step back, which hides the gain. Its dual would then turn negative.
    pulls = (iterate.duals + change).clamp(max=0) * far / each(FARTHEST * iterate.cost_size)
    hidden = (pulls.square().sum((1, 2)) / transcription.point_weight).clamp(max=1)
    duals = iterate.duals + each(_to_boundary(iterate.duals, change)) * change
    iterate.duals = torch.where(each(moved), duals.clamp(centred / DUAL_RANGE, centred * DUAL_RANGE), iterate.duals)
    predicted = torch.lerp(iterate.estimate, torch.addcmul(on_rows, stiffness, step.residuals), each(length))
    iterate.estimate = torch.where(each(moved), predicted, iterate.estimate)
    iterate.unknowns = there.unknowns
    iterate.slacks = there.slacks
    iterate.residuals = there.residuals
    iterate.cost = there.cost

    iterate.gain = _gain_left(iterate, gain / iterate.cost_size, step, here, (length == 1) & (shift == 0))
    iterate.gain = torch.where(hidden > iterate.gain.abs(), hidden, iterate.gain)
    iterate.steps, iterate.bent_steps = iterate.steps + 1, iterate.bent_steps + (shift > iterate.damping)
    iterate.inner_steps = iterate.inner_steps + 1
    iterate.shift = torch.where(shift > 0, shift, iterate.shift)
    faded = iterate.damping / DAMPING_FACTOR * (iterate.damping > LEAST_DAMPING)
    iterate.damping = torch.where(
        length < longest / DAMPING_FACTOR, (shift * DAMPING_FACTOR).clamp(min=FIRST_DAMPING), faded
    )
    return moved


def _gain_left(iterate: Iterate, gain: Tensor, step: Step, here: Point, plain: Tensor) -> Tensor:
    """After a step that expected `gain`. A `plain` one, whole and unshifted, leaves much less than that."""
    # Under a stiff penalty a tiny step gains much, yet where nothing bends it leaves only its square to gain.
    relative = torch.cat([step.unknowns / iterate.sizes, step.distances / here.distances], -1).abs().amax((1, 2))
    # Once Newton's method converges quickly, it does not slow down again.
    rate = gain / iterate.gain
    quick = (iterate.inner_steps >= 2) & (rate.abs() < QUICK)
    return torch.where(plain, torch.minimum(torch.where(quick, gain * rate, gain), relative.square()), gain)


def newton_system(
    barrier: Barrier, iterate: Iterate, found: Derivatives, stiffness: Tensor, sigma: Tensor, finite: Tensor
) -> tuple[System, Tensor]:
    """The system, and the shift of the diagonal that made it positive definite."""
    transcription, bounds, jacobian = barrier.transcription, len(barrier.matrix), found.jacobian
    slack_stiffness = pivots = stiffness[..., transcription.slack_rows]
    if transcription.model.has_slacks:
        sigma, slack_sigma = sigma.tensor_split([bounds], -1)
        pivots, stiffness = slack_stiffness + slack_sigma, stiffness.clone()
        stiffness[..., transcription.slack_rows] *= slack_sigma / pivots
    matrix, columns = found.hessian, barrier.columns
    poll = transcription.model.keep_time
    for some in between_polls(jacobian.shape[2], 2 * jacobian.numel() * jacobian.shape[3], poll):
        slopes = jacobian[:, :, some].flatten(0, 1)
        matrix.flatten(0, 1).baddbmm_(slopes.mT, slopes * stiffness[:, :, some].flatten(0, 1).unsqueeze(-1))
    if bounds:
        normals = barrier.matrix[:, columns]
        matrix[..., columns, columns].add_((normals.T.contiguous() * sigma.unsqueeze(2)) @ normals)

    metric = each(iterate.cost_size) * transcription.point_weight / iterate.sizes.square()
    shift = iterate.damping.clone()
    matrix.diagonal(dim1=2, dim2=3).addcmul_(each(shift + 1e-10), metric)
    factors, definite = factorise(matrix, transcription.interior, transcription.states, poll)
    rows = (~definite & finite).nonzero()[:, 0]
    for _ in range(SHIFT_TRIALS):
        if not len(rows):
            break
        before = shift[rows]
        shift[rows] = torch.where(before > 0, before * SHIFT_GROWTH, (iterate.shift[rows] / 3).clamp(min=FIRST_SHIFT))
        shifted = matrix[rows]
        shifted.diagonal(dim1=2, dim2=3).addcmul_(each(shift[rows] - iterate.damping[rows]), metric[rows])
        factors[rows], definite = factorise(shifted, transcription.interior, transcription.states, poll)
        rows = rows[~definite]
    if len(rows):
        factors.lower[0][rows] = math.nan
    return System(barrier, factors, jacobian, slack_stiffness, pivots), shift


def _to_boundary(values: Tensor, changes: Tensor) -> Tensor:
    """[members]: the share of `changes`, at most 1, that keeps `values` positive."""
    if not values.shape[-1]:
        return values.new_ones(len(values))
    return 1 / ((-changes / values).amax((1, 2)) / TO_BOUNDARY).clamp(min=1)


def _line_search(
    merit: Merit, system: System, here: Point, step: Step, longest: Tensor, gain: Tensor, ceiling: Tensor
) -> tuple[Tensor, Point]:
    """The share of the step that each member took, or 0, and where that led."""
    trial = merit.along(here, step, longest)
    if (good := _falls(trial, ceiling - SUFFICIENT_DECREASE * longest * gain)).all():
        return longest, trial
    taken, there, halvings = torch.where(good, longest, 0), trial.where(good, here), 0
    rows = (~good & gain.isfinite()).nonzero()[:, 0]
    while len(rows) and halvings < BACKTRACKS:
        # A few members can try several lengths at once, for little more than torch's overhead.
        count = max(1, min(AT_ONCE // (len(rows) * here.unknowns[0].numel()), MOST_AT_ONCE, BACKTRACKS - halvings))
        copies, shares = rows.repeat(count), longest.new_tensor([0.5 ** (halvings + k) for k in range(count)])
        lengths = (shares.unsqueeze(1) * longest[rows]).flatten()
        bar = ceiling[copies] - SUFFICIENT_DECREASE * lengths * gain[copies]
        good, trial = _corrected(merit[copies], system[copies], here[copies], step[copies], lengths, bar, len(rows))
        found, first = good.view(count, -1).max(0)
        if len(ended := found.nonzero()[:, 0]):
            chosen = first[ended] * len(rows) + ended
            taken[rows[ended]], there[rows[ended]] = lengths[chosen], trial[chosen]
        rows, halvings = rows[~found], halvings + count
    return taken, there


def _falls(trial: Point, bar: Tensor) -> Tensor:
    return (trial.merit <= bar) & (trial.merit.abs() < math.inf)


def _corrected(
    merit: Merit, system: System, here: Point, step: Step, lengths: Tensor, bar: Tensor, first: int
) -> tuple[Tensor, Point]:
    """Which trials get below `bar`, and where. Once the `first` do, the others are of no use."""
    trial, tangent = merit.along(here, step, lengths), torch.addcmul(here.residuals, each(lengths), step.residuals)
    good = _falls(trial, bar)
    for _ in range(CORRECTIONS):
        if good[:first].all():
            break
        # The rows bend away from their tangent, and the penalty would reject the step for that alone.
        fix = system.step(merit.stiffness * (trial.residuals - tangent))
        trial = merit.along(trial, fix, _to_boundary(trial.distances, fix.distances)).where(~good, trial)
        good = _falls(trial, bar)
    return good, trial
