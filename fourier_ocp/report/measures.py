"""How good a solution is on members that it has not seen: the paper's measures, the cost gap and the miss."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.timeline import Timeline, even_fractions
from fourier_ocp.cores import using_cores
from fourier_ocp.members.hamiltonian import Points, parabolas
from fourier_ocp.optim.engine import with_true_methods
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.particle import Particle
from fourier_ocp.report.canvas import named_sizes
from fourier_ocp.report.exact import game_optimum, particle_optimum
from fourier_ocp.report.subject import Subject
from fourier_ocp.verify.described import has_controller
from fourier_ocp.verify.flying import fly
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.verdict import worst_violations

TIMES = 101


@dataclass(frozen=True)
class Error:
    """Of one control or state, in its own units."""

    title: str
    size: float  # its range
    rms: float  # over time, for the worst member
    worst: float


@dataclass
class Comparison:
    """A solution beside the best answer that is known, at the `even_fractions` of each member's horizon."""

    members: np.ndarray
    t: np.ndarray  # [members, times]
    control: np.ndarray  # [members, times, controls]
    exact_control: np.ndarray
    gap: np.ndarray  # [members]; infinite without an optimum
    miss: np.ndarray  # [members], scaled
    measures: dict[str, Any]
    errors: list[Error]  # of the controls, and then of the states
    violations: list[dict[str, Any]]


def compare(solution: Subject, members: Tensor, uniform: int | None = None) -> Comparison:
    """Means run over the first `uniform` members, and worst cases over all. A law or a controller is flown."""
    if has_controller(solution):
        return _compare_loops(solution, members, uniform)
    solver, law, aim = solution.known_solver, solution.law, solution.record["aim"]
    fractions = even_fractions(solution.family, TIMES)

    def read(curves: Curves) -> list[np.ndarray]:
        return [Timeline(solution.family, curves).read(name, fractions).numpy().copy() for name in ("state", "control")]

    with torch.no_grad(), using_cores():
        curves = solution.answers.curves(members)
        if law is None:
            # A smooth solution's reference is cheap to make much more exact than the run's own check needed it.
            aim = min(aim, 1e-7 if len(curves.mesh) == 1 and not solver.may_reach_limits(curves) else 1e-4)
            state, control = read(curves)
        else:
            flight = fly(solver, solution, law, members, TIMES)
            state, control = flight.state.numpy(), flight.control.numpy()
        examiner = Examiner.of_answer(solver, solution, aim)
        found = with_true_methods(solver.model, "auto", lambda: examiner(members))
        testable = solution.metrics["method"] != "paper" and solution.controls and law is None
        optimality = _optimality(solver, curves) if testable else {}
    reference = found.reference.curves
    exact_state, exact = read(reference)
    optimal, source = found.reference.cost.numpy().copy(), "a finer solve"

    if type(problem := solver.model.problem) in (Particle, CirculantGame):
        t, failures = (fractions * curves.horizon[0]).numpy(), 0
        starts = torch.cat([reference.state_at(fractions), reference.costate_at(fractions)], -1).numpy()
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

    simulated, solved = found.simulation.cost.numpy(), found.reference.trusted.numpy()
    # A failed solve is nothing to measure against.
    typical, finished = np.flatnonzero(solved[:uniform]), np.isfinite(simulated)
    size = max(np.abs(optimal[typical]).mean() if len(typical) else 0, 1e-3 * float(solver.scales.cost))
    gap, known = np.where(solved, np.abs(simulated - optimal) / size, np.inf), finished & solved
    breaches = found.simulation.breaches[torch.from_numpy(finished)]

    def mean_error(cost: np.ndarray) -> float:
        return float(100 * abs(np.mean((cost - optimal)[typical])) / size) if len(typical) else np.inf

    of_controls = _errors("control", solution.controls, control[known], exact[known], named_sizes(solution, "control"))
    of_states = _errors("state", solution.states, state[known], exact_state[known], named_sizes(solution, "state"))
    measures = {
        "members": len(members),
        "reference": source,
        **_control_errors(control[typical], exact[typical]),
        **_shares("control", of_controls),
        **_shares("state", of_states),
        "j_error_percent": mean_error(simulated),
        "surface_j_error_percent": mean_error(curves.cost.numpy()),
        "gap": float(gap[known].max()) if known.any() else np.inf,
        "miss": float(breaches.max()) if breaches.numel() else 0.0 if finished.any() else np.inf,
        "scaled_miss": float(found.miss[torch.from_numpy(finished)].max()) if finished.any() else np.inf,
        "failed_simulations": int((~finished).sum()),
        "failed_references": int((~found.reference.trusted).sum()),
        **optimality,
    }
    t = Timeline(solution.family, curves).times(fractions).numpy()
    errors, violations = of_controls + of_states, worst_violations(solver.model, found)
    return Comparison(members.numpy(), t, control, exact, gap, found.miss.numpy(), measures, errors, violations)


