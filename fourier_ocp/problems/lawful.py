"""Refuses `feedback=true` for the problems whose optimal control no smooth law of time and state can give."""

from fourier_ocp.errors import InputError
from fourier_ocp.problems.methods import END, PATH
from fourier_ocp.problems.model import Model, bound_name


def require_law(model: Model) -> None:
    states = model.states
    on_path = [bound_name(states[column], sign > 0) for column, sign, _ in model.limits if column < len(states)]
    on_path, at_end, linear = on_path + model.names(PATH), model.names(END), model.linear_controls
    obstacles = {
        "It has no controls for a law to give.": not model.controls,
        f"It has terminal constraints ({', '.join(at_end)}), which make a law's gain infinite at the end. Replace "
        "them with a terminal cost, such as a large weight times the square of each.": at_end,
        "It has a free horizon, and a law needs the time that is left. Fix the horizon, and reward an early arrival "
        "with a running cost.": model.free,
        f"It leaves {', '.join(model.family.free_names)} Free, which is chosen before the flight and not by a law. "
        "Solve without feedback first, then give the chosen value, or a range around it.": model.family.free,
        f"It has state bounds or path constraints ({', '.join(on_path)}), which a fitted law cannot be sure to keep "
        "after a disturbance. Replace them with a steep running cost. Bounds on the controls may stay.": on_path,
        f"Its dynamics and running cost are linear in {', '.join(linear)}, so the best control jumps between its "
        "bounds and has no gain. Add a running cost on the square of each.": linear,
    }
    if found := [text for text, present in obstacles.items() if present]:
        raise InputError(f"feedback=true cannot fit a law for {model.name}. {' '.join(found)}")
