"""A whole run, as one `Trainer.fit`, with its deadline and its checkpoint. `train.py` and `solve` share it."""

import math
import time
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch

from fourier_ocp.cores import using_cores
from fourier_ocp.errors import InputError, OutOfTime
from fourier_ocp.feedback.search import LawSearch
from fourier_ocp.files.names import CHECKPOINT
from fourier_ocp.graph.nodes import Untraceable
from fourier_ocp.loop.search import LoopSearch
from fourier_ocp.members.plan import Plan
from fourier_ocp.memory import memory_limit
from fourier_ocp.modes import ordinary_copy, solver_mode
from fourier_ocp.optim.engine import drop_trace, engine_name, with_true_methods
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.preflight import differences, fingerprint
from fourier_ocp.search.search import Search
from fourier_ocp.settings import Settings
from fourier_ocp.solution.solution import Solution
from fourier_ocp.training import checkpoint
from fourier_ocp.training.callbacks import AfterEpoch, MultiplierUpdate, Refinement, Rescue, SurfaceFit
from fourier_ocp.training.earlier import as_warm_start, exact_state
from fourier_ocp.training.module import SurfaceModule
from fourier_ocp.training.objectives import Objective
from fourier_ocp.training.optimizers import make_objective
from fourier_ocp.training.plain import from_plain, to_plain
from fourier_ocp.training.recorder import Recorder, check_scalars, scalars
from fourier_ocp.training.trainer import Listeners, make_trainer, quiet_lightning, run_trainer
from fourier_ocp.verify.result import Result, unstarted
from fourier_ocp.verify.status import Status

# Patches are saved only this often, and so that saving takes at most this share of the time.
CHECKPOINT_SECONDS, SAVING_SHARE = 1.0, 0.1


