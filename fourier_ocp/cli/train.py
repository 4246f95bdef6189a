"""The training command."""

import json
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.types import RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from fourier_ocp.cli import run_folder
from fourier_ocp.cli.hydra_app import (
    BAD_INPUT,
    DIVERGED,
    NOT_ACCURATE,
    JobFailed,
    Lines,
    Signalled,
    fail,
    log,
    log_to,
    run_app,
    terminal,
)
from fourier_ocp.cli.schema import TrainConfig, register_schemas
from fourier_ocp.cli.score import LAW_METRICS, METRICS, require_metric, score, searches, worst
from fourier_ocp.errors import MEMORY_ADVICE, InputError, is_out_of_memory
from fourier_ocp.files import names
from fourier_ocp.files.atomic import NO_ROOM, Target, write_error
from fourier_ocp.problems.catalogue import build_problem, split_source, validate_problem
from fourier_ocp.settings import several_processes, validate

if TYPE_CHECKING:
    from fourier_ocp.solution.solution import Solution


def typed_config(config: Any) -> TrainConfig:
    """Checked settings, with absolute paths, so that they still hold when the run is resumed from elsewhere."""
    plain = OmegaConf.to_container(config, resolve=True) if isinstance(config, DictConfig) else config
    typed = OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(TrainConfig), plain))
    assert isinstance(typed, TrainConfig)
    validate(typed)
    validate_problem(typed.problem)
    require_metric(typed.optimized_metric, typed.feedback)
    if typed.problem["kind"] == "custom":
        typed.problem["source"] = "{}:{}".format(*split_source(typed.problem["source"]))
    if isinstance(typed.data.points, str):
        typed.data.points = _existing("data.points", typed.data.points, typed)
    if typed.warm_start is not None:
        typed.warm_start = _existing("warm_start", typed.warm_start, typed)
    return typed


def _existing(key: str, name: str, config: TrainConfig) -> str:
    path = Path(name).expanduser().resolve()
    if not path.exists() and config.resume is None:
        raise InputError(f"{key}: there is nothing at {path}.")
    return str(path)


def _flat(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value if isinstance(value, bool | int | float) else str(value)[:200]
    return flat


def _built(group: str, entries: Any) -> list[Any]:
    """The objects of a config group. An entry that is null is left out."""
    if entries is not None and not isinstance(entries, dict):
        raise InputError(f"{group} must hold named entries, each with a _target_, not {entries!r}.")
    built = []
    for name, entry in (entries or {}).items():
        if entry is None:
            continue
        if not isinstance(entry, dict) or "_target_" not in entry:
            raise InputError(f"{group}.{name} needs a _target_: the class to build, such as my_module.MyClass.")
        try:
            built.append(instantiate(entry, _convert_="all"))
        except InstantiationException as error:
            raise InputError(f"{group}.{name} cannot be built: {error.__cause__ or error}") from error
    return built


def _is_leader(trainer: Mapping[str, Any]) -> bool:
    """Whether this process writes the files. The others are started by Lightning, torchrun or SLURM."""
    ranks = (os.environ.get(name, "0") for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))
    return not several_processes(trainer) or all(rank == "0" for rank in ranks)


def _config_text(config: TrainConfig) -> str:
    return OmegaConf.to_yaml(asdict(config) | {"resume": None, "overwrite": False})


def _is_requeued(config: TrainConfig, folder: Path) -> bool:
    """SLURM and submitit start a job that was preempted again, with the same command."""
    record = run_folder.latest(folder) / names.CONFIG
    restarted = os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    return restarted and record.is_file() and record.read_bytes() == _config_text(config).encode()


def train(config: TrainConfig, folder: Path, overrides: list[str]) -> "Solution":
    """Run `config` in `folder`, from its checkpoint if it is resumed."""
    leader, resuming = _is_leader(config.trainer), config.resume is not None
    record = Target(folder / names.CONFIG)
    if leader and not resuming:
        # From here on the run can be resumed, even if it is killed during the imports.
        record.write(_config_text(config))

    from fourier_ocp.solution.solution import load
    from fourier_ocp.training.api import checked_plan

    saved = folder / names.CHECKPOINT
    resumes = resuming and saved.exists()
    # Bad input is refused before Lightning is imported, which takes seconds.
    plan = checked_plan(partial(build_problem, config.problem), config)
    warm_start = load(config.warm_start) if config.warm_start and not resumes else None

    from fourier_ocp.training.display import Display
    from fourier_ocp.training.recorder import Recorder
    from fourier_ocp.training.run import Run
    from fourier_ocp.training.trainer import Listeners

    recorder = Recorder(Display(config.progress, config.tol, log.info), folder if leader else None)
    listeners = Listeners.of(_built("callbacks", config.callbacks), _built("logger", config.logger))
    run = Run(plan, config, recorder, listeners, config.problem)
    for logger in listeners.loggers:
        logger.log_hyperparams(_flat(asdict(config)))
    solution = run.solve(saved if resumes else None, warm_start)
    if leader and resuming:
        record.write(_config_text(config))
    recorder.finish(solution, _flat(asdict(config)), overrides)
    return solution


