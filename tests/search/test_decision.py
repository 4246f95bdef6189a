"""What the search decides, on made-up evidence. Nothing here is solved."""

import itertools
import math
from dataclasses import replace

import pytest

from fourier_ocp.search.decision import Action, BranchEvidence, CheckEvidence, Evidence, decide

TARGET = 1e-4
ROUGH = {"estimates": (1e-2,), "goal": TARGET}
STALLED = (1e-2, 1.1e-2, 0.9e-2, 1e-2, 1e-2)
PART, POLISHED = {"whole": False}, {"polished": True}


def solved(patch=None, **branch):
    return Evidence(branch=BranchEvidence(**branch), **{"axes": 2} | (patch or {}))


def checked(*errors, patch=None, **check):
    return Evidence(check=CheckEvidence(errors, TARGET, **check), **{"axes": 2} | (patch or {}))


CASES = {
    "a start": (solved(waiting=True), Action.SOLVE),
    "a part's start on its parent's arcs": (solved(PART, waiting=True, unread_arcs=True), Action.ADD_JUNCTIONS),
    "a good solve": (solved(), Action.FIT),
    "a coarse mesh": (solved(**ROUGH), Action.REFINE_MESH),
    "meshes that did not help": (solved(estimates=STALLED, goal=TARGET), Action.FIT),
    "two meshes without progress": (solved(estimates=STALLED[:3], goal=TARGET), Action.REFINE_MESH),
    "two meshes of a part without progress": (solved(PART, estimates=STALLED[:3], goal=TARGET), Action.FIT),
    "one mesh at a kink without progress": (solved({"kinked": True}, estimates=STALLED[:2], goal=TARGET), Action.FIT),
    "an unfinished solve": (solved(exact=False, **ROUGH), Action.FIT),
    "members that failed": (solved(failures=1), Action.REFINE_MESH),
    "members that keep failing": (solved(failures=3), Action.FIT),
    "members beyond a branch's end": (solved(PART | {"branches": 2}, failures=1), Action.FIT),
    "a false minimum": (solved(false_minimum=True, unread_arcs=True, **ROUGH), Action.LEAVE_FALSE_MINIMUM),
    "a switch that moves": (solved(unread_arcs=True, **ROUGH), Action.ADD_JUNCTIONS),
    "one member's rough switch": (solved({"axes": 0}, unread_arcs=True, **ROUGH), Action.REFINE_MESH),
    "one member's sharp switch": (solved({"axes": 0}, unread_arcs=True), Action.ADD_JUNCTIONS),
    "fitted surfaces": (Evidence(axes=2), Action.CHECK),
    "two branches of the whole family": (Evidence(axes=2, branches=2), Action.SPLIT),
    "two branches of a part": (Evidence(axes=2, branches=2, whole=False), Action.CHECK),
    "within the aim": (checked(1e-5, passed=True), Action.ACCEPT),
    "within tol but not the aim": (checked(1e-3, passed=True), Action.RAISE_ORDER),
    "an error in time": (checked(1e-3, time_error=9e-4), Action.REFINE_MESH),
    "an error across the family": (checked(1e-3, time_error=1e-5), Action.RAISE_ORDER),
    "orders that gain much": (checked(1.0, 0.1), Action.RAISE_ORDER),
    "orders that gain little": (checked(0.2, 0.1), Action.SPLIT),
    "a part that gained": (checked(2e-4, patch=PART, ancestors=(1e-2,)), Action.SPLIT),
    "a kink across the family": (checked(1e-3, bent=True), Action.SPLIT),
    "a better optimum": (checked(0.5, rival=True), Action.ADD_BRANCH),
    "a branch that did not help": (checked(0.5, 0.5, rival=True, last=Action.ADD_BRANCH), Action.SPLIT),
    "two kinds of path": (checked(0.5, two_kinds=True), Action.PART_BRANCHES),
    "members with other arcs": (checked(1e-3, other_arcs=True, time_error=1e-3), Action.SPLIT),
    "members without an optimum": (checked(math.inf), Action.SPLIT),
    "a fault of the problem": (checked(0.5, hopeless=True, rival=True), Action.GIVE_UP),
    "splits that did not help": (checked(1e-2, patch=PART, ancestors=STALLED * 2), Action.POLISH),
    "splits that did not help at a kink": (
        checked(1e-2, patch=PART | {"kinked": True}, ancestors=STALLED * 2),
        Action.GIVE_UP,
    ),
    "two polished branches of the whole family": (Evidence(axes=2, branches=2, polished=True), Action.CHECK),
    "a polish within the aim": (checked(1e-5, patch=POLISHED, passed=True), Action.ACCEPT),
    "a polish on too coarse a mesh": (checked(1e-3, patch=POLISHED, time_error=1e-3), Action.POLISH),
    "a polish in the wrong valley": (checked(0.5, patch=POLISHED, rival=True), Action.ADD_BRANCH),
    "a polish that keeps failing": (checked(*[math.inf] * 3, patch=POLISHED), Action.SPLIT),
    "a polish that no mesh helps": (checked(*STALLED, patch=POLISHED, time_error=1e-2), Action.GIVE_UP),
    "one member that does not improve": (
        checked(*STALLED, patch={"axes": 0}, time_error=1e-2, last=Action.REFINE_MESH),
        Action.GIVE_UP,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_evidence_gives_the_action(name):
    evidence, action = CASES[name]
    assert decide(evidence) == action


def test_every_action_is_reached():
    assert {action for _, action in CASES.values()} == set(Action)


def test_a_barred_action_gives_way_to_the_next_best():
    evidence, barred = checked(1e-3, rival=True, two_kinds=True, time_error=1e-3), []
    while (action := decide(evidence, barred)) != Action.GIVE_UP:
        barred.append(action)
    assert barred == [Action.ADD_BRANCH, Action.PART_BRANCHES, Action.REFINE_MESH, Action.SPLIT, Action.POLISH]


def test_only_what_passed_its_check_is_accepted_and_that_is_never_given_up():
    flags = ("passed", "hopeless", "rival", "two_kinds", "other_arcs")
    remedies = set(Action) - {Action.ACCEPT, Action.GIVE_UP}
    for errors, whole, polished, *values in itertools.product([(1e-9,), STALLED, (math.inf,)], *[(False, True)] * 7):
        evidence = replace(checked(*errors, **dict(zip(flags, values, strict=True))), whole=whole, polished=polished)
        last = Action.ACCEPT if evidence.check.passed else Action.GIVE_UP
        assert decide(evidence, remedies) == last
        assert decide(evidence) in {last, *remedies}
