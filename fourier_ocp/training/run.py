"""A whole run: survey, then train, check and raise the orders, stage by stage. `train.py` and `solve` share it."""

import math
import time
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.members import matched_members
from fourier_ocp.bases.series import DEFAULT_PERIOD
from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.multipliers import Outcome, UpdateRule
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.newton import single_threaded
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import preflight
from fourier_ocp.settings import Settings
from fourier_ocp.solution import storage
from fourier_ocp.solution.solution import Solution
from fourier_ocp.solution.status import Status
from fourier_ocp.solution.surfaces import Surfaces
from fourier_ocp.solver.check import Check, check, suspect_members, unseen_members
from fourier_ocp.solver.members import MemberSolver, rule_for
from fourier_ocp.solver.restarts import adopt, from_nearest
from fourier_ocp.solver.scaling import solved_scales
from fourier_ocp.solver.survey import survey
from fourier_ocp.training import checkpoint, verdict
from fourier_ocp.training.callbacks import AfterEpoch, BranchGuard, MultiplierUpdate
from fourier_ocp.training.module import BatchedNewton, SurfaceModule
from fourier_ocp.training.objectives import Objective, PaperObjective, SpectralObjective
from fourier_ocp.training.plan import Orders, Plan, with_family_orders
from fourier_ocp.training.recorder import Recorder
from fourier_ocp.training.search import axis_tails, next_orders, stage_error
from fourier_ocp.training.trainer import make_trainer, quiet_lightning, run_trainer
from fourier_ocp.training.warm_start import warm_curves

# How many members the check solves again; half as many where inequalities make that slow.
UNSEEN, FEW_UNSEEN = 96, 16
# Above this error a surface is no better a start than the nearest member, and the survey may have been misled.
POOR = 0.03
MAX_PENALTIES = {"lbfgs": 3e3, "cg": 3e3, "gd": 1e2, "adam": 1e2}
MOST_SHARPENING = 30.0


@dataclass
class Progress:
    """All that a run knows besides its module. It is plain data, and goes into the checkpoint."""

    orders: dict[str, Any]
    scales: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    rugged: bool = False
    sharpening: float = 1.0  # what the rounding of bounds has been divided by
    reaches_path_limits: bool = False
    backoff: float = 0.0  # by how many scales the inequalities are tightened, to leave room for the fit's error
    wary: bool = False  # whether the survey has been told to distrust its first answer
    history: list[dict[str, Any]] = field(default_factory=list)  # one entry for each outer iteration
    stages: list[dict[str, Any]] = field(default_factory=list)  # one for each stage that was checked
    seconds: float = 0.0
    best: Tensor | None = None  # the best earlier stage's solution file, as bytes


