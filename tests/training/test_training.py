"""The training loop's settings, through `solve`."""

import os
import runpy
from functools import partial

import numpy as np
import pytest
import torch
from commands import ROOT, quietly
from lightning.pytorch.callbacks import LambdaCallback
from watchers import Batches

from fourier_ocp import ConvergenceWarning, InputError, load, solve
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.particle import Particle
from fourier_ocp.report.measures import compare
from fourier_ocp.solution.solution import subject_of
from fourier_ocp.training.paper import PaperObjective
from fourier_ocp.verify.samples import unseen_members

GAME, SINGLE = CirculantGame(), CirculantGame(start=[7 / 30, 1 / 3, 13 / 30])
X0, T = [0.2, 0.3, 0.5], np.linspace(0, 4, 9)


def measures(solution):
    return compare(subject_of(solution), unseen_members(solution.family, 32, seed=3)[:16]).measures


def test_the_batch_size_does_not_change_the_answer(batches):
    answers = [solve(GAME, M=6, N=5, data={"batch_size": size}, callbacks=Batches()) for size in (1024, 7)]
    np.testing.assert_allclose(*(answer.control(T, X0) for answer in answers), atol=1e-10)
    assert {(66, True), (7, True), (66 % 7, True)} <= set(batches)


def test_more_members_than_functions_work_and_too_few_are_refused():
    assert solve(Particle(), N=4, data={"grid": 30}).metrics["members"] == 30
    assert solve(Particle(), data={"points": np.c_[np.linspace(0, 5, 8), np.ones(8)]}).metrics["N"] == [3]
    with pytest.raises(InputError, match=r"Too few training members: 5 .* 9 functions"):
        solve(Particle(), N=4, data={"grid": 5})
    with pytest.raises(InputError, match="different values along each axis"):
        solve(Particle(v=(1, 3)), N=2, data={"grid": [20, 3]})


def test_orders_rise_only_on_the_axis_that_needs_it():
    class Uneven(Particle):
        def terminal_constraints(self, t, x, p):
            return x - torch.cat([(4 * p).sin(), 0 * p], -1)

    problem = Uneven()
    problem.parameters = type(problem.initial)(k=(0.0, 3.0))
    position, parameter = solve(problem).metrics["N"]
    assert parameter > position + 1


def test_a_warm_start_from_other_orders_and_settings(trained):
    warm = solve(CirculantGame(r=0.25, floor=0.12), M=5, N=4, warm_start=trained("problem=rps"))
    np.testing.assert_allclose(
        warm.control(T, X0), solve(CirculantGame(r=0.25, floor=0.12), M=5, N=4).control(T, X0), atol=1e-6
    )
    with pytest.raises(InputError, match="warm_start has the states"):
        solve(Particle(), warm_start=warm)


def test_a_limit_and_a_spent_budget_are_named():
    with pytest.warns(ConvergenceWarning, match=r"not_converged.*al\.ell=1"):
        solve(GAME, M=5, N=4, al={"ell": 1}, optimizer={"max_iter": 1})
    with pytest.warns(ConvergenceWarning, match=r"inaccurate.*search\.max_members=30"):
        solve(GAME, tol=1e-6, M=8, search={"max_members": 30})


def test_N_without_a_family_warns():
    with pytest.warns(UserWarning, match="basis.N has no effect"):
        solve(SINGLE, N=3)


def test_solving_leaves_torchs_global_state_alone(request, monkeypatch):
    # Lightning would stop after one batch.
    monkeypatch.setenv("PL_TRAINER_FAST_DEV_RUN", "1")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    before = torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()
    assert solve(SINGLE).status == "converged"
    assert os.environ["PL_TRAINER_FAST_DEV_RUN"] == "1"
    assert before == (
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        torch.get_rng_state().tolist(),
    )


