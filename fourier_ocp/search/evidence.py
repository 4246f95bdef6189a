"""Reads from a patch and the settings what the decision needs to know."""

import math

from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.members.arcs import meets_sharp_limits
from fourier_ocp.search.branches import two_kinds
from fourier_ocp.search.context import Context
from fourier_ocp.search.decision import Action, BranchEvidence, CheckEvidence, Evidence
from fourier_ocp.search.solving import has_other_arcs
from fourier_ocp.search.state import Branch, Patch
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import FEW_AXES, NEARLY, POOR, SHARING_MEMBERS
from fourier_ocp.verify.verdict import Verdict


def barred_by_settings(settings: Settings, patch: Patch) -> dict[Action, str]:
    """With the limit to name, if there is one."""
    free = {
        Action.REFINE_MESH: settings.method != "paper",
        Action.RAISE_ORDER: settings.method != "paper" and settings.basis.N is None and bool(patch.region.axes),
        Action.SPLIT: settings.may_split and bool(patch.region.axes),
        Action.POLISH: settings.may_polish or (patch.polished and settings.newton),
        Action.ADD_JUNCTIONS: settings.chooses_mesh,
        Action.LEAVE_FALSE_MINIMUM: settings.starts != 1,
        Action.ADD_BRANCH: settings.newton,
        Action.PART_BRANCHES: settings.newton,
    }
    barred = {action: "" for action, allowed in free.items() if not allowed}
    if patch.verdict and len(patch.errors) >= settings.search.stages:
        fresh = {Action.SPLIT: not patch.whole, Action.POLISH: not patch.polished}
        spent = (action for action in free if not fresh.get(action))
        barred |= dict.fromkeys(spent, f"search.stages={settings.search.stages} was reached")
    return barred


def evidence_of(context: Context, patch: Patch) -> Evidence:
    branch = None if patch.fitted else _of_branch(context, patch, patch.open_branch)
    check = None if patch.verdict is None else _of_check(context, patch, patch.verdict)
    axes, kinked = len(patch.region.axes), bool(context.facts.kinked)
    return Evidence(branch, check, patch.whole, axes, len(patch.branches), kinked, patch.polished)


def _of_branch(context: Context, patch: Patch, branch: Branch) -> BranchEvidence:
    facts, solve = context.facts, branch.solve
    # The whole family's start is too rough to read arcs from.
    unread = context.settings.chooses_mesh and not branch.arcs_read and not (patch.whole and solve is None)
    unread = unread and not patch.polished and len(known := branch.known_curves) > 0
    unread = unread and meets_sharp_limits(
        context.model, facts.scales, known[:: math.ceil(len(known) / SHARING_MEMBERS)]
    )
    if solve is None:
        return BranchEvidence(waiting=True, unread_arcs=unread)
    ended = solve.outcome not in (Outcome.RUNNING, Outcome.NON_FINITE)
    # Kinks over many axes usually end in polishing, so a check comes before a fine mesh for all these members.
    doubtful = context.settings.may_polish and len(patch.region.axes) > FEW_AXES and branch.bent
    goal = POOR if doubtful and patch.whole and not (patch.errors or patch.polished) else context.goal(patch)
    return BranchEvidence(
        exact=context.settings.newton and ended and not facts.unbounded,
        estimates=(0.0,) if solve.residuals is None else branch.estimates,
        goal=math.inf if facts.network else goal,
        failures=branch.failures,
        false_minimum=solve.false_minimum,
        unread_arcs=unread,
    )


def _of_check(context: Context, patch: Patch, verdict: Verdict) -> CheckEvidence:
    facts, settings = context.facts, context.settings
    hopeless = verdict.cause.hopeless or (facts.network and verdict.error > NEARLY * settings.tol)
    failing = patch.branches if settings.newton and not (verdict.passed or hopeless) else ()
    return CheckEvidence(
        errors=patch.errors,
        ancestors=patch.ancestors,
        target=context.target(patch),
        time_error=verdict.figures["time_error"],
        passed=verdict.passed,
        hopeless=hopeless,
        rival=patch.rival is not None,
        two_kinds=(facts.rugged or not patch.whole) and any(two_kinds(context, each) is not None for each in failing),
        other_arcs=any(has_other_arcs(context, each) for each in failing),
        bent=len(patch.region.axes) <= FEW_AXES and any(branch.bent for branch in failing),
        last=Action(patch.last),
    )
