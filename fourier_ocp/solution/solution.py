"""What a run gives back."""

import math
import os
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import CPU
from fourier_ocp.errors import ConvergenceWarning, InputError
from fourier_ocp.files.atomic import Target
from fourier_ocp.files.names import SOLUTION, new_file
from fourier_ocp.modes import own_torch_modes, solver_mode
from fourier_ocp.optim.native import library
from fourier_ocp.optim.native.queries import Queries
from fourier_ocp.problems.base import Problem
from fourier_ocp.problems.catalogue import build_problem
from fourier_ocp.problems.family import Family
from fourier_ocp.problems.inputs import as_float64, require_meaningful, warn_outside
from fourier_ocp.problems.methods import METHODS
from fourier_ocp.problems.slips import parts_of
from fourier_ocp.problems.stored import stored_problem
from fourier_ocp.problems.traced import Traced
from fourier_ocp.settings import MOST_EVALUATED, require_whole
from fourier_ocp.solution import storage
from fourier_ocp.solution.coefficients import PaperCoefficients, paper_coefficients
from fourier_ocp.solution.modules import ControlModule, FeedbackModule
from fourier_ocp.solution.queries import (
    Reply,
    arguments_of,
    device_of,
    flown_reply,
    outside_parameters,
    read_each,
    read_fractions,
    read_members,
    require_room_to_fly,
    warn_far,
)
from fourier_ocp.verify.described import (
    Described,
    has_controller,
    is_open_loop,
    orders_text,
    patch_errors,
    warn_first_guess,
)
from fourier_ocp.verify.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fourier_ocp.loop.planner import Planner
    from fourier_ocp.optim.members import MemberSolver
    from fourier_ocp.report.subject import Subject
    from fourier_ocp.solution.controller import Controller
    from fourier_ocp.solution.curve_queries import CurveQueries
    from fourier_ocp.solution.refined import Refined
    from fourier_ocp.solution.solver import KeptSolvers
    from fourier_ocp.verify.flying import Simulated


