"""Writes the samples of the present file formats. Once a version has been released, its samples must never change.

python tests/data/write_samples.py [NAME ...]
"""

import json
import math
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import torch

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from benchmarks.runs import run  # noqa: E402
from fourier_ocp.files.names import CHECKPOINT  # noqa: E402
from fourier_ocp.solution import storage  # noqa: E402
from fourier_ocp.training import checkpoint  # noqa: E402

# Each one's source and settings, and what the search must hold when its checkpoint is taken.
SAMPLES = {
    "feedback": ("tests/stored_problems.py:Steered", ["tol=0.01", "feedback=true"], "learnt"),
    "choices": ("tests/stored_problems.py:Launch", [], "queue"),
    "branches": ("examples/switches_and_jumps.py:TwoBerths", [], "closed"),
    "polished": ("tests/stored_problems.py:Ramp", ["tol=0.001", "polish=true"], "queue"),
    "phases": ("tests/phase_problems.py:Crossing", [], "queue"),
    "controller": (
        "tests/loop_problems.py:Cart",
        ["tol=0.005", "controller.period=0.1", "controller.receding=true"],
        "queue",
    ),
}
FRACTIONS = 0.0, 0.07, 0.3, 0.61, 1.0


def answers(solution):
    members = solution.family.sample(4, torch.Generator().manual_seed(0))
    x0, p = members.tensor_split([len(solution.family.states)], 1)
    t = solution.start_time + solution.horizon(x0, p)[:, None] * members.new_tensor(FRACTIONS)
    found = {"x0": x0, "p": p, "t": t}
    found |= {name: getattr(solution, name)(t, x0, p) for name in ("control", "state", "costate")}
    found |= {name: getattr(solution, name)(x0, p) for name in ("cost", "horizon", "design")}
    if solution.law is not None:
        found["feedback"] = solution.feedback(t[0, 1], x0, p)
    return {name: values.tolist() for name, values in found.items()}


def write_sample(folder, source, settings, kind):
    write = checkpoint.write

    def keep_first_of_kind(path, content):
        if content.search[kind] and not path.exists():
            write(path, content)

    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.multiple("fourier_ocp.training.run", CHECKPOINT_SECONDS=0, SAVING_SHARE=math.inf),
        # A checkpoint grows with its members.
        patch.multiple("fourier_ocp.search.context", FEWEST_GUESS_MEMBERS=24, MOST_GUESS_MEMBERS=24),
        patch.object(checkpoint, "write", keep_first_of_kind),
    ):
        solution = run(["problem=custom", f"problem.source={ROOT / source}", "threads=1", *settings], Path(scratch))
        assert solution.status == "converged", solution.message
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(Path(scratch, CHECKPOINT), folder / CHECKPOINT)
        # A run stores its source's whole path, and a sample must serve in any checkout.
        config = Path(scratch, "config.yaml").read_text().replace(str(ROOT / source), source)
    (folder / "config.yaml").write_text(config)
    solution.record["problem"]["source"] = source
    solution.save(folder, overwrite=True)
    (folder / "answers.json").write_text(json.dumps(answers(solution)) + "\n")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*only a first guess")
    for name in sys.argv[1:] or SAMPLES:
        write_sample(ROOT / "tests" / "data" / f"version_{storage.VERSION}" / name, *SAMPLES[name])
