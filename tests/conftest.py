import os
import sys

# Tests run side by side, one to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import signal
from functools import cache

import pytest
from commands import ROOT
from hydra.core.global_hydra import GlobalHydra
from watchers import Batches

from benchmarks.runs import run
from fourier_ocp.cli import evaluate, train


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a run with the given overrides, made once."""

    @cache
    def folder(*overrides):
        path = tmp_path_factory.mktemp("run")
        run(list(overrides), path)
        return path

    return folder


@pytest.fixture
def examples(trained):
    """The folder of a run of one of the examples with switches and jumps."""
    return lambda name: trained("problem=custom", f"problem.source={ROOT}/examples/switches_and_jumps.py:{name}")


@pytest.fixture
def batches():
    """What a `Batches` callback sees during the test."""
    Batches.seen.clear()
    return Batches.seen


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs a command's `main` in this process, which spares its imports. Gives the exit code and all output."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *map(str, arguments)])
        code = 0
        try:
            {"train": train, "evaluate": evaluate}[name].main()
        except SystemExit as stop:
            code = stop.code
        GlobalHydra.instance().clear()
        return code, "".join(capsys.readouterr())

    yield call
    for number, handler in handlers.items():
        signal.signal(number, handler)
