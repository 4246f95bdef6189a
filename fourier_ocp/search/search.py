"""The search: it takes the first patch of its queue, decides, and acts, until a stage must be trained or all is done."""

import math
from dataclasses import replace
from typing import Any

from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.arcs import meets_sharp_limits
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.plan import Plan
from fourier_ocp.members.scaling import solved_scales
from fourier_ocp.members.stage import Stage, Trained, stage_title
from fourier_ocp.memory import memory_limit
from fourier_ocp.search.branches import from_rival, parted, settled, two_kinds
from fourier_ocp.search.checking import after_exam, atlas_of, checked
from fourier_ocp.search.context import Context
from fourier_ocp.search.decision import Action, BranchEvidence, CheckEvidence, Evidence, decide
from fourier_ocp.search.first import first_state
from fourier_ocp.search.orders import with_higher_orders
from fourier_ocp.search.result import result_of
from fourier_ocp.search.solving import (
    has_other_arcs,
    on_finer_mesh,
    on_finer_meshes,
    on_own_arcs,
    out_of_false_minimum,
    solved,
    stage_of,
    with_all_breaks,
)
from fourier_ocp.search.splitting import parts_of
from fourier_ocp.search.state import Barred, Patch, SearchState
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import MEMBER_COPIES, NEARLY, RETRIES, SHARING_MEMBERS
from fourier_ocp.verify.parts import failing_part
from fourier_ocp.verify.result import Result, unfinished
from fourier_ocp.verify.verdict import Verdict


