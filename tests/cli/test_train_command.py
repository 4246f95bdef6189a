"""`train.py`: configs, folders, sweeps, signals and processes."""

import csv
import json
import shutil
import signal

import numpy as np
import pytest
import torch
from commands import MESHED, ROOT, kill_after_checkpoint, python, train
from hydra import compose, initialize_config_dir
from judge import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from watchers import WATCHED

from fourier_ocp import load
from fourier_ocp.cli import run_folder
from fourier_ocp.cli.schema import register_schemas
from fourier_ocp.cli.train import typed_config
from fourier_ocp.members.plan import Plan
from fourier_ocp.problems.catalogue import build_problem
from fourier_ocp.problems.model import Model
from fourier_ocp.settings import CONFIGS
from fourier_ocp.training import checkpoint

# A run of several stages, long enough to be interrupted.
STAGED = ("problem=rps", "search.M=3", "search.N=2")
COUNTED_SHARES = """
from pathlib import Path
from fourier_ocp.cli.train import main
from fourier_ocp.training.module import SurfaceModule

def share(module, rows, share=SurfaceModule.share):
    with (Path(__file__).parent / f"rank_{module.global_rank}").open("a") as file:
        print(len(own := share(module, rows)), file=file)
    return own

SurfaceModule.share = share
main()
"""
CHOICES = [f"{path.parent.name}={path.stem}" for path in sorted(CONFIGS.glob("*/*.yaml")) if path.stem != "custom"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def assert_same(first, second, tolerance):
    for one, other in zip(load(first).atlas.branches, load(second).atlas.branches, strict=True):
        torch.testing.assert_close(one.coefficients, other.coefficients, atol=tolerance, rtol=0)
    if (law := load(first).law) is not None:
        torch.testing.assert_close(law.state_dict(), load(second).law.state_dict(), atol=100 * tolerance, rtol=0)


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_builds(choice):
    register_schemas()
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = typed_config(compose("train", [choice, "threads=1"]))
    assert Plan.checked(Model(build_problem(config.problem)), config).orders.functions >= 1


def test_a_run_leaves_its_files_and_prints_no_noise(tmp_path):
    result = train("problem=rps", "basis.M=5", cwd=tmp_path)
    (folder,) = (tmp_path / "outputs").iterdir()
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout == (folder / "train.log").read_text()
    assert len(result.stdout.splitlines()) < 25
    assert {"config.yaml", "checkpoint.ckpt", "solution.npz"} <= {path.name for path in folder.iterdir()}
    assert metrics(folder)["status"] == "converged"
    events = EventAccumulator(str(folder)).Reload()
    wanted = {f"{kind}/{name}" for kind in ("violation", "multiplier", "penalty") for name in ("dynamics", "initial")}
    assert wanted | {"objective", "inner_iterations", "final/gap"} <= set(events.Tags()["scalars"])
    assert len(events.Scalars("violation/dynamics")) == metrics(folder)["outer_iterations"]
    checks = [stage["gap"] for stage in load(folder).record["stages"]]
    assert [event.value for event in events.Scalars("check/gap")] == pytest.approx(checks)
    assert events.Tags()["images"] == ["control"]
    assert events.PluginTagToContent("hparams")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("basis.K=3", "Unknown key basis.K"),
        ("problem=lq problem.floor=0.1", "Unknown key problem.floor"),
        ("problem=chess", "Unknown problem 'chess'. Choose one of: brachistochrone"),
        ("basis.M=0", "basis.M must be a whole number of at least 1"),
        ("basis.M=many", "Bad value for basis.M"),
        ("basis.M=[", "Cannot read the settings"),
        ("problem.T=inf", "problem.T must be a finite number"),
        ("problem.floor=1/3", "leaves the family empty"),
        ("problem=lq problem.x=[3,1]", "is empty"),
        ("problem.strategies=4", "must be odd"),
        ("problem=custom", "needs problem.source=FILE.py:CLASS"),
        (f"problem=custom problem.source={ROOT}/examples/van_der_pol.py:Other", "it has ['VanDerPol']"),
        ("resume=nowhere", "no run folder"),
        ("data.points=nowhere.csv", "there is nothing at"),
        ("problem.strategies=21 basis.N=10", "GB (memory_gb). Lower basis.N"),
        ("basis.N=[100000,99999]", "GB (memory_gb). Lower basis.N"),
        ("basis.M=100000", "GB (memory_gb). Lower"),
        ("problem.strategies=151 polish=false", "would take over"),
        ("problem.strategies=101 polish=false search.seconds=20", "against search.seconds=20"),
        ("trainer.devices=2 trainer.strategy=ddp_fork", "would leave the run itself untrained"),
        ("trainer.devices=2 trainer.strategy=ddp_spawn", "would leave the run itself untrained"),
        ("+trainer.colour=red", "Lightning refuses"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(command, tmp_path, arguments, message):
    code, output = command("train", *arguments.split())
    assert (code, len(output.splitlines())) == (2, 1), output
    assert message in output
    assert not list(tmp_path.glob("outputs/*"))


def test_help_and_config_errors_do_not_import_torch(tmp_path):
    for argument in ("--help", "basis.M=0"):
        result = python("-X", "importtime", ROOT / "train.py", argument, cwd=tmp_path)
        assert "hydra" in result.stderr
        assert " torch\n" not in result.stderr


def test_strict_exits_with_3_and_an_earlier_run_is_kept(command, tmp_path):
    assert command("train", "problem=rps_fixed", "basis.M=1", "strict=true", "hydra.run.dir=a b")[0] == 3
    before = {path.name: path.read_bytes() for path in (tmp_path / "a b").iterdir()}
    assert command("train", "problem=lq", "hydra.run.dir=a b")[0] == 2
    assert before == {path.name: path.read_bytes() for path in (tmp_path / "a b").iterdir()}
    assert command("train", "problem=lq", "hydra.run.dir=a b", "overwrite=true")[0] == 0
    assert load(tmp_path / "a b").states == ("x", "v")


def test_runs_never_share_a_folder(command, tmp_path):
    (tmp_path / "file").touch()
    code, output = command("train", "hydra.run.dir=file/run")
    assert (code, "writable folder" in output) == (2, True)
    with run_folder.claimed(tmp_path / "busy", resuming=False, overwrite=False):
        code, output = command("train", "hydra.run.dir=busy")
    assert (code, "Another run is using" in output) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_users_yaml_may_have_any_encoding_and_fractions(command, tmp_path, encoding):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    text = "# Für Drittel\r\n---\r\n# @package _global_\r\nproblem:\r\n  start: [7/30, 1/3, 13/30]\r\n  r: 1/4\r\n"
    (tmp_path / "mine" / "experiment" / "thirds.yaml").write_bytes(text.encode(encoding))
    assert command("train", "--config-dir", "mine", "experiment=thirds", "problem.T=9/2", "hydra.run.dir=1/3")[0] == 0
    spec = load(tmp_path / "1" / "3").record["problem"]
    assert (spec["start"], spec["r"], spec["T"]) == ([7 / 30, 1 / 3, 13 / 30], 0.25, 4.5)


def test_training_on_a_point_file(command, tmp_path):
    np.savetxt(tmp_path / "starts.txt", np.linspace(0, 5, 20), header="x")
    assert command("train", "problem=lq", "data.points=starts.txt", "hydra.run.dir=run")[0] == 0
    assert (metrics(tmp_path / "run")["members"], metrics(tmp_path / "run")["status"]) == (20, "converged")


def test_a_sweep_finishes_every_job_and_is_summed_up(command, tmp_path):
    swept = "basis.M=0,3,5", "basis.N=2,4", "al.ell=1,30"
    code, _ = command("train", "-m", *swept, "optimizer.max_iter=2", "hydra.sweep.dir=sweep")
    assert code == 2
    assert command("evaluate", "run=sweep", "members=2")[0] == 0
    rows = list(csv.DictReader((tmp_path / "sweep" / "summary.csv").read_text().splitlines()))
    expected = ["failed"] * 4 + ["not_converged", "inaccurate"] * 3 + ["not_converged", "converged"]
    assert [row["status"] for row in rows] == expected
    assert (tmp_path / "sweep" / "summary.png").exists()


@pytest.mark.parametrize("launcher", ["joblib", "local"])
def test_launchers_run_a_sweep(tmp_path, launcher):
    result = train(
        "-m", "problem=rps_fixed", "basis.M=1,6", f"launcher={launcher}", "hydra.sweep.dir=sweep", cwd=tmp_path
    )
    assert result.returncode == 0, result.stderr
    assert [metrics(tmp_path / "sweep" / job)["status"] for job in "01"] == ["inaccurate", "converged"]


@pytest.mark.parametrize(
    "optimizer",
    [
        ["optimizer=newton"],
        ["optimizer=adam", "optimizer.max_iter=5", "data.batch_size=3"],
        ["method=paper", "optimizer.max_iter=9"],
    ],
)
def test_resuming_gives_what_an_unbroken_run_would(command, batches, tmp_path, optimizer):
    settings = "train", "problem=lq", "basis.M=3", "basis.N=2", WATCHED, *optimizer
    command(*settings, "al.ell=4", "hydra.run.dir=whole")
    unbroken = len(batches)
    command(*settings, "al.ell=1", "hydra.run.dir=parts")
    assert command(*settings, "resume=parts", "al.ell=4")[0] == 0
    assert len(batches) == 2 * unbroken
    assert metrics(tmp_path / "parts")["outer_iterations"] == metrics(tmp_path / "whole")["outer_iterations"] > 1
    assert_same(tmp_path / "whole", tmp_path / "parts", 1e-12)
    for change in ("basis.M=4", "problem=lq2d"):
        code, output = command("train", "resume=parts", change)
        assert (code, "warm_start=parts" in output) == (2, True)


@pytest.mark.parametrize(
    ("settings", "number", "delay", "code"),
    [
        (MESHED, signal.SIGKILL, 0.1, -9),
        (STAGED, signal.SIGINT, 0.02, 130),
        (STAGED, signal.SIGTERM, 0.3, 143),
    ],
)
def test_a_signalled_run_resumes_to_the_same_solution(
    command, trained, batches, tmp_path, settings, number, delay, code
):
    folder = tmp_path / "run"
    assert kill_after_checkpoint([*settings, f"hydra.run.dir={folder}"], folder, delay, number) == code
    done = len(torch.load(folder / "checkpoint.ckpt", weights_only=True)["progress"]["history"])
    assert command("train", f"resume={folder}", WATCHED)[0] == 0
    assert len(batches) == metrics(folder)["outer_iterations"] - done < metrics(folder)["outer_iterations"]
    assert_same(trained(*settings), folder, 1e-9)


def test_a_run_resumes_from_every_stage(command, trained, batches, tmp_path, monkeypatch):
    whole, write, kept = trained(*MESHED), checkpoint.write, {}

    def keep(path, content):
        write(path, content)
        kept[len(content.progress["history"]), content.outer_iterations] = path.read_bytes()

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write", keep)
        patch.setattr("fourier_ocp.training.run.CHECKPOINT_SECONDS", 0)
        patch.setattr("fourier_ocp.training.run.SAVING_SHARE", np.inf)
        command("train", *MESHED, "hydra.run.dir=run")
    # At the end of each stage's first epoch, and at the start of those that follow a check.
    chosen = [(done, data) for (done, epochs), data in kept.items() if epochs < 2]
    assert len(chosen) > 2
    for done, data in chosen:
        batches.clear()
        (tmp_path / "run" / "checkpoint.ckpt").write_bytes(data)
        assert command("train", "resume=run", WATCHED)[0] == 0
        assert len(batches) == metrics(whole)["outer_iterations"] - done
        assert_same(whole, tmp_path / "run", 1e-9)


def test_a_bad_checkpoint_is_refused_and_kept(command, tmp_path):
    path = shutil.copytree(DATA / "version_1" / "simplex", tmp_path / "run") / "checkpoint.ckpt"
    data, content = path.read_bytes(), torch.load(path, weights_only=True)
    for spoil, message in (
        (lambda: path.write_bytes(data[: len(data) // 2]), "damaged"),
        (lambda: path.write_bytes(data[:900] + bytes([data[900] ^ 1]) + data[901:]), "checksum"),
        (lambda: torch.save({"state_dict": {}}, path), "not a fourier_ocp checkpoint"),
        (lambda: torch.save({"path": tmp_path}, path), "would run code"),
        (lambda: torch.save({key: content[key] for key in content.keys() - {"progress"}}, path), "lacks `progress`"),
        (lambda: torch.save(content | {"version": 4}, path), "newer"),
    ):
        spoil()
        spoilt = path.read_bytes()
        code, output = command("train", "resume=run")
        assert (code, message in output, path.read_bytes() == spoilt) == (2, True, True), output


@pytest.mark.parametrize(
    "settings",
    [
        MESHED,
        ["problem=custom", f"problem.source={ROOT}/examples/switches_and_jumps.py:TwoBerths"],
        ["problem=lq", "method=paper", "basis.M=2", "basis.N=1", "optimizer.max_iter=8", "al.ell=3"],
        ["problem=van_der_pol", "feedback=true", "search.aim=1e-3", "tol=1e-3"],
        ["problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Ramp", "tol=1e-2"],
    ],
    ids=["newton", "patches", "lbfgs", "feedback", "polished"],
)
def test_two_processes_give_the_one_process_solution(trained, tmp_path, settings, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    processes = "trainer.devices=2", "trainer.strategy=ddp", "data.batch_size=13"
    (tmp_path / "counted.py").write_text(COUNTED_SHARES)
    result = python("counted.py", *settings, *processes, cwd=tmp_path)
    first, second = (sum(map(int, (tmp_path / f"rank_{rank}").read_text().split())) for rank in (0, 1))
    assert first / 2 <= second <= first
    (folder,) = (tmp_path / "outputs").iterdir()
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("status") == 1
    assert_same(trained(*settings), folder, 1e-7)


def test_one_process_takes_no_rank_from_the_job_around_it(tmp_path, monkeypatch):
    ranks = {"SLURM_NTASKS": 4, "SLURM_PROCID": 2, "SLURM_LOCALID": 2, "SLURM_NODEID": 0, "RANK": 2, "LOCAL_RANK": 2}
    for name, value in ranks.items():
        monkeypatch.setenv(name, str(value))
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another program's")
    result = train("problem=lq", "hydra.run.dir=run", cwd=tmp_path)
    assert (result.returncode, "converged" in result.stdout) == (0, True), result.stderr
    assert EventAccumulator(str(tmp_path / "run")).Reload().Scalars("objective")
    assert load(tmp_path / "run").status == "converged"


def test_a_requeued_job_resumes_its_own_run_and_no_other(command, batches, monkeypatch):
    assert command("train", "problem=lq", WATCHED, "hydra.run.dir=run")[0] == 0
    assert batches
    batches.clear()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert command("train", "problem=lq", "problem.T=2", "hydra.run.dir=run")[0] == 2
    assert (command("train", "problem=lq", WATCHED, "hydra.run.dir=run")[0], batches) == (0, [])


@pytest.mark.parametrize("handler", ["", "signal.signal(signal.SIGTERM, lambda *_: None)"])
def test_sigterm_during_solve_exits_with_143(handler):
    script = f"""
import os, signal
from fourier_ocp import solve
from fourier_ocp.problems.particle import Particle
from fourier_ocp.training.module import SurfaceModule
{handler}
SurfaceModule.on_train_start = lambda self: os.kill(os.getpid(), signal.SIGTERM)
solve(Particle())
"""
    assert python("-c", script).returncode == 143


def test_several_processes_in_a_sweep_are_refused(command):
    code, output = command("train", "-m", "basis.M=3", "trainer.devices=2")
    assert (code, "within a multirun" in output) == (2, True)
