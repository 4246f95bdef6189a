"""A user's callbacks and loggers, the figure for a sweeper, and the progress line."""

import csv
import io
import json
import math
import re
import sys

import numpy as np
import pytest
import torch
from commands import quietly
from judge import DATA
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from omegaconf import OmegaConf
from stored_problems import Shuttle, Steered, Toll
from watchers import Watch

from fourier_ocp import ConvergenceWarning, InputError, load, solve
from fourier_ocp.cli.score import LAW_METRICS, METRICS, score
from fourier_ocp.problems.particle import Particle
from fourier_ocp.report.exact import particle_optimum
from fourier_ocp.training import display


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_callback_and_a_logger_get_every_epoch_and_change_nothing(tmp_path):
    watch = Watch()
    solution = solve(Toll(), callbacks=watch, logger=CSVLogger(tmp_path))
    history, rows = solution.record["history"], rows_of(tmp_path / "lightning_logs" / "version_0" / "metrics.csv")
    for logged in (watch.seen, rows):
        assert [float(row["objective"]) for row in logged] == pytest.approx([entry["cost"] for entry in history])
        for name in ("dynamics", "terminal_0", "u_lower_bound"):
            expected = [entry["constraints"][name]["violation"] for entry in history]
            assert [float(row[f"violation/{name}"]) for row in logged] == pytest.approx(expected)
    np.testing.assert_array_equal(solution.control(1.0, [1.5]), solve(Toll()).control(1.0, [1.5]))


@pytest.mark.parametrize(
    "settings", [{"al": {"penalty": 10}}, {"optimizer": "adam", "M": 2, "N": 1}, {"method": "paper", "M": 2, "N": 1}]
)
def test_early_stopping_ends_the_run_and_the_gap_is_true(settings):
    problem, watch, stopper = Particle(), Watch(), EarlyStopping("objective", min_delta=1e9, patience=1)
    with pytest.warns(ConvergenceWarning, match="a callback stopped it"):
        solution = solve(problem, callbacks=[stopper, watch], **settings)
    assert (len(watch.seen), solution.status) == (2, "not_converged")
    starts = [np.array([x, 1.0]) for x in (0.0, 2.5, 5.0)]
    errors = [abs(solution.simulate(x0).cost - particle_optimum(problem, x0, np.zeros(1)).cost) for x0 in starts]
    assert 0.3 < solution.metrics["gap"] * solution.metrics["typical_cost"] / max(errors) < 3


@pytest.mark.parametrize(
    ("problem", "settings"), [(Toll, {}), (Shuttle, {}), (Steered, {"feedback": True, "tol": 1e-3})]
)
def test_a_stop_in_any_kind_of_stage_gives_a_checked_answer_that_opens(problem, settings, tmp_path):
    kinds = []

    class StopInNewKind(Callback):
        def on_train_epoch_end(self, trainer, module):
            kind = len(module.objective.members), module.objective.finished
            if kind not in kinds:
                kinds.append(kind)
                trainer.should_stop = True

    while (solution := quietly(problem(), callbacks=StopInNewKind(), **settings)).status != "converged":
        assert "a callback stopped it" in solution.message
        assert solution.metrics["checked_members"] > 0
        assert load(solution.save(tmp_path, overwrite=True)).message == solution.message
    assert len(kinds) >= 2


def test_a_stop_at_the_last_epoch_takes_nothing_away():
    epochs = solve(Particle()).metrics["outer_iterations"]
    assert solve(Particle(), callbacks=Watch(stop_after=epochs)).status == "converged"


def test_lightnings_checkpoints_bar_and_limits_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    solve(Particle(), callbacks=[keeper := ModelCheckpoint(monitor="violation/dynamics"), TQDMProgressBar()])
    assert keeper.best_model_path.startswith(str(tmp_path))
    assert "surfaces.control.coefficients" in torch.load(keeper.best_model_path)["state_dict"]
    assert "Epoch 1" in capsys.readouterr().out
    assert quietly(Toll(), trainer={"max_steps": 2}).metrics["outer_iterations"] == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"callbacks": [EarlyStopping]}, "an instance of Lightning's Callback"),
        ({"logger": "csv"}, "Lightning's Logger"),
    ],
)
def test_what_is_no_callback_or_logger_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        solve(Particle(), **given)


