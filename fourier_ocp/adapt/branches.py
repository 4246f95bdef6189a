"""After a stage's last outer iteration: restarts the members that failed or sit on another branch."""

import torch

from fourier_ocp.adapt.objectives import MemberObjective
from fourier_ocp.adapt.progress import FAMILY, SCOUTS, Progress
from fourier_ocp.adapt.restarts import misfits, restart_afresh, spread_best

# A member is suspect when it misses a lower-order fit by this many typical misfits; by fewer, if optima are many.
OUTLIER, RUGGED_OUTLIER = 4.0, 1.5
MOST_RESCUES, RESCUE_STARTS = 8, 4


def guard_branches(objective: MemberObjective, progress: Progress) -> None:
    solver, iterate, settings = objective.solver, objective.iterate, objective.settings
    if (
        progress.kind not in (SCOUTS, FAMILY)
        or len(iterate) == 1
        or iterate.running.any()
        or not iterate.converged.any()
    ):
        return
    # At a kink members fail from any start.
    if progress.kinked and not iterate.converged.all():
        return
    # A finer mesh leaves each member on its branch.
    new = not progress.estimates
    suspects = ~iterate.converged
    if new and progress.kind == SCOUTS:
        suspects |= progress.rugged
    elif new:
        # The functions are in order of degree, so the first columns span a fit of lower order.
        coarse = torch.linalg.qr(objective.family_values[:, : max(1, len(objective.basis) // 3)]).Q
        suspects |= misfits(coarse, iterate, RUGGED_OUTLIER if progress.rugged else OUTLIER)
    if not suspects.any() and settings.starts is None:
        return
    spread_best(solver, iterate, suspects.nonzero()[:, 0])
    everyone = torch.cat(objective.batches())
    rows, starts = everyone[~iterate.converged][:MOST_RESCUES], RESCUE_STARTS
    if settings.starts is not None:
        rows, starts = everyone if new and progress.kind == FAMILY else rows, settings.starts - 1
    for piece in rows.split(max(1, settings.data.batch_size // max(starts, 1))):
        if len(gained := restart_afresh(solver, iterate, piece, starts, settings.seed + 50)):
            spread_best(solver, iterate, everyone, gained)
    objective.fitted = False
