"""Everything that `evaluate.py` finds out about one solution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from fourier_ocp.report import closed_loop, diagnostics, figures, patch_figures, paths
from fourier_ocp.report.canvas import Drawing
from fourier_ocp.report.error_map import error_map_figure
from fourier_ocp.report.measures import Comparison, compare
from fourier_ocp.report.subject import Subject
from fourier_ocp.report.truncation import truncation_figures
from fourier_ocp.settings import EVALUATION_SEED, TARGET_MSE
from fourier_ocp.verify.described import has_controller, is_open_loop
from fourier_ocp.verify.samples import unseen_members

MEASURES = {
    "gap": "worst cost gap",
    "miss": "worst miss, in its own units",
    "scaled_miss": "worst scaled miss",
    "control_rms_error": "control error over its range, RMS",
    "control_worst_error": "control error over its range, worst",
    "state_rms_error": "state error over its range, RMS",
    "state_worst_error": "state error over its range, worst",
    "mse": "control MSE",
    "mae": "control MAE",
    "mape_percent": "control MAPE, % (poor near zero)",
    "j_error_percent": "J% error, simulated",
    "surface_j_error_percent": "J% error of the cost surface",
    "hamiltonian_mean": "Hamiltonian, mean",
    "hamiltonian_range": "Hamiltonian, range over time",
    "stationarity_rms": "stationarity residual, RMS",
    "stationarity_max": "stationarity residual, worst",
    "failed_simulations": "members that blew up",
    "failed_references": "members without a reference",
}
BOUNDS = {
    "decay_estimate": "MSE estimated from the decay",
    "bound": "MSE bound, all axes",
    "bound_1d": "MSE bound, time alone",
    "printed_bound_2d_not_a_guarantee": "2-D formula as printed (no guarantee)",
}
# This many members are drawn in simulation.
DRAWN = 12


class Tested(NamedTuple):
    """The members whose own figures the run's check has kept, and the new ones. What is not known is infinite."""

    members: np.ndarray
    gap: np.ndarray
    miss: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return np.maximum(self.gap, self.miss)


