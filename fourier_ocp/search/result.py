"""Puts the patches' answers and verdicts together as one result."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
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
    atlas, own = atlas_of(model, answers), [answer.verdict for answer in answers]
    errors, short = [each.error for each in own], [index for index, each in enumerate(own) if not each.passed]
    if exam := state.exam:
        errors = list(map(max, errors, exam.sample["patch_errors"]))
        own.append(exam)
    verdict, place, proof = Verdict.together(own), state.proof * bool(short), state.proof * (not short)
    if not (short or exam):
        verdict = replace(verdict, status=Status.NOT_CONVERGED.value, cause=Cause(UNFINISHED))
    metrics = dict(answers[0].metrics)
    if len(answers) > 1:
        survey = model.tensor(model.family.sample(SURVEYED, torch.Generator().manual_seed(0)))
        violations = {
            name: max(answer.metrics["violations"].get(name, 0.0) for answer in answers)
            for name in metrics["violations"]
        }
        members = sum(answer.metrics["members"] for answer in answers)
        metrics = {"members": members, "cost": float(atlas.at(survey, "cost").mean()), "violations": violations}
        if short:
            place, proof = place or _ranges(atlas, short), _share(atlas, short, survey)
        if 0 < len(short) < len(answers):
            # With a part that is good, there is an answer, if not everywhere.
            verdict = replace(verdict, status=Status.INACCURATE.value)
    verdict = replace(
        verdict,
        figures=verdict.figures
        | ({"typical_cost": state.facts.typical_cost} if verdict.figures["checked_members"] else {}),
    )
    message = verdict.message(model.family, verdict.summary(settings.tol), place, proof)
    grid = max((answer.grid for answer in answers), key=lambda grid: grid.order)
    result = Result.of(model, settings, state.facts, atlas, grid, verdict, message, **metrics)
    result.record["patch_errors"], result.record["check"]["proof"] = errors, proof * (not short)
    return result


def _ranges(atlas: Atlas, short: list[int]) -> str:
    regions = [atlas.regions[index] for index in short]
    low, high = np.min([region.low for region in regions], 0), np.max([region.high for region in regions], 0)
    text = ranges_text(atlas.family, low.tolist(), high.tolist())
    return f"within {text}" * bool(text)


def _share(atlas: Atlas, short: list[int], survey: Tensor) -> str:
    share = float(torch.isin(atlas.tree.locate(survey), torch.tensor(short, device=survey.device)).double().mean())
    amount = f"about {100 * share:.3g}%" if share > 1e-3 else "under 0.1%"
    rest = " The rest is within tol; `error` gives the figure at any member." * (len(short) < len(atlas.patches))
    return f"It is missed in {len(short)} of {len(atlas.patches)} patches, {amount} of the family.{rest}"