def _summarise(solution: "Solution", folder: Path) -> None:
    from fourier_ocp.verify.described import has_controller, orders_text

    metrics = solution.metrics
    violations = ", ".join(f"{name} {size:.1e}" for name, size in metrics["violations"].items() if size is not None)
    gap, miss, cost = (float("inf") if metrics[key] is None else metrics[key] for key in ("gap", "miss", "cost"))
    lines = {
        "status": solution.status,
        "orders": f"{orders_text(solution)}, {metrics['members']} members",
        "mean cost": f"{cost:.8g}",
        "violations": violations,
        "cost gap": f"{gap:.1e}, with a scaled miss of {miss:.1e} (tol={metrics['tol']:g})",
        "fit": f"{metrics['fit_seconds']:.2f} s, {metrics['outer_iterations']} outer iterations",
        "files": folder,
    }
    log.info("\n%s", "\n".join(f"{name:<11} {value}" for name, value in lines.items() if value))
    if solution.status != "converged":
        log.warning("%s: %s", solution.status, solution.message)
    else:
        if has_controller(solution):
            log.info(solution.message)
        for sentence in solution.metrics["extrapolations"]:
            log.warning("Warning: %s", sentence)


def _refuse_processes_in_sweep(config: TrainConfig) -> None:
    if several_processes(config.trainer) or str(config.trainer.get("strategy")).startswith("ddp"):
        raise InputError(
            "Several processes cannot train within a multirun: each would run the whole sweep again. Use "
            "trainer.devices=1 with launcher=joblib to run the jobs side by side, or start the runs one by one."
        )


def job(given: DictConfig) -> float:
    """Returns the figure that a sweeper optimises."""
    hydra: Any = HydraConfig.get()
    try:
        return score(_run_job(given, hydra), given.optimized_metric, hydra.sweeper)
    except JobFailed:
        # With a wrong key, every job would fail.
        if not searches(hydra.sweeper) or given.optimized_metric not in METRICS + LAW_METRICS:
            raise
        return worst(hydra.sweeper)


def _explained(error: Exception, folder: Path) -> str:
    """In one line, or not at all for an error that nobody has foreseen."""
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return str(write_error(error.filename or folder, error))
    if is_out_of_memory(error):
        return " ".join([*str(error).splitlines()[:1], MEMORY_ADVICE])
    return str(error) * isinstance(error, InputError)


def _record_failure(folder: Path, error: Exception, overrides: list[str]) -> None:
    """For the summary of a sweep."""
    failure = {"status": "failed", "message": str(error), "overrides": overrides}
    with suppress(InputError):
        Target(folder / names.METRICS, "A job's own metrics stay.").write(json.dumps(failure, indent=2) + "\n")


def _say_what_is_kept(folder: Path, work: Path) -> None:
    if work != folder and (work / names.CONFIG).exists():
        log.warning(
            "The earlier run in %s is unchanged. resume=%s goes on with the new one; to give that up, delete %s.",
            *(folder, folder, work),
        )


def _run_job(given: DictConfig, hydra: Any) -> dict[str, Any]:
    folder = made = Path(hydra.runtime.output_dir)
    sweeping, leader, overrides = hydra.mode == RunMode.MULTIRUN, True, list(hydra.overrides.task)
    work = None  # the folder that this process writes to, once it has claimed one
    with ExitStack() as stack:
        stack.callback(run_folder.remove_if_empty, made)
        stack.enter_context(terminal(speaks=lambda: leader))
        try:
            if given.resume is not None:
                folder = Path(given.resume).expanduser().resolve()
                config = typed_config(run_folder.resumed_config(given, overrides))
            else:
                config = typed_config(given)
                config.resume = str(folder) if _is_requeued(config, folder) else None
            leader = _is_leader(config.trainer)
            if sweeping:
                log.info("\n#%s  %s", hydra.job.num, " ".join(overrides))
                _refuse_processes_in_sweep(config)
            if leader:
                work = stack.enter_context(run_folder.claimed(folder, config.resume is not None, config.overwrite))
                stack.enter_context(log_to(Lines((work / names.LOG).open("a", encoding="utf-8"), owns=True)))
            solution = train(config, work or run_folder.latest(folder), overrides)
            if work not in (None, folder) and (work / names.SOLUTION).exists():
                run_folder.replace_run(folder, work)
                work = folder
            for name in names.SUMMARIES if sweeping else ():
                Path(hydra.sweep.dir, name).unlink(missing_ok=True)
        except (Signalled, SystemExit):
            if work is not None:
                log.warning("Interrupted. Continue with resume=%s", folder)
            raise
        except Exception as error:
            cause = _explained(error, folder)
            log.error("Error: %s", cause or error, exc_info=not cause)
            if work is not None:
                if config.resume is None and (cause or work != folder):
                    run_folder.discard_if_unstarted(work)
                _say_what_is_kept(folder, work)
            if sweeping and folder == made:
                _record_failure(folder, error, overrides)
            fail(BAD_INPUT if cause else DIVERGED)
        _summarise(solution, work or folder)
        _say_what_is_kept(folder, work or folder)
    if leader and solution.status == "diverged":
        fail(DIVERGED)
    if leader and config.strict and solution.status != "converged":
        fail(NOT_ACCURATE)
    return solution.metrics


def main() -> None:
    register_schemas()
    run_app("train", job)