@dataclass
class Evaluation:
    solution: Subject
    comparison: Comparison | None  # None where the problem's methods are not at hand
    bounds: dict[str, Any]

    @classmethod
    def of(
        cls, solution: Subject, members: int, seed: int = EVALUATION_SEED, target_mse: float = TARGET_MSE
    ) -> "Evaluation":
        comparison = None
        if solution.solver:
            # The offset keeps these apart from the members that steered the choice of orders.
            unseen = unseen_members(solution.family, members, seed + 7919)
            comparison = compare(solution, unseen, uniform=max(1, len(unseen) // 2))
        return cls(solution, comparison, truncation_figures(solution, target_mse))

    @property
    def measures(self) -> dict[str, Any]:
        return {} if self.comparison is None else self.comparison.measures

    @property
    def contradiction(self) -> str | None:
        """Set where these members tell against the stored status."""
        measures, tol = self.measures, self.solution.metrics["tol"]
        if self.solution.status != "converged" or not measures:
            return None
        if measures["failed_simulations"] or max(measures["gap"], measures["scaled_miss"]) > tol:
            return f"The run said converged, but some members here are outside tol={tol:g}. Has the problem changed?"
        return None

    def measure_rows(self) -> list[tuple[str, str]]:
        return [(text, f"{self.measures[key]:.3g}") for key, text in MEASURES.items() if key in self.measures]

    def bound_rows(self) -> list[tuple[str, str]]:
        bounds = self.bounds
        rows = [(text, f"{bounds[key]:.3g}") for key, text in BOUNDS.items() if key in bounds]
        rows += [(f"total variation along {name}", f"{size:.3g}") for name, size in bounds["total_variation"].items()]
        return [*rows, (f"orders that guarantee MSE {bounds['target_mse']:g}", str(bounds["orders_for_target"]))]

    def _closed_loop(self, member: Tensor) -> dict[str, Figure]:
        solution, checked = self.solution, self.solution.record["check"]
        uniform, others = np.split(np.array(checked["gap"], dtype=float), [checked.get("uniform", 0)])
        drawn = {}
        if self.comparison is not None:
            more, rest = np.split(self.comparison.gap, [max(1, len(self.comparison.gap) // 2)])
            uniform, others = np.r_[uniform, more], np.r_[others, rest]
            drawn = {"loop_push": closed_loop.push_figure(solution, member)}
            if has_controller(solution):
                drawn["loop_times"] = closed_loop.step_times_figure(solution, unseen_members(solution.family, 4, 0))
        samples = {"drawn uniformly": uniform, "on or near the boundary": others}
        return drawn | {"loop_spread": closed_loop.spread_figure(solution, samples)}

    def _simulated(self, comparison: Comparison) -> dict[str, Figure]:
        """The members that miss most, and others from all over the family."""
        solution, count = self.solution, len(comparison.members)
        rows = {*np.argsort(-comparison.miss)[:2], *np.linspace(0, count - 1, DRAWN - 2).astype(int)}
        flown = paths.Paths.flown(solution, torch.from_numpy(comparison.members[sorted(rows)]))
        drawn = {"paths" if is_open_loop(solution) else "loop_paths": paths.paths_figure(solution, flown)}
        if constraints := paths.constraint_values(solution, flown):
            drawn["constraints"] = paths.constraints_figure(solution, flown, constraints)
        return drawn

    @cached_property
    def tested(self) -> Tested:
        checked = self.solution.record["check"]
        members = np.reshape(np.array(checked["members"], dtype=float), (-1, len(self.solution.family.names)))
        errors = np.array([checked["gap"], checked["miss"]], dtype=float)
        if (new := self.comparison) is not None:
            members, errors = np.vstack([members, new.members]), np.hstack([errors, [new.gap, new.miss]])
        return Tested(members, *np.where(np.isnan(errors), np.inf, errors))

    def pictures(self, at: Mapping[str, float], slices: Mapping[str, Sequence[float]]) -> dict[str, Drawing]:
        """By name. `at` picks the member, and each value in `slices` adds the surfaces there."""
        solution, family = self.solution, self.solution.family
        member = figures.member_at(family, at)
        drawn = {"convergence": diagnostics.convergence_figure(solution), "decay": diagnostics.decay_figure(solution)}
        drawn["phase_plane"] = figures.path_figure(solution, member)
        if not has_controller(solution):
            drawn["mesh"] = paths.mesh_figure(solution, member)
        if self.comparison is not None:
            drawn |= self._simulated(self.comparison)
        if solution.record["shares"] and family.given > 2:
            drawn["simplex"] = figures.simplex_figure(solution, member)
        if self.comparison is not None and solution.controls:
            drawn["control"] = figures.control_figure(solution, compare(solution, member))
        if not is_open_loop(solution):
            drawn |= self._closed_loop(member)
        if family.axes:
            held = {name: value for name, value in at.items() if name != family.axis_names[0]}
            drawn["surfaces"] = figures.surfaces_figure(solution, held)
            if self.comparison is not None and solution.controls and is_open_loop(solution):
                column, line = figures.line_through(family, held)
                drawn["error_surface"] = figures.error_surface_figure(solution, column, compare(solution, line))
            if len(self.tested.members):
                drawn["error_map"] = error_map_figure(solution, self.tested.members, self.tested.error)
            if len(solution.atlas.branches) > 1 or solution.surfaces.mesh.junctions:
                drawn["patches"] = patch_figures.patches_figure(solution, member)
        for name, values in slices.items():
            for value in values:
                stem = "".join(letter if letter.isalnum() else "_" for letter in name)
                drawn[f"slice_{stem}_{value:g}"] = figures.surfaces_figure(
                    solution, {**at, name: value} if len(at) + 1 < len(family.axes) else {name: value}
                )
        return {name: Drawing.of(figure) for name, figure in drawn.items()}
