"""What a run shows and leaves behind: the progress lines, TensorBoard's events, the solution and its metrics."""

import json
import logging
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from fourier_ocp.adapt.plan import Orders
from fourier_ocp.bases.law import Law
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check.status import Status
from fourier_ocp.files.atomic import write_text
from fourier_ocp.solution.solution import Solution
from fourier_ocp.solution.storage import FILE_NAME, json_ready

log = logging.getLogger("fourier_ocp")

FINAL_METRICS = ("gap", "miss", "cost", "outer_iterations", "fit_seconds")


class Recorder:
    """Without a folder it only logs."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.board = None
        if folder is not None:
            # An import, which should not count as fitting.
            import torch.utils.tensorboard  # noqa: F401

            # Only the leading process has a folder, whatever rank Lightning has read from the environment.
            rank_zero_only.rank = 0  # type: ignore[attr-defined]
            self.board = TensorBoardLogger(folder, name="", version="", default_hp_metric=False, max_queue=1000)

    def stage(self, grid: Grid, orders: Orders, members: int) -> None:
        segments, across = (
            f" on {len(grid.mesh)} segments" * (len(grid.mesh) > 1),
            f", N={list(orders.N)}" * bool(orders.N),
        )
        log.info("M=%d%s%s, %d member%s", grid.M, segments, across, members, "s" * (members > 1))

    def patches(self, grid: Grid, patches: int, members: int) -> None:
        log.info("%d patches: %d members on %d segments", patches, members, len(grid.mesh))

    def law(self, law: Law, members: int, flown: bool) -> None:
        if flown:
            log.info("Testing a feedback law of %s, from %d starts", law.size_text, members)
        else:
            log.info("Solving %d members for the feedback law", members)

    def trials(self, count: int) -> None:
        log.info("Trying %d first guesses", count)

    def epoch(self, step: int, entry: dict[str, Any], in_stage: int | None) -> None:
        """`in_stage` counts the outer iterations of a stage that the display shows."""
        constraints = entry["constraints"]
        if in_stage and (in_stage <= 10 or in_stage % 10 == 0):
            worst = max(constraint["violation"] for constraint in constraints.values())
            inner, cost = entry["inner_iterations"], entry["cost"]
            log.info("  outer %3d  inner %4d  cost %.8g  violation %.1e", step, inner, cost, worst)
        if self.board is not None:
            scalars = {
                f"{kind}/{name}": value for name, values in constraints.items() for kind, value in values.items()
            }
            self.board.log_metrics(
                scalars | {"objective": entry["cost"], "inner_iterations": entry["inner_iterations"]}, step
            )

    def checked(self, stage: dict[str, Any]) -> None:
        log.info("  check: gap %.1e, miss %.1e", stage["gap"], stage["miss"])

    def finish(self, solution: Solution, hyperparameters: dict[str, Any], overrides: list[str]) -> None:
        if self.folder is None or self.board is None:
            return
        from fourier_ocp.analysis.figures import control_picture

        metrics = json_ready(solution.metrics)
        if solution.status != Status.DIVERGED:
            solution.save(self.folder / FILE_NAME, overwrite=True)
            self.board.experiment.add_image(
                "control", control_picture(solution), metrics["outer_iterations"], dataformats="HWC"
            )
        write_text(self.folder / "metrics.json", json.dumps(metrics | {"overrides": overrides}, indent=2) + "\n")
        final = {f"final/{key}": metrics[key] for key in FINAL_METRICS if metrics[key] is not None}
        self.board.log_hyperparams(hyperparameters | {"status": metrics["status"]}, final)

    def close(self) -> None:
        if self.board is not None and self.board._experiment is not None:
            self.board.experiment.close()
