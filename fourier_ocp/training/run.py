"""A whole run, as one `Trainer.fit`, with its deadline and its checkpoint. `train.py` and `solve` share it."""

import math
import time
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.objectives import Objective
from fourier_ocp.adapt.plan import Plan
from fourier_ocp.adapt.progress import EXAM, FAMILY, LESSON, PATCHES, TRIALS, Progress
from fourier_ocp.adapt.search import Search
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.bases.curves import named
from fourier_ocp.check.status import Status
from fourier_ocp.cores import using_cores
from fourier_ocp.errors import InputError, OutOfTime
from fourier_ocp.graph.nodes import Untraceable
from fourier_ocp.modes import ordinary_copy, solver_mode
from fourier_ocp.optim.engine import choose_engine, drop_trace, engine_name, with_true_methods
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.preflight import differences, fingerprint, preflight
from fourier_ocp.settings import Settings
from fourier_ocp.solution import storage
from fourier_ocp.solution.solution import Solution
from fourier_ocp.training import checkpoint, version_1
from fourier_ocp.training.callbacks import AfterEpoch, BranchGuard, MultiplierUpdate, Refinement, SurfaceFit
from fourier_ocp.training.module import SurfaceModule
from fourier_ocp.training.recorder import Recorder, scalars
from fourier_ocp.training.trainer import Listeners, make_trainer, quiet_lightning, run_trainer

# Stages other than the family's are saved only this often, and so that saving takes at most this share of the time.
CHECKPOINT_SECONDS, SAVING_SHARE = 1.0, 0.1


def _encoded(result: Result | None) -> torch.Tensor | None:
    """As a solution file's bytes."""
    data = None if result is None else bytearray(storage.encode(result.atlas, result.record, result.law))
    return None if data is None else torch.frombuffer(data, dtype=torch.uint8)


def _decoded(data: torch.Tensor | None, path: Path) -> Result | None:
    return None if data is None else Result(*storage.decode(data.cpu().numpy().tobytes(), str(path))[:3])


