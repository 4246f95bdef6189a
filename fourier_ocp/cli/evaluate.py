"""The evaluation command."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

from fourier_ocp.cli.hydra_app import BAD_INPUT, fail, log, run_app, terminal
from fourier_ocp.cli.run_folder import CONFIG, stored_config
from fourier_ocp.cli.schema import EvaluateConfig, register_schemas
from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import atomic_writer, new_file, write_text
from fourier_ocp.problems.base import finite_number
from fourier_ocp.problems.catalogue import build_problem, split_source
from fourier_ocp.settings import require_above, require_whole

if TYPE_CHECKING:
    from fourier_ocp.solution.solution import Solution

MOST_TIMES, MOST_MEMBERS = 1_000_000, 100_000


def _numbers(key: str, value: Any) -> list[float]:
    numbers = [
        finite_number(entry, f"Each value of {key}") for entry in (value if isinstance(value, list) else [value])
    ]
    if not numbers:
        raise InputError(f"{key} is empty.")
    return numbers


def _times(value: Any) -> int | list[float]:
    if not isinstance(value, int):
        return _numbers("times", value)
    if not 2 <= value <= MOST_TIMES:
        raise InputError(
            f"times must be a count from 2 to {MOST_TIMES:,}, or a list such as times=[0,1.5], not {value}."
        )
    return value


def _target(name: str, config: EvaluateConfig, *inputs: str | None) -> Path:
    path = Path(name).expanduser()
    if path.is_file() and any(source and path.resolve() == Path(source).expanduser().resolve() for source in inputs):
        raise InputError(f"{path} is also an input. Write to another file.")
    return new_file(path, config.overwrite, "add overwrite=true")


def evaluate(config: EvaluateConfig) -> None:
    if config.run is None:
        raise InputError("Give run=RUN_DIR: a run's folder, a sweep's folder or a solution file.")
    run = Path(config.run).expanduser()
    if not run.exists():
        raise InputError(f"There is no run folder or solution at {run}.")
    if (config.points is None) != (config.out is None):
        raise InputError("points=FILE and out=FILE go together: the members to answer, and the table to write.")
    require_whole("members", config.members, least=2)
    require_whole("seed", config.seed, least=0)
    require_above("target_mse", config.target_mse)
    if config.members > MOST_MEMBERS:
        raise InputError(f"members must be at most {MOST_MEMBERS:,}.")
    times = _times(config.times)
    out, export = (name and _target(name, config, config.points, config.run) for name in (config.out, config.export))

    single = not run.is_dir() or (run / CONFIG).exists() or (run / "solution.npz").exists()
    if not (single or out or export):
        _sum_up(run)
        return
    from fourier_ocp.solution.solution import load

    solution = load(run)
    if not (out or export):
        _judge(solution, run, config)
    elif solution.status != "converged":
        log.warning("Warning: this solution is %s. %s", solution.status, solution.message.splitlines()[0])
    if export:
        from fourier_ocp.export.sources import source_for

        write_text(export, source_for(solution, export))
        log.info("Wrote %s", export)
    if out and config.points:
        from fourier_ocp.cli.answers import write_answers

        log.info("Wrote %d members to %s", write_answers(solution, Path(config.points), times, out), out)


def _find_problem(solution: "Solution", run: Path, source: str | None) -> None:
    """A user's own problem is taken from `source` or the run's config, and never from a path in the solution file."""
    from fourier_ocp.solution.solution import has_built_in_problem

    if has_built_in_problem(solution):
        return
    stored = stored_config(run)["problem"] if (run / CONFIG).is_file() else {}
    try:
        split_source(source := source or stored.get("source"))
    except InputError:
        if source != stored.get("source"):
            raise
        if solution.traced is None:
            log.warning(
                "Warning: the problem's file is not at hand, so nothing is measured anew. Give source=FILE.py:CLASS."
            )
        return
    solution.problem = build_problem({"kind": "custom", "source": source, "args": stored.get("args", {})})


def _print_rows(title: str, rows: list[tuple[str, str]]) -> None:
    log.info("\n%s\n%s", title, "\n".join(f"  {name:<40}{value}" for name, value in rows))


def _judge(solution: "Solution", run: Path, config: EvaluateConfig) -> None:
    from fourier_ocp.report.evaluation import Evaluation
    from fourier_ocp.report.page import report_page
    from fourier_ocp.solution.solution import subject_of
    from fourier_ocp.solution.storage import json_ready
    from fourier_ocp.verify.described import is_first_guess

    if not all(map(math.isfinite, config.at.values())):
        raise InputError(f"Each value of at must be finite, not {config.at}.")
    slices = {name: _numbers(f"slices.{name}", values) for name, values in config.slices.items()}
    if slices and len(solution.family.axes) < 2:
        raise InputError("slices needs a family with two axes or more. Use at.NAME=VALUE to pick a member.")
    folder = run if run.is_dir() else run.with_name(f"{run.name}.evaluation")
    _find_problem(solution, run, config.source)
    evaluation = Evaluation.of(subject_of(solution), config.members, config.seed, config.target_mse)
    pictures = evaluation.pictures(config.at, slices) if config.figures else {}

    log.info("%s: %s. %s", solution.record["name"], solution.status, solution.message)
    if measures := evaluation.measures:
        _print_rows(
            f"On {measures['members']} unseen members, against {measures['reference']}:", evaluation.measure_rows()
        )
    if not is_first_guess(solution):
        _print_rows(f"Truncation of the {'control' if solution.controls else 'state'}:", evaluation.bound_rows())
    if evaluation.contradiction:
        log.warning("Warning: %s", evaluation.contradiction)
    results = {"status": solution.status, **measures, "error_bounds": evaluation.bounds}
    write_text(folder / "evaluation.json", json.dumps(json_ready(results), indent=2) + "\n")
    for name, drawing in pictures.items():
        with atomic_writer(folder / "figures" / f"{name}.png") as file:
            file.write(drawing.whole)
    if config.report:
        write_text(folder / "report.html", report_page(evaluation, pictures))
    written = ["evaluation.json", *["report.html"] * config.report, *["figures/"] * config.figures]
    log.info("\nWrote %s in %s", ", ".join(written), folder)


def _sum_up(folder: Path) -> None:
    from fourier_ocp.files.output import write_rows
    from fourier_ocp.report import sweep
    from fourier_ocp.report.canvas import png

    if not (rows := [sweep.job_row(job) for job in sweep.job_folders(folder)]):
        raise InputError(f"{folder} holds no solution and no jobs of a sweep.")
    log.info("%s", sweep.sweep_table(rows))
    write_rows(folder / "summary.csv", sweep.COLUMNS, (row.values() for row in rows))
    with atomic_writer(folder / "summary.png") as file:
        file.write(png(sweep.sweep_figure(rows)))
    log.info("\nWrote summary.csv and summary.png in %s", folder)


def job(given: DictConfig) -> None:
    config = OmegaConf.to_object(given)
    assert isinstance(config, EvaluateConfig)
    with terminal():
        try:
            evaluate(config)
        except InputError as error:
            log.error("Error: %s", error)
            fail(BAD_INPUT)


def main() -> None:
    register_schemas()
    run_app("evaluate", job)
