"""What a run gives back."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from fourier_ocp.bases.surfaces import Surfaces
from fourier_ocp.check.status import Status
from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import refuse_existing
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.catalogue import build_problem
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import require_meaningful
from fourier_ocp.solution import storage
from fourier_ocp.solution.coefficients import PaperCoefficients, paper_coefficients
from fourier_ocp.solution.queries import Reply, read_fractions, read_members, warn_outside

if TYPE_CHECKING:
    from fourier_ocp.solution.refine import Refined


@dataclass(eq=False, repr=False)
class Solution:
    """Optimal controls for a whole family, with the evidence for them. Made by `solve` and `load`.

    In the queries `t` is `[times]` or `[members, times]`, `x0` is `[members, states]` and `p` is
    `[members, parameters]`. A 1-D `x0` drops the member axis, and a single `t` the time axis. Tensors give
    differentiable tensors, and anything else gives NumPy arrays. The columns of `x0` and `p` that are `Free` are
    ignored, and may be NaN.
    """

    surfaces: Surfaces
    # JSON data: the problem's names and spec, the solver's scales and orders, the metrics and the history.
    record: dict[str, Any]
    problem: Problem | None = field(default=None)

    @property
    def status(self) -> Status:
        return Status(self.metrics["status"])

    @property
    def message(self) -> str:
        """What the status rests on and, unless it is `converged`, the cause and what to try."""
        return self.metrics["message"]

    @property
    def metrics(self) -> dict[str, Any]:
        return self.record["metrics"]

    @property
    def family(self) -> Family:
        return self.surfaces.basis.family

    @property
    def states(self) -> tuple[str, ...]:
        return self.family.states

    @property
    def controls(self) -> tuple[str, ...]:
        return tuple(self.record["controls"])

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.family.parameters

    @property
    def start_time(self) -> float:
        return self.family.start_time

    def control(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, controls]`, always within the bounds."""
        return self._along("drive", t, x0, p)

    def state(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`."""
        return self._along("state", t, x0, p)

    def costate(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`: λ of the Hamiltonian L + λ·f, the optimal cost's gradient by the state."""
        if self.metrics["method"] == "paper":
            raise InputError("method=paper has one multiplier for all of the dynamics, and so no costate.")
        return self._along("costate", t, x0, p)

    def horizon(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the time from `start_time` to the end."""
        return self._each("horizon", x0, p)

    def design(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, parameters]`, with the values that were chosen for the `Free` ones."""
        return self._each("choice", x0, p)

    def cost(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the optimal cost, from its own surface. `metrics["cost_error"]` is its measured error."""
        return self._each("cost", x0, p)

    def refine(self, x0: Any = None, p: Any = None, *, tol: float | None = None, check: bool = True) -> "Refined":
        """Run Newton from the surfaces' answer for just these members.

        `tol` defaults to a tenth of the solution's. Without `check` it is much faster, but a member's status then
        only says whether Newton converged.
        """
        from fourier_ocp.solution.refine import refine

        members, reply = read_members(self.family, x0, p)
        return refine(self.known_problem(), self.surfaces, self.record, members.detach(), reply, tol, check)

    def paper_coefficients(self, of: str = "control") -> PaperCoefficients:
        """The coefficients of plain sines and cosines, for "control" (before its bounds apply) or "state".

        A solution of several segments has none of its own, and gives those of the nearest single series.
        """
        if of not in ("control", "state"):
            raise InputError(f'There are coefficients of "control" and of "state", not of {of!r}.')
        if of == "control" and not self.controls:
            raise InputError('This problem has no controls. There are coefficients of "state".')
        return paper_coefficients(self.surfaces, "drive" if of == "control" else of)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write one file, at exactly `path`; into a folder, as its solution.npz."""
        target = Path(path).expanduser()
        target = target / storage.FILE_NAME if target.is_dir() else target
        if not overwrite:
            refuse_existing(target, "pass overwrite=True")
        storage.write(target, self.surfaces, self.record)
        return target

    def known_problem(self) -> Problem:
        if self.problem is None:
            spec = self.record["problem"]
            if spec is None or spec.get("kind") == "custom":
                raise InputError(
                    "This needs the problem's methods, which no file holds: load(path, problem=MyProblem())."
                )
            self.problem = build_problem(spec)
        return self.problem

    def _members(self, x0: Any, p: Any, *others: Any) -> tuple[Tensor, Reply]:
        members, reply = read_members(self.family, x0, p, *others)
        warn_outside(self.family, members, require_meaningful(self.family, members))
        return members, reply

    def _each(self, name: str, x0: Any, p: Any) -> Any:
        members, reply = self._members(x0, p)
        (found,) = self.surfaces.at(members, name)
        return reply(self.family.with_choices(members, found)[:, len(self.states) :] if name == "choice" else found)

    def _along(self, name: str, t: Any, x0: Any, p: Any) -> Any:
        surfaces = self.surfaces
        members, reply = self._members(x0, p, t)
        rows, horizon = surfaces.at(members, name, "horizon")
        fractions, scalar = read_fractions(t, self.start_time, horizon, surfaces.free)
        result = surfaces.mesh.along(rows, fractions, horizon)
        result = surfaces.saturation(result, overwrite=True) if name == "drive" else result
        return reply(result[:, 0] if scalar else result)

    def __repr__(self) -> str:
        return f"<Solution of {self.record['name']}: {self.status}, {orders_text(self)}>"


def orders_text(solution: Solution) -> str:
    metrics, segments = solution.metrics, len(solution.surfaces.mesh)
    return f"M={metrics['M']}{f' on {segments} segments' * (segments > 1)}, N={metrics['N']}"


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Open a saved solution, or a run's folder. No code is run. `problem` lets a user's own problem be refined."""
    surfaces, record = storage.read(Path(path).expanduser())
    return Solution(surfaces, record, problem)