class Run:
    def __init__(self, plan: Plan, settings: Settings, recorder: Recorder, spec: dict[str, Any] | None) -> None:
        self.settings, self.recorder, self.spec = settings, recorder, spec
        with quiet_lightning():
            self.trainer = make_trainer(settings.trainer, 1, [])
        self.model = Model(plan.problem, self.trainer.strategy.root_device)
        self.workers = settings.threads or max(1, torch.get_num_threads() // self.trainer.num_devices)
        self.members, self.progress = plan.members, Progress(asdict(plan.orders))
        if self.model.device.type != "cpu":
            preflight(self.model)

    @property
    def orders(self) -> Orders:
        return Orders(**self.progress.orders)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def solve(self, resume: Path | None = None, warm_start: Solution | None = None) -> Solution:
        self.started = time.perf_counter()
        with torch.no_grad(), single_threaded(), quiet_lightning():
            module = self._first_module(warm_start) if resume is None else self._resumed_module(resume)
            while True:
                stage_started = self.seconds
                self._train(module)
                if (following := self._with_inequalities(module)) is None:
                    surfaces = module.objective.surfaces(module.coefficients())
                    fit_seconds = self.seconds
                    solution, evidence = self._checked(module, surfaces, stage_started)
                    following, limit = self._following(module, solution, evidence)
                    solution = self._best_so_far(solution)
                    if following is None:
                        return self._finished(solution, limit, fit_seconds)
                module = following

    def _rule(self) -> UpdateRule:
        al, newton = self.settings.al, self.settings.optimizer.name == "newton"
        rule = rule_for(self.settings.aim)
        # First-order optimizers gain each digit slowly, and a large penalty slows them further.
        return replace(
            rule,
            tolerance=al.tau or (rule.tolerance if newton else 1e-2 * self.settings.aim),
            decrement=(newton and self.settings.optimizer.tolerance)
            or (rule.decrement if newton else 1e-2 * self.settings.aim),
            smoothing=rule.smoothing / self.progress.sharpening,
            reduction=al.reduction,
            penalty_factor=al.penalty_factor,
            max_penalty=al.max_penalty or MAX_PENALTIES.get(self.settings.optimizer.name, rule.max_penalty),
        )

    def _objective(self, members: Tensor | None = None) -> Objective:
        settings, orders, progress = self.settings, self.orders, self.progress
        basis = orders.basis(self.model.family, settings.basis.period)
        if members is None:
            members = self.model.tensor(matched_members(basis) if self.members is None else self.members)
        solver = MemberSolver(
            self.model, Scales.from_lists(self.model, progress.scales), orders.M, orders.M_cos, settings.basis.period or DEFAULT_PERIOD,
            progress.constrained, self._rule(), self.workers, reaches_path_limits=progress.reaches_path_limits, backoff=progress.backoff,
        )  # fmt: skip
        if settings.optimizer.name == "newton":
            solver = replace(solver, max_iter=settings.optimizer.max_iter)
        return (PaperObjective if settings.method == "paper" else SpectralObjective)(solver, basis, members, settings)

    def _first_module(self, warm_start: Solution | None = None) -> SurfaceModule:
        settings, progress = self.settings, self.progress
        if warm_start is not None and settings.method != "paper":
            progress.orders = asdict(self._at_least(warm_start))
        orders = self.orders
        found = survey(
            self.model, orders.M, orders.functions, settings.starts, settings.seed, self.workers, progress.wary
        )
        progress.scales, progress.constrained, progress.rugged = (
            found.scales.as_lists(),
            found.constrained,
            found.rugged,
        )
        progress.reaches_path_limits = found.reaches_path_limits
        objective = self._objective()
        if warm_start is not None:
            curves, cold = warm_curves(warm_start, self.model, objective.members, len(found.scales.terminal)), False
        elif settings.optimizer.name == "newton":
            curves, cold = found.start(self.model, objective.members), not found.solved
        else:
            # The survey's answer came from Newton, and would hide what the chosen optimizer can do.
            curves, cold = from_nearest(self.model.family, found.guess, objective.members), True
        return SurfaceModule(objective, objective.begin(curves, cold))

    def _at_least(self, earlier: Solution) -> Orders:
        """Orders that are left to the search go on from those of an earlier run."""
        orders, basis, M, N = self.orders, self.settings.basis, earlier.metrics["M"], tuple(earlier.metrics["N"])
        if basis.M is None and orders.M < M <= self.settings.search.max_M:
            orders = replace(orders, M=M, M_cos=M)
        if basis.N is not None or self.members is not None or len(N) != len(orders.N):
            return orders
        wider = with_family_orders(orders, N, self.model.family, self.settings)
        return wider if wider.functions <= self.settings.search.max_members else orders

    def _resumed_module(self, path: Path) -> SurfaceModule:
        saved = checkpoint.read(path, self.model.device)
        try:
            if saved["family"] != asdict(self.model.family):
                raise ValueError("the family differs")
            self.progress = Progress(**saved["progress"])
            objective = self._objective(saved["objective"]["members"])
            objective.load_state_dict(saved["objective"])
            module = SurfaceModule(
                objective, objective.members.new_zeros(len(objective.basis), objective.transcription.unknowns)
            )
            module.load_state_dict(saved["state_dict"])
            module.optimizer.load_state_dict(saved["optimizer"])
            module.outer_iterations = saved["outer_iterations"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} does not belong to this problem and these settings ({error}).") from error
        self.started -= self.progress.seconds
        return module

    def _save(self, module: SurfaceModule) -> None:
        if self.recorder.folder is None or not self.trainer.is_global_zero:
            return
        self.progress.seconds = self.seconds
        content = {
            "family": asdict(self.model.family),
            "progress": vars(self.progress),
            "objective": module.objective.state_dict(),
            "state_dict": dict(module.state_dict()),
            "optimizer": module.optimizer.state_dict(),
            "outer_iterations": module.outer_iterations,
        }
        checkpoint.write(self.recorder.folder / checkpoint.FILE_NAME, content)

    def _record(self, module: SurfaceModule) -> None:
        cost, constraints = module.objective.report()
        entry = {"stage": len(self.progress.stages), "cost": cost, "inner_iterations": module.inner_iterations}
        entry["constraints"] = {name: constraint._asdict() for name, constraint in constraints.items()}
        self.progress.history.append(entry)
        self._save(module)
        if self.trainer.is_global_zero:
            self.recorder.epoch(len(self.progress.history), entry)

    def _train(self, module: SurfaceModule) -> None:
        epochs = self.settings.al.ell - module.outer_iterations
        callbacks = [MultiplierUpdate(), BranchGuard(self.progress.rugged), AfterEpoch(self._record)]
        self.trainer = make_trainer(self.settings.trainer, max(epochs, 1), callbacks)
        if self.trainer.is_global_zero:
            self.recorder.stage(self.orders, len(module.objective.members))
        if not module.outer_iterations:
            self._save(module)
        # A resumed stage may have finished already. Other processes must still be started, by a fit of no epochs.
        if epochs <= 0 or module.objective.outcome() != Outcome.RUNNING:
            self.trainer.fit_loop.max_epochs = 0
        run_trainer(self.trainer, module)

    def _with_inequalities(self, module: SurfaceModule) -> SurfaceModule | None:
        """The same stage with the inequalities, if they were left out and a member breaks one."""
        objective = module.objective
        if not isinstance(objective, SpectralObjective) or objective.outcome() == Outcome.RUNNING:
            return None
        if not objective.transcription.breaches(objective.iterate).any():
            return None
        self.progress.constrained = True
        return self._module_from(objective.solver.curves(objective.iterate))

    def _module_from(self, curves: Curves) -> SurfaceModule:
        objective = self._objective(curves.members)
        return SurfaceModule(objective, objective.begin(curves, cold=False))

    def _checked(
        self, module: SurfaceModule, surfaces: Surfaces, stage_started: float
    ) -> tuple[Solution, Check | None]:
        settings, progress, objective, orders = self.settings, self.progress, module.objective, self.orders
        solver, outcome = replace(objective.solver, max_iter=40), objective.outcome()
        if not all(tensor.isfinite().all() for tensor in surfaces.coefficients.values()):
            outcome = Outcome.NON_FINITE
            surfaces = replace(
                surfaces, coefficients={k: v.nan_to_num(0, 0, 0) for k, v in surfaces.coefficients.items()}
            )
        cost, constraints = objective.report()
        metrics: dict[str, Any] = {
            "tol": settings.tol, "method": settings.method, "optimizer": settings.optimizer.name, "ell": settings.al.ell,
            "M": orders.M, "M_cos": orders.M_cos, "N": list(orders.N), "members": len(objective.members), "cost": cost,
            "violations": {name: constraint.violation for name, constraint in constraints.items()},
        }  # fmt: skip
        record = {
            "name": self.model.name, "problem": self.spec, "controls": list(self.model.controls), "aim": settings.aim,
            "shares": self.model.shares, "reaches_path_limits": progress.reaches_path_limits,
            "scales": progress.scales, "constrained": progress.constrained, "rugged": progress.rugged, "metrics": metrics,
        }  # fmt: skip
        evidence = None
        if outcome == Outcome.NON_FINITE:
            metrics |= verdict.DIVERGED
        else:
            count = FEW_UNSEEN if outcome == Outcome.STUCK else UNSEEN // 2 if progress.constrained else UNSEEN
            unseen = self.model.tensor(unseen_members(self.model.family, count, settings.seed))
            picks = torch.linspace(0, len(objective.members) - 1, min(count // 4, len(objective.members))).long()
            members = unseen
            if self.model.family.axes:
                suspects = (
                    suspect_members(solver, surfaces.curves, settings.seed)
                    if outcome == Outcome.CONVERGED
                    else unseen[:0]
                )
                members = torch.cat([unseen, suspects, objective.members[picks]])
            curves = surfaces.curves(members)
            starts = 0 if outcome != Outcome.CONVERGED or settings.starts == 1 else 5 * progress.rugged
            evidence = check(
                solver, curves, settings.aim, starts=starts, seed=settings.seed, uniform=max(1, len(unseen) // 2)
            )
            measured, violations = (
                verdict.figures(evidence, curves, solver.scales, len(picks)),
                verdict.worst_violations(solver, curves, evidence),
            )
            status, message = verdict.judge(solver, settings, outcome, curves, evidence, measured, violations)
            metrics |= {"status": status.value, "message": message, **measured, "worst_violations": violations}
            record["check"] = {
                "members": curves.members.tolist(),
                "gap": evidence.gap.tolist(),
                "miss": evidence.miss.tolist(),
            }
        stage = {
            key: metrics[key]
            for key in ("M", "N", "members", "status", "gap", "miss", "path_miss", "time_error", "family_error")
        }
        stage |= {"outcome": outcome.name.lower(), "seconds": self.seconds - stage_started}
        stage["trusted"] = evidence is not None and bool(evidence.trusted.all())
        progress.stages.append(stage)
        if self.trainer.is_global_zero:
            self.recorder.checked(stage)
        return Solution(surfaces, record, self.model.problem), evidence

    def _following(
        self, module: SurfaceModule, solution: Solution, evidence: Check | None
    ) -> tuple[SurfaceModule | None, str]:
        """The next stage's module; or None, and the limit that ended the search."""
        settings, progress, objective = self.settings, self.progress, module.objective
        last, error = progress.stages[-1], stage_error(progress.stages[-1])
        if not isinstance(objective, SpectralObjective):
            return None, ""
        if (
            isinstance(module.optimizer, BatchedNewton)
            and last["outcome"] != "running"
            and len(progress.stages) < settings.search.stages
        ):
            misled = last["outcome"] != "converged" or last["time_error"] > 10 * POOR
            if misled and not (progress.wary or progress.rugged or settings.starts or settings.warm_start):
                progress.wary = True
                return self._first_module(), ""
            if evidence is not None and error > settings.aim:
                donors = evidence.reference[evidence.other_branch & (evidence.gap > settings.aim)]
                if len(adopt(objective.solver, objective.iterate, donors)):
                    progress.rugged = True
                    return self._module_from(objective.solver.curves(objective.iterate)), ""
        if evidence is None:
            return None, ""
        tails = axis_tails(solution.surfaces, objective.solver.scales) if self.orders.N else []
        # The choice depends on the clock, so one process makes it for all.
        orders, limit = self.trainer.strategy.broadcast(
            next_orders(self.model, settings, self.orders, progress.stages, tails, self.members, self.seconds)
        )
        if orders is None:
            return None, limit
        if last["outcome"] == "converged" and last["path_miss"] > settings.aim / 3:
            if progress.reaches_path_limits and last["path_miss"] > last["gap"]:
                progress.backoff = min(progress.backoff + (last["path_miss"] - last["gap"]) / 2, 2 * settings.aim)
            progress.reaches_path_limits = True
        if orders.M > self.orders.M:
            # The error in time includes that of the rounded bounds.
            progress.sharpening = min(2.5 * progress.sharpening, MOST_SHARPENING)
        if last["outcome"] == "converged" and objective.transcription.clipped:
            progress.scales = (
                solved_scales(self.model, evidence.reference[evidence.trusted], objective.solver.scales).as_lists()
                if evidence.trusted.any()
                else progress.scales
            )
        progress.orders = asdict(orders)
        progress.constrained |= evidence.constrained and last["miss"] > settings.aim
        following = self._objective()
        if last["outcome"] == "converged" and last["family_error"] < max(POOR, 3 * last["time_error"]):
            curves = solution.surfaces.curves(following.members)
        else:
            solved = objective.iterate.converged
            donors = objective.solver.curves(objective.iterate[solved] if solved.any() else objective.iterate)
            curves = from_nearest(self.model.family, donors, following.members)
        return SurfaceModule(following, following.begin(curves, cold=False)), ""

    def _best_so_far(self, solution: Solution) -> Solution:
        def merit(candidate: Solution) -> tuple[int, float]:
            errors = (math.inf if (error := candidate.metrics[key]) is None else error for key in ("gap", "miss"))
            return list(Status).index(candidate.status), max(errors)

        if self.progress.best is not None:
            earlier = Solution(
                *storage.decode(self.progress.best.cpu().numpy().tobytes(), "The checkpoint"), solution.problem
            )
            if merit(earlier) < merit(solution):
                return earlier
        self.progress.best = torch.frombuffer(
            bytearray(storage.encode(solution.surfaces, solution.record)), dtype=torch.uint8
        )
        return solution

    def _finished(self, solution: Solution, limit: str, fit_seconds: float) -> Solution:
        metrics, progress = solution.metrics, self.progress
        if limit and solution.status != Status.CONVERGED:
            metrics["message"] = f"The search for orders ended because {limit}. {metrics['message']}"
        metrics |= {
            "outer_iterations": len(progress.history),
            "inner_iterations": sum(entry["inner_iterations"] for entry in progress.history),
            "fit_seconds": fit_seconds,
            "check_seconds": self.seconds - fit_seconds,
        }
        solution.record |= {"history": progress.history, "stages": progress.stages}
        return replace(solution, surfaces=solution.surfaces.cpu())
