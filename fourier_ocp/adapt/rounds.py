"""Trains a feedback law in rounds of two stages.

A *lesson* solves members where the law is likely to be poor, and the law is fitted to all that is known. An *exam*
solves members that it has not seen, and flies it from them. Those of a failed exam are learnt too.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from fourier_ocp.adapt import law_members
from fourier_ocp.adapt.assessment import Result, described
from fourier_ocp.adapt.law_check import Exam, expected_gaps
from fourier_ocp.adapt.law_fit import LawFit
from fourier_ocp.adapt.law_mesh import law_knots, places
from fourier_ocp.adapt.meshing import Mesher
from fourier_ocp.adapt.objectives import MemberObjective, Objective
from fourier_ocp.adapt.optima import Optima, lean_grid, optima_of, rescue
from fourier_ocp.adapt.plan import can_fit
from fourier_ocp.adapt.progress import EXAM, LESSON, POOR, falls
from fourier_ocp.adapt.restarts import distances
from fourier_ocp.adapt.rollout import steered
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves, named
from fourier_ocp.bases.family import FamilyBasis, count_functions
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.monomials import Monomials
from fourier_ocp.bases.segment import Grid
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check.status import SAFETY
from fourier_ocp.optim.engine import engine_of
from fourier_ocp.optim.members import CLOSE
from fourier_ocp.optim.riccati import Samples

# A lesson is built around this many of the worst members. An exam repeats this many, and this many that had no optimum.
WORST, REPEATED, RETRIED = 8, 4, 32
MESH_MEMBERS, PATIENCE, HIGHEST_OPEN_DEGREE = 4, 4, 12
# What a checkpoint holds, of the samples and besides.
SAMPLES = ("inputs", "drive", "gain", "curvature")
STATE = ("knots", "members", "emphasis", "worst", "lost")


class Rounds:
    def __init__(self, stages: Stages, mesher: Mesher) -> None:
        self.stages, self.mesher, self.model, self.settings = stages, mesher, stages.model, stages.settings
        self.pending: Result | None = None  # with the latest law, and no verdict
        self.samples: Samples | None = None  # of the `members`, at the places of the `knots`
        self.knots = self.emphasis = self.model.tensor([])
        # Besides all that were learnt: those that the law fits worst, and those for which no optimum was found.
        self.members = self.worst = self.lost = self.model.tensor(self.model.family.centre()[:0])
        self.limit = ""
        # What the members' own errors may add to a gap.
        self.goal = min(self.settings.aim, 1e-2) / 10

    @property
    def law(self) -> Law:
        assert self.pending is not None
        assert self.pending.law is not None
        return self.pending.law

    def state(self) -> dict[str, Tensor]:
        return {} if self.samples is None else named(self.samples, SAMPLES) | named(self, STATE)

    def restore(self, state: dict[str, Tensor], pending: Result | None) -> None:
        self.pending = pending
        if pending is not None and pending.law is not None:
            pending.law = pending.law.on(self.model.device)
        if state:
            self.knots, self.members, self.emphasis, self.worst, self.lost = (state[name] for name in STATE)
            self.samples = Samples(*(state[name] for name in SAMPLES))

    def first(self, scout: MemberObjective) -> Objective:
        """From the linear law around the scout's path."""
        model, stages, grid, curves = self.model, self.stages, scout.solver.grid, scout.solver.curves(scout.iterate)
        knots = law_knots(model, stages.scales, curves, POOR**2)
        samples = engine_of(model).sweep(stages.scales, curves, places(knots), bounded=False)
        law = self._fit(knots, samples).fitted(Monomials.including(len(model.family.inputs))).law
        self.pending = self._described(law, curves)
        if self.settings.chooses_mesh:
            grid = lean_grid(scout.solver, curves, stages.progress.typical_cost, self.goal)
        return self._begun(LESSON, grid, law_members.first_lesson(model.family, self.settings.seed))

    def after_lesson(self, objective: MemberObjective) -> Objective | None:
        model, settings, first = self.model, self.settings, self.samples is None
        optima = self._optima(objective, len(objective.members) * first)
        if first and optima.usable.any():
            solved = optima.reference.curves[optima.usable]
            few = solved[:: max(1, len(solved) // MESH_MEMBERS)]
            self.knots = law_knots(model, self.stages.scales, few, settings.aim)
        self._learn(optima)
        if self.samples is None:
            self.limit = "no optimum was found near the family's centre"
            return None
        # The first lesson is too near the centre to tell higher degrees apart.
        highest = min(2 if first else math.inf, 2 * max(torch.tensor(settings.basis.N or math.inf).flatten().tolist()))
        emphasis = pad(self.emphasis, (0, len(self.members) - len(self.emphasis)), value=1.0)
        law, gaps, self.emphasis = self._fit(self.knots, self.samples).improved(self.law.monomials, emphasis, highest)
        self.worst = self.members[gaps.argsort(descending=True)[:WORST]]
        assert self.pending is not None
        self.pending = self._described(law, optima.reference.curves[optima.usable] if first else self.pending.surfaces)
        drawn = law_members.exam(model.family, settings.seed, len(self.stages.progress.stages) + 1)
        return self._begun(EXAM, optima.grid, drawn, self._repeated())

    def examined(self, objective: MemberObjective) -> Exam:
        uniform = max(1, law_members.drawn_count(self.model.family) // 2)
        optima, unseen = self._optima(objective, uniform), len(objective.members) - len(self._repeated())
        # The open-loop surfaces come from these members, less some on which they are only tested.
        if (fitted := optima.usable.nonzero()[uniform // 3 :, 0]).numel():
            self.pending = self._described(self.law, optima.reference.curves[fitted])
        assert self.pending is not None
        return Exam.of(objective.solver, self.stages, self.pending, optima, uniform, unseen, self.lost[RETRIED:])

    def after_exam(self, exam: Exam) -> Objective | None:
        if exam.final or self._at_limit():
            return None
        optima, number = exam.optima, len(self.stages.progress.stages)
        new = torch.arange(len(optima.expected), device=self.model.device) < exam.unseen
        self.lost = self.lost[RETRIED:]
        self._learn(optima)
        missed = optima.reference.curves.members[
            torch.where(optima.usable & new, optima.expected, 0).argsort(descending=True)[:WORST]
        ]
        members = law_members.lesson(
            self.model.family, self.settings.seed, number, len(self.law.monomials), torch.cat([self.worst, missed])
        )
        listed = [self.stages.members] if self.stages.members is not None and number == 1 else []
        return self._begun(LESSON, optima.grid, members, *listed)

    def _repeated(self) -> Tensor:
        """No verdict may pass over what the run has seen of a law's faults."""
        return torch.cat([self.worst[: REPEATED * bool(self.model.family.axes)], self.lost[:RETRIED]])

    def _optima(self, objective: MemberObjective, typical: int) -> Optima:
        """The first `typical` members give the scales."""
        solver, iterate, progress = objective.solver, objective.iterate, self.stages.progress
        rescue(solver, iterate)
        if (usual := iterate[:typical]).converged.any():
            self.stages.measure(solver.curves(usual[usual.converged]))
        expected = torch.zeros_like(iterate.cost)
        if self.samples is not None:
            curves = solver.curves(iterate)
            expected = expected_gaps(self.model, self.law, curves, self.samples.curvature[0]) / progress.typical_cost
        return optima_of(solver, iterate, expected, self.mesher, progress.typical_cost, self.goal)

    def _at_limit(self) -> bool:
        stages, search = self.stages.progress.stages, self.settings.search
        if len(stages) >= search.stages:
            self.limit = f"search.stages={search.stages} was reached"
        elif len(self.members) >= self.settings.most_members_in_all:
            self.limit = f"search.max_members={self.settings.most_members_in_all} was reached"
        elif not any(falls([stage[key] for stage in stages], PATIENCE) for key in ("gap", "median_gap")):
            self.limit = "more members and higher degrees did not help"
        return bool(self.limit)

    def _learn(self, optima: Optima) -> None:
        members = optima.reference.curves.members
        self.lost = torch.cat([self.lost, members[~optima.reference.trusted]])
        # Corners come up again and again.
        fresh = (distances(self.model.family, members, self.members) > 0).all(1)
        if (wanted := optima.usable & fresh).any():
            rows, new = optima.samples(self.model, self.stages.scales, places(self.knots), wanted)
            if len(rows):
                self.members = torch.cat([self.members, members[rows]])
                self.samples = new if self.samples is None else Samples.join([self.samples, new])

    def _fit(self, knots: Tensor, samples: Samples) -> LawFit:
        stages = self.stages
        return LawFit(
            self.model, stages.scales, stages.progress.typical_cost, self.settings.aim / SAFETY, knots, samples
        )

    def _begun(self, kind: str, grid: Grid, *parts: Tensor) -> Objective:
        """Each member starts from the law's own flight."""
        model, members = self.model, torch.cat([self.model.tensor(part) for part in parts])
        start = steered(model, self.law, members, grid.mesh, self.stages.scales.state)
        return self.stages.begun(self.stages.empty(kind, grid, members), start, CLOSE)

    def _described(self, law: Law, open_loop: Curves | Surfaces) -> Result:
        """Solved curves become surfaces, of the highest degree that they determine well."""
        model, axes = self.model, len(self.model.family.axes)
        if isinstance(curves := open_loop, Curves):
            degrees = ([degree] * axes for degree in range(HIGHEST_OPEN_DEGREE, 0, -1))
            fitting = (each for each in degrees if 3 * count_functions(each, False) <= len(curves))
            bases = (FamilyBasis.of(model.family, each) for each in fitting)
            basis = next((basis for basis in bases if can_fit(basis, curves.members)), self.stages.constant_basis)
            open_loop = Surfaces.through(basis, curves, model.horizon_limits)
        assert isinstance(open_loop, Surfaces)
        result = described(model, self.settings, self.stages.progress, Atlas.of(open_loop))
        sizes = {"law_functions": len(law.monomials), "law_degree": law.monomials.degree, "law_segments": law.segments}
        M = open_loop.coefficients["drive"].shape[-1] // len(open_loop.mesh) // 2
        result.metrics.update(sizes, members=max(1, len(self.members)), M=M, M_cos=min(M, result.metrics["M_cos"]))
        return replace(result, law=law)
