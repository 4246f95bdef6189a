"""The evaluation command."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

from fourier_ocp.cli.hydra_app import BAD_INPUT, fail, log, run_app, terminal
from fourier_ocp.cli.run_folder import latest, stored_config
from fourier_ocp.cli.schema import EvaluateConfig, register_schemas
from fourier_ocp.errors import InputError
from fourier_ocp.files import names
from fourier_ocp.files.atomic import Target
from fourier_ocp.problems.base import finite_number
from fourier_ocp.problems.catalogue import build_problem, split_source
from fourier_ocp.settings import MOST_EVALUATED, MOST_TIMES, require_above, require_whole

if TYPE_CHECKING:
    from fourier_ocp.report.evaluation import Evaluation
    from fourier_ocp.solution.solution import Solution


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


def _targets(config: EvaluateConfig, run: Path) -> list[Target | None]:
    """For `out` and `export`."""
    stored = stored_config(run) if (run / names.CONFIG).is_file() and (config.out or config.export) else {}
    sources = [str(source).rpartition(":")[0] for source in (config.source, stored.get("problem", {}).get("source"))]
    given = (config.run, config.points, *sources, stored.get("data", {}).get("points"))
    inputs = [Path(name).expanduser() for name in given if name and isinstance(name, str)]
    out, export = (
        names.new_file(name, config.overwrite, "add overwrite=true", inputs) if name else None
        for name in (config.out, config.export)
    )
    if out and export and out.path.resolve() == export.path.resolve():
        raise InputError(f"out and export both name {out.path}. Give each a file of its own.")
    return [out, export]


def evaluate(config: EvaluateConfig) -> None:
    if config.run is None:
        raise InputError("Give run=RUN_DIR: a run's folder, a sweep's folder or a solution file.")
    run = Path(config.run).expanduser()
    if not run.exists():
        raise InputError(f"There is no run folder or solution at {run}.")
    if (config.points is None) != (config.out is None):
        raise InputError("points=FILE and out=FILE go together: the members to answer, and the table to write.")
    require_whole("members", config.members, least=2, most=MOST_EVALUATED)
    require_whole("seed", config.seed, least=0)
    require_above("target_mse", config.target_mse)
    times = _times(config.times)
    out, export = _targets(config, run)

    single = not run.is_dir() or (run / names.CONFIG).exists() or (run / names.SOLUTION).exists()
    if not (single or out or export):
        _sum_up(run, config)
        return
    from fourier_ocp.solution.solution import load, write_export

    solution = load(run)
    if not (out or export):
        _judge(solution, run, config)
    elif solution.status != "converged":
        log.warning("Warning: this solution is %s. %s", solution.status, solution.message.splitlines()[0])
    if export:
        write_export(solution, export)
        log.info("Wrote %s", export.path)
    if out and config.points:
        from fourier_ocp.cli.answers import write_answers

        log.info("Wrote %d members to %s", write_answers(solution, Path(config.points), times, out), out.path)


def _find_problem(solution: "Solution", run: Path, source: str | None) -> None:
    """A user's own problem is taken from `source` or the run's config, and never from a path in the solution file."""
    from fourier_ocp.solution.solution import has_built_in_problem

    if has_built_in_problem(solution):
        return
    stored = stored_config(run)["problem"] if (run / names.CONFIG).is_file() else {}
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


def _evaluated(solution: "Solution", run: Path, config: EvaluateConfig) -> "Evaluation":
    from fourier_ocp.report.evaluation import Evaluation
    from fourier_ocp.solution.solution import subject_of

    _find_problem(solution, run, config.source)
    return Evaluation.of(subject_of(solution), config.members, config.seed, config.target_mse)


def _write_measures(evaluation: "Evaluation", folder: Path) -> None:
    from fourier_ocp.solution.storage import json_ready

    results = {"status": evaluation.solution.status, **evaluation.measures, "error_bounds": evaluation.bounds}
    Target(folder / names.EVALUATION).write(json.dumps(json_ready(results), indent=2) + "\n")


def _judge(solution: "Solution", run: Path, config: EvaluateConfig) -> None:
    from fourier_ocp.report.page import report_page
    from fourier_ocp.verify.described import is_first_guess

    if not all(map(math.isfinite, config.at.values())):
        raise InputError(f"Each value of at must be finite, not {config.at}.")
    slices = {name: _numbers(f"slices.{name}", values) for name, values in config.slices.items()}
    if slices and len(solution.family.axes) < 2:
        raise InputError("slices needs a family with two axes or more. Use at.NAME=VALUE to pick a member.")
    folder = run if run.is_dir() else run.with_name(f"{run.name}.evaluation")
    evaluation = _evaluated(solution, run, config)
    pictures = evaluation.pictures(config.at, slices) if config.figures else {}

    log.info("%s: %s. %s", solution.record["name"], solution.status, solution.message)
    if measures := evaluation.measures:
        _print_rows(
            f"On {measures['members']} unseen members, against {measures['reference']}:", evaluation.measure_rows()
        )
    if not (is_first_guess(solution) or any(solution.atlas.polished)):
        _print_rows(f"Truncation of the {'control' if solution.controls else 'state'}:", evaluation.bound_rows())
    if evaluation.contradiction:
        log.warning("Warning: %s", evaluation.contradiction)
    _write_measures(evaluation, folder)
    for name, drawing in pictures.items():
        Target(folder / names.FIGURES / f"{name}.png").write(drawing.whole)
    if config.report:
        Target(folder / names.REPORT).write(report_page(evaluation, pictures))
    written = [names.EVALUATION, *[names.REPORT] * config.report, *[f"{names.FIGURES}/"] * config.figures]
    log.info("\nWrote %s in %s", ", ".join(written), folder)


def _job_row(job: Path, config: EvaluateConfig) -> dict[str, Any]:
    """A job that cannot be evaluated keeps its own figures, and says why."""
    from fourier_ocp.report import sweep
    from fourier_ocp.solution.solution import load

    row, notes = sweep.job_row(job), []
    if latest(job) != job:
        notes.append("A later run in its folder has not finished. This row is the earlier one's.")
    if row["status"] != "failed" and (job / names.SOLUTION).exists():
        try:
            _write_measures(evaluation := _evaluated(load(job), job, config), job)
            row |= {key: evaluation.measures.get(key) for key in sweep.MEASURES}
            notes.append(evaluation.contradiction or "")
        except InputError as error:
            notes.append(f"It cannot be evaluated: {error}")
    for note in filter(None, notes):
        log.warning("Warning: job %s: %s", job.name, note)
    return row | {"message": " ".join(filter(None, [row["message"], *notes]))}


def _sum_up(folder: Path, config: EvaluateConfig) -> None:
    from fourier_ocp.files.output import write_rows
    from fourier_ocp.report import sweep

    if not (rows := [_job_row(job, config) for job in sweep.job_folders(folder)]):
        raise InputError(f"{folder} holds no solution and no jobs of a sweep.")
    log.info("%s", sweep.sweep_table(rows))
    table, *pictures = (Target(folder / name) for name in names.SUMMARIES)
    write_rows(table, sweep.COLUMNS, ([row[key] for key in sweep.COLUMNS] for row in rows))
    for picture in pictures:
        picture.write(sweep.sweep_picture(rows, picture.path.suffix[1:]))
    log.info("\nWrote %s in %s", ", ".join(names.SUMMARIES), folder)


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