def _compare_loops(solution: Subject, members: Tensor, uniform: int | None) -> Comparison:
    examiner = solution.examiner
    with torch.no_grad(), using_cores():
        check = examiner.compared(*(flights := examiner.both(members)))
        own, finer = (examiner.plant.at_even_times(flight, TIMES) for flight in flights)
    typical, finished = examiner.typical_cost(check.finer_cost[:uniform]), check.cost.isfinite()
    gap = check.gap(typical)
    known, counted = gap.isfinite(), gap[:uniform].isfinite().nonzero()[:, 0]
    of_controls = _errors(
        "control",
        solution.controls,
        own.control[known].numpy(),
        finer.control[known].numpy(),
        named_sizes(solution, "control"),
    )
    of_states = _errors(
        "state", solution.states, own.state[known].numpy(), finer.state[known].numpy(), named_sizes(solution, "state")
    )
    measures = {
        "members": len(members),
        "reference": f"a controller on {examiner.finer.design.segments} segments",
        **_control_errors(own.control[counted].numpy(), finer.control[counted].numpy()),
        **_shares("control", of_controls),
        **_shares("state", of_states),
        "j_error_percent": float(100 * gap[counted].mean()) if len(counted) else np.inf,
        "gap": float(gap[known].max()) if known.any() else np.inf,
        "miss": float(np.max(check.breaches[finished].numpy(), initial=0)) if finished.any() else np.inf,
        "scaled_miss": float(check.miss[finished].max()) if finished.any() else np.inf,
        "failed_simulations": int((~finished).sum()),
        "failed_references": int(check.finer_cost.isinf().sum()),
    }
    return Comparison(
        members=members.numpy(),
        t=own.t.expand(len(members), -1).numpy(),
        control=own.control.numpy(),
        exact_control=finer.control.numpy(),
        gap=gap.numpy(),
        miss=check.miss.numpy(),
        measures=measures,
        errors=of_controls + of_states,
        violations=examiner.worst_violations(check),
    )


def _errors(kind: str, names: Sequence[str], found: np.ndarray, exact: np.ndarray, scales: list[float]) -> list[Error]:
    """Over the phases that have each name."""
    if not found.size:
        return []
    error, ranges = np.abs(found - exact), np.nanmax(exact, (0, 1)) - np.nanmin(exact, (0, 1))
    # What stays constant has no range, and its scale stands in.
    sizes = np.where(ranges > 1e-3 * np.array(scales), ranges, scales)
    columns = np.column_stack([sizes, np.sqrt(np.nanmean(error**2, 1)).max(0), np.nanmax(error, (0, 1))]).tolist()
    return [Error(f"{kind} {name}", *figures) for name, figures in zip(names, columns, strict=True)]


def _shares(kind: str, errors: list[Error]) -> dict[str, float]:
    keys = ("rms", "worst") if errors else ()
    return {f"{kind}_{key}_error": max(getattr(error, key) / error.size for error in errors) for key in keys}


def _control_errors(control: np.ndarray, exact: np.ndarray) -> dict[str, float]:
    if not control.size:
        return {}
    control, exact = control[~np.isnan(exact)], exact[~np.isnan(exact)]
    error, nonzero = np.abs(control - exact), np.abs(exact) > 1e-12 * np.abs(exact).max()
    mape = float(100 * np.mean(error[nonzero] / np.abs(exact[nonzero]))) if nonzero.any() else np.nan
    return {"mse": float(np.mean(error**2)), "mae": float(error.mean()), "mape_percent": mape}


def _optimality(solver: MemberSolver, curves: Curves) -> dict[str, float]:
    """The Hamiltonian L + λ·f along the surfaces, and what is left of Pontryagin's condition on the control."""
    model, scales, fractions = solver.model, solver.scales, even_fractions(solver.model.family, TIMES)
    x, u, costate = curves.state_at(fractions), curves.control_at(fractions), curves.costate_at(fractions)
    horizon = curves.horizon[:, None].expand(-1, len(fractions))
    t, p = horizon * fractions, model.parameters_along(curves.members, len(fractions))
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
    # The solver's clock passes a phase in one unit.
    lengths = Timeline(model.family, curves).lengths.gather(1, model.phase_at(t)) if model.chain else torch.ones_like(t)
    hamiltonian = hamiltonian.detach() / lengths.clamp(min=1e-300)
    return {
        "hamiltonian_mean": float(hamiltonian.mean()),
        "hamiltonian_range": float((hamiltonian.amax(1) - hamiltonian.amin(1)).max()),
        "stationarity_rms": float(residual.square().mean().sqrt()),
        "stationarity_max": float(residual.abs().max()),
    }
