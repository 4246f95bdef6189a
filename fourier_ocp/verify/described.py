"""An answer as plain data, with the names and figures of its record. A solution, its report and its export read it."""

import math
import warnings
from typing import Any

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.errors import ConvergenceWarning
from fourier_ocp.members.stage import orders_across
from fourier_ocp.problems.family import Family
from fourier_ocp.verify.status import SAFETY, Status


class Described:
    atlas: Atlas
    record: dict[str, Any]
    law: Law | None

    @property
    def status(self) -> Status:
        """`converged`, `inaccurate`, `not_converged` or `diverged`. It compares equal to those strings."""
        return Status(self.metrics["status"])

    @property
    def message(self) -> str:
        """What the status rests on and, unless it is `converged`, the cause and what to try."""
        return self.metrics["message"]

    @property
    def metrics(self) -> dict[str, Any]:
        """The run's figures, as in its metrics.json."""
        return self.record["metrics"]

    @property
    def family(self) -> Family:
        """The names and ranges of the initial states and the parameters."""
        return self.atlas.family

    @property
    def surfaces(self) -> Surfaces:
        """Those that answer for the family's centre, which most solutions have as their only ones."""
        return self.atlas.central

    @property
    def states(self) -> tuple[str, ...]:
        """Their names, in the order of a state's last axis. Of several phases, `x0` holds only the first one's."""
        return (self.atlas.family.chain or self.atlas.family).states

    @property
    def controls(self) -> tuple[str, ...]:
        """Their names, in the order of a control's last axis."""
        chain = self.atlas.family.chain
        return tuple(self.record["controls"]) if chain is None else chain.controls

    @property
    def parameters(self) -> tuple[str, ...]:
        """Their names, in the order of `p`."""
        return self.family.parameters

    @property
    def start_time(self) -> float:
        """The first `t`."""
        return self.atlas.family.outer.start_time


def has_controller(solution: Described) -> bool:
    """Whether its run checked one."""
    return "controller_period" in solution.metrics


def closed_loop_name(solution: Described) -> str:
    """What its status is about; or nothing, in open loop."""
    return "controller" if has_controller(solution) else "feedback law" * (solution.law is not None)


def is_open_loop(solution: Described) -> bool:
    return not closed_loop_name(solution)


def is_first_guess(solution: Described) -> bool:
    """Whether the answers in open loop are a by-product of a feedback law or a controller, and miss `tol`."""
    metrics = solution.metrics
    gap = metrics.get("open_loop_gap")
    return bool(metrics.get("feedback") or has_controller(solution)) and (gap is None or SAFETY * gap > metrics["tol"])


def warn_first_guess(solution: Described, stacklevel: int = 3, polished: bool = False) -> None:
    """For an answer from the surfaces; or with `polished`, one that is polished where they need it."""
    if is_first_guess(solution) and has_controller(solution):
        text = (
            "This solution's status is about its controller. Its answers in open loop are only a first guess, and are "
            "not within tol. Use `controller` or `simulate`, or `refine` for an open-loop optimum."
        )
    elif is_first_guess(solution):
        text = (
            "This solution's status is about its feedback law. Its open-loop surfaces are only a first guess, and are "
            "not within tol. Use `feedback` or `simulate`, or `refine` for an open-loop optimum."
        )
    elif any(solution.atlas.polished) and not polished:
        part = "all" if all(solution.atlas.polished) else "a part"
        text = (
            f"This solution's status is about its polished queries. In {part} of "
            "the family its surfaces alone are only a first guess, and are not within tol. Queries polish them if "
            "they have the problem's graph or its methods, as from load(path, problem=MyProblem()). The C export "
            "does if the run had the native engine."
        )
    else:
        return
    warnings.warn(text, ConvergenceWarning, stacklevel=stacklevel)


def patch_errors(solution: Described) -> list[float | None]:
    """An earlier format has only the whole family's figures."""
    figures = [solution.metrics[key] for key in ("gap", "miss")]
    return solution.record.get("patch_errors", [None if None in figures else max(figures)])


def orders_text(solution: Described) -> str:
    metrics, atlas = solution.metrics, solution.atlas
    if (law := solution.law) is not None:
        return f"a feedback law of {law.size_text}"
    if has_controller(solution):
        return "a controller with the period {controller_period:g}, on {controller_segments} segments".format(**metrics)
    segments, patches, branches = atlas.most_segments, len(atlas.patches), atlas.most_branches
    in_time = f"M={metrics['M']}" + f" on {'up to ' * (patches > 1)}{segments} segments" * (segments > 1)
    across = f"N={orders_across(metrics['N'])}" + f" on {patches} patches" * (patches > 1)
    return (
        f"{in_time}, {across}"
        + f" with up to {branches} branches" * (branches > 1)
        + ", polished" * any(atlas.polished)
    )


def stored_typical_cost(record: dict[str, Any]) -> float:
    """A solution that was never checked has none, and its cost's size stands in."""
    typical = record["metrics"]["typical_cost"]
    return typical if typical is not None and math.isfinite(typical) else record["scales"]["cost"]


def phase_remarks(family: Family, figures: dict[str, Any]) -> list[str]:
    shortest = {span.name: span.length[1] for span in (family.chain.spans if family.chain else ())}
    return [
        f"The phase {name} has shrunk to its shortest length, {shortest[name]:g}"
        f"{', for some members' * bool(family.axes)}. The problem may do better without it, or with a lower limit."
        for name in figures.get("shortest_phases", ())
    ]