class Search:
    def __init__(self, plan: Plan, settings: Settings) -> None:
        self.plan, self.model, self.settings = plan, plan.model, settings
        self.state: SearchState | None = None  # before the opening

    @property
    def known(self) -> SearchState:
        assert self.state is not None
        return self.state

    @property
    def context(self) -> Context:
        return Context(self.plan, self.settings, self.known.facts)

    @property
    def limit(self) -> str:
        """What kept the search from going on."""
        return max(
            (patch.limit for patch in self.known.closed),
            key=lambda limit: (limit != NO_HELP and bool(limit), limit),
            default="",
        )

    def first(self, earlier: Result | None) -> Stage | None:
        self.state = first_state(self.plan, self.settings, earlier)
        return self._advance(None)

    def stage(self) -> Stage:
        """The one that the state waits for."""
        patch, state = self.known.queue[0], self.known
        branch = patch.open_branch or patch.branches[0]
        across = f", N={list(patch.orders.N)}" * bool(patch.orders.N)
        place = "" if patch.whole else f"patch {len(state.closed) + 1} of {len(state.patches)}, "
        return stage_of(self.context, patch, branch, place + stage_title(branch.grid, len(branch.curves), across))

    def after(self, trained: Trained) -> Stage | None:
        """The stage that follows a finished one, if there is one."""
        patch = self.known.queue[0]
        branch = patch.open_branch or patch.branches[0]
        facts, branch = solved(self.context, patch, branch, trained)
        self._put(patch.with_open(branch), facts)
        return self._advance(trained)

    def cut_short(self) -> None:
        """Training was stopped from outside. Answers that have passed their own checks still get the last one."""
        if self._awaits_exam() and all(patch.verdict and patch.answer for patch in self.known.patches):
            self._examine()

    def result(self, trained: Trained | None, checks: bool = False) -> Result:
        """The best so far. Unless a patch has been checked that is the stage `trained`, which `checks` measures."""
        if self.state is None or not self.state.answers:
            return unfinished(self.model, self.settings, self.state.facts if self.state else None, trained, checks)
        return result_of(self.context, self.state)

    def _advance(self, trained: Trained | None) -> Stage | None:
        while self.known.queue or self._awaits_exam():
            if not self.known.queue:
                self._examine()
            elif self._act(self.known.queue[0], trained) == Action.SOLVE:
                return self.stage()
        self._locate_failure()
        return None

    def _act(self, patch: Patch, trained: Trained | None) -> Action:
        """Take the best action that no limit bars."""
        evidence, barred = evidence_of(self.context, patch), barred_by_settings(self.settings, patch)
        while True:
            try:
                self._take(action := decide(evidence, barred), patch, trained, next(filter(None, barred.values()), ""))
                return action
            except Barred as limit:
                barred[action] = str(limit)

    def _take(self, action: Action, patch: Patch, trained: Trained | None, limit: str) -> None:
        state, context, branch = self.known, self.context, patch.open_branch or patch.branches[0]
        match action:
            case Action.LEAVE_FALSE_MINIMUM:
                if (better := out_of_false_minimum(context, patch, branch)) is None:
                    self._put(patch, replace(state.facts, chatters=True))
                    raise Barred
                self._put(patch.with_open(better), replace(state.facts, rugged=True))
            case Action.ADD_JUNCTIONS:
                self._put(patch.with_open(on_own_arcs(context, patch, branch)))
            case Action.REFINE_MESH if patch.verdict is None:
                self._put(patch.with_open(on_finer_mesh(context, patch, branch)))
            case Action.REFINE_MESH:
                self._put(patch.reworked(action, on_finer_meshes(context, patch)))
            case Action.FIT:
                assert trained is not None
                patch = patch.with_open(replace(branch, surfaces=trained.answer()))
                self._put(patch if patch.open_branch else settled(context, patch))
            case Action.CHECK:
                facts, patch = checked(context, patch, state.checks)
                self._put(patch, facts, checks=state.checks + 1)
                if patch.whole:
                    self._record(patch.verdict)
            case Action.ADD_BRANCH:
                scales = context.scales.at_least(solved_scales(self.model, patch.rivals[0], state.facts.guessed))
                context = replace(context, facts=replace(state.facts, scales=scales, rugged=True))
                rival = from_rival(context, patch.rivals[0], branch.curves.members)
                self._put(patch.reworked(action, [*patch.branches, rival]), context.facts)
            case Action.PART_BRANCHES:
                self._put(patch.reworked(action, parted(context, patch)), replace(state.facts, rugged=True))
            case Action.RAISE_ORDER:
                self._put(self._affordable(patch, [with_higher_orders(context, patch)])[0])
            case Action.SPLIT:
                self.state = replace(
                    state, queue=(*state.queue[1:], *self._affordable(patch, parts_of(context, patch)))
                )
            case Action.ACCEPT | Action.GIVE_UP:
                assert patch.verdict is not None
                tried = (
                    action == Action.GIVE_UP
                    and not patch.verdict.cause.hopeless
                    and len(patch.ancestors + patch.errors) > 1
                )
                closed = replace(patch, limit=limit * (action == Action.GIVE_UP) or NO_HELP * tried)
                self.state = replace(state, queue=state.queue[1:], closed=(*state.closed, closed))

    def _put(self, patch: Patch, facts: Facts | None = None, **changes: Any) -> None:
        """In place of the first of the queue."""
        self.state = replace(
            self.known, queue=(patch, *self.known.queue[1:]), facts=facts or self.known.facts, **changes
        )

    def _affordable(self, old: Patch, new: list[Patch]) -> list[Patch]:
        patches, most = (
            [*(patch for patch in self.known.patches if patch is not old), *new],
            self.settings.most_members_in_all,
        )
        if len(patches) > 1 and (members := sum(patch.members for patch in patches)) > most:
            raise Barred(f"search.max_members={most} was reached")
        numbers = sum(part[0].numel() for part in new[0].branches[0].curves.tensors().values())
        if len(patches) > 1 and MEMBER_COPIES * 8 * numbers * members > memory_limit(self.settings):
            raise Barred("more patches would not fit in memory")
        return new

    def _awaits_exam(self) -> bool:
        answers = self.known.answers
        return bool(answers) and self.known.exam is None and all(answer.verdict.passed for answer in answers)

    def _examine(self) -> None:
        self.state = after_exam(self.context, self.known)
        self._record(self.known.exam or Verdict.together([answer.verdict for answer in self.known.answers]))

    def _record(self, verdict: Verdict | None) -> None:
        """For the log and the report."""
        assert verdict is not None
        state = self.known
        branches = [branch for patch in state.patches for branch in patch.branches]
        sizes = {
            "M": max(branch.grid.M for branch in branches),
            "segments": max(len(branch.grid.mesh) for branch in branches),
            "N": list(max(patch.orders.N for patch in state.patches)),
            "patches": len(state.patches),
            "members": sum(patch.members for patch in state.patches),
        }
        self.state = replace(state, records=(*state.records, sizes | verdict.record()))

    def _locate_failure(self) -> None:
        """Name the part of the family that the worst verdict is about. Patches that miss name their own ranges."""
        state = self.known
        worst = max((answer.verdict for answer in state.answers), key=lambda verdict: verdict.merit)
        if worst.cause.local and self.model.family.axes and (len(state.answers) == 1 or worst.error == math.inf):
            examiner = self.context.examiner(state.patches[0], atlas_of(self.model, state.answers), state.checks)
            self.state = replace(state, proof=failing_part(examiner, worst.suspects[0], self.settings.tol))


