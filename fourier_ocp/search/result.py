"""Puts the patches' answers and verdicts together as one result."""

import math
import time
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.members.answers import Answers
from fourier_ocp.search.checking import atlas_of
from fourier_ocp.search.context import Context
from fourier_ocp.search.state import SearchState
from fourier_ocp.tuning import SURVEYED
from fourier_ocp.verify.causes import Cause
from fourier_ocp.verify.parts import ranges_text
from fourier_ocp.verify.result import Result
from fourier_ocp.verify.status import Status
from fourier_ocp.verify.verdict import UNFINISHED, Verdict


def result_of(context: Context, state: SearchState) -> Result:
    """Only an answer that has passed the last check is `converged`."""
    model, settings, answers = context.model, context.settings, state.answers
    atlas, verdict = atlas_of(model, answers), Verdict.together(state.verdicts)
    short = [index for index, answer in enumerate(answers) if not answer.verdict.passed]
    metrics, place, remark = dict(answers[0].metrics), state.failing_part, state.proof
    if not (short or state.exam):
        verdict = replace(verdict, status=Status.NOT_CONVERGED.value, cause=Cause(UNFINISHED))
    if len(answers) > 1:
        survey = model.tensor(model.family.sample(SURVEYED, torch.Generator().manual_seed(0)))
        each = [answer.metrics["violations"] for answer in answers]
        metrics["violations"] = {name: max(one.get(name, 0.0) for one in each) for name in max(each, key=len)}
        metrics["members"] = sum(answer.metrics["members"] for answer in answers)
        metrics["cost"] = float(atlas.at(survey, "cost").mean())
        if short:
            place, remark = place or _ranges(atlas, short), _share(atlas, short, survey)
        if 0 < len(short) < len(answers):
            # With a part that is good, there is an answer, if not everywhere.
            verdict = replace(verdict, status=Status.INACCURATE.value)
    if math.isfinite(verdict.figures["typical_cost"]):
        metrics["typical_cost"] = state.facts.typical_cost
    if verdict.passed and 10 * abs(metrics["cost"]) < state.facts.typical_cost:
        remark += f" The mean cost is nearly zero, so gaps are shares of {state.facts.typical_cost:.2g}."
    if any(atlas.polished):
        metrics |= _polish_figures(context, atlas)
        remark += (
            f" Queries are polished in {_amount(metrics['polished_share'])} of the family: Newton's method "
            f"solves each member from the surfaces' guess, which takes about {1e3 * metrics['polish_seconds']:.2g} ms."
        )
    metrics["message"] = verdict.message(model.family, verdict.summary(settings.tol), place, remark.strip())
    grid = max((answer.grid for answer in answers), key=lambda grid: grid.order)
    result = Result.of(model, settings, state.facts, atlas, grid, verdict, **metrics)
    own = (answer.verdict.answered_error if answer.fits[0].polish else answer.verdict.error for answer in answers)
    errors = zip_longest(own, state.exam_errors, fillvalue=0.0)
    result.record["patch_errors"], result.record["check"]["proof"] = [*map(max, errors)], state.proof
    return result


def _ranges(atlas: Atlas, short: list[int]) -> str:
    regions = [atlas.regions[index] for index in short]
    low, high = np.min([region.low for region in regions], 0), np.max([region.high for region in regions], 0)
    text = ranges_text(atlas.family, low.tolist(), high.tolist())
    return f"within {text}" * bool(text)


def _amount(share: float) -> str:
    return "all" if share == 1 else f"about {100 * share:.3g}%" if share > 1e-3 else "under 0.1%"


def _polish_figures(context: Context, atlas: Atlas) -> dict[str, float]:
    model, region = context.model, atlas.regions[atlas.polished.index(True)]
    survey, generator = model.family.sample(SURVEYED, torch.Generator().manual_seed(0)), torch.Generator()
    # A patch may be too small for the survey to meet.
    share = max(float(torch.tensor(atlas.polished)[atlas.tree.locate(survey)].double().mean()), 0.1 / SURVEYED)
    answers, times = Answers(atlas, context.facts.solver(model, Grid(Mesh(), 1, 1), context.settings.aim)), []
    with model.untimed():
        for member in model.tensor(region.sample(3, generator)).split(1):
            started = time.perf_counter()
            answers.curves(member)
            times.append(time.perf_counter() - started)
    return {"polished_share": share, "polish_seconds": sorted(times)[1]}


def _share(atlas: Atlas, short: list[int], survey: Tensor) -> str:
    share = float(torch.isin(atlas.tree.locate(survey), torch.tensor(short, device=survey.device)).double().mean())
    rest = " The rest is within tol; `error` gives the figure at any member." * (len(short) < len(atlas.patches))
    return f"It is missed in {len(short)} of {len(atlas.patches)} patches, {_amount(share)} of the family.{rest}"
