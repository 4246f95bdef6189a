"""Files are replaced whole or not at all, and only those that may be."""

import errno
import os
import shutil
import threading

import pytest
from commands import python
from judge import DATA

from fourier_ocp import InputError, load
from fourier_ocp.files import atomic
from fourier_ocp.files.atomic import Target

KILLED = """
import os, sys
from pathlib import Path
from fourier_ocp.files import atomic
if sys.argv[2] == "named":
    atomic._nameless_file = lambda folder: None
os.fsync = lambda _: os.kill(os.getpid(), 9)
atomic.Target(Path(sys.argv[1])).write("new")
"""


@pytest.fixture(params=["linux", "without nameless files", "without links"])
def disk(request, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links here")

    if request.param != "linux":
        monkeypatch.setattr(atomic, "_nameless_file", lambda folder: None)
    if request.param == "without links":
        monkeypatch.setattr(os, "link", refuse)


@pytest.fixture(scope="module")
def solution():
    return load(DATA / "version_3" / "choices")


@pytest.mark.usefixtures("disk")
@pytest.mark.parametrize(("method", "name"), [("save", "a.npz"), ("export", "a.py")])
def test_of_two_writers_to_a_new_path_one_is_refused(solution, method, name, tmp_path, monkeypatch):
    both, outcomes = threading.Barrier(2), []
    monkeypatch.setattr(os, "fsync", lambda _: both.wait(60))

    def write():
        try:
            outcomes.append(getattr(solution, method)(tmp_path / name).name)
        except InputError as error:
            outcomes.append("already exists" in str(error))

    threads = [threading.Thread(target=write) for _ in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert set(outcomes) == {name, True}
    assert [(path.name, path.stat().st_size > 1000) for path in tmp_path.iterdir()] == [(name, True)]


@pytest.mark.usefixtures("disk")
def test_a_replaced_file_keeps_its_mode_and_a_link_stays_a_link(solution, tmp_path):
    (real := tmp_path / "store" / "real.npz").parent.mkdir()
    (link := tmp_path / "link.npz").symlink_to(real)
    solution.save(link)
    real.write_text("old")
    real.chmod(0o640)
    solution.save(link, overwrite=True)
    assert (link.is_symlink(), real.stat().st_mode & 0o777, load(real).states) == (True, 0o640, solution.states)


def test_a_name_may_be_as_long_as_the_system_allows(solution, tmp_path):
    assert load(solution.save(tmp_path / ("a" * 255))).states == solution.states


@pytest.mark.parametrize("draft", ["nameless", "named"])
def test_a_kill_leaves_no_draft_for_long(draft, tmp_path):
    (path := tmp_path / "a [1].txt").write_text("old")
    assert python("-c", KILLED, path, draft).returncode == -9
    assert (path.read_text(), len(list(tmp_path.iterdir()))) == ("old", 1 + (draft == "named"))
    Target(path).write("newer")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.usefixtures("disk")
def test_a_live_writers_draft_is_left_alone(tmp_path):
    with Target(tmp_path / "a").writer() as file:
        file.write(b"slow")
        file.flush()
        Target(tmp_path / "a").write("quick")
    assert (tmp_path / "a").read_text() == "slow"


def test_an_output_never_replaces_a_part_of_a_run_or_a_device(solution, tmp_path):
    run = shutil.copytree(DATA / "version_3" / "choices", tmp_path / "run")
    os.mkfifo(tmp_path / "pipe")
    before = {path: path.read_bytes() for path in (*run.iterdir(), solution.save(tmp_path / "kept"))}
    for method, path, cause in (
        ("report", run / "solution.npz", "belongs to a run"),
        ("report", tmp_path / "kept", "is a solution"),
        ("save", run / "checkpoint.ckpt", "belongs to a run"),
        ("save", run / "config.yaml", "belongs to a run"),
        ("save", tmp_path / "pipe", "a pipe"),
    ):
        with pytest.raises(InputError, match=cause):
            getattr(solution, method)(path, overwrite=True)
    assert before == {path: path.read_bytes() for path in before}
