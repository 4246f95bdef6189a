"""A run's folder: claiming it, replacing its run, and the config that it keeps for `resume` and `evaluate.py`."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from fourier_ocp.cli.hydra_app import read_yaml
from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import move, remove_drafts, try_lock, write_error
from fourier_ocp.files.names import CHECKPOINT, CONFIG, EVENTS, LOG, RESULTS, SOLUTION, remove_evaluation
from fourier_ocp.settings import SEARCH_SECONDS

# A run that is to replace another works in such a folder within the other's, until it has a solution.
REPLACEMENT = re.compile(r"replacement_(\d+)")
# What a resumed run may change. Anything else would make its checkpoint meaningless.
RESUMABLE = (
    "resume", "strict", "engine", "threads", "memory_gb", "al.ell", "optimizer.max_iter", "data.batch_size",
    "problem.source", "search.max_M", "search.max_segments", "search.max_members", "search.stages", "search.seconds",
    "trainer.", "callbacks", "logger", "progress", "optimized_metric",
)  # fmt: skip


def _run_folder(*, _root_: DictConfig) -> str:
    """Where the run's files go. When it resumes, that is not the folder that Hydra made."""
    made = HydraConfig.get().runtime.output_dir if HydraConfig.initialized() else "."
    return str(Path(_root_.get("resume") or made).expanduser().resolve())


# On import, so that a job has it in whatever process its launcher starts.
OmegaConf.register_new_resolver("run_folder", _run_folder, replace=True)


def stored_config(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise InputError(f"There is no run folder at {folder}.")
    if not (folder / CONFIG).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {CONFIG}.")
    config = OmegaConf.to_container(read_yaml(folder / CONFIG))
    if not isinstance(config, dict) or not isinstance(config.get("problem"), dict):
        raise InputError(f"{folder / CONFIG} is damaged, or not the config of a run.")
    return {str(key): value for key, value in config.items()}


def _comparable(config: Any, key: str) -> Any:
    """A setting without what a resumed run may change, so that the first command can be repeated with `resume`."""
    value = OmegaConf.select(config, key)
    if isinstance(value, DictConfig):
        return {name: entry for name, entry in value.items() if f"{key}.{name!s}" not in RESUMABLE}
    return Path(value).resolve() if key in ("data.points", "warm_start") and isinstance(value, str) else value


def _resolved(config: DictConfig, key: str) -> Any:
    value = OmegaConf.select(config, key)
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def resumed_config(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    """The stored config, with the settings that the command line may change."""
    stored = OmegaConf.create(stored_config(latest(Path(config.resume).expanduser())))
    if (
        OmegaConf.select(stored, "search.max_segments") is None
        and OmegaConf.select(stored, "search.seconds") == SEARCH_SECONDS
    ):
        # A config from before there were segments holds this default, which then never cut a stage short.
        stored.search.seconds = None
    for override in overrides:
        key = override.lstrip("+~").partition("=")[0]
        if key.startswith(RESUMABLE):
            OmegaConf.update(stored, key, _resolved(config, key), merge=False, force_add=True)
        elif _comparable(config, key) != _comparable(stored, key):
            raise InputError(
                f"{key} cannot change in a resumed run. To go on with other settings, start a new run with "
                f"warm_start={config.resume}."
            )
    return dict(OmegaConf.to_container(stored))  # type: ignore[arg-type]


def _replacements(folder: Path) -> dict[int, Path]:
    found = ((REPLACEMENT.fullmatch(path.name), path) for path in folder.glob("replacement_*"))
    return dict(sorted((int(match[1]), path) for match, path in found if match and (path / CONFIG).is_file()))


def latest(folder: Path) -> Path:
    """Where the run is that was last started in `folder`."""
    return [folder, *_replacements(folder).values()][-1]


def _holds_results(folder: Path) -> list[str]:
    return [name for name in RESULTS if (folder / name).exists()]


@contextmanager
def claimed(folder: Path, resuming: bool, overwrite: bool) -> Iterator[Path]:
    """Hold the folder against other runs, and yield the one to work in."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _refuse_results(folder, resuming or overwrite)
        lock = (folder / LOG).open("a")
    except OSError as error:
        raise write_error(folder, error) from error
    with lock:
        if not try_lock(lock):
            raise InputError(f"Another run is using {folder}. Wait for it, or choose another folder.")
        _refuse_results(folder, resuming or overwrite)
        work, number = latest(folder), max(_replacements(folder), default=0)
        while not resuming and (_holds_results(work) or (work != folder and work.exists())):
            work = folder / f"replacement_{(number := number + 1)}"
        work.mkdir(exist_ok=True)
        remove_drafts(work)
        try:
            yield work
        finally:
            # Bad input leaves nothing behind.
            if work.is_dir() and [path.name for path in work.iterdir()] == [LOG]:
                (work / LOG).unlink()
            if work != folder:
                remove_if_empty(work)


def _refuse_results(folder: Path, allowed: bool) -> None:
    if not allowed and (found := _holds_results(folder)):
        raise InputError(
            f"{folder} already holds a run ({found[0]}). Choose another folder, continue it with resume={folder}, "
            "or replace it with overwrite=true."
        )


def discard_if_unstarted(work: Path) -> None:
    """For a new run that has failed. Without a checkpoint it has nothing to keep, and would only block the folder."""
    if _holds_results(work) == [CONFIG]:
        for path in (work / CONFIG, *work.glob(f"{EVENTS}*")):
            path.unlink()


def replace_run(folder: Path, work: Path) -> None:
    """With the finished one in `work`. Until its config has moved, `resume` would finish what a kill cuts short."""
    for other in _replacements(folder).values():
        if other != work:
            shutil.rmtree(other)
    remove_evaluation(folder)
    for events in folder.glob(f"{EVENTS}*"):
        events.unlink()
    if not (work / CHECKPOINT).exists():
        (folder / CHECKPOINT).unlink(missing_ok=True)
    files = [path.relative_to(work) for path in work.rglob("*") if path.is_file()]
    for name in sorted(files, key=lambda name: {SOLUTION: -1, CHECKPOINT: 1, CONFIG: 2, LOG: 3}.get(str(name), 0)):
        move(work / name, folder / name)
    shutil.rmtree(work)


def remove_if_empty(folder: Path) -> None:
    """Hydra makes a folder before the job can tell whether it needs one."""
    with suppress(OSError):
        folder.rmdir()
