"""What each picture of the report means, and whether what it shows is good."""

import math

from fourier_ocp.report.evaluation import Evaluation
from fourier_ocp.report.findings import BAD, CARE, CLOSE, GOOD, NEUTRAL, within, worst_errors
from fourier_ocp.report.truncation import decay
from fourier_ocp.verify.described import is_open_loop
from fourier_ocp.verify.status import Status

# A series has died down when its last order adds at most this share of what its largest does.
DIED_DOWN = 0.03
PICTURES_OF_THE_ANSWER = ("surfaces", "phase_plane", "simplex")
# For a reader who cannot see them.
SHOWN = {
    "error_map": "A map of the error at the tested starts",
    "paths": "Simulated paths over time",
    "constraints": "A path constraint over time, in simulation",
    "loop_spread": "The share of starts within each cost gap",
    "loop_paths": "Paths in closed loop over time",
    "loop_push": "A path in closed loop, with and without a push",
    "loop_times": "The spread of the work that the controller's steps take",
    "control": "One start's control beside the best known one",
    "error_surface": "The control's error over time and a line of starts",
    "mesh": "One start's curve with the knots of its mesh",
    "patches": "The family's patches with their errors, jumps and switch times",
    "convergence": "A curve over the solver's iterations",
    "surfaces": "A surface over time and a line of starts",
    "slice": "A surface over time and a line of starts, at a chosen value",
    "phase_plane": "One start's path, one state against another",
    "simplex": "One start's shares as a path in the simplex",
    "decay": "The size of the series' terms by their order",
}
MEANINGS = {
    "error_map": "Each place has the colour of the nearest tested start, a dot. Blue is within tol; orange and red are "
    "not.",
    "paths": "The controls and states in simulation. No curve should cross a dashed line, which is a bound.",
    "constraints": "Each path constraint along the same simulations. An inequality must stay below the dashed line, "
    "and an equality on it; mind the scale.",
    "loop_spread": "The share of starts whose cost gap is below each value. Each curve should reach 100% to the left "
    "of tol.",
    "loop_paths": "A law reads the state at every moment, and a controller once a period. Dashed lines are bounds.",
    "loop_times": "The steps of a few flights, on the machine that made this page. The worst should be well within the "
    "period. A step after a large disturbance takes longer, and `max_steps` bounds it.",
    "loop_push": "An example, and no test: the state is moved in mid-flight, with no warning. The red "
    "path should recover.",
    "control": "One start's control should lie on the best known one, which is dotted. Dashed lines are bounds. Where "
    "a control jumps, a small shift in time makes a tall, thin peak of error.",
    "error_surface": "The control's error over time and a line of starts. It should be small beside the control's "
    "range.",
    "mesh": "The horizon is cut at knots into segments, each with a series of its own. Short ones should lie where the "
    "control changes quickly. This mesh is fine enough if the gap and the miss are within tol.",
    "patches": "A patch is a part of the family with series of its own, and its error should be within tol. Where the "
    "best control jumps, a patch holds both kinds of answer, and the cheaper is used. A switch is a time at which a "
    "control meets or leaves a limit.",
    "convergence": "How the solver got here. Each grey line starts a stage: a new solve, with other starts or a finer "
    "mesh. The violations should fall within each stage, and the cost may rise as they do.",
    "surfaces": "The answer itself, over time and a line of starts. Dashed frames are bounds.",
    "slice": "The same at a value that you asked for.",
    "phase_plane": "One start's path. Dashed lines are bounds.",
    "simplex": "One start's shares. At a corner, one share is everything.",
    "decay": "What each order of the series, its next sine and cosine, adds.",
}


def captions(evaluation: Evaluation) -> dict[str, tuple[str, str]]:
    """The tone and the meaning of each."""
    solution, (gap, miss) = evaluation.solution, worst_errors(evaluation)
    tol, meanings = solution.metrics["tol"], dict(MEANINGS)
    if len(solution.family.axes) > 2:
        meanings["error_map"] += " The map leaves some quantities out, so the worst of the three nearest counts."
    if solution.family.chain is not None:
        for kind in ("paths", "constraints"):
            meanings[kind] += " The bands are the phases of one start, and dots mark where each start's own phases end."
    if falls := all(sizes[-1] <= DIED_DOWN * sizes.max() for sizes in decay(solution).values()):
        meanings["decay"] += " The last ones add little, so the series has died down."
    else:
        meanings["decay"] += " It has not died down, which is usual on short segments: there the gap decides."
    close = within(evaluation.measures.get("control_rms_error", math.inf), CLOSE, CARE)
    tones = {
        **dict.fromkeys(("error_map", "loop_paths", "patches"), within(max(gap, miss), tol)),
        **dict.fromkeys(("paths", "constraints"), within(miss, tol)),
        **dict.fromkeys(("control", "error_surface"), close),
        **dict.fromkeys(PICTURES_OF_THE_ANSWER, within(max(gap, miss), tol) if is_open_loop(solution) else NEUTRAL),
        "mesh": within(max(gap, miss), tol, CARE),
        "loop_spread": within(gap, tol),
        "convergence": GOOD if solution.status in (Status.CONVERGED, Status.INACCURATE) else BAD,
        "decay": GOOD if falls else NEUTRAL,
    }
    return {name: (tones.get(name, NEUTRAL), meaning) for name, meaning in meanings.items()}
