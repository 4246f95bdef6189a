"""The search takes the first patch of its queue, decides and acts, until a stage must be trained or all is done."""

import time
from collections.abc import Callable
from dataclasses import replace

from fourier_ocp.members.plan import Plan
from fourier_ocp.members.stage import Stage, Trained
from fourier_ocp.search.branches import with_kinds_parted, with_rival, with_surfaces
from fourier_ocp.search.checking import after_exam, checked, with_failing_part
from fourier_ocp.search.context import Context
from fourier_ocp.search.decision import Action, decide
from fourier_ocp.search.evidence import barred_by_settings, evidence_of
from fourier_ocp.search.first import first_state
from fourier_ocp.search.orders import with_higher_orders
from fourier_ocp.search.polishing import barred_by_budget, with_polish
from fourier_ocp.search.result import result_of
from fourier_ocp.search.solving import on_finer_mesh, on_own_arcs, out_of_false_minimum, solved, stage_of
from fourier_ocp.search.splitting import parts_of
from fourier_ocp.search.state import Barred, Patch, SearchState
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import MEMBER_COPIES
from fourier_ocp.verify.result import Result, unfinished
from fourier_ocp.verify.samples import member_work
from fourier_ocp.verify.verdict import Verdict

# What each action makes of a patch. `SPLIT` makes several, and the others end the work on it or hand it to training.
STEPS: dict[Action, Callable[[Context, Patch], Patch]] = {
    Action.LEAVE_FALSE_MINIMUM: out_of_false_minimum,
    Action.ADD_JUNCTIONS: on_own_arcs,
    Action.REFINE_MESH: on_finer_mesh,
    Action.FIT: with_surfaces,
    Action.CHECK: checked,
    Action.ADD_BRANCH: with_rival,
    Action.PART_BRANCHES: with_kinds_parted,
    Action.RAISE_ORDER: with_higher_orders,
    Action.POLISH: with_polish,
}
NO_HELP = "finer meshes, higher orders and smaller patches did not help"


class Search:
    state: SearchState  # from the opening on
    fitted_at = 0.0  # on the clock, for the metrics alone

    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.model, self.settings = plan, plan.model, settings

    def _context(self, trained: Trained | None = None) -> Context:
        return Context(self.plan, self.settings, self.state.facts, self.state.checks, trained)

    @property
    def limit(self) -> str:
        """What kept the search from going on. A budget that ended says more than a patch that did not improve."""
        limits = [patch.limit for patch in self.state.closed if patch.limit]
        return min(limits, key=lambda limit: limit == NO_HELP, default="")

    def first(self, earlier: Result | None) -> Stage | None:
        self.state = first_state(self.plan, self.settings, earlier)
        return self._advance(None)

    def stage(self) -> Stage:
        """The one that the state waits for."""
        state, patch = self.state, self.state.queue[0]
        place = "" if patch.whole else f"patch {len(state.closed) + 1} of {len(state.patches)}, "
        return stage_of(self._context(), patch, place)

    def after(self, trained: Trained) -> Stage | None:
        """The stage that follows a finished one, if there is one."""
        context = self._context(trained)
        self._put(solved(context, self.state.queue[0], trained), context)
        work = len(trained.stage.start) * member_work(trained.stage.solver)
        self.state = replace(self.state, work=self.state.work + work)
        return self._advance(trained)

    def result(self, trained: Trained | None, checks: bool = False) -> Result:
        """The best so far. A run that was stopped from outside still has time for the `checks` that this lacks."""
        if checks and self._awaits_exam() and all(patch.verdict for patch in self.state.patches):
            self._examine()
        if self.state.answers:
            return result_of(self._context(), self.state)
        assert trained is not None
        return unfinished(self.settings, self.state.facts, trained, checks)

    def _advance(self, trained: Trained | None) -> Stage | None:
        while self.state.queue or self._awaits_exam():
            if not self.state.queue:
                self._examine()
            elif self._act(self._context(trained), self.state.queue[0]) == Action.SOLVE:
                return self.stage()
        self.state = with_failing_part(self._context(), self.state)
        return None

    def _act(self, context: Context, patch: Patch) -> Action:
        """Take the best action that no limit bars."""
        evidence = evidence_of(context, patch)
        barred = barred_by_budget(context, self.state, patch) | barred_by_settings(self.settings, patch)
        while True:
            action = decide(evidence, barred)
            try:
                self._take(action, context, patch, next(filter(None, barred.values()), ""))
                return action
            except Barred as limit:
                barred[action] = str(limit)

    def _take(self, action: Action, context: Context, patch: Patch, limit: str) -> None:
        state = self.state
        if action in STEPS:
            following = STEPS[action](context, patch)
            if patch.verdict:
                if action != Action.POLISH:
                    self._require_budget([following])
                following = replace(following, verdict=None, rival=None, last=action.value)
            self._put(following, context)
            self.fitted_at = time.perf_counter() if action == Action.FIT else self.fitted_at
            if action == Action.CHECK and patch.whole:
                self._record(following.verdict)
        elif action == Action.SPLIT:
            self._require_budget(parts := parts_of(context, patch))
            self.state = replace(state, queue=(*state.queue[1:], *parts), facts=context.facts)
        elif action != Action.SOLVE:
            assert patch.verdict is not None
            tried = len(patch.ancestors + patch.errors) > 1 and not patch.verdict.cause.hopeless
            closed = replace(patch, limit=limit or NO_HELP * tried) if action == Action.GIVE_UP else patch
            self.state = replace(state, queue=state.queue[1:], closed=(*state.closed, closed))

    def _put(self, patch: Patch, context: Context) -> None:
        """In place of the first of the queue."""
        queue = (patch, *self.state.queue[1:])
        self.state = replace(self.state, queue=queue, facts=context.facts, checks=context.checks)

    def _require_budget(self, new: list[Patch]) -> None:
        """For these in place of the first of the queue. The whole family has limits of its own."""
        patches, most = [*self.state.closed, *self.state.queue[1:], *new], self.settings.most_members_in_all
        members = sum(patch.members for patch in patches) * (len(patches) > 1)
        numbers = sum(part[0].numel() for part in new[0].branches[0].curves.tensors().values())
        if members > most:
            raise Barred(f"search.max_members={most} was reached")
        if MEMBER_COPIES * 8 * numbers * members > self.model.memory:
            raise Barred("more patches would not fit in memory")

    def _awaits_exam(self) -> bool:
        answers = self.state.answers
        return bool(answers) and self.state.exam is None and all(answer.verdict.passed for answer in answers)

    def _examine(self) -> None:
        self.state = after_exam(self._context(), self.state)
        self._record(Verdict.together(self.state.verdicts))

    def _record(self, verdict: Verdict | None) -> None:
        """For the log and the report."""
        assert verdict is not None
        patches = self.state.patches
        grids = [branch.grid for patch in patches for branch in patch.branches]
        sizes = {"M": max(grid.M for grid in grids), "segments": max(len(grid.mesh) for grid in grids)}
        across = {"N": list(max(patch.orders.N for patch in patches)), "patches": len(patches)}
        record = verdict.record() | sizes | across | {"members": sum(patch.members for patch in patches)}
        self.state = replace(self.state, records=(*self.state.records, record))
