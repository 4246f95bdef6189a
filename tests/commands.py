"""Runs as a user makes them: the two commands, in processes of their own, and `solve`."""

import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

from fourier_ocp import ConvergenceWarning, solve

ROOT = Path(__file__).parents[1]
PATIENCE = 300
# Its mesh changes before and after its members do.
MESHED = ("problem=van_der_pol_bounded", "basis.N=2", "tol=0.5", "search.aim=1e-4", "search.stages=2")


def quietly(problem, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(problem, **settings)


def python(*arguments, cwd=ROOT):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE, check=False)


def train(*arguments, cwd=ROOT):
    return python(ROOT / "train.py", *arguments, cwd=cwd)


def evaluate(*arguments, cwd=ROOT):
    return python(ROOT / "evaluate.py", *arguments, cwd=cwd)


def kill_after_checkpoint(arguments, folder, delay, number=signal.SIGKILL):
    """Send a signal `delay` seconds after the run's first checkpoint, and return its exit code."""
    command = [sys.executable, ROOT / "train.py", *arguments]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while child.poll() is None and not (folder / "checkpoint.ckpt").exists():
            time.sleep(0.005)
        time.sleep(delay)
        child.send_signal(number)
        return child.wait(PATIENCE)
