"""How a run begins: from a pilot, from trials or from an earlier solution, up to the first stage in earnest."""

from dataclasses import asdict

from fourier_ocp.adapt.angles import align_turns
from fourier_ocp.adapt.assessment import Result
from fourier_ocp.adapt.meshing import falls_quickly, fitting_series
from fourier_ocp.adapt.objectives import MemberObjective, Objective
from fourier_ocp.adapt.plan import given_grid
from fourier_ocp.adapt.progress import FAMILY
from fourier_ocp.adapt.restarts import by_a_longer_way
from fourier_ocp.adapt.scaling import RESCALED, guessed_scales
from fourier_ocp.adapt.stages import Stages
from fourier_ocp.adapt.trials import BENT_STEPS, Trials
from fourier_ocp.adapt.warm_start import warm_curves, warm_grid, warm_orders
from fourier_ocp.check.scan import methods_with_kinks
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.optim.members import MOVED, SMOOTH, STIFF, WARM


def first_stage(stages: Stages, earlier: Result | None) -> Objective:
    model, settings, progress, (guess, sizes) = stages.model, stages.settings, stages.progress, stages.guess
    progress.scales = progress.guessed_scales = guessed_scales(model, guess, sizes).as_lists()
    progress.typical_cost, progress.horizon = float(stages.scales.cost), model.horizon
    if earlier is None:
        stages.scan(guess.curves(model))
        # The guess of a choice may lie on a saddle or in a poor valley, which no later test would see.
        doubtful = model.angles or model.family.free or (settings.starts or 1) > 1
        return stages.trials() if doubtful else stages.pilot()
    curves = warm_curves(earlier, model, stages.scouts)
    stages.measure(curves)
    stages.scan(curves)
    grid = given_grid(model, settings, curves.horizon)
    if settings.method != "paper":
        progress.orders = asdict(warm_orders(earlier, progress.current_orders, model.family, settings))
        progress.rugged, grid = bool(earlier.record.get("rugged")), warm_grid(earlier, grid, settings)
    if settings.feedback:
        return stages.scouts_from(curves, stages.with_breaks(grid, curves), WARM)
    objective = stages.empty(FAMILY, stages.with_breaks(grid, curves))
    return stages.begun(objective, warm_curves(earlier, model, objective.members), WARM)


def after_pilot(stages: Stages, pilot: MemberObjective) -> Objective:
    model, settings, solver, iterate = stages.model, stages.settings, pilot.solver, pilot.iterate
    if not (iterate.converged.all() and iterate.bent_steps.max() <= BENT_STEPS and solver.is_smooth(iterate)):
        return stages.trials()
    curves = solver.curves(iterate)
    if max(stages.measure(curves)) > RESCALED and settings.starts != 1:
        # In such wrong scales the pilot's loose tolerances mean nothing.
        return stages.trials()
    if model.free:
        stages.scan(curves)
    if settings.chooses_mesh and not (len(curves.mesh) == 1 and falls_quickly(curves, stages.scales)):
        return stages.scouts_from(curves, stages.segments(curves), WARM)
    following = stages.scouts_from if settings.feedback else stages.family_from
    return following(curves, stages.with_breaks(given_grid(model, settings, curves.horizon), curves), SMOOTH)


def after_trials(stages: Stages, trials: Trials) -> Objective | None:
    """There is nothing to go on from if every trial ran away."""
    model, settings, progress, solver = stages.model, stages.settings, stages.progress, trials.solver
    by_a_longer_way(solver, trials.iterate, trials.distinct)
    solved = len(rows := trials.winners()) > 0
    if not solved:
        rows = trials.leaders()
        rows = rows[trials.iterate.outcome[rows] != Outcome.NON_FINITE]
    if not len(rows):
        grid = given_grid(model, settings, stages.guess[0].horizon)
        return None if settings.newton else stages.family_from_guess(grid)
    chosen = trials.iterate[rows]
    align_turns(solver, chosen)
    curves = solver.curves(chosen) if solved else solver.curves(chosen).without_multipliers()
    progress.scales = progress.guessed_scales = trials.scales_of(int(rows[-1])).as_lists()
    progress.troubled = trials.troubled()
    if solved:
        stages.measure(curves)
        stages.scan(curves)
        progress.kinked = methods_with_kinks(model, stages.scales, curves)
        progress.rugged |= trials.disagree(progress.typical_cost)
    grid = given_grid(model, settings, curves.horizon)
    if not settings.newton:
        return stages.family_from_guess(grid)
    if settings.chooses_mesh:
        smooth = solved and not progress.false_minimum and solver.is_smooth(chosen)
        series = fitting_series(model, curves, stages.scales, grid, settings.search.max_M) if smooth else None
        grid = series or stages.segments(curves)
    return stages.scouts_from(curves, grid, (MOVED if model.family.axes else WARM) if solved else STIFF)
