"""Neighbours that share a Newton matrix, and the other ways in which the solver saves work."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from hard_problems import CartPole, solver_at_guess

from fourier_ocp import Box, Free, Problem, load, solve
from fourier_ocp.adapt.rollout import Rollout
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.check import residuals, simulation
from fourier_ocp.optim import members, newton, sharing
from fourier_ocp.problems.classics import BoundedVanDerPol, VanDerPol
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.solution.refine import stored_solver
from fourier_ocp.training import checkpoint

T, X0 = np.linspace(0, 4, 9), [0.2, 0.3, 0.5]


@pytest.fixture
def factorised(monkeypatch):
    """How many matrices were made, by Newton's method and for sharing."""
    counts = {newton: 0, sharing: 0}
    for module in counts:

        def counted(matrix, *sizes, module=module, factorise=module.factorise):
            counts[module] += len(matrix)
            return factorise(matrix, *sizes)

        monkeypatch.setattr(module, "factorise", counted)
    return counts


def near_answers(solution, count):
    """A solver, and starts whose controls are 3% off."""
    solver = stored_solver(solution.known_problem(), solution.atlas, solution.record, torch.device("cpu"))
    curves = solution.atlas.curves(solution.family.sample(count, torch.Generator().manual_seed(0)))
    return solver, replace(curves, drive=0.97 * curves.drive)


def followed(solver, iterate, most_steps=30):
    shared = solver.sharing(iterate)
    rows = shared.groups.argsort(stable=True)[int((shared.groups < 0).sum()) :]
    sharing.follow(solver.barrier, solver.rule, most_steps, shared, iterate, rows)
    return iterate.steps > 0


class Homing(VanDerPol):
    parameters = Box(mu=(0.5, 1.5), push=Free(0.1))

    def __init__(self):
        self.horizon = Free(3.0, 1.0, 9.0)

    def dynamics(self, t, x, u, p):
        return super().dynamics(t, x, u + p[..., 1:], p)

    def terminal_cost(self, t, x, p):
        return t / 2 + p[..., 1] ** 2

    def terminal_constraints(self, t, x, p):
        return x


@pytest.mark.parametrize(
    ("problem", "basis"),
    [(CirculantGame(), {"M": 6, "N": 3}), (Homing(), {"segments": 40, "N": 2})],
    ids=["one segment", "segments, a border and a target"],
)
def test_a_few_matrices_give_newtons_answer(problem, basis, factorised):
    solver, start = near_answers(solve(problem, tol=0.2, basis=basis, search={"aim": 1e-5}), 200)
    own = solver.solve(start)
    factorised.update(dict.fromkeys(factorised, 0))
    shared = solver.solve(start, shared=True)
    assert list(factorised.values()) == [0, 32]
    assert shared.converged.all()
    torch.testing.assert_close(shared.optimal_cost, own.optimal_cost, rtol=0, atol=1e-7)
    assert ((shared.unknowns - own.unknowns) / own.sizes).abs().max() < 1e-3
    # What the update rule judged is what holds there.
    cost, rows = solver.transcription.evaluate(shared.members, shared.unknowns)
    torch.testing.assert_close((cost, rows), (shared.cost, shared.residuals), rtol=0, atol=1e-12)


def test_training_and_refining_share_but_the_check_does_not(factorised):
    solution = solve(CirculantGame(), M=6, N=6, tol=1e-6)
    assert (solution.status, factorised[sharing]) == ("converged", 32)
    starts = solution.family.sample(200, torch.Generator().manual_seed(0)).numpy()
    before = factorised[newton]
    refined = solution.refine(starts, check=False)
    assert (factorised[newton], set(refined.status)) == (before, {"converged"})
    alone = solution.refine(starts[7], check=False)
    np.testing.assert_allclose(refined.control(T)[7], alone.control(T), atol=1e-6)


def test_many_copies_of_the_only_member_can_be_refined(trained):
    solution = load(trained("problem=rps_fixed"))
    assert solution.refine(solution.family.centre().expand(20, -1), check=False).status == ["converged"] * 20


def test_mixing_earlier_steps_shortens_the_slowest_members(trained, monkeypatch):
    solver, start = near_answers(load(trained("problem=rps")), 100)
    monkeypatch.setattr(sharing, "GROUPS", 0.4)
    mixed, plain = solver.start(start), solver.start(start)
    followed(solver, mixed)
    monkeypatch.setattr(sharing, "PLAIN_STEPS", 100)
    both = followed(solver, plain) & (mixed.steps > 0)
    assert mixed.steps[both].max() < plain.steps[both].max()


def test_a_member_that_is_given_up_is_left_as_it_was(trained):
    solver, start = near_answers(load(trained("problem=rps")), 64)
    iterate = solver.start(start)
    before, solved = iterate.map(torch.clone), followed(solver, iterate, most_steps=6)
    assert 0 < solved.sum() < 64
    torch.testing.assert_close(iterate[~solved].tensors(), before[~solved].tensors(), rtol=0, atol=0)