@dataclass(eq=False, repr=False)
class Solution(Described):
    """Optimal controls for a whole family, with the evidence for them. Made by `solve` and `load`.

    In the queries `t` is `[times]` or `[members, times]`, `x0` is `[members, states]` and `p` is
    `[members, parameters]`. A 1-D `x0` drops the member axis, and a single `t` the time axis. Tensors give
    differentiable tensors, and anything else gives NumPy arrays. The columns of `x0` and `p` that are `Free` are
    ignored, and may be NaN. The gradient by a fixed or `Free` column is zero, and no sensitivity. A name that the phase
    at `t` lacks gives NaN, and at a phase's start the answer is that phase's.
    """

    atlas: Atlas
    # JSON data: the problem's names and spec, the solver's scales and orders, the metrics and the history.
    record: dict[str, Any]
    problem: Problem | None = field(default=None)
    law: Law | None = None  # from `feedback=true`
    traced: Traced | None = None  # the problem's methods as a graph, if they could be traced

    @property
    def family(self) -> Family:
        """The names and ranges of `x0` and `p`."""
        return self.atlas.family.outer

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

    def phase_times(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, phases + 1]`: when each phase starts, and the end."""
        return self._each("phase_times", x0, p)

    def design(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, parameters]`, with the values that were chosen for the `Free` ones."""
        return self._each("choice", x0, p)

    def cost(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the optimal cost, from its own surface. `metrics["cost_error"]` is its measured error."""
        warn_first_guess(self, polished=True)
        return self._each("cost", x0, p)

    def feedback(self, t: Any, x: Any, p: Any = None) -> Any:
        """`[members, controls]`, within the bounds, from the current states `x`. `t` is one time, or one for each."""
        if self.law is not None and (quick := self._quick("law", t, x, p)) is not None:
            return quick
        points, reply = read_members(self.atlas.family, x, p, t, state_label="x")
        law, times, n = self._known_law().on(points.device), as_float64(t, "t", points.device), len(self.states)
        if not reply.as_tensor and (quick := self._quick("law", t, *self._arrays(points, reply))) is not None:
            return quick
        if times.dim() > 1 or (times.dim() and len(points) not in (1, len(times))):
            raise InputError(
                f"t must be one time, or one for each of the {len(points)} members, not {list(times.shape)}."
            )
        if times.dim():
            points, reply = points.expand(len(times), -1), Reply(reply.as_tensor, False)
        times = times.expand(len(points))
        elapsed = read_fractions(times, self.start_time, law.knots[-1:], False)[0] * law.knots[-1]
        control, far = law.with_distance(elapsed, points[:, :n], points[:, n:])
        warn_far(self.atlas.family, times, points, far | outside_parameters(self.atlas.family, points))
        return reply(control)

    def controller(
        self, *, period: float | None = None, receding: bool | None = None, max_steps: int | None = None
    ) -> "Controller":
        """A model predictive controller. The defaults are the run's settings, and only those were checked.

        Each control is held for `period`. The plan ends at the problem's final time, or if it is `receding` always one
        horizon ahead. `max_steps` bounds the Newton steps of one `step`.
        """
        from fourier_ocp.loop.planner import design_of
        from fourier_ocp.solution.controller import Controller

        design = design_of(self, checked_solver(self, CPU).model, period, receding, max_steps)
        return Controller(planner_of(self, CPU), design)

    def simulate(
        self,
        x0: Any = None,
        p: Any = None,
        *,
        times: int = 201,
        plant: Problem | None = None,
        period: float | None = None,
        delay: int = 0,
        noise: Any = None,
        seed: int = 0,
        duration: float | None = None,
    ) -> "Simulated":
        """Fly the controller if the run had one, else the feedback law, else the open-loop control.

        `plant` is another problem with the same names, whose dynamics are the truth. With a `period`, which a
        controller always has, each control is held that long and acts `delay` periods late, and `noise` is each
        measured state's standard deviation. A receding controller flies for `duration`, by default one horizon.

        The result has `t`, `state` and `control` at `times` even times, `cost` and `miss`. It is not differentiable.
        """
        from fourier_ocp.solution.simulating import Sampling, simulate

        in_open_loop = is_open_loop(self)
        if in_open_loop:
            warn_first_guess(self, polished=True)
        members, reply = self._members(x0, p) if in_open_loop else read_members(self.atlas.family, x0, p)
        members, device = members.detach(), members.device
        require_room_to_fly(self.atlas.family, len(self.controls), len(members), times)
        solver, polished = solvers_of(self).on(device), polished_queries(self, device) if in_open_loop else None
        pilot: Any = planner_of(self, device) if has_controller(self) else self.law and self.law.on(device)
        with solver_mode(inference=False):
            pilot = pilot or (self.atlas if polished is None else polished).curves(members)
        found = simulate(self, solver, pilot, members, times, plant, Sampling(period, delay, noise, seed), duration)
        if self.law is not None:
            t, held = found.t.expand(len(members), -1), members[:, None, len(self.states) :].expand(-1, times, -1)
            far = pilot.with_distance(t - self.start_time, found.state, held)[1]
            warn_far(
                self.atlas.family,
                t,
                torch.cat([found.state, held], -1),
                far | outside_parameters(self.atlas.family, members)[:, None],
            )
        return flown_reply(self.atlas.family, members, found, reply)

    def switch_times(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, switches]`: the moving times at which a control meets or leaves a limit, filled up with NaN."""
        members, reply = self._members(x0, p)
        return reply(self.atlas.switch_times(members))

    def error(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the worst cost gap or scaled miss that the check found in each member's patch.

        It is infinite where that is unknown: outside the family, and for an answer that was not checked or solved.
        In a polished patch each member is polished for this, and one that fails has an infinite error too.
        """
        members, reply = read_members(self.atlas.family, x0, p)
        errors = members.new_tensor([math.inf if error is None else error for error in patch_errors(self)])
        unknown, patches = require_meaningful(self.atlas.family, members), self.atlas.tree.locate(members)
        if (polished := polished_queries(self, members.device)) is not None:
            unknown = unknown | polished.read(members.detach(), lambda _, curves: curves.cost.isinf(), warns=False)
        else:
            unknown = unknown | unknown.new_tensor(self.atlas.polished)[patches]
        return reply(torch.where(unknown, math.inf, errors[patches]))

    def refine(
        self,
        x0: Any = None,
        p: Any = None,
        *,
        tol: float | None = None,
        check: bool = True,
        problem: Problem | None = None,
    ) -> "Refined":
        """Run Newton from the surfaces' answer for just these members.

        `tol` defaults to a tenth of the solution's. Without `check` it is much faster, but a member's status then
        only says whether Newton converged. Answers for tensors are differentiable in `x0` and `p`.

        `problem` is another with the same names, which is solved in this one's place. The answers are then
        differentiable in the `nn.Parameter`s that its methods use too, and those are read afresh at each call.
        """
        from fourier_ocp.solution.other import OtherProblem
        from fourier_ocp.solution.refine import refine, refine_other

        if problem is None:
            return refine(solvers_of(self), *read_members(self.atlas.family, x0, p), tol, check)
        other, device = vars(self).get("_other"), device_of(*arguments_of(x0, p))
        if other is None or not other.serves(problem, device):
            other = vars(self)["_other"] = OtherProblem(problem, self.atlas, self.record, device)
        return refine_other(other, *read_members(other.solver.model.family, x0, p), tol, check)

    def paper_coefficients(self, of: str = "control") -> PaperCoefficients:
        """The coefficients of plain sines and cosines, for "control" (before its bounds apply) or "state".

        A solution of several segments or patches has none of its own, and gives those of the nearest single series.
        """
        if of not in ("control", "state"):
            raise InputError(f'There are coefficients of "control" and of "state", not of {of!r}.')
        if self.atlas.family.chain is not None:
            raise InputError("This solution has several phases, and no one series in time holds their jumps.")
        if of == "control" and not self.controls:
            raise InputError('This problem has no controls. There are coefficients of "state".')
        warn_first_guess(self)
        return paper_coefficients(self.atlas, "drive" if of == "control" else of)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write one file, at exactly `path`; into a folder, as its solution.npz."""
        target = Path(path).expanduser()
        file = self._output(target / SOLUTION if target.is_dir() else target, overwrite, solution=True)
        file.write(storage.encode(self.atlas, self.record, self.law, self.traced))
        return file.path

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the solution as one file of C (`.c`) or of NumPy (`.py`), which needs nothing of this package."""
        write_export(self, target := self._output(path, overwrite))
        if self.status != Status.CONVERGED:
            warnings.warn(f"The exported solution is {self.status}. {self.message}", ConvergenceWarning, stacklevel=2)
        return target.path

    def report(self, path: str | os.PathLike[str], *, members: int = 64, overwrite: bool = False) -> Path:
        """Test the solution on that many new `members`, and write the findings as one HTML page that opens offline."""
        from fourier_ocp.report.page import solution_report

        require_whole("members", members, least=2, most=MOST_EVALUATED)
        target = self._output(path, overwrite)
        target.write(solution_report(subject_of(self), members))
        return target.path

    def plot(self, x0: Any = None, p: Any = None) -> "Figure":
        """A matplotlib figure of these members' controls and states with their bounds, and of each path constraint.

        Without members it shows a few from all over the family. A law or a controller is shown in closed loop.
        """
        from fourier_ocp.report.paths import plot

        if x0 is None and p is None:
            return plot(subject_of(self), None)
        members = (self._members(x0, p) if is_open_loop(self) else read_members(self.atlas.family, x0, p))[0]
        return plot(subject_of(self), members.detach().cpu())

    def module(self) -> "ControlModule":
        """`control` as an `nn.Module`, whose parameters are a copy of the coefficients. It does not check values."""
        if not self.controls:
            raise InputError("This problem has no controls, and so no module. `design` and `state` are differentiable.")
        warn_first_guess(self)
        with own_torch_modes():
            return ControlModule(self.atlas)

    def feedback_module(self) -> "FeedbackModule":
        """`feedback` as an `nn.Module`, whose parameters are a copy of the coefficients. It does not check values."""
        with own_torch_modes():
            return FeedbackModule(self._known_law())

    def _output(self, path: str | os.PathLike[str], overwrite: bool, solution: bool = False) -> Target:
        return new_file(path, overwrite, "pass overwrite=True", problem_files(self), solution)

    def _known_law(self) -> Law:
        if self.law is None:
            cause = "ended before it had fitted one" if self.metrics.get("feedback") else "was not asked for one"
            raise InputError(f"This solution has no feedback law: its run {cause}. A law needs feedback=true.")
        return self.law

    def known_problem(self) -> Problem:
        """The problem that was solved: the one that was given, a built-in one, or one that is made from the graph."""
        if self.problem is None and has_built_in_problem(self):
            self.problem = build_problem(self.record["problem"])
        if self.problem is None and self.traced is None:
            raise InputError(
                "This needs the problem's methods, and the file has no graph of them: load(path, problem=MyProblem())."
            )
        return self._stored_problem if self.problem is None else self.problem

    @cached_property
    def _stored_problem(self) -> Problem:
        assert self.traced is not None
        return stored_problem(self.record["name"], self.atlas.family, self.traced)

    @cached_property
    def _polishes(self) -> bool:
        return any(self.atlas.polished)

    @cached_property
    def _quick(self) -> Callable[..., Any]:
        """The C's answer for plain arrays; or None, where torch must answer."""
        return Queries(self.atlas, self.law) if library.libraries() else lambda *arguments: None

    def _quickly_polished(self, *query: Any) -> Any:
        """Once a query on the CPU has made its solver."""
        polished = vars(self).get("_polished", {}).get(CPU)
        return polished and polished.quickly(*query)

    def __getstate__(self) -> dict[str, Any]:
        """What is kept for speed holds addresses, and is made again when it is needed."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def _arrays(self, members: Tensor, reply: Reply) -> list[np.ndarray]:
        return np.split(members.numpy()[0] if reply.single else members.numpy(), [len(self.states)], -1)

    def _members(self, x0: Any, p: Any, *others: Any) -> tuple[Tensor, Reply]:
        members, reply = read_members(self.atlas.family, x0, p, *others)
        warn_outside(self.atlas.family, members, require_meaningful(self.atlas.family, members))
        return members, reply

    def _by_curves(self, members: Tensor) -> "CurveQueries":
        from fourier_ocp.solution.curve_queries import CurveQueries

        if (polished := polished_queries(self, members.device)) is not None:
            return polished
        if self._polishes:
            warn_first_guess(self, stacklevel=5)
        return CurveQueries(self.atlas, None, _batch_size(self))

    def _each(self, name: str, x0: Any, p: Any) -> Any:
        plain, family = name != "choice", self.atlas.family
        quickly = self._polishes and name in ("horizon", "cost")
        if quickly and (quick := self._quickly_polished(name, self.start_time, x0, p)) is not None:
            return quick
        if self._polishes or family.chain or name == "phase_times":
            members, reply = self._members(x0, p)
            return reply(self._by_curves(members).read(members, lambda _, curves: read_each(family, curves, name)))
        if plain and (quick := self._quick(name, 0.0, x0, p)) is not None:
            return quick
        members, reply = self._members(x0, p)
        if (
            plain
            and not reply.as_tensor
            and (quick := self._quick(name, 0.0, *self._arrays(members, reply), True)) is not None
        ):
            return quick
        found = self.atlas.at(members, name)
        return reply(found if plain else self.atlas.family.with_choices(members, found)[:, len(self.states) :])

    def _along(self, name: str, t: Any, x0: Any, p: Any) -> Any:
        if self._polishes or self.atlas.family.chain:
            warn_first_guess(self, stacklevel=4, polished=True)
            if (quick := self._quickly_polished(name, t, x0, p)) is not None:
                return quick
            members, reply = self._members(x0, p, t)
            return reply(self._by_curves(members).along(name, t, members))
        warn_first_guess(self, stacklevel=4)
        if (quick := self._quick(name, t, x0, p)) is not None:
            return quick
        atlas, (members, reply) = self.atlas, self._members(x0, p, t)
        if not reply.as_tensor and (quick := self._quick(name, t, *self._arrays(members, reply), True)) is not None:
            return quick
        with nullcontext() if reply.as_tensor else solver_mode():
            groups = atlas.by_mesh(members, [name, "horizon", "shifts"])
            horizons = atlas.in_order(groups, [horizon for _, _, (_, horizon, _) in groups])
            fractions, scalar = read_fractions(t, self.start_time, horizons, atlas.free)
            parts = [
                like.mesh.along(
                    series,
                    fractions[rows] if fractions.dim() > 1 and len(atlas.branches) > 1 else fractions,
                    horizon,
                    shifts if like.mesh.junctions else None,
                )
                for rows, like, (series, horizon, shifts) in groups
            ]
            result = atlas.in_order(groups, parts)
            result = atlas.saturation(result, overwrite=True) if name == "drive" else result
            return reply(result[:, 0] if scalar else result)

    def __repr__(self) -> str:
        return f"<Solution of {self.record['name']}: {self.status}, {orders_text(self)}>"

    def _repr_html_(self) -> str:
        from fourier_ocp.report.card import card

        return card(subject_of(self, solves=False))


def has_built_in_problem(solution: Solution) -> bool:
    spec = solution.record["problem"]
    return spec is not None and spec["kind"] != "custom"


def problem_files(solution: Solution) -> list[Path]:
    """The user's files that define its problem, as far as they are known. No output may replace them."""
    parts = [] if solution.problem is None else parts_of(solution.problem)
    codes = [getattr(getattr(part, name, None), "__code__", None) for part in parts for name in METHODS]
    files = [code.co_filename for code in codes if code is not None]
    source = (solution.record["problem"] or {}).get("source")
    return [Path(name) for name in files + [str(source).rpartition(":")[0]] * bool(source)]


def knows_problem(solution: Solution) -> bool:
    return solution.problem is not None or solution.traced is not None or has_built_in_problem(solution)


def solvers_of(solution: Solution) -> "KeptSolvers":
    problem, kept = solution.known_problem(), vars(solution).get("_solvers")
    if kept is None or not kept.serves(problem):
        from fourier_ocp.solution.solver import KeptSolvers

        kept = vars(solution)["_solvers"] = KeptSolvers(problem, solution.atlas, solution.record)
    return kept


def _batch_size(solution: Solution) -> int:
    return max(1, solution.record.get("batch_size", 1024))


def polished_queries(solution: Solution, device: torch.device) -> "CurveQueries | None":
    """None where there is nothing to polish, or nothing to polish with."""
    if not (solution._polishes and knows_problem(solution)):
        return None
    if device not in (kept := vars(solution).setdefault("_polished", {})):
        from fourier_ocp.solution.curve_queries import CurveQueries

        kept[device] = CurveQueries(solution.atlas, checked_solver(solution, device), _batch_size(solution))
    return kept[device]


def checked_solver(solution: Solution, device: torch.device) -> "MemberSolver":
    """The graph is what the run has checked, whatever has become of the problem's own weights since."""
    if device not in (kept := vars(solution).setdefault("_checked", {})):
        from fourier_ocp.solution.solver import stored_solver

        by_graph = solution.traced is not None and solution.metrics.get("engine") == "native" and library.libraries()
        problem = solution._stored_problem if by_graph and device == CPU else solution.known_problem()
        kept[device] = stored_solver(problem, solution.atlas, solution.record, device)
    return kept[device]


def planner_of(solution: Solution, device: torch.device) -> "Planner":
    if device not in (kept := vars(solution).setdefault("_planners", {})):
        from fourier_ocp.loop.planner import Planner

        with own_torch_modes():
            solver = checked_solver(solution, device)
            kept[device] = Planner(solver.model, solver.scales, solution.atlas)
    return kept[device]


def write_export(solution: Solution, target: Target) -> None:
    """With the polish and the controller, where the file can hold them."""
    from fourier_ocp.export.sources import source_for
    from fourier_ocp.loop.planner import Fleet, design_of

    polished = polished_queries(solution, CPU) if target.path.suffix == ".c" else None
    solver = polished.answers.solver if polished is not None and polished.answers.is_native else None
    fleet = None
    if has_controller(solution) and solver is not None and (planner := planner_of(solution, CPU)).planning.engine:
        fleet = Fleet(planner, design_of(solution, planner.model), 1)
    target.write(source_for(solution, target.path, solver, fleet))
    if has_controller(solution) and fleet is None:
        text = "The exported file has no controller. Only C has one, and only from a run on the native engine."
        warnings.warn(text, ConvergenceWarning, stacklevel=3)
    if solution._polishes and solver is None:
        warn_first_guess(solution, stacklevel=4)


def subject_of(solution: Solution, solves: bool = True) -> "Subject":
    """For a report or a figure, which gets a solver if it `solves` and the problem is known."""
    from fourier_ocp.report.subject import Subject

    solver = solvers_of(solution).on(CPU) if solves and knows_problem(solution) else None
    return Subject(solution.atlas, solution.record, solution.law, solver)


def load(path: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Open a saved solution, or a run's folder. No code is run. A `problem`'s own methods replace the graph."""
    atlas, record, law, traced = storage.read(Path(path).expanduser())
    return Solution(atlas, record, problem, law, traced)
