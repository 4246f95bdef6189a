"""The names of the files that the commands write, and which files an output may take the place of."""

import os
from collections.abc import Iterable
from pathlib import Path

from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import Target
from fourier_ocp.files.text import read_bytes

CONFIG, LOG, CHECKPOINT = "config.yaml", "train.log", "checkpoint.ckpt"
SOLUTION, METRICS, EVENTS = "solution.npz", "metrics.json", "events.out.tfevents."
RESULTS = (CONFIG, CHECKPOINT, SOLUTION, METRICS)
EVALUATION, REPORT, FIGURES = "evaluation.json", "report.html", "figures"
PICTURES = (
    "error_map", "paths", "constraints", "loop_paths", "loop_spread", "loop_push", "loop_times", "control",
    "error_surface", "mesh", "patches", "surfaces", "slice_*", "phase_plane", "simplex", "convergence", "decay",
)  # fmt: skip
SUMMARIES = ("summary.csv", "summary.png", "summary.pdf")


def new_file(
    name: str | os.PathLike[str], overwrite: bool, remedy: str, inputs: Iterable[Path] = (), solution: bool = False
) -> Target:
    """An output that the user has named. Even `overwrite` gives up none of the `inputs`, and nothing of a run."""
    path = Path(name).expanduser()
    refusal = f"{path} already exists. Choose another name, or {remedy} to replace it."
    try:
        if path.exists():
            _require_replaceable(path, inputs, solution)
            if not overwrite:
                raise InputError(refusal)
    except OSError as error:
        raise InputError(f"Cannot use {path}: {error.strerror or error}.") from error
    return Target(path, refusal * (not overwrite))


def _require_replaceable(path: Path, inputs: Iterable[Path], solution: bool) -> None:
    real = path.resolve()
    if not path.is_file():
        raise InputError(f"{path} is a {'folder' if path.is_dir() else 'device or a pipe'}. Give a file's name.")
    if any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input. Write to another file.")
    of_a_run = (real.name in (*RESULTS, LOG) or real.name.startswith(EVENTS)) and (real.parent / CONFIG).exists()
    if of_a_run and not (solution and real.name == SOLUTION):
        raise InputError(f"{path} belongs to a run, and would be lost. Write to another file.")
    if not solution and read_bytes(path, 4) == b"PK\x03\x04":
        raise InputError(f"{path} is a solution, a checkpoint or a workbook, and would be lost. Write to another file.")


def remove_evaluation(folder: Path) -> None:
    """It is about a solution that is being replaced. The user's own files stay."""
    pictures = [path for name in PICTURES for path in (folder / FIGURES).glob(f"{name}.png")]
    for path in (folder / EVALUATION, folder / REPORT, *pictures):
        path.unlink(missing_ok=True)
    if pictures and not any((folder / FIGURES).iterdir()):
        (folder / FIGURES).rmdir()