def test_no_shared_step_leaves_the_bounds():
    class Watched(BoundedVanDerPol):
        def dynamics(self, t, x, u, p):
            largest.append(float(u.detach().abs().max()))
            return super().dynamics(t, x, u, p)

    largest, solution = [], solve(BoundedVanDerPol(), M=8, N=2, tol=10.0, search={"aim": 1e-4})
    solver, start = near_answers(replace(solution, problem=Watched()), 64)
    iterate = solver.start(replace(start, drive=0 * start.drive))
    assert (solver.sharing(iterate).groups >= 0).all()
    largest.clear()
    solved = followed(solver, iterate)
    assert max(largest) < 0.75
    assert not solved.all()
    assert solver.finish(iterate).converged.all()


class Ridge(Problem):
    """Resting is stationary for every member, but a minimum only for a height below 1."""

    states, controls, horizon = ("x",), ("u",), 1.0
    initial, parameters = Box(x=0.0), Box(height=(0.2, 1.4))

    def dynamics(self, t, x, u, p):
        return u

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2

    def terminal_cost(self, t, x, p):
        return x[..., 0] ** 4 - p[..., 0] * x[..., 0] ** 2


def test_a_saddle_is_not_taken_for_a_minimum(monkeypatch):
    solver, _ = solver_at_guess(Ridge(), Grid(Mesh(), 2, 2))
    starts = solver.model.family.grid([32])
    # The states do not follow the controls, so the first step is long, and allows for many more.
    x, u = starts.new_tensor([0, 1e-4]).expand(32, 2)[..., None], starts.new_full((32, 2, 1), 0.1)
    start = Rollout(starts, x, u, starts.new_ones(32)).curves(solver.model)
    # With one group, the mean's matrix is positive definite.
    monkeypatch.setattr(sharing, "GROUPS", 32**-0.5)
    solved, heights = followed(solver, solver.start(start)), start.members[:, 1]
    assert solved[(heights - 0.8).abs() < 0.1].all()
    assert not solved[heights > 1].any()


def test_lengths_tried_side_by_side_give_the_same_steps(monkeypatch):
    solver, guess = solver_at_guess(CartPole(), Grid(Mesh.even(12), 1, 1))
    rounds, corrected, found = [], newton._corrected, []
    monkeypatch.setattr(newton, "_corrected", lambda *arguments: rounds.append(1) or corrected(*arguments))
    for most in (newton.MOST_AT_ONCE, 1):
        monkeypatch.setattr(newton, "MOST_AT_ONCE", most)
        rounds.clear()
        iterate = solver.start(guess, (1e6, 0.1))
        replace(solver, max_iter=8).minimise(iterate)
        found.append((iterate.unknowns, len(rounds)))
    torch.testing.assert_close(found[0][0], found[1][0], rtol=1e-6, atol=1e-6)
    assert found[0][1] < found[1][1]


def test_every_long_part_uses_the_threads_and_none_changes_the_answer(monkeypatch):
    monkeypatch.setattr(members, "CHUNK_BYTES", 5e4)
    monkeypatch.setattr(simulation, "PIECE_NUMBERS", 1e6)
    monkeypatch.setattr(residuals, "PIECE_NUMBERS", 1e5)
    threads = {}

    def watch(module, name):
        work, seen = getattr(module, name), threads.setdefault(name, set())

        def noted(*arguments, **keywords):
            seen.add(threading.current_thread() is threading.main_thread())
            return work(*arguments, **keywords)

        monkeypatch.setattr(module, name, noted)

    for part in (members, "follow"), (members, "newton_step"), (simulation, "_fly"), (residuals, "_residuals"):
        watch(*part)
    one = solve(CirculantGame(), M=6, N=4, threads=1)
    assert list(threads.values()) == [{True}] * 4
    two = solve(CirculantGame(), M=6, N=4, threads=2)
    assert all(False in seen for seen in threads.values())
    np.testing.assert_allclose(two.control(T, X0), one.control(T, X0), rtol=0, atol=1e-10)
    assert two.metrics["gap"] == pytest.approx(one.metrics["gap"], rel=1e-6)


def test_many_members_are_converted_in_pieces(trained, monkeypatch):
    solver, start = near_answers(load(trained("problem=rps")), 50)
    whole, sizes, convert = solver.curves(solver.start(start)), [], solver.transcription.start
    monkeypatch.setattr(members, "PIECE_MEMBERS", 16)
    monkeypatch.setattr(
        solver.transcription, "start", lambda part, *rest: sizes.append(len(part)) or convert(part, *rest)
    )
    torch.testing.assert_close(solver.curves(solver.start(start)).tensors(), whole.tensors(), rtol=0, atol=1e-13)
    assert sizes == [16, 16, 16, 2]


def test_quick_epochs_are_saved_only_at_the_end(command, monkeypatch):
    saved = []
    monkeypatch.setattr("fourier_ocp.training.run.CHECKPOINT_SECONDS", 1e9)
    monkeypatch.setattr(checkpoint, "write", lambda path, content: saved.append(content["outer_iterations"]))
    command("train", "problem=lq", "method=paper", "basis.M=2", "basis.N=1", "optimizer.max_iter=8", "al.ell=3")
    assert saved == [3]
