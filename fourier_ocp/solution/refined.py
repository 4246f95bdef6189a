"""What `refine` gives back."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.bases.curves import Curves
from fourier_ocp.errors import InputError
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.solution.queries import Reply, flown_reply, read_along, read_each, read_members, require_room_to_fly
from fourier_ocp.verify.flying import Simulated, fly_plan
from fourier_ocp.verify.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(eq=False, repr=False)
class Refined:
    """The answer for the members that were refined, in their order.

    The queries take no members. They may be given all the same, as for a `Solution`, to pick from the refined ones.
    """

    status: list[Status]
    gap: Any  # [members]: the estimated cost gap, or NaN without the check
    miss: Any  # [members]: the scaled miss, likewise
    message: str  # what the statuses rest on; and which members are not `converged`, and why
    _curves: Curves
    _reply: Reply
    _solver: MemberSolver
    _atlas: Atlas
    _record: dict[str, Any]

    def control(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, controls]`."""
        return self._along("drive", t, x0, p)

    def state(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`."""
        return self._along("state", t, x0, p)

    def costate(self, t: Any, x0: Any = None, p: Any = None) -> Any:
        """`[members, times, states]`."""
        return self._along("costate", t, x0, p)

    def horizon(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the time from the start to the end."""
        return self._each("horizon", x0, p)

    def phase_times(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, phases + 1]`: when each phase starts, and the end."""
        return self._each("phase_times", x0, p)

    def design(self, x0: Any = None, p: Any = None) -> Any:
        """`[members, parameters]`, with the chosen values."""
        return self._each("choice", x0, p)

    def cost(self, x0: Any = None, p: Any = None) -> Any:
        """`[members]`: the optimal cost."""
        return self._each("cost", x0, p)

    def simulate(self, x0: Any = None, p: Any = None, *, times: int = 201) -> Simulated:
        """Fly the refined controls under the true dynamics, as `Solution.simulate` does."""
        (curves, reply), model = self._pick(x0, p), self._solver.model
        require_room_to_fly(model.family, len(model.controls), len(curves), times)
        found = fly_plan(self._current_solver(), self._record, curves.map(Tensor.detach), times)
        return flown_reply(model.family, curves.members, found, reply)

    def plot(self, x0: Any = None, p: Any = None) -> "Figure":
        """A matplotlib figure of the controls and states with their bounds, and of each path constraint."""
        from fourier_ocp.report.paths import plot_curves
        from fourier_ocp.report.subject import Subject

        worst = max(self.status, key=list(Status).index)
        subject = Subject(self._atlas, self._record, None, self._current_solver())
        return plot_curves(subject, self._pick(x0, p)[0].map(Tensor.detach), f"refined, {worst}")

    def _current_solver(self) -> MemberSolver:
        """Its graph must agree with the methods, whose weights may have changed."""
        if (traced := self._solver.model.traced) is not None and traced.weights:
            traced.weights.read()
        return self._solver

    def _along(self, name: str, t: Any, x0: Any, p: Any) -> Any:
        (curves, reply), model = self._pick(x0, p, t), self._solver.model
        return reply(read_along(model.family, curves, name, t, model.free))

    def _each(self, name: str, x0: Any, p: Any) -> Any:
        curves, reply = self._pick(x0, p)
        return reply(read_each(self._solver.model.family, curves, name).clone())

    def _pick(self, x0: Any, p: Any, t: Any = None) -> tuple[Curves, Reply]:
        if x0 is None and p is None:
            return self._curves, replace(self._reply, as_tensor=self._reply.as_tensor or isinstance(t, Tensor))
        family = self._solver.model.family
        members, reply = read_members(family, x0, p, t)
        rows = {tuple(member): row for row, member in enumerate(family.with_guesses(self._curves.members).tolist())}
        try:
            return self._curves[[rows[tuple(member)] for member in members.tolist()]], reply
        except KeyError as error:
            raise InputError(f"The member {error} was not refined. Ask the solution, or refine it too.") from None

    def __repr__(self) -> str:
        return f"<Refined: {self.message}>"
