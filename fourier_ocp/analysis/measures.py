"""How good a solution is on members that it has not seen: the paper's measures, the cost gap and the miss."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.adapt.reference import Effort, check, check_atlas
from fourier_ocp.adapt.rollout import steered
from fourier_ocp.analysis.exact import game_optimum, particle_optimum
from fourier_ocp.bases.curves import Curves
from fourier_ocp.check.hamiltonian import Points, parabolas
from fourier_ocp.cores import using_cores
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.particle import Particle
from fourier_ocp.solution.flying import fly
from fourier_ocp.solution.refine import stored_solver, stored_typical_cost
from fourier_ocp.solution.solution import Solution

FRACTIONS = torch.linspace(0, 1, 101, dtype=torch.float64)


@dataclass
class Comparison:
    """A solution beside the best answer that is known, at `FRACTIONS` of each member's horizon."""

    members: np.ndarray
    control: np.ndarray  # [members, times, controls]
    exact_control: np.ndarray
    gap: np.ndarray  # [members]
    hamiltonian: np.ndarray | None  # [members, times]
    measures: dict[str, Any]


def compare(solution: Solution, members: Tensor, uniform: int | None = None) -> Comparison:
    """Means run over the first `uniform` members, and worst cases over all. A feedback law is flown."""
    problem, aim = solution.known_problem(), min(solution.record["aim"], 1e-4)
    solver = stored_solver(problem, solution.atlas, solution.record, members.device)
    with torch.no_grad(), using_cores():
        curves = solution.atlas.curves(members)
        # A smooth solution's reference is cheap to make much more exact than the run's own check needed it.
        smooth = len(curves.mesh) == 1 and not solver.may_reach_limits(curves)
        aim, typical_cost = min(aim, 1e-7) if smooth else aim, stored_typical_cost(solution.record)
        if (law := solution.law) is None:
            found = check_atlas(solver, solution.atlas, members, aim, typical_cost, Effort())
            control = curves.control_at(FRACTIONS).numpy()
        else:
            plan = steered(solver.model, law, members, solver.grid.mesh, solver.scales.state)
            found = check(solver, plan, solution.record["aim"], typical_cost, 0, Effort(), law)
            control = fly(problem, solution.atlas, solution.record, law, members, len(FRACTIONS)).control.numpy()
        testable = solution.metrics["method"] != "paper" and solution.controls and law is None
        hamiltonian, optimality = _optimality(solver, curves) if testable else (None, {})
    reference = found.reference.curves
    exact = reference.control_at(FRACTIONS).numpy().copy()
    optimal, source = found.reference.cost.numpy().copy(), "a finer solve"

    if type(problem) in (Particle, CirculantGame):
        t, failures = (FRACTIONS * curves.horizon[0]).numpy(), 0
        starts = torch.cat([reference.state_at(FRACTIONS), reference.costate_at(FRACTIONS)], -1).numpy()
        for row, x0 in enumerate(members.numpy()):
            if isinstance(problem, CirculantGame):
                answer, source = game_optimum(problem, x0, t, starts[row]), "the Euler-Lagrange equations"
            elif isinstance(problem, Particle):
                answer, source = particle_optimum(problem, x0, t), "the closed form"
            if answer is None:
                failures += 1
            else:
                exact[row], optimal[row] = answer.control, answer.cost
        source += f" (a finer solve for {failures} members)" * bool(failures)

    simulated, typical = found.simulation.cost.numpy(), slice(uniform)
    size = max(np.abs(optimal[typical]).mean(), 1e-3 * float(solver.scales.cost))
    gap, finished = np.abs(simulated - optimal) / size, np.isfinite(simulated)
    breaches = found.simulation.breaches[torch.from_numpy(finished)]
    measures = {
        "members": len(members),
        "reference": source,
        **_control_errors(control[typical], exact[typical]),
        "j_error_percent": float(100 * abs(np.mean((simulated - optimal)[typical])) / size),
        "surface_j_error_percent": float(100 * abs(np.mean((curves.cost.numpy() - optimal)[typical])) / size),
        "gap": float(gap[finished].max()) if finished.any() else np.inf,
        "miss": float(breaches.max()) if breaches.numel() else 0.0 if finished.any() else np.inf,
        "scaled_miss": float(found.miss[torch.from_numpy(finished)].max()) if finished.any() else np.inf,
        "failed_simulations": int((~finished).sum()),
        "failed_references": int((~found.reference.trusted).sum()),
        **optimality,
    }
    return Comparison(members.numpy(), control, exact, gap, hamiltonian, measures)


def _control_errors(control: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    if not control.size:
        return {}
    error, nonzero = np.abs(control - exact), np.abs(exact) > 1e-12 * np.abs(exact).max()
    mape = float(100 * np.mean(error[nonzero] / np.abs(exact[nonzero]))) if nonzero.any() else np.nan
    return {"mse": float(np.mean(error**2)), "mae": float(error.mean()), "mape_percent": mape}


def _optimality(solver: MemberSolver, curves: Curves) -> tuple[np.ndarray, dict[str, float]]:
    """The Hamiltonian L + λ·f along the surfaces, and what is left of Pontryagin's condition on the control."""
    model, scales = solver.model, solver.scales
    x, u, costate = curves.state_at(FRACTIONS), curves.control_at(FRACTIONS), curves.costate_at(FRACTIONS)
    horizon = curves.horizon[:, None].expand(-1, len(FRACTIONS))
    t, p = horizon * FRACTIONS, model.parameters_along(curves.members, len(FRACTIONS))
    with torch.enable_grad():
        varied = u.clone().requires_grad_()
        hamiltonian = model.running_cost(t, x, varied, p) + (costate * model.dynamics(t, x, varied, p)).sum(-1)
        (slope,) = torch.autograd.grad(hamiltonian.sum() + 0 * varied.sum(), varied)
    if model.equality_count:
        slope = parabolas(model, scales, Points(t, x, u, p, costate)).slope
    # A slope that pushes against a bound is no fault, and an active path constraint has a multiplier of its own.
    step = slope * horizon[..., None] * scales.control**2 / scales.cost
    residual = ((u - (u - step).clamp(model.control_low, model.control_high)) / scales.control).nan_to_num(0, 0, 0)
    path = model.path_constraints(t, x, u, p)
    residual = residual * (path < -1e-2 * path.abs().amax((0, 1))).all(-1, keepdim=True)
    hamiltonian = hamiltonian.detach()
    return hamiltonian.numpy(), {
        "hamiltonian_mean": float(hamiltonian.mean()),
        "hamiltonian_range": float((hamiltonian.amax(1) - hamiltonian.amin(1)).max()),
        "stationarity_rms": float(residual.square().mean().sqrt()),
        "stationarity_max": float(residual.abs().max()),
    }
