"""What a run shows and leaves behind: the progress lines, TensorBoard's events, the solution and its metrics."""

import json
import logging
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_only

from fourier_ocp.files.atomic import Target
from fourier_ocp.files.names import METRICS, SOLUTION, remove_evaluation
from fourier_ocp.members.facts import Facts
from fourier_ocp.members.stage import Stage
from fourier_ocp.optim.native.library import why_missing
from fourier_ocp.solution.solution import Solution, subject_of
from fourier_ocp.solution.storage import json_ready
from fourier_ocp.training.display import Display
from fourier_ocp.verify.causes import kinks
from fourier_ocp.verify.status import Status

log = logging.getLogger("fourier_ocp")
_mentioned: set[str] = set()

FINAL_METRICS = ("gap", "miss", "cost", "outer_iterations", "fit_seconds")


def scalars(entry: dict[str, Any]) -> dict[str, float]:
    """An entry of the history, by the names that TensorBoard and `self.log` get."""
    named = {f"{kind}/{name}": value for name, values in entry["constraints"].items() for kind, value in values.items()}
    return named | {"objective": entry["cost"], "inner_iterations": entry["inner_iterations"]}


def check_scalars(stage: dict[str, Any]) -> dict[str, float]:
    return {f"check/{key}": stage[key] for key in ("gap", "miss")}


class Recorder:
    """Without a folder it only logs and shows the progress."""

    def __init__(self, display: Display, folder: Path | None = None) -> None:
        self.display, self.folder = display, folder
        self.board = None
        if folder is not None:
            # An import, which should not count as fitting.
            from fourier_ocp.training.board import Board

            # Only the leading process has a folder, whatever rank Lightning has read from the environment.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
            self.board = Board(folder)

    def _log(self, line: str) -> None:
        with self.display.aside():
            log.info("%s", line)

    def engine(self, reason: str) -> None:
        """A missing engine is a fault of the install, which even a quiet run mentions: once in each process."""
        if reason == why_missing() and reason not in _mentioned:
            _mentioned.add(reason)
            with self.display.aside():
                log.warning("Runs use torch, which is slower. %s", reason)
        elif reason and reason not in _mentioned:
            self._log(f"This run uses torch. {reason}")

    def kinks(self, facts: Facts) -> None:
        """Even a quiet run mentions a network's, at once."""
        if facts.kinked:
            with self.display.aside():
                log.log(logging.WARNING if facts.network else logging.INFO, "%s", kinks(facts.kinked))

    def stage(self, stage: Stage) -> None:
        """Patches are too many for the log."""
        self.display.stage = f"Solving: {stage.title}"
        if stage.whole:
            self._log(stage.title)

    def epoch(self, step: int, entry: dict[str, Any], in_stage: int | None) -> None:
        """`in_stage` counts the outer iterations of a stage that the log shows."""
        worst = max(constraint["violation"] for constraint in entry["constraints"].values())
        self.display.error("violation", worst)
        if in_stage and (in_stage <= 10 or in_stage % 10 == 0):
            inner, cost = entry["inner_iterations"], entry["cost"]
            self._log(f"  outer {step:3d}  inner {inner:4d}  cost {cost:.8g}  violation {worst:.1e}")
        if self.board is not None:
            self.board.scalars(scalars(entry), step)

    def checked(self, step: int, stage: dict[str, Any]) -> None:
        self.display.error("error", max(stage["gap"], stage["miss"]))
        self._log(f"  check: gap {stage['gap']:.1e}, miss {stage['miss']:.1e}")
        if self.board is not None:
            self.board.scalars(check_scalars(stage), step)

    def finish(self, solution: Solution, hyperparameters: dict[str, Any], overrides: list[str]) -> None:
        if self.folder is None or self.board is None:
            return
        from fourier_ocp.report.figures import control_picture

        metrics = json_ready(solution.metrics)
        text = json.dumps(metrics | {"overrides": overrides}, indent=2) + "\n"
        # The metrics are on the disk before the solution takes its place, so a full one cannot part the two.
        with Target(self.folder / METRICS).writer() as file:
            file.write(text.encode())
            file.flush()
            if solution.status != Status.DIVERGED:
                solution.save(self.folder / SOLUTION, overwrite=True)
                remove_evaluation(self.folder)
        if solution.status != Status.DIVERGED:
            picture = control_picture(subject_of(solution, solves=False))
            self.board.image("control", picture, metrics["outer_iterations"])
        final = {f"final/{key}": metrics[key] for key in FINAL_METRICS if metrics[key] is not None}
        self.board.hyperparameters(hyperparameters | {"status": metrics["status"]}, final)
