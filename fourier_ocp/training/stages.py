"""Builds each stage's module: the first from a survey, the later ones from what the last check found."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.members import matched_members
from fourier_ocp.lagrangian.multipliers import Outcome
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings
from fourier_ocp.solution.solution import Solution
from fourier_ocp.solution.surfaces import Surfaces
from fourier_ocp.solver.check import Check
from fourier_ocp.solver.restarts import adopt, from_nearest
from fourier_ocp.solver.scaling import solved_scales
from fourier_ocp.solver.survey import survey
from fourier_ocp.training.module import SurfaceModule
from fourier_ocp.training.objectives import Objective, PaperObjective, SpectralObjective
from fourier_ocp.training.plan import Orders
from fourier_ocp.training.progress import Progress
from fourier_ocp.training.warm_start import warm_curves, warm_orders

# Above this error a surface is no better a start than the nearest member. Far above it the survey is in doubt.
POOR, MISLED = 0.03, 0.3


@dataclass
class Stages:
    model: Model
    settings: Settings
    progress: Progress
    members: Tensor | None  # where the settings list them
    workers: int

    @property
    def orders(self) -> Orders:
        return Orders(**self.progress.orders)

    def first(self, warm_start: Solution | None = None) -> SurfaceModule:
        model, settings, progress = self.model, self.settings, self.progress
        if warm_start is not None and settings.method != "paper":
            progress.orders = asdict(warm_orders(warm_start, self.orders, model.family, settings))
        orders = self.orders
        found = survey(model, orders.M, orders.functions, settings.starts, settings.seed, self.workers, progress.wary)
        progress.learn_from_survey(found)
        objective = self._objective()
        if warm_start is not None:
            curves, cold = warm_curves(warm_start, model, objective.members, len(found.scales.terminal)), False
        elif settings.optimizer.name == "newton":
            curves, cold = found.start(model, objective.members), not found.solved
        else:
            # The survey's answer came from Newton, and would hide what the chosen optimizer can do.
            curves, cold = from_nearest(model.family, found.guess, objective.members), True
        return SurfaceModule(objective, objective.begin(curves, cold))

    def restored(self, saved: dict[str, Any]) -> SurfaceModule:
        objective = self._objective(saved["objective"]["members"])
        objective.load_state_dict(saved["objective"])
        zeros = objective.members.new_zeros(len(objective.basis), objective.transcription.unknowns)
        module = SurfaceModule(objective, zeros)
        module.load_state_dict(saved["state_dict"])
        module.optimizer.load_state_dict(saved["optimizer"])
        module.outer_iterations = saved["outer_iterations"]
        return module

    def with_inequalities(self, objective: Objective) -> SurfaceModule | None:
        """The same stage with the inequalities, if they were left out and a member breaks one."""
        if not isinstance(objective, SpectralObjective) or objective.outcome() == Outcome.RUNNING:
            return None
        if not objective.transcription.breaches(objective.iterate).any():
            return None
        self.progress.constrained = True
        return self._from(objective.solver.curves(objective.iterate))

    def on_a_better_branch(self, objective: SpectralObjective, evidence: Check | None) -> SurfaceModule | None:
        """The same stage again, if the check gives reason to think that other starts would do better."""
        settings, progress, last = self.settings, self.progress, self.progress.stages[-1]
        if settings.optimizer.name != "newton" or last["outcome"] == "running":
            return None
        if len(progress.stages) >= settings.search.stages:
            return None
        misled = last["outcome"] != "converged" or last["time_error"] > MISLED
        if misled and not (progress.wary or progress.rugged or settings.starts or settings.warm_start):
            progress.wary = True
            return self.first()
        if evidence is None:
            return None
        donors = evidence.reference[evidence.other_branch & (evidence.gap > settings.aim)]
        if not len(adopt(objective.solver, objective.iterate, donors)):
            return None
        progress.rugged = True
        return self._from(objective.solver.curves(objective.iterate))

    def raised(
        self, orders: Orders, objective: SpectralObjective, surfaces: Surfaces, evidence: Check
    ) -> SurfaceModule:
        progress, last, iterate = self.progress, self.progress.stages[-1], objective.iterate
        solved = last["outcome"] == "converged"
        progress.learn_from_last_stage(self.settings.aim, raises_M=orders.M > self.orders.M)
        if solved and objective.transcription.clipped and evidence.trusted.any():
            finer = evidence.reference[evidence.trusted]
            progress.scales = solved_scales(self.model, finer, objective.solver.scales).as_lists()
        progress.constrained |= evidence.constrained and last["miss"] > self.settings.aim
        progress.orders = asdict(orders)
        following = self._objective()
        if solved and last["family_error"] < max(POOR, 3 * last["time_error"]):
            curves = surfaces.curves(following.members)
            if objective.solver.constrained:
                # Rounding the corners anew would throw away what the last stage found.
                following.solver = replace(following.solver, warm_smoothing=max(objective.solver.rule.smoothing, 1e-5))
        else:
            donors = objective.solver.curves(iterate[iterate.converged] if iterate.converged.any() else iterate)
            curves = from_nearest(self.model.family, donors, following.members)
        return SurfaceModule(following, following.begin(curves, cold=not iterate.converged.any()))

    def _from(self, curves: Curves) -> SurfaceModule:
        objective = self._objective(curves.members)
        return SurfaceModule(objective, objective.begin(curves, cold=False))

    def _objective(self, members: Tensor | None = None) -> Objective:
        settings = self.settings
        basis = self.orders.basis(self.model.family, settings.basis.period)
        if members is None:
            members = self.model.tensor(matched_members(basis) if self.members is None else self.members)
        solver = self.progress.solver(self.model, settings, self.workers)
        return (PaperObjective if settings.method == "paper" else SpectralObjective)(solver, basis, members, settings)
