"""Puts the patches and their verdicts together as one result."""

from typing import Any

import torch
from torch import Tensor

from fourier_ocp.adapt.assessment import Result, described
from fourier_ocp.adapt.progress import Progress
from fourier_ocp.adapt.sheets import Patch
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.check import verdict
from fourier_ocp.check.status import Status
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import Settings

SURVEYED = 4096


def atlas_of(model: Model, patches: list[Patch]) -> Atlas:
    indices = max((patch.sheets[0].basis.indices for patch in patches), key=len)
    return Atlas(model.family, tuple(tuple(s.surfaces.widened(indices) for s in patch.sheets) for patch in patches))


def survey(model: Model) -> Tensor:
    """Uniform members, for means over the family."""
    return model.tensor(model.family.sample(SURVEYED, torch.Generator().manual_seed(0)))


def patched_result(model: Model, settings: Settings, progress: Progress, patches: list[Patch]) -> Result:
    """Of patches that all have their verdicts."""
    atlas, verdicts = atlas_of(model, patches), [patch.verdict or {} for patch in patches]
    result, sheets = described(model, settings, progress, atlas), [sheet for patch in patches for sheet in patch.sheets]
    figures = [entry["figures"] for entry in verdicts]
    measured: dict[str, Any] = {key: max(entry[key] for entry in figures) for key in verdict.FIGURES}
    violations = sorted((one for entry in figures for one in entry["worst_violations"]), key=lambda one: one["scaled"])
    errors, ranks = [patch.errors[-1] for patch in patches], [list(Status).index(entry["status"]) for entry in verdicts]
    worst = verdicts[max(range(len(patches)), key=lambda index: (ranks[index], errors[index]))]
    # With a part that is good, there is an answer, if not everywhere.
    status = Status.INACCURATE.value if max(ranks) > min(ranks) == 0 else worst["status"]
    sample = survey(model)
    short = [index for index, entry in enumerate(verdicts) if entry["status"] != Status.CONVERGED]
    parts = [verdict.summary(measured, settings.tol), _affected(atlas, short, sample), worst["cause"]]
    beyond = max((entry["extrapolations"] for entry in verdicts), key=len)
    order = max(sheet.curves.drive.shape[-1] // len(sheet.curves.mesh) // 2 for sheet in sheets)
    if order != progress.current_grid.order:
        result.metrics.update(M=order, M_cos=order)
    result.metrics.update(
        measured,
        status=status,
        message="\n".join([" ".join(filter(None, parts)), *beyond]),
        extrapolations=beyond,
        members=sum(len(sheet.curves) for sheet in sheets),
        cost=float(atlas.at(sample, "cost").mean()),
        violations={name: max(sheet.violations[name] for sheet in sheets) for name in sheets[0].violations},
        checked_members=sum(entry["checked_members"] for entry in figures),
        worst_violations=sorted({one["name"]: one for one in violations}.values(), key=lambda one: -one["scaled"]),
    )
    result.record["patch_errors"] = errors
    result.record["check"] = {key: [v for entry in verdicts for v in entry["check"][key]] for key in worst["check"]}
    return result


def _affected(atlas: Atlas, short: list[int], sample: Tensor) -> str:
    if not short:
        return ""
    family, regions = atlas.family, [atlas.regions[index] for index in short]
    share = float(torch.isin(atlas.tree.locate(sample), torch.tensor(short, device=sample.device)).double().mean())
    ranges = " and ".join(
        f"{family.names[axis]} in [{min(region.low[axis] for region in regions):.6g}, "
        f"{max(region.high[axis] for region in regions):.6g}]"
        for axis in family.axes
    )
    amount = f"about {100 * share:.2g}%" if share > 1e-3 else "under 0.1%"
    rest = " The rest is within tol; `error` gives the figure at any member." * (len(short) < len(atlas.patches))
    count = f"{len(short)} of {len(atlas.patches)} patches"
    return f"It is missed in {count}, {amount} of the family, within {ranges}.{rest}"