@pytest.mark.parametrize(
    ("optimizer", "kind", "mse"),
    [
        ("lbfgs", "LBFGS", 1e-7),
        ("cg", "ConjugateGradient", 1e-7),
        ("gd", "GradientDescent", 1e-2),
        ("adam", "Adam", 1e-3),
    ],
)
def test_every_optimizer_serves_the_default_method(optimizer, kind, mse):
    used = []
    watch = LambdaCallback(on_train_end=lambda trainer, _: used.append(type(trainer.optimizers[0]).__name__))
    settings = {"basis": {"period": 100}, "optimizer": {"name": optimizer, "max_iter": 150}, "al": {"ell": 8}}
    solution = quietly(Particle(), M=2, N=1, callbacks=watch, **settings)
    assert measures(solution)["mse"] < mse
    assert used == [kind]


def test_adam_takes_mini_batches(batches):
    settings = {"optimizer": {"name": "adam", "max_iter": 60}, "data": {"grid": 12, "batch_size": 4}, "al": {"ell": 8}}
    assert measures(quietly(Particle(), M=2, N=1, callbacks=Batches(), **settings))["mse"] < 1e-2
    assert {size for size, newton in batches if not newton} == {4}


def test_pieces_of_a_batch_give_the_papers_gradient(monkeypatch):
    sizes, sums = set(), PaperObjective.sums

    def counted(objective, rows, unknowns):
        sizes.update([len(rows)] * unknowns.requires_grad)
        return sums(objective, rows, unknowns)

    monkeypatch.setattr(PaperObjective, "sums", counted)
    settings = {"method": "paper", "M": 2, "N": 1, "optimizer": {"name": "gd", "max_iter": 5}, "al": {"ell": 2}}
    whole, pieces = (quietly(Particle(), data={"grid": 7, "batch_size": size}, **settings) for size in (7, 3))
    np.testing.assert_allclose(whole.state(T, [1, 1]), pieces.state(T, [1, 1]), atol=1e-10)
    assert sizes == {7, 3, 1}


@pytest.mark.parametrize(("optimizer", "update"), [("lbfgs", "printed"), ("cg", "textbook")])
def test_the_papers_method_matches_its_game(optimizer, update):
    settings = {"optimizer": {"name": optimizer, "max_iter": 200}, "al": {"ell": 12, "update": update}}
    assert measures(quietly(SINGLE, method="paper", M=5, basis={"M_cos": 4}, **settings))["mse"] < 3 * 1.6e-4


def test_the_half_basis_leaves_out_products_with_an_odd_number_of_sines(trained):
    folder = trained("experiment=table2", "basis.truncation=half", "optimizer.max_iter=20", "al.ell=2")
    for kinds, array in load(folder).paper_coefficients("state").real.items():
        assert (np.abs(array).max() < 1e-9) == (kinds.count("s") % 2 == 1)


@pytest.mark.parametrize(
    ("problem", "orders", "mse", "j_error"),
    [
        (Particle(), {"M": 3, "N": 3}, 4.02e-4, 1.78),
        (Particle(v=(1, 3)), {"M": 2, "N": 2}, 7.73e-2, 19.99),
        (SINGLE, {"M": 4, "basis": {"M_cos": 3}}, 1.1e-4, 1.58),
    ],
)
def test_the_default_at_a_tables_lowest_orders_beats_its_best_row(problem, orders, mse, j_error):
    found = measures(quietly(problem, **orders))
    assert found["mse"] < mse / 10
    assert found["j_error_percent"] < j_error / 10


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("van_der_pol", "refined:"),
        ("lunar_lander", "from 2400 m it lands"),
        ("energy_budget", "covers 3.0000"),
        ("switches_and_jumps", "[-0.936"),
        ("battery", "today it earns 240 cents"),
        ("two_stage_rocket", "50 kg: staging at 66."),
        ("learn_weights", "the weights are 3.00 and 0.40"),
    ],
)
def test_the_examples_run(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert output.startswith("converged")
    assert expected in output