def test_hydras_groups_build_callbacks_and_loggers_and_a_resumed_run_keeps_its_folder(command, tmp_path):
    stop = "callbacks.early_stopping.min_delta=1e9", "callbacks.early_stopping.patience=1"
    groups = "callbacks=[early_stopping,model_checkpoint]", "logger=[csv,tensorboard]"
    code, output = command("train", "problem=lq", "al.penalty=10", *groups, *stop, "hydra.run.dir=run", "strict=true")
    assert (code, "a callback stopped it" in output) == (3, True)
    assert len(rows_of(tmp_path / "run" / "csv" / "version_0" / "metrics.csv")) == 2
    assert all(any((tmp_path / "run").glob(name)) for name in ("checkpoints/*.ckpt", "tensorboard/*/events.*"))
    assert command("train", "resume=run", "callbacks=none", "logger=csv")[0] == 0
    assert "violation/dynamics" in rows_of(tmp_path / "run" / "csv" / "version_1" / "metrics.csv")[0]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+callbacks.mine._target_=no.such.Thing", "callbacks.mine cannot be built"),
        ("+callbacks.mine.patience=3", "needs a _target_"),
        ("optimized_metric=gaap", "optimized_metric must be one of gap"),
    ],
)
def test_a_bad_entry_exits_with_2_and_leaves_nothing(override, message, command, tmp_path):
    code, output = command("train", "problem=lq", override, "hydra.run.dir=run")
    assert (code, message in output, (tmp_path / "run").exists()) == (2, True, False)


@pytest.mark.parametrize(("key", "direction", "best"), [("gap", "minimize", min), ("fit_seconds", "maximize", max)])
def test_optuna_finds_the_best_job_that_did_not_fail(key, direction, best, command, tmp_path):
    sweeper = "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid"
    settings = f"hydra.sweeper.direction={direction}", f"optimized_metric={key}"
    code, _ = command("train", "-m", *sweeper, *settings, "problem=lq", "basis.M=choice(0,1,2,4)", "hydra.sweep.dir=s")
    jobs = [json.loads(path.read_text()) for path in tmp_path.glob("s/*/metrics.json")]
    assert (code, {job["status"] for job in jobs}) == (0, {"failed", "inaccurate", "converged"})
    found = OmegaConf.load(tmp_path / "s" / "optimization_results.yaml").best_value
    assert found == best(job[key] for job in jobs if job["status"] == "converged")


def test_a_job_that_is_not_converged_ranks_behind_all_that_are():
    job, low, high = {"status": "inaccurate", "tol": 1e-4, "fit_seconds": 0.1}, {}, {"direction": "maximize"}
    assert score(job | {"gap": 1e-2}, "gap", low) == 1e-2
    assert score(job | {"gap": 1e-9}, "gap", low) == score(job | {"gap": None}, "gap", low) == math.inf
    assert (score(job, "fit_seconds", low), score(job | {"gap": 1.0}, "gap", high)) == (math.inf, -math.inf)
    metrics = load(DATA / "version_3" / "feedback").metrics
    numeric = {key for key, value in metrics.items() if value is None or type(value) in (int, float)}
    assert numeric - {"tol", "ell"} == {*METRICS, *LAW_METRICS}


class Terminal(io.StringIO):
    def isatty(self):
        return True


LINE = r"\[00:0\d\] (violation|error) \d\.\de[-+]\d\d, tol 0\.0001 \| .*Solving: M=\d"


def test_progress_is_silent_on_a_short_run_and_when_it_is_off(monkeypatch, capfd):
    monkeypatch.setattr(display, "DELAY", 1e3)
    solve(Particle())
    monkeypatch.setattr(display, "DELAY", 0)
    solve(Particle(), progress=False)
    assert capfd.readouterr() == ("", "")
    monkeypatch.setattr(display, "DELAY", 1e3)
    solve(Particle(), progress=True)
    assert "tol 0.0001" in capfd.readouterr().err


def test_progress_is_one_line_in_a_terminal_and_goes_at_the_end(monkeypatch):
    monkeypatch.setattr(display, "DELAY", 0)
    monkeypatch.setattr(display, "REDRAW", 0.005)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    solve(Particle(), callbacks=Watch(pause=0.1))
    assert re.search(LINE, screen.getvalue())
    assert "\n" not in screen.getvalue()
    assert re.search(r"\r +\r$", screen.getvalue())


def test_progress_is_plain_lines_in_a_log_file(monkeypatch, command, tmp_path):
    monkeypatch.setattr(display, "PLAIN_PAUSE", 0.02)
    slow = "+callbacks.slow._target_=watchers.Watch", "+callbacks.slow.pause=0.1"
    code, output = command("train", "problem=lq", "progress=true", *slow, "hydra.run.dir=run")
    for text in (output, (tmp_path / "run" / "train.log").read_bytes().decode()):
        assert (code, bool(re.search(f"^{LINE}", text, re.MULTILINE))) == (0, True)
        assert not re.search("[\r\x1b]", text)
