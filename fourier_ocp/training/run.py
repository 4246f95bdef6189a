"""A whole run: train, check and raise the orders, stage by stage. `train.py` and `solve` share it."""

import math
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from fourier_ocp.errors import InputError
from fourier_ocp.lagrangian.multipliers import Outcome
from fourier_ocp.optim.newton import single_threaded
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import preflight
from fourier_ocp.settings import Settings
from fourier_ocp.solution import storage
from fourier_ocp.solution.solution import Solution
from fourier_ocp.solution.status import Status
from fourier_ocp.solver.check import Check
from fourier_ocp.training import checkpoint
from fourier_ocp.training.assessment import assess
from fourier_ocp.training.callbacks import AfterEpoch, BranchGuard, MultiplierUpdate
from fourier_ocp.training.module import SurfaceModule
from fourier_ocp.training.objectives import Objective, SpectralObjective
from fourier_ocp.training.plan import Plan
from fourier_ocp.training.progress import Progress
from fourier_ocp.training.recorder import Recorder
from fourier_ocp.training.search import axis_tails, next_orders
from fourier_ocp.training.stages import Stages
from fourier_ocp.training.trainer import make_trainer, quiet_lightning, run_trainer

STAGE_FIGURES = ("M", "N", "members", "status", "gap", "miss", "path_miss", "time_error", "family_error")


class Run:
    def __init__(self, plan: Plan, settings: Settings, recorder: Recorder, spec: dict[str, Any] | None) -> None:
        self.settings, self.recorder, self.spec = settings, recorder, spec
        with quiet_lightning():
            self.trainer = make_trainer(settings.trainer, 1, [])
        self.model = Model(plan.problem, self.trainer.strategy.root_device)
        if self.model.device.type != "cpu":
            preflight(self.model)
        workers = settings.threads or max(1, torch.get_num_threads() // self.trainer.num_devices)
        self.stages = Stages(self.model, settings, Progress(asdict(plan.orders)), plan.members, workers)

    @property
    def progress(self) -> Progress:
        return self.stages.progress

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def solve(self, resume: Path | None = None, warm_start: Solution | None = None) -> Solution:
        self.started = time.perf_counter()
        with torch.no_grad(), single_threaded(), quiet_lightning():
            module = self.stages.first(warm_start) if resume is None else self._resumed(resume)
            while True:
                stage_started, objective = self.seconds, module.objective
                self._train(module)
                if (following := self.stages.with_inequalities(objective)) is None:
                    surfaces = objective.surfaces(module.coefficients())
                    fit_seconds = self.seconds
                    solution, outcome, evidence = assess(objective, surfaces, self.progress, self.spec)
                    self._record_stage(solution, outcome, evidence, self.seconds - stage_started)
                    following, limit = self._following(objective, solution, evidence)
                    solution = self._best_so_far(solution)
                    if following is None:
                        return self._finished(solution, limit, fit_seconds)
                module = following

    def _resumed(self, path: Path) -> SurfaceModule:
        saved = checkpoint.read(path, self.model.device)
        try:
            if saved["family"] != asdict(self.model.family):
                raise ValueError("the family differs")
            self.stages.progress = Progress(**saved["progress"])
            self.started -= self.progress.seconds
            return self.stages.restored(saved)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} does not belong to this problem and these settings ({error}).") from error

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

    def _train(self, module: SurfaceModule) -> None:
        epochs = self.settings.al.ell - module.outer_iterations
        callbacks = [MultiplierUpdate(), BranchGuard(self.progress.rugged), AfterEpoch(self._record_epoch)]
        self.trainer = make_trainer(self.settings.trainer, max(epochs, 1), callbacks)
        if self.trainer.is_global_zero:
            self.recorder.stage(self.stages.orders, len(module.objective.members))
        if not module.outer_iterations:
            self._save(module)
        # A resumed stage may have finished already. Other processes must still be started, by a fit of no epochs.
        if epochs <= 0 or module.objective.outcome() != Outcome.RUNNING:
            self.trainer.fit_loop.max_epochs = 0
        run_trainer(self.trainer, module)

    def _record_epoch(self, module: SurfaceModule) -> None:
        cost, constraints = module.objective.report()
        entry = {
            "stage": len(self.progress.stages),
            "cost": cost,
            "inner_iterations": module.inner_iterations,
            "constraints": {name: constraint._asdict() for name, constraint in constraints.items()},
        }
        self.progress.history.append(entry)
        self._save(module)
        if self.trainer.is_global_zero:
            self.recorder.epoch(len(self.progress.history), entry)

    def _record_stage(self, solution: Solution, outcome: Outcome, evidence: Check | None, seconds: float) -> None:
        stage = {key: solution.metrics[key] for key in STAGE_FIGURES}
        stage |= {"outcome": outcome.name.lower(), "seconds": seconds}
        stage["trusted"] = evidence is not None and bool(evidence.trusted.all())
        stage["held_back"] = evidence is not None and evidence.held_back
        self.progress.stages.append(stage)
        if self.trainer.is_global_zero:
            self.recorder.checked(stage)

    def _following(
        self, objective: Objective, solution: Solution, evidence: Check | None
    ) -> tuple[SurfaceModule | None, str]:
        """The next stage's module; or None, and the limit that ended the search."""
        stages, orders = self.stages, self.stages.orders
        if not isinstance(objective, SpectralObjective):
            return None, ""
        again = stages.on_a_better_branch(objective, evidence)
        if again is not None or evidence is None:
            return again, ""
        tails = axis_tails(solution.surfaces, objective.solver.scales) if orders.N else []
        # The choice depends on the clock, so one process makes it for all.
        raised, limit = self.trainer.strategy.broadcast(
            next_orders(self.model, self.settings, orders, self.progress.stages, tails, stages.members, self.seconds)
        )
        return (None, limit) if raised is None else (stages.raised(raised, objective, solution.surfaces, evidence), "")

    def _best_so_far(self, solution: Solution) -> Solution:
        def merit(candidate: Solution) -> tuple[int, float]:
            errors = (math.inf if (error := candidate.metrics[key]) is None else error for key in ("gap", "miss"))
            return list(Status).index(candidate.status), max(errors)

        if self.progress.best is not None:
            surfaces, record = storage.decode(self.progress.best.cpu().numpy().tobytes(), "The checkpoint")
            if merit(earlier := Solution(surfaces, record, solution.problem)) < merit(solution):
                return earlier
        data = bytearray(storage.encode(solution.surfaces, solution.record))
        self.progress.best = torch.frombuffer(data, dtype=torch.uint8)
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