class Run:
    def __init__(
        self, plan: Plan, settings: Settings, recorder: Recorder, listeners: Listeners, spec: dict[str, Any] | None
    ) -> None:
        self.settings, self.recorder, self.listeners, self.spec = settings, recorder, listeners, spec
        with quiet_lightning():
            self.trainer = make_trainer(settings.trainer, listeners, recorder.folder)
        self.plan, self.model = plan, plan.model
        if (device := self.trainer.strategy.root_device).type != "cpu":
            self.model = Model(plan.model.problem, device)
            preflight(self.model)
            choose_engine(self.model, settings.engine)
        self.model.closed_loop = settings.feedback
        self.cores = settings.threads or max(1, torch.get_num_threads() // self.trainer.num_devices)
        self.search = self._new_search()
        fit = [SurfaceFit()] if listeners.callbacks else []
        own = MultiplierUpdate(), BranchGuard(lambda: self.progress), *fit, AfterEpoch(self._record)
        self.trainer.callbacks = [*own, *self.trainer.callbacks, Refinement(self._advance)]  # type: ignore[attr-defined]
        self.allowed = settings.deadline(bool(self.model.family.axes))
        self.fingerprint = fingerprint(self.model)
        self.concluded = False  # whether the search has come to its own end

    def _new_search(self) -> Search:
        plan = self.plan
        return Search(
            Stages(self.model, self.settings, Progress(asdict(plan.orders)), plan.members, plan.orders.functions)
        )

    @property
    def progress(self) -> Progress:
        return self.search.progress

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def solve(self, resume: Path | None = None, warm_start: Solution | None = None) -> Solution:
        self.started = time.perf_counter()
        self.next_save = self.started + CHECKPOINT_SECONDS
        self.fit_seconds = None
        self.earlier = None if warm_start is None else Result(warm_start.atlas, warm_start.record)
        with (
            solver_mode(self.settings.newton),
            using_cores(self.cores),
            quiet_lightning(speaks=bool(self.listeners.callbacks)),
            self.recorder.display.running() if self.trainer.is_global_zero else nullcontext(),
        ):
            try:
                if resume is not None:
                    module = self._resumed(resume)
                else:
                    self.model.deadline = self.started + self.allowed
                    module = SurfaceModule(self.search.first(self.earlier))
            except OutOfTime:
                return self._finished(None, halted=True)
            if self.trainer.is_global_zero:
                self.recorder.engine(self.model.engine_reason)
            self._announce(module)
            # A resumed stage may have finished already. Other processes must still be started, by a fit of no epochs.
            if module.objective.finished and not self._advance(module):
                self.trainer.fit_loop.max_epochs = 0
            run_trainer(self.trainer, module)
            if not (self.concluded or module.halted):
                self.fit_seconds = self.seconds
                module.attempt(lambda: self._cut_short(module.objective))
            return self._finished(module.objective, module.halted)

    def _after(self, objective: Objective) -> Objective | None:
        """If the check finds that the graph is not true to the methods, all that the run has learnt is in doubt."""
        try:
            return self.search.after(objective)
        except Untraceable as error:
            drop_trace(self.model, self.settings.engine, error)
        if self.trainer.is_global_zero:
            self.recorder.engine(self.model.engine_reason)
        history, self.search = self.progress.history, self._new_search()
        self.progress.history, self.progress.false_trace = history, self.model.engine_reason
        return self.search.first(self.earlier)

    def _cut_short(self, objective: Objective) -> None:
        with_true_methods(self.model, self.settings.engine, lambda: self.search.cut_short(objective))

    def _advance(self, module: SurfaceModule) -> bool:
        """Move on from a finished stage. Returns whether there is another."""
        stages, fitted, before = self.progress.stages, self.seconds, vars(self.progress).copy()
        checked, display = len(stages), self.recorder.display
        display.stage = f"Checking | {display.stage}"
        following = module.attempt(lambda: self._after(module.objective))
        halted = module.agree()
        if len(stages) > checked and self.trainer.is_global_zero:
            self.recorder.checked(stages[-1])
        elif self.progress.estimates:
            display.error("estimated error", self.progress.estimates[-1])
        if halted or (following is not None and module.is_stopped):
            # The progress must go on describing the stage that the module holds.
            vars(self.progress).update(before)
            return False
        if following is None:
            self.concluded, self.fit_seconds = True, fitted
            return False
        module.begin_stage(following)
        self._announce(module)
        if len(stages) > checked:
            self._save(module)
        return True

    def _announce(self, module: SurfaceModule) -> None:
        progress, members = self.progress, len(module.objective.members)
        if self.trainer.is_global_zero and progress.kind == FAMILY:
            self.recorder.stage(progress.current_grid, progress.current_orders, members)
        elif self.trainer.is_global_zero and progress.kind == PATCHES:
            self.recorder.patches(progress.current_grid, len(self.search.patchwork.patches), members)
        elif self.trainer.is_global_zero and progress.kind in (LESSON, EXAM):
            self.recorder.law(self.search.rounds.law, members, flown=progress.kind == EXAM)
        elif self.trainer.is_global_zero and progress.kind == TRIALS:
            self.recorder.trials(members)
        else:
            self.recorder.scouts(progress.current_grid, members)

    def _record(self, module: SurfaceModule) -> None:
        progress, family = self.progress, self.progress.kind == FAMILY
        cost, constraints = module.objective.report()
        first = module.objective.outer_iterations == 1
        entry = {
            "stage": progress.history[-1]["stage"] + first if progress.history else 0,
            "cost": cost,
            "inner_iterations": module.inner_iterations,
            "constraints": {name: constraint._asdict() for name, constraint in constraints.items()},
        }
        # A callback that monitors a figure needs it after every epoch. Without one, logging would only take time.
        if self.listeners:
            module.publish(scalars(entry))
        # Newton's early stages only prepare the run of another optimizer, and would hide what that does.
        if module.halted or not (family or self.settings.newton):
            return
        progress.history.append(entry)
        if (family and module.objective.finished) or time.perf_counter() > self.next_save:
            self._save(module)
        if self.trainer.is_global_zero:
            self.recorder.epoch(len(progress.history), entry, module.objective.outer_iterations if family else None)

    def _save(self, module: SurfaceModule) -> None:
        if self.recorder.folder is None or not self.trainer.is_global_zero:
            return
        self.progress.seconds = self.seconds
        content = checkpoint.Checkpoint(
            family=asdict(self.model.family),
            fingerprint=self.fingerprint,
            progress=named(self.progress, checkpoint.PROGRESS),
            best=_encoded(self.search.best),
            coarser=_encoded(self.search.coarser),
            patches=self.search.patchwork.state(),
            pending=_encoded(self.search.rounds.pending),
            rounds=self.search.rounds.state(),
            objective=module.objective.state_dict(),
            state_dict={} if module.objective.newton else dict(module.state_dict()),
            optimizer=module.optimizer.state_dict(),
            outer_iterations=module.objective.outer_iterations,
        )
        checkpoint.write(self.recorder.folder / checkpoint.FILE_NAME, content)
        self.next_save = time.perf_counter() + max(
            CHECKPOINT_SECONDS, (self.seconds - self.progress.seconds) / SAVING_SHARE
        )

    def _resumed(self, path: Path) -> SurfaceModule:
        saved, search, settings = checkpoint.read(path, self.model.device), self.search, self.settings
        old = saved.version == 1
        try:
            if Family(**saved.family) != self.model.family:
                raise ValueError("the family differs")
            if saved.fingerprint and (changed := differences(self.model, saved.fingerprint)):
                raise ValueError(f"the problem's {' and '.join(changed)} changed: use it as a warm_start")
            search.stages.progress = version_1.progress_of(saved, settings) if old else Progress(**saved.progress)
            self.started -= self.progress.seconds
            if self.progress.false_trace:
                drop_trace(self.model, settings.engine, Untraceable(self.progress.false_trace.removesuffix(".")))
            if old and settings.method != "paper":
                module = SurfaceModule(search.first(version_1.as_warm_start(saved, self.model, settings)))
            else:
                if old:
                    search.stages.scan(search.stages.guess[0].curves(self.model))
                else:
                    search.best, search.coarser = _decoded(saved.best, path), _decoded(saved.coarser, path)
                    search.rounds.restore(saved.rounds, _decoded(saved.pending, path))
                stage = saved.objective, saved.state_dict, saved.outer_iterations
                module = SurfaceModule(search.restored(saved.patches, *stage))
                # Newton's method keeps all its state with the members.
                if not module.objective.newton:
                    module.optimizer.load_state_dict(saved.optimizer)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path} does not belong to this problem and these settings ({error}).") from error
        self.model.deadline = self.started + self.allowed
        return module

    def _finished(self, objective: Objective | None, halted: bool) -> Solution:
        self.model.deadline = math.inf
        result, progress = self.search.so_far(objective), self.progress
        limit = self.search.limit if self.concluded else "a callback stopped it, or the trainer's limit was reached"
        limit = f"search.seconds={self.allowed:g} was reached" if halted else limit
        if limit and result.metrics["status"] != Status.CONVERGED:
            result.metrics["message"] = f"The search ended because {limit}. {result.metrics['message']}"
        fit_seconds = self.fit_seconds or self.seconds
        result.metrics.update(
            outer_iterations=len(progress.history),
            inner_iterations=sum(entry["inner_iterations"] for entry in progress.history),
            engine=engine_name(self.model),
            engine_reason=self.model.engine_reason,
            trace_seconds=self.plan.trace_seconds,
            fit_seconds=fit_seconds,
            check_seconds=max(self.seconds - fit_seconds, 0.0),
        )
        record = result.record | {"problem": self.spec, "history": progress.history, "stages": progress.stages}
        record |= {"fingerprint": self.fingerprint, "engine": self.settings.engine}
        atlas, law = ordinary_copy((result.atlas.cpu(), result.law and result.law.on(torch.device("cpu"))))
        return Solution(atlas, record, self.model.problem, law, self.model.traced)
