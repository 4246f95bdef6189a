"""Checks new patches, inside, on their borders and at their jumps."""

import math

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import checked_members, known_error
from fourier_ocp.adapt.kinds import APART, SAME, distance
from fourier_ocp.adapt.patch_result import atlas_of, survey
from fourier_ocp.adapt.progress import Progress
from fourier_ocp.adapt.reference import FEW_STEPS, Effort, check_atlas
from fourier_ocp.adapt.restarts import distances
from fourier_ocp.adapt.scaling import typical_cost
from fourier_ocp.adapt.sheets import Patch
from fourier_ocp.adapt.splitting import on_coarse_grid
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check import verdict
from fourier_ocp.check.evidence import Check, unseen_members
from fourier_ocp.check.simulation import simulate
from fourier_ocp.check.status import SAFETY, Status
from fourier_ocp.check.tables import extrapolations
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.region import Region
from fourier_ocp.settings import Settings

# A patch's sample has at least this many members, and some more for each axis.
UNSEEN, PER_AXIS = 8, 4
# Its suspects are the worst of this many times more, which are only simulated; both sides of some places on a jump;
SCREENED, JUMPS, BISECTIONS = 3, 3, 14
# and up to this many training members that no sheet has solved.
ORPHANS = 6
# A member on a border is moved off it by this share of the way to the patch's centre.
NUDGE = 1e-6
BORDER_MEMBERS, LAST_MEMBERS = 16, 24