class Run:
    def __init__(
        self, plan: Plan, settings: Settings, recorder: Recorder, listeners: Listeners, spec: dict[str, Any] | None
    ) -> None:
        self.settings, self.recorder, self.listeners, self.spec = settings, recorder, listeners, spec
        with quiet_lightning():
            self.trainer = make_trainer(settings.trainer, listeners, recorder.folder)
        self.plan, self.model = plan, plan.model
        self.model.closed_loop, self.model.memory = settings.closed_loop, memory_limit(settings)
        self.cores = settings.threads or max(1, torch.get_num_threads() // self.trainer.num_devices)
        self.search = self._new_search()
        fit = [SurfaceFit()] if listeners.callbacks else []
        own = MultiplierUpdate(), Rescue(), *fit, AfterEpoch(self._record)
        self.trainer.callbacks = [*own, *self.trainer.callbacks, Refinement(self._advance)]  # type: ignore[attr-defined]
        self.allowed = settings.deadline(bool(self.model.family.axes))
        self.fingerprint = fingerprint(self.model)
        self.concluded = False  # whether the search has come to its own end
        self.history: list[dict[str, Any]] = []  # one entry for each outer iteration
        self.false_trace = ""  # how the check found the graph to differ from the methods, if it did

    def _new_search(self) -> Search | LawSearch:
        kind = LawSearch if self.settings.feedback else LoopSearch if self.settings.closed_loop else Search
        return kind(self.plan, self.settings)

    @property
    def records(self) -> tuple[dict[str, Any], ...]:
        return self.search.state.records if hasattr(self.search, "state") else ()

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
            self.model.deadline = self.started + self.allowed - self.plan.seconds
            try:
                module = self._begun(self.earlier) if resume is None else self._resumed(resume)
            except OutOfTime:
                return self._finished(None, halted=True)
            if self.trainer.is_global_zero:
                self.recorder.engine(self.model.engine_reason)
                self.recorder.kinks(self.search.state.facts)
            if module is None:
                self.concluded = True
                return self._finished(None, halted=False)
            self._announce(module)
            # A resumed stage may have finished already. Other processes must still be started, by a fit of no epochs.
            if module.objective.finished and not self._advance(module):
                self.trainer.fit_loop.max_epochs = 0
            run_trainer(self.trainer, module)
            stopped = None
            if not (self.concluded or module.halted):
                self.fit_seconds = self.seconds
                checked = partial(self.search.result, module.objective, checks=True)
                stopped = module.attempt(partial(with_true_methods, self.model, self.settings.engine, checked))
            return self._finished(module.objective, module.halted, stopped)

    def _begun(self, earlier: Result | None) -> SurfaceModule | None:
        stage = self.search.first(earlier)
        return None if stage is None else SurfaceModule(make_objective(stage, self.settings))

    def _after(self, objective: Objective) -> Objective | None:
        """If the check finds that the graph is not true to the methods, all that the run has learnt is in doubt."""
        try:
            stage = self.search.after(objective)
        except Untraceable as error:
            drop_trace(self.model, self.settings.engine, error)
            if self.trainer.is_global_zero:
                self.recorder.engine(self.model.engine_reason)
            self.false_trace, self.search = self.model.engine_reason, self._new_search()
            stage = self.search.first(self.earlier)
        return None if stage is None else make_objective(stage, self.settings)

    def _advance(self, module: SurfaceModule) -> bool:
        """Move on from a finished stage. Returns whether there is another."""
        before, display = len(self.records), self.recorder.display
        display.stage = f"Checking | {display.stage}"
        following = module.attempt(lambda: self._after(module.objective))
        halted = module.agree()
        for record in self.records[before:] if self.trainer.is_global_zero else ():
            self.recorder.checked(len(self.history), record)
            for logger in self.listeners.boards:
                logger.log_metrics(check_scalars(record), self.trainer.global_step)
        if halted or (following is not None and module.is_stopped):
            return False
        if following is None:
            self.concluded, self.fit_seconds = True, max(self.search.fitted_at - self.started, 0.0)
            return False
        module.begin_stage(following)
        self._announce(module)
        if len(self.records) > before:
            self._save(module)
        return True

    def _announce(self, module: SurfaceModule) -> None:
        if self.trainer.is_global_zero:
            self.recorder.stage(module.objective.stage)

    def _record(self, module: SurfaceModule) -> None:
        history, whole = self.history, module.objective.stage.whole
        cost, constraints = module.objective.report()
        first = module.objective.outer_iterations == 1
        entry = {
            "stage": history[-1]["stage"] + first if history else 0,
            "cost": cost,
            "inner_iterations": module.inner_iterations,
            "constraints": {name: constraint._asdict() for name, constraint in constraints.items()},
        }
        # A callback that monitors a figure needs it after every epoch. Without one, logging would only take time.
        if self.listeners:
            module.publish(scalars(entry))
        if module.halted:
            return
        history.append(entry)
        if (whole and module.objective.finished and not self.settings.feedback) or time.perf_counter() > self.next_save:
            self._save(module)
        if self.trainer.is_global_zero:
            self.recorder.epoch(len(history), entry, module.objective.outer_iterations if whole else None)

    def _save(self, module: SurfaceModule) -> None:
        if self.recorder.folder is None or not self.trainer.is_global_zero:
            return
        seconds = self.seconds
        content = checkpoint.Checkpoint(
            family=asdict(self.model.family),
            fingerprint=self.fingerprint,
            progress={"history": self.history, "seconds": seconds, "false_trace": self.false_trace},
            search=to_plain(self.search.state),
            objective=module.objective.state_dict(),
            state_dict={} if module.objective.newton else dict(module.state_dict()),
            optimizer=module.optimizer.state_dict(),
            outer_iterations=module.objective.outer_iterations,
        )
        checkpoint.write(self.recorder.folder / CHECKPOINT, content)
        self.next_save = time.perf_counter() + max(CHECKPOINT_SECONDS, (self.seconds - seconds) / SAVING_SHARE)

    def _resumed(self, path: Path) -> SurfaceModule | None:
        saved, model, settings = checkpoint.read(path, self.model.device), self.model, self.settings
        try:
            if asdict(Family(**saved.family)) != asdict(model.family):
                raise ValueError("the family differs")
            if saved.fingerprint and (changed := differences(model, saved.fingerprint)):
                raise ValueError(f"the problem's {' and '.join(changed)} changed: use it as a warm_start")
            self.history, self.false_trace = saved.progress["history"], saved.progress.get("false_trace", "")
            self.started -= saved.progress["seconds"]
            if self.false_trace:
                drop_trace(model, settings.engine, Untraceable(self.false_trace.removesuffix(".")))
            with model.untimed():
                module = self._restored(saved, str(path))
        except (KeyError, TypeError, ValueError, RuntimeError, AttributeError, AssertionError) as error:
            raise InputError(f"{path} does not belong to this problem and these settings ({error}).") from error
        model.deadline = self.started + self.allowed - self.plan.seconds
        return module

    def _restored(self, saved: checkpoint.Checkpoint, source: str) -> SurfaceModule | None:
        model, settings = self.model, self.settings
        state = (
            from_plain(saved.search) if saved.version == checkpoint.VERSION else exact_state(saved, self.plan, settings)
        )
        if state is None:
            return self._begun(as_warm_start(saved, model, settings, source))
        self.search.state, model.breaks = state, list(state.facts.breaks)
        objective = make_objective(self.search.stage(), settings)
        objective.load_state_dict(saved.objective, saved.state_dict)
        objective.outer_iterations, module = saved.outer_iterations, SurfaceModule(objective)
        # Newton's method keeps all its state with the members.
        if not objective.newton:
            module.optimizer.load_state_dict(saved.optimizer)
        return module

    def _finished(self, objective: Objective | None, halted: bool, result: Result | None = None) -> Solution:
        self.model.deadline = math.inf
        # The deadline may fall before the first stage, also of a search that has started again.
        begun = hasattr(self.search, "state") and (objective is not None or self.concluded)
        result = result or (self.search.result(objective) if begun else unstarted(self.model, self.settings))
        history = self.history
        limit = self.search.limit if self.concluded else "a callback stopped it, or the trainer's limit was reached"
        limit = f"search.seconds={self.allowed:g} was reached" if halted else limit
        limit = (
            f"its next solve would not fit in memory_gb={self.model.memory / 1e9:.3g}"
            if self.model.out_of_memory
            else limit
        )
        if limit and result.metrics["status"] != Status.CONVERGED:
            result.metrics["message"] = f"The search ended because {limit}. {result.metrics['message']}"
        if self.model.raised and result.metrics["status"] != Status.CONVERGED:
            result.metrics["message"] += f"\n{self.model.raised}"
        fit_seconds = self.fit_seconds or self.seconds
        result.metrics.update(
            outer_iterations=len(history),
            inner_iterations=sum(entry["inner_iterations"] for entry in history),
            engine=engine_name(self.model),
            engine_reason=self.model.engine_reason,
            trace_seconds=self.plan.trace_seconds,
            fit_seconds=fit_seconds,
            check_seconds=max(self.seconds - fit_seconds, 0.0),
        )
        record = result.record | {"problem": self.spec, "history": history, "stages": list(self.records)}
        record |= {"fingerprint": self.fingerprint, "engine": self.settings.engine}
        record |= {"batch_size": self.settings.data.batch_size}
        atlas, law = ordinary_copy((result.atlas.cpu(), result.law and result.law.on(torch.device("cpu"))))
        return Solution(atlas, record, self.model.problem, law, self.model.traced)
