"""A run's old results go only once the new ones are safely written."""

import os
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from commands import PATIENCE, ROOT, python
from lightning import Callback

from fourier_ocp import load
from fourier_ocp.cli import run_folder

NEW = "train", "problem=rps_fixed", "overwrite=true", "hydra.run.dir=run"
# No file can grow beyond this many bytes, as on a full disk.
FULL = """
import resource, sys
from fourier_ocp.cli.train import main
import fourier_ocp.training.run, fourier_ocp.training.board, fourier_ocp.report.figures
resource.setrlimit(resource.RLIMIT_FSIZE, (size := int(sys.argv.pop()), size))
main()
"""
WAITING = """
import os, time
from pathlib import Path
from fourier_ocp.cli.train import main
from fourier_ocp.training.module import SurfaceModule

def join_epoch(module, join=SurfaceModule.join_epoch):
    Path(f"rank_{module.global_rank}").write_text(str(os.getpid()))
    if module.global_rank == 0:
        time.sleep(600)
    return join(module)

SurfaceModule.join_epoch = join_epoch
main()
"""


class Failing(Callback):
    fails = True

    def on_train_end(self, trainer, module):
        if Failing.fails:
            raise KeyError("late")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def run(trained, tmp_path):
    folder = shutil.copytree(trained("problem=lq2d", "seed=0"), tmp_path / "run")
    (folder / "figures").mkdir()
    for name in ("train.log", "report.html", "evaluation.json", "figures/mesh.png", "figures/mine.png", "notes.txt"):
        (folder / name).write_text("old")
    return folder


def test_a_refused_run_leaves_the_old_one_as_it_was(run, command):
    before = contents(run)
    code, output = command(*NEW, "warm_start=run")
    assert (code, len(output.splitlines())) == (2, 1), output
    assert (contents(run), list(run.glob("replacement*"))) == (before, [])


def test_a_refused_run_does_not_block_its_folder(run, command):
    assert command("train", "problem=rps_fixed", "warm_start=run", "hydra.run.dir=new")[0] == 2
    assert command("train", "problem=rps_fixed", "hydra.run.dir=new")[0] == 0


def test_a_run_may_start_from_the_one_that_it_replaces_and_takes_its_evaluation_away(run, command):
    (run / "solution.npz").chmod(0o600)
    (events,) = run.glob("events*")
    assert command("train", "problem=lq2d", "tol=1e-3", "warm_start=run", *NEW[2:])[0] == 0
    left = {str(path.relative_to(run)) for path in run.rglob("*")}
    own = {"config.yaml", "checkpoint.ckpt", "solution.npz", "metrics.json", "train.log"}
    assert left - own - {"figures", "figures/mine.png", "notes.txt"} == {path.name for path in run.glob("events*")}
    assert (load(run).metrics["tol"], (run / "solution.npz").stat().st_mode & 0o777) == (1e-3, 0o600)
    assert (events.exists(), "status" in (run / "train.log").read_text()) == (False, True)


def test_a_resumed_run_takes_its_evaluation_away(run, command):
    assert command("train", "resume=run")[0] == 0
    assert not (run / "report.html").exists()


def test_a_late_error_keeps_both_runs_and_the_new_one_resumes(run, command, monkeypatch):
    before = contents(run)
    code, output = command(*NEW, f"+callbacks.mine._target_={__name__}.Failing")
    assert (code, "is unchanged" in output, contents(run)) == (1, True, before)
    assert command(*NEW, "warm_start=run")[0] == 2
    monkeypatch.setattr(Failing, "fails", False)
    assert command("train", "resume=run")[0] == 0
    assert (len(load(run).states), list(run.glob("replacement*"))) == (3, [])


@pytest.mark.parametrize("moves", [0, 1, 4, 5])
def test_resuming_mends_a_replacement_that_was_cut_short(run, command, monkeypatch, moves):
    left, move = iter(range(moves)), run_folder.move

    def mortal(source, path):
        if next(left, None) is None:
            raise SystemExit(9)
        move(source, path)

    with monkeypatch.context() as patch:
        patch.setattr(run_folder, "move", mortal)
        assert command(*NEW)[0] == 9
    assert len(load(run).states) == (3 if moves else 2)
    assert command("train", "resume=run")[0] == 0
    assert (len(load(run).states), run_folder.stored_config(run)["problem"]["kind"]) == (3, "game")


@pytest.mark.parametrize("size", [0, 3000])
def test_a_full_disk_gets_one_line_and_loses_nothing(run, tmp_path, size):
    before = contents(run)
    result = python("-c", FULL, *NEW[1:], size, cwd=tmp_path)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
    assert result.stderr.count("Free some space") == 1
    assert contents(run) == before


@pytest.mark.parametrize("name", ["solution.npz", "config.yaml", "../link", "../starts.csv"])
def test_a_table_never_replaces_what_it_is_made_from(run, command, tmp_path, name):
    (tmp_path / "starts.csv").write_text("x,v\n1.5,2\n")
    (tmp_path / "link").symlink_to(run / "metrics.json")
    (run / "metrics.json").touch()
    before = contents(run), contents(tmp_path)
    assert command("evaluate", "run=run", "points=starts.csv", f"out=run/{name}", "overwrite=true")[0] == 2
    assert (contents(run), contents(tmp_path)) == before


def test_an_export_never_replaces_the_problems_file(command, tmp_path):
    source = shutil.copy(ROOT / "examples" / "van_der_pol.py", tmp_path / "mine.py")
    assert command("train", "problem=custom", "problem.source=mine.py:VanDerPol", "hydra.run.dir=run")[0] == 0
    code, output = command("evaluate", "run=run", "export=mine.py", "overwrite=true")
    assert (code, "also an input" in output, "class VanDerPol" in source.read_text()) == (2, True, True)


@pytest.mark.parametrize(("ranks", "number"), [("0", signal.SIGTERM), ("01", signal.SIGTERM), ("0", signal.SIGINT)])
def test_a_signal_ends_all_processes_while_one_waits_for_another(tmp_path, monkeypatch, ranks, number):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    (tmp_path / "waiting.py").write_text(WAITING)
    command = [sys.executable, "waiting.py", "problem=lq", "trainer.devices=2", "trainer.strategy=ddp"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True) as leader:
        try:
            while leader.poll() is None and not all((tmp_path / f"rank_{rank}").exists() for rank in "01"):
                time.sleep(0.05)
            time.sleep(0.3)
            pids = {rank: int((tmp_path / f"rank_{rank}").read_text()) for rank in "01"}
            for rank in ranks:
                os.kill(pids[rank], number)
            errors = leader.communicate(timeout=PATIENCE / 5)[1]
        except BaseException:
            os.killpg(leader.pid, signal.SIGKILL)
            raise
    assert (leader.returncode, psutil.pid_exists(pids["1"]), "Traceback" in errors) == (128 + number, False, False)
