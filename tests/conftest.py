import os
import sys

# Tests run side by side, one to a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import ctypes
import signal
import tempfile
from functools import cache
from pathlib import Path

import pytest
from commands import ROOT
from hydra.core.global_hydra import GlobalHydra
from watchers import Batches

from benchmarks.runs import run
from fourier_ocp.cli import evaluate, train
from fourier_ocp.optim.native import build, library

SANITIZERS = ("-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
# Those that are installed, and the widths that this kind of processor never has.
VARIANTS = build.variants()
VARIANTS += [build.Variant(lanes, lanes) for lanes in (4, 8) if lanes > VARIANTS[-1].lanes]


def pytest_addoption(parser):
    parser.addoption(
        "--sanitized", action="store_true", help="build the native engine with ASan and UBSan, and use that"
    )


def pytest_configure(config):
    if not config.getoption("sanitized"):
        return
    if not hasattr(ctypes.CDLL(None), "__asan_init"):
        raise pytest.UsageError("--sanitized needs the sanitizer's library in LD_PRELOAD, as .ci/run sets it.")
    # Other processes, such as the compiler, have no use for it.
    os.environ.pop("LD_PRELOAD", None)
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    build.BUILT = Path(folder.name)
    if failure := build.build(build.BUILT, SANITIZERS):
        raise pytest.UsageError(failure)
    library.libraries.cache_clear()


class Called:
    """A library that tells whether it was asked for anything."""

    def __init__(self, loaded):
        self.loaded, self.called = loaded, False

    def __getattr__(self, name):
        self.called = True
        return getattr(self.loaded, name)


@pytest.fixture(scope="session")
def runnable(request, tmp_path_factory):
    """A variant's library. One that this processor cannot run is built again, with the instructions that it has."""
    assert library.libraries(), library.why_missing()
    widest = library.libraries()[1].engine_widest()
    narrow = [variant for variant in VARIANTS if variant.lanes == 1 and variant.needs <= widest][-1]

    @cache
    def loaded(variant):
        if variant.needs <= widest:
            return library.load(build.BUILT / variant.file(build.sources_digest()))
        flags = SANITIZERS if request.config.getoption("sanitized") else ["-O1"]
        portable = variant._replace(flags=narrow.flags)
        return library.load(build.compile_variant(portable, tmp_path_factory.mktemp("engine"), flags))

    return loaded


@pytest.fixture
def only(runnable, monkeypatch):
    """Leaves the engine no other library than a variant's, which the test must then use."""
    chosen = []

    def choose(variant):
        chosen.append(own := Called(runnable(variant)))
        monkeypatch.setattr(library, "libraries", lambda: {variant.lanes: own})

    yield choose
    assert all(own.called for own in chosen)


@pytest.fixture(params=VARIANTS, ids=lambda variant: f"{variant.lanes}-of-{variant.needs}-lanes")
def width(request, only):
    """The test runs once on each variant of the engine."""
    only(request.param)
    return request.param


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
