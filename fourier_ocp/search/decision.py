"""The search's one decision: from what is known of a patch to what is done next. Nothing here solves anything."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

from fourier_ocp.members.stage import falls
from fourier_ocp.tuning import (
    CHECK_PATIENCE,
    GAIN,
    MESH_PATIENCE,
    NEARLY,
    PART_MESH_PATIENCE,
    POLISH_PATIENCE,
    POOR,
    RETRIES,
    SPLIT_PATIENCE,
)


class Action(StrEnum):
    # On one branch:
    SOLVE = auto()
    LEAVE_FALSE_MINIMUM = auto()
    ADD_JUNCTIONS = auto()
    REFINE_MESH = auto()
    FIT = auto()
    # On a patch whose branches all have their surfaces:
    CHECK = auto()
    ADD_BRANCH = auto()
    PART_BRANCHES = auto()
    RAISE_ORDER = auto()
    SPLIT = auto()
    POLISH = auto()
    ACCEPT = auto()
    GIVE_UP = auto()


@dataclass(frozen=True)
class BranchEvidence:
    """Of the first branch that has no surfaces yet."""

    waiting: bool = False  # whether it is only a start
    exact: bool = True  # whether Newton's method has finished with it
    estimates: Sequence[float] = (0.0,)  # of its error, on each mesh that it has had
    goal: float = 1.0  # for those
    failures: int = 0  # on how many meshes in a row members failed
    false_minimum: bool = False  # whether a member fails Pontryagin's test
    unread_arcs: bool = False  # whether it meets a sharp limit, and junctions have not been tried


@dataclass(frozen=True)
class CheckEvidence:
    errors: Sequence[float]  # of its own checks
    target: float  # for the last of those
    ancestors: Sequence[float] = ()  # the last error of each patch that it came from
    time_error: float = 0.0  # at its training members, where it is due to the mesh
    passed: bool = False  # whether it is within `tol`, if not within the aim
    hopeless: bool = False  # whether the cause lies in the problem
    rival: bool = False  # whether there is a better optimum than any branch has
    two_kinds: bool = False  # whether a branch's paths fall into two clusters
    other_arcs: bool = False  # whether some members need other junctions
    bent: bool = False  # whether limits put kinks across so few axes that patches can line them
    last: Action = Action.SOLVE  # what was last done about a failed check


@dataclass(frozen=True)
class Evidence:
    branch: BranchEvidence | None = None
    check: CheckEvidence | None = None
    whole: bool = True  # whether the patch is the whole family
    axes: int = 0
    branches: int = 1
    kinked: bool = False
    polished: bool = False


def decide(evidence: Evidence, barred: Collection[Action] = ()) -> Action:
    """The best action that is not `barred`, by the settings or by a limit."""
    if evidence.branch is not None:
        actions = _for_branch(evidence, evidence.branch)
    elif evidence.check is not None:
        actions = (_after_polish if evidence.polished else _after_check)(evidence, evidence.check)
    else:
        # A branch ends a little past its jump, so its surfaces can answer only in a part of the family.
        mixed = evidence.whole and evidence.branches > 1 and not evidence.polished
        actions = iter([Action.SPLIT, Action.POLISH] * mixed + [Action.CHECK])
    return next(action for action in actions if action not in barred)


def _for_branch(evidence: Evidence, branch: BranchEvidence) -> Iterator[Action]:
    if branch.waiting:
        # On its parent's arcs, a part's members would fail slowly.
        yield from [Action.ADD_JUNCTIONS] * (branch.unread_arcs and not evidence.whole)
        yield Action.SOLVE
    if branch.exact:
        # At a kink Newton's method crawls, and the estimate stays up on any mesh.
        gains = falls(
            branch.estimates, 1 if evidence.kinked else MESH_PATIENCE if evidence.whole else PART_MESH_PATIENCE
        )
        retry = 0 < branch.failures <= RETRIES and evidence.whole and evidence.branches == 1
        coarse = retry or (gains and branch.estimates[-1] > branch.goal)
        coarse &= not (evidence.kinked and branch.failures)
        arcs = branch.unread_arcs and not (evidence.kinked or branch.false_minimum)
        yield from [Action.LEAVE_FALSE_MINIMUM] * branch.false_minimum
        # No mesh follows a switch that moves over a family. One member's mesh closes in on it first.
        yield from [Action.ADD_JUNCTIONS] * (arcs and evidence.axes > 0)
        yield from [Action.REFINE_MESH] * coarse
        yield from [Action.ADD_JUNCTIONS] * arcs
    yield Action.FIT


def _after_check(evidence: Evidence, check: CheckEvidence) -> Iterator[Action]:
    errors, error = [*check.ancestors, *check.errors], check.errors[-1]
    if error <= check.target and check.passed:
        yield Action.ACCEPT
    if not check.hopeless:
        gains = falls(errors, CHECK_PATIENCE if evidence.whole and not evidence.kinked else 1)
        in_time = error < 2 * check.time_error
        # Against jumps and kinks, and where the last step gained little, a higher order is wasted.
        rough = evidence.branches > 1 or check.rival or check.other_arcs or error == math.inf
        slow = len(errors) > 1 and error > max(errors[-2] / GAIN, POOR)
        if evidence.whole:
            splits = evidence.axes > 0 and not (check.passed or evidence.kinked) and (rough or not in_time)
        else:
            splits = falls([*check.ancestors, error], SPLIT_PATIENCE)
        yield from [Action.ADD_BRANCH] * (check.rival and (check.last != Action.ADD_BRANCH or falls(errors, 1)))
        yield from [Action.PART_BRANCHES] * check.two_kinds
        yield from [Action.REFINE_MESH] * (
            in_time and not check.other_arcs and (gains or check.last != Action.REFINE_MESH)
        )
        yield from [Action.SPLIT] * (splits and (rough or slow or check.bent))
        yield from [Action.RAISE_ORDER] * (evidence.whole and gains and not in_time and error < math.inf)
        yield from [Action.SPLIT] * splits
        # Newton's method has no answer to a kink, or to a mesh that cannot be refined.
        helps = evidence.axes > 0 and not evidence.kinked and (rough or not in_time)
        yield from [Action.POLISH] * (helps and not check.passed)
    yield Action.ACCEPT if check.passed else Action.GIVE_UP


def _after_polish(evidence: Evidence, check: CheckEvidence) -> Iterator[Action]:
    """What is left is the mesh, or a guess in the wrong valley. Polishing anew learns both from the worst members."""
    error, gains = check.errors[-1], falls(check.errors, 1 if evidence.kinked else POLISH_PATIENCE)
    if error <= check.target and check.passed:
        yield Action.ACCEPT
    if not check.hopeless:
        yield from [Action.ADD_BRANCH] * (check.rival and (check.last != Action.ADD_BRANCH or falls(check.errors, 1)))
        yield from [Action.PART_BRANCHES] * check.two_kinds
        # The last check's larger sample finds larger errors, which hides what a finer mesh has gained.
        near = error < min(2 * check.time_error, NEARLY * check.target) and not evidence.kinked
        yield from [Action.POLISH] * (gains or near)
        misled = error > 2 * check.time_error and not (check.passed or evidence.kinked)
        yield from [Action.SPLIT] * (misled and falls([*check.ancestors, error], POLISH_PATIENCE))
    yield Action.ACCEPT if check.passed else Action.GIVE_UP
