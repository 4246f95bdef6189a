"""Why an answer failed its check, in the user's words, and what to try."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from fourier_ocp.bases.curves import Curves
from fourier_ocp.bases.timeline import Timeline
from fourier_ocp.lagrangian.iterate import Outcome
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.lagrangian.transcription import ROUNDING
from fourier_ocp.members.rollout import even_grid
from fourier_ocp.members.scan import methods_with_kinks
from fourier_ocp.problems.differences import end_slopes
from fourier_ocp.problems.methods import END, METHODS, PATH
from fourier_ocp.problems.model import Model, bound_name
from fourier_ocp.settings import Settings
from fourier_ocp.tuning import DEGENERATE, SUSPECTS, UNSTABLE
from fourier_ocp.verify.evidence import Check
from fourier_ocp.verify.reference import Examiner
from fourier_ocp.verify.status import SAFETY

# Stands for the part of the family that a sentence is about.
WHERE = "{where}"
# A report finds its headline by these words.
INFEASIBLE, UNBOUNDED = "seems infeasible", "seems unbounded"
RAN_AWAY = (
    "The values became infinite or ran away. The cost may be unbounded, with no lower limit, or a method may be "
    "undefined where the solver went. Add bounds or a cost on the control, or give a `guess`."
)


@dataclass(frozen=True)
class Cause:
    text: str
    hopeless: bool = False  # whether no other mesh, order or patch could do better

    @property
    def local(self) -> bool:
        return WHERE in self.text


def cause_of(examiner: Examiner, settings: Settings, outcome: Outcome, check: Check, across: bool) -> Cause:
    """The first that holds. `across` says that the error lies in the fit over the family, and not in the mesh."""
    model, scales = examiner.model, examiner.solver.scales
    worst = check[check.error.topk(min(SUSPECTS, len(check))).indices]
    if outcome == Outcome.RUNNING:
        more = "." if settings.newton else ", or use the default method and optimizer."
        limit = f"The limit on outer iterations, al.ell={settings.al.ell} or the trainer's, was reached."
        return Cause(f"{limit} Raise al.ell or optimizer.max_iter{more}", hopeless=True)
    if check.jumps:
        return Cause(
            f"The solution meets a jump in {' and '.join(check.jumps)} whose place depends on a state or a Free "
            "parameter. Derivatives cannot see what moving it would gain, so the answer may be far from the optimum. "
            "Round the jump, as with tanh(z/ε)."
            + " If it is a step in time, end a phase there."
            * bool(model.chain and model.chain.free),
            hopeless=True,
        )
    if examiner.facts.unbounded:
        return Cause(_unbounded(model, scales, check.curves), hopeless=True)
    narrow = "Narrow the family to leave that part out. Or " if model.family.axes else "To mend that, "
    on_controls = {bound_name(name, upper) for name in model.controls for upper in (0, 1)}
    if check.conflicts and not worst.reference.trusted[0]:
        names = ", ".join(check.conflicts)
        way = (
            f"hold the plant within {names}"
            if on_controls >= {*check.conflicts}
            else f"meet {names}{' together' * (len(check.conflicts) > 1)}"
        )
        missed = dict.fromkeys(end.phase for end in model.ends if end.equality and end.name in check.conflicts)
        events = " or ".join(model.chain.spans[phase].name for phase in missed) if model.chain else ""
        way += f". The event that ends {events} may never be reached" * bool(events)
        return Cause(
            f"The problem {INFEASIBLE}{WHERE}: the solver found no way to {way}. {narrow}relax a constraint or "
            "change the horizon. If you know a way, give it as a `guess`.",
            hopeless=True,
        )
    if found := _undefined(model, worst) or _in_the_problem(model, scales, worst, settings.tol):
        return found
    if not worst.reference.trusted[0]:
        return Cause(
            f"No optimum was found{WHERE}. Perhaps no control can keep the constraints or hold the plant, or the cost "
            f"has no minimum. {narrow}check the constraints and bounds, shorten the horizon, or give a `guess`.",
            hopeless=not check.reference.trusted.any(),
        )
    if worst.reference.false_minimum[0]:
        return Cause(
            "The answer is no minimum: at some times a quite different control would lower the Hamiltonian, and "
            "restarts from there did not settle. The best control may chatter. Give a `guess` or more `starts`, or "
            "make the Hamiltonian convex in the control."
        )
    if outcome == Outcome.STUCK and not model.family.axes and not examiner.law:
        return Cause("The solver did not reach the optimum that the check found. Give a `guess` or more `starts`.")
    return Cause(_in_the_law(settings, worst) if examiner.law else _in_the_surfaces(model, settings, worst, across))


def kinks(methods: Sequence[str]) -> str:
    return (
        f"There is a kink or a jump in {' and '.join(methods)} near the solution, as abs, max, where, ReLU or a linear "
        "Table make it, and Newton's method needs smooth functions. In a network, use Softplus or Tanh in place of "
        "ReLU. Otherwise round it, as in sqrt(x² + ε²) or a cubic Table, or write it with a further control that "
        "constraints hold above both sides."
    ) * bool(methods)


def _undefined(model: Model, worst: Check) -> Cause | None:
    """A method that is not finite on the planned path, where a flight ended."""
    curves, reached = worst.curves[:1], worst.simulation.reached[:1]
    if worst.simulation.cost[0].isfinite() or model.closed_loop or curves.cost[0].isinf():
        return None
    steps = torch.logspace(-12, 0, 4000, dtype=torch.float64, device=model.device)
    fractions = (reached + torch.cat([steps, -steps])).clamp(0, 1)
    x, u, _ = curves.at(fractions)
    point = model.point(
        curves.horizon[:, None] * fractions, x, u, curves.members[:, None].expand(-1, len(fractions), -1)
    )
    for name in (name for name in METHODS if name in model.methods and METHODS[name].place == PATH):
        if len(places := (~model.call(name, point).isfinite().all(-1))[0].nonzero()[:, 0]):
            place = model.describe(*(point[letter][0, places[0]] for letter in "txup"))
            return Cause(
                f"{name} is NaN or infinite on the solution's path, at {place}. Define it there, as with "
                "sqrt(z.clamp(min=0)), or keep the path away with a bound.",
                hopeless=True,
            )
    return None


def _in_the_problem(model: Model, scales: Scales, worst: Check, tol: float) -> Cause | None:
    """Features of the problem that are known to defeat the solver."""
    lost, state = (ROUNDING * model.split(worst.members)[0].abs() / scales.state).amax(0).max(0)
    if 100 * lost > tol:
        return Cause(
            f"{model.states[int(state)]} is so far from zero, for how little it moves, that float64 resolves only "
            f"{float(lost):.0e} of its move. Measure it from a nearer origin.",
            hopeless=bool(lost > tol),
        )
    if methods := methods_with_kinks(model, scales, worst.curves):
        return Cause(kinks(methods))
    optimum = worst.reference.curves[:1]
    if model.terminal_count and worst.reference.trusted[0] and worst.miss[0] < worst.gap[0]:
        sizes, ends = torch.cat([scales.state, scales.choice]), optimum.state_at(model.end_fractions).flatten(1)
        changes = end_slopes(model, model.end_constraints, optimum.horizon, optimum.members, ends, sizes)[1]
        price, row = (optimum.terminal_multipliers.abs() * changes.abs().sum(-1))[0].max(0)
        # An end on a state's bound has a large multiplier too, but the bound's own cancels it in the costate.
        worth = (optimum.costate_at(model.end_fractions).abs() @ scales.state).max()
        if price.minimum(worth) > DEGENERATE * worst.reference.typical_cost:
            return Cause(
                f"The end constraint {model.names(END)[int(row)]} holds only at the very edge of what the plant can "
                "reach, as z = -1 does on a sphere. No control moves it there to first order, so the least miss buys "
                "a large saving. State the target by what does move there, such as x = y = 0, or leave it room with "
                "an inequality.",
                hopeless=True,
            )
    growth = float(worst.simulation.growth.max())
    if growth > UNSTABLE and worst.simulation.drift.max() > tol and not model.closed_loop:
        return Cause(
            f"The plant is unstable: over the horizon it magnifies an error {growth:.0e} times, so no control can be "
            "flown in open loop. Use feedback=true for a law that can, or shorten the horizon."
        )
    return None


def _unbounded(model: Model, scales: Scales, curves: Curves) -> str:
    if not model.controls:
        return f"The cost {UNBOUNDED}, with no minimum, at {model.family.describe(curves.members[0])}. Add limits."
    fractions = even_grid(model, 1001)
    sizes = (curves[:1].control_at(fractions)[0] / scales.control).abs()
    moment, control = divmod(int(sizes.argmax()), len(model.controls))
    time = float(Timeline(model.family, curves[:1]).times(fractions[moment, None]))
    return (
        f"The cost {UNBOUNDED}, with no minimum: it falls with every refinement, while "
        f"{model.controls[control]} grows, most of all near t={time:.4g}. "
        "Add a bound, a terminal constraint or a cost that stops it."
    )


def _in_the_surfaces(model: Model, settings: Settings, worst: Check, across: bool) -> str:
    finer = (
        "Raise search.max_segments" if settings.chooses_mesh else "Raise basis.M or basis.segments, or leave both out"
    )
    wider = "Raise basis.N, or leave out basis.N and the members so that the family can be split into patches"
    wider = "Raise search.max_members and search.seconds" if settings.may_split else wider
    if worst.curves.cost[0].isinf():
        return (
            f"A query's polish fails{WHERE}: from the surfaces' guess, Newton's method does not reach the optimum that "
            f"the check found. Narrow the family, or use `refine` there."
        )
    if not worst.simulation.cost[0].isfinite():
        return (
            f"The control cannot be simulated beyond {float(worst.simulation.reached[0]):.0%} of the horizon{WHERE}: "
            f"the state blows up, or leaves the range in which the methods are defined. {finer}."
        )
    if worst.error[0] <= settings.tol:
        return f"To vouch for other members, the error must be {SAFETY:g} times below tol. Raise the orders."
    if worst.reference.other_branch[0] and model.family.axes:
        return (
            f"A better optimum lies on another branch{WHERE}, so the best control may jump within the family. "
            f"{wider}, or raise `starts`."
        )
    if worst.reference.other_branch[0]:
        return f"There is a better optimum, which this mesh or optimizer did not hold. {finer}, or give a `guess`."
    if model.family.axes and across:
        return (
            f"The fit across the family is too rough{WHERE}, where the best control may change steeply, bend or jump. "
            f"{wider}, narrow the family, or use `refine`."
        )
    what = "control is" if model.controls else "states are"
    return f"The {what} too coarse in time{WHERE}. {finer}, or shorten the horizon."


def _in_the_law(settings: Settings, worst: Check) -> str:
    if worst.reference.other_branch[0]:
        return (
            f"A better optimum lies on another branch{WHERE}, so the best control may jump within the family, which a "
            "law cannot. Narrow the family, or give a `guess`."
        )
    if not worst.simulation.cost[0].isfinite():
        return f"The state blows up{WHERE}, or leaves the range in which the methods are defined. Narrow the family."
    if worst.error[0] <= settings.tol:
        return (
            f"To vouch for other starts, the gap must be {SAFETY:g} times below tol. Raise the limit that was reached."
        )
    return (
        f"The law is too rough{WHERE}, where the best control may change steeply or jump. Narrow the family, "
        "raise tol, or raise the limit that was reached."
    )