NO_HELP = "finer meshes, higher orders and smaller patches did not help"


def barred_by_settings(settings: Settings, patch: Patch) -> dict[Action, str]:
    """With the limit to name, if there is one."""
    fixed = {
        Action.REFINE_MESH: settings.method == "paper",
        Action.RAISE_ORDER: settings.method == "paper" or settings.basis.N is not None or not patch.region.axes,
        Action.SPLIT: not (settings.may_split and patch.region.axes),
        Action.ADD_JUNCTIONS: not settings.chooses_mesh,
        Action.LEAVE_FALSE_MINIMUM: settings.starts == 1,
        Action.ADD_BRANCH: not settings.newton,
        Action.PART_BRANCHES: not settings.newton,
    }
    barred = {action: "" for action, is_barred in fixed.items() if is_barred}
    if patch.verdict and len(patch.errors) >= settings.search.stages:
        again = (
            Action.REFINE_MESH,
            Action.RAISE_ORDER,
            Action.ADD_BRANCH,
            Action.PART_BRANCHES,
            *[Action.SPLIT] * patch.whole,
        )
        barred |= dict.fromkeys(again, f"search.stages={settings.search.stages} was reached")
    return barred


def evidence_of(context: Context, patch: Patch) -> Evidence:
    facts, branch, verdict = context.facts, patch.open_branch, patch.verdict
    known = Evidence(None, None, patch.whole, len(patch.region.axes), len(patch.branches), bool(facts.kinked))
    if branch is not None:
        unread = not branch.arcs_read and context.settings.chooses_mesh
        if (solve := branch.solve) is None:
            return replace(
                known,
                branch=BranchEvidence(
                    waiting=True,
                    unread_arcs=unread
                    and not patch.whole
                    and meets_sharp_limits(context.model, facts.scales, branch.curves),
                ),
            )
        some = (
            branch.curves[solve.solved][:: math.ceil(len(branch.curves) / SHARING_MEMBERS)]
            if unread
            else branch.curves[:0]
        )
        solving = BranchEvidence(
            exact=context.settings.newton
            and solve.outcome not in (Outcome.RUNNING, Outcome.NON_FINITE)
            and not facts.unbounded,
            estimates=branch.estimates if solve.residuals else (0.0,),
            goal=math.inf if facts.network else context.goal(patch),
            failures=branch.failures,
            lacks_breaks=not branch.failures
            and len(branch.estimates) <= RETRIES + 1
            and with_all_breaks(context, branch) != branch.grid,
            false_minimum=solve.false_minimum,
            unread_arcs=bool(len(some)) and meets_sharp_limits(context.model, facts.scales, some),
        )
        return replace(known, branch=solving)
    if verdict is None:
        return known
    short = not verdict.passed and not verdict.cause.hopeless and context.settings.newton
    check = CheckEvidence(
        errors=patch.errors,
        ancestors=patch.ancestors,
        target=context.target(patch),
        time_error=verdict.figures["time_error"],
        passed=verdict.passed,
        hopeless=verdict.cause.hopeless or (facts.network and verdict.error > NEARLY * context.settings.tol),
        rivals=bool(patch.rivals),
        two_kinds=short
        and (facts.rugged or not patch.whole)
        and any(two_kinds(context, each) is not None for each in patch.branches),
        other_arcs=short and any(has_other_arcs(context, each) for each in patch.branches),
        last=Action(patch.last),
    )
    return replace(known, check=check)