def _unseen(patch: Patch) -> int:
    """The error has about as many peaks as the patch has training members."""
    return max(UNSEEN + PER_AXIS * len(patch.region.axes), patch.members // 2)


def _spread(region: Region, count: int, seed: int, on_borders: int) -> Tensor:
    """Evenly spread, and denser towards the borders. The first lie on one, each in turn."""
    axes, fractions = region.axes, torch.zeros(count, len(region.names), dtype=torch.float64)
    even = torch.quasirandom.SobolEngine(len(axes), scramble=True, seed=seed).draw(count, dtype=torch.float64)
    places, rows = torch.lerp(even, (1 - torch.cos(math.pi * even)) / 2, 0.6), torch.arange(on_borders)
    places[rows, rows % len(axes)] = (rows // len(axes) % 2).double()
    fractions[:, axes] = places
    return region.at(fractions)


def _inwards(region: Region, members: Tensor, nudge: float = NUDGE) -> Tensor:
    return torch.lerp(members, region.centre().to(members), nudge)


def _sample(model: Model, region: Region, count: int, seed: int) -> Tensor:
    """One axis has only its ends as borders, which are training members."""
    return model.tensor(_inwards(region, _spread(region, count, seed, count // 4 * (len(region.axes) > 1))))


def _at_jumps(atlas: Atlas, members: Tensor) -> Tensor:
    """Both sides of some places between `members` of one patch at which another branch takes over."""
    sheets = atlas.sheet_of(members)
    pairs = (sheets != sheets.roll(1)).nonzero()[:JUMPS, 0]
    first, last = members[pairs], members[pairs - 1]
    for _ in range(BISECTIONS if len(pairs) else 0):
        middle = (first + last) / 2
        same = (atlas.sheet_of(middle) == sheets[pairs])[:, None]
        first, last = torch.where(same, middle, first), torch.where(same, last, middle)
    return torch.cat([first, last])


class PatchCheck:
    def __init__(
        self, solver: MemberSolver, settings: Settings, progress: Progress, patches: list[Patch], target: float
    ) -> None:
        self.solver, self.model, self.settings, self.progress = solver, solver.model, settings, progress
        self.patches, self.atlas, self.target = patches, atlas_of(solver.model, patches), target
        self.seed = settings.seed + 10 * len(progress.stages)

    def run(self) -> None:
        """Give a verdict to the patches that have none. An earlier one changes where a better optimum turns up."""
        model, progress, new = self.model, self.progress, [patch for patch in self.patches if patch.verdict is None]
        if not progress.stages:
            progress.typical_cost = typical_cost(self.atlas.at(survey(model), "cost"), self.solver.scales)
        evidence: dict[Patch, Check] = {}
        for brief in (False, True):
            # Where the only sheet has failed, the reference would fail slowly too.
            if some := [p for p in new if brief == (len(p.sheets) == 1 and not p.costs.isfinite().all())]:
                evidence |= dict(zip(some, self._checked(self._suspects(some), brief=brief), strict=True))
        if unsure := [patch for patch in new if self._is_open(patch, evidence[patch])]:
            samples = [_sample(model, patch.region, _unseen(patch), self.seed) for patch in unsure]
            for patch, found in zip(unsure, self._checked(samples), strict=True):
                evidence[patch] = Check.join([found, evidence[patch]])
        for patch in new:
            self._judge(patch, evidence[patch])
            self._compare_with_known(patch)
        progress.rugged |= any(patch.rivals for patch in new)
        self._compare_neighbours()
        doubtful = self.settings.starts != 1 and (progress.rugged or progress.troubled)
        if doubtful and all(patch.errors[-1] <= self.settings.tol for patch in self.patches):
            self._search_afresh()

    def _checked(self, members: list[Tensor], search_below: float = 0.0, brief: bool = False) -> list[Check]:
        effort, typical = Effort(search_below, self.seed, brief, self.progress.chatters), self.progress.typical_cost
        found = check_atlas(self.solver, self.atlas, torch.cat(members), self.settings.tol, typical, effort)
        rows = torch.arange(len(found.curves), device=self.model.device).split([len(own) for own in members])
        return [found[own] for own in rows]

    def _suspects(self, patches: list[Patch]) -> list[Tensor]:
        """For each patch, the members that are most likely to miss. The last is next to a training member."""
        model = self.model
        screened = [_sample(model, patch.region, SCREENED * _unseen(patch), self.seed + 1) for patch in patches]
        members = torch.cat(screened)
        signs = members.new_zeros(len(members), 3)
        for rows, curves in self.atlas.groups(members):
            flown = simulate(model, self.solver.scales, curves, min(self.settings.tol, 1e-3))
            signs[rows] = torch.stack([(flown.cost - curves.cost).abs(), flown.drift, flown.miss], 1)
        found = []
        for patch, many, own in zip(patches, screened, signs.split([*map(len, screened)]), strict=True):
            sizes, rows = own.nan_to_num(nan=math.inf).max(0)
            trained = _inwards(patch.region, model.family.with_guesses(patch.sheets[0].curves.members))
            nearest = trained[distances(patch.region, trained, many[rows[:1]]).argmin(0)]
            jumps = _at_jumps(self.atlas, many) if len(patch.sheets) > 1 else many[:0]
            orphans = trained[~patch.costs.isfinite()][:ORPHANS]
            found.append(torch.cat([many[rows[sizes > 0].unique()], jumps, orphans, nearest]))
        return found

    def _is_open(self, patch: Patch, found: Check) -> bool:
        """One member fails a patch. The suspects pass it, if the cost surface that they were picked by is true."""
        surfaces, degrees = patch.sheets[0].surfaces, patch.sheets[0].basis.indices.sum(1)
        tail = surfaces.coefficients["cost"][degrees == degrees.max()].abs().sum()
        untrue = (
            torch.maximum(2 * tail, (found.curves.cost - found.reference.cost).abs().max()) / self.progress.typical_cost
        )
        return bool(found.error.max() <= self.settings.tol and (len(patch.sheets) > 1 or untrue > self.target))

    def _judge(self, patch: Patch, evidence: Check) -> None:
        model, settings, solved = self.model, self.settings, patch.costs.isfinite()
        diagnosis = verdict.Diagnosis(Outcome.CONVERGED)
        # Among solved members, one that fails on their arcs may only need others.
        other_arcs = solved.any() and any(sheet.curves.mesh.junctions for sheet in patch.sheets)
        if not (solved.all() or other_arcs or evidence.reference.trusted.all()):
            diagnosis = verdict.Diagnosis(Outcome.STUCK, False, False, *patch.sheets[0].failure)
        measured = verdict.figures(model, evidence, 1)
        status, cause = verdict.judge(model, settings, self.solver.scales, diagnosis, evidence, measured)
        patch.errors.append(known_error(evidence, diagnosis))
        patch.verdict = {
            "figures": measured,
            "status": status.value,
            "cause": cause,
            "check": checked_members(evidence),
            "extrapolations": extrapolations(model, evidence.curves, settings.tol),
        }
        patch.hopeless = bool(evidence.jumps) or not (solved.any() or evidence.reference.trusted.any())
        # A smoothed sheet misses its own members on any mesh.
        patch.time_error = 0.0 if any(sheet.fitted for sheet in patch.sheets) else measured["time_error"]
        patch.rivals = self._rivals(evidence)

    def _rivals(self, evidence: Check) -> list[Curves]:
        """The restart that gains most on the cost surface. Another may only have found what the sheets have nearby."""
        reference = evidence.reference
        gains = (evidence.curves.cost - reference.cost) / reference.typical_cost
        gain, row = torch.where(reference.other_branch & (evidence.gap > self.target), gains, 0).max(0, keepdim=True)
        return [on_coarse_grid(self.solver, reference.curves[row], reference.curves[row])] if gain > self.target else []

    def _reopen(self, member: Tensor, gap: float, miss: float, rivals: list[Curves]) -> None:
        """If that is worse than its patch's verdict, and than the target."""
        patch = self.patches[int(self.atlas.tree.locate(member[None]))]
        if (error := max(gap, miss)) > max(self.target, patch.errors[-1]) and patch.verdict is not None:
            patch.errors[-1], patch.rivals, figures = error, rivals, patch.verdict["figures"]
            figures |= {"gap": max(gap, figures["gap"]), "miss": max(miss, figures["miss"]), "family_error": error}
            if SAFETY * error > self.settings.tol:
                cause = "A better optimum lies on another branch" if rivals else "The fit across the family is worst"
                patch.verdict |= {
                    "status": Status.INACCURATE.value,
                    "cause": f"{cause} at {self.model.family.describe(member)}.",
                }
            self.progress.rugged |= bool(rivals)

    def _compare_with_known(self, patch: Patch) -> None:
        """A branch may be lost in a split. An optimum that the patch does not match is kept, or else reopens it."""
        unmatched = []
        for known in patch.known:
            members = _inwards(patch.region, self.model.family.with_guesses(known.members))
            answer = self.atlas.curves(members)
            gains = (answer.cost - known.cost) / self.progress.typical_cost
            if not (lost := (gains > self.target) & (distance(answer, known, self.solver.scales) > APART)).any():
                continue
            unmatched.append(known[lost])
            if patch.errors[-1] <= self.settings.tol:
                gain, row = (gains * lost).max(0, keepdim=True)
                self._reopen(members[row][0], float(gain), 0.0, [known[row]])
        patch.known = unmatched

    def _compare_neighbours(self) -> None:
        """Where a patch's best goes on more cheaply across a border than the best there, it is a rival there."""
        model, atlas, typical = self.model, self.atlas, self.progress.typical_cost
        good = [patch for patch in self.patches if patch.errors[-1] <= self.target]
        borders = [(patch.region, _spread(patch.region, BORDER_MEMBERS, self.seed, BORDER_MEMBERS)) for patch in good]
        if not borders:
            return
        inside, members = (
            model.tensor(torch.cat([_inwards(*pair, nudge) for pair in borders])) for nudge in (NUDGE, -NUDGE)
        )
        sheets, passed = atlas.sheet_of(inside), model.tensor([patch in good for patch in self.patches]).bool()
        cheaper = atlas.at(members, "cost") - atlas.at(members, "cost", sheets=sheets) > self.target * typical
        suspects = (cheaper & passed[atlas.tree.locate(members)]).nonzero()[:, 0]
        for rows, found in atlas.groups(members[suspects], sheets[suspects]):
            # On the same branch, it is only the cost surfaces that differ.
            if not (apart := distance(found, atlas.curves(members[suspects[rows]]), self.solver.scales) > SAME).any():
                continue
            curves, beyond = found[apart], members[suspects[rows[apart]]]
            own = self.solver.on(curves).with_steps(FEW_STEPS)
            rival, flown = own.solve(curves), simulate(model, own.scales, atlas.curves(beyond), self.target / 20)
            for row, gain in enumerate(torch.where(rival.converged, flown.cost - rival.optimal_cost, 0).tolist()):
                self._reopen(beyond[row], gain / typical, 0.0, [own.curves(rival[row : row + 1])])

    def _search_afresh(self) -> None:
        """Before the run may end, further optima are looked for over the whole family."""
        members = self.model.tensor(unseen_members(self.model.family, LAST_MEMBERS, self.seed + 2))
        (found,) = self._checked([members], math.inf)
        for row in (found.reference.trusted & (found.error > self.target)).nonzero():
            self._reopen(members[row][0], float(found.gap[row]), float(found.miss[row]), self._rivals(found[row]))
