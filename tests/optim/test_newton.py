"""Newton's method in torch: its line search, and its work in pieces and on threads."""

import threading
from dataclasses import replace

import numpy as np
import pytest
import torch
from hard_problems import CartPole, solver_at_guess

from fourier_ocp import solve
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.optim import backend, newton
from fourier_ocp.optim.members import STIFF
from fourier_ocp.problems.game import CirculantGame

T, X0 = np.linspace(0, 4, 9), [0.2, 0.3, 0.5]


def test_lengths_tried_side_by_side_give_the_same_steps_in_fewer_calls(monkeypatch):
    class Counted(CartPole):
        def dynamics(self, t, x, u, p):
            calls.append(1)
            return super().dynamics(t, x, u, p)

    calls, found = [], []
    solver, guess = solver_at_guess(Counted(), Grid(Mesh.even(12), 1, 1))
    for most in (newton.MOST_AT_ONCE, 1):
        monkeypatch.setattr(newton, "MOST_AT_ONCE", most)
        calls.clear()
        iterate = solver.start(guess, (1e6, 0.1))
        replace(solver, max_iter=8).minimise(iterate)
        found.append((iterate.unknowns, len(calls)))
    torch.testing.assert_close(found[0][0], found[1][0], rtol=1e-6, atol=1e-6)
    assert found[0][1] < found[1][1]


def test_threads_share_the_work_and_do_not_change_the_answer(monkeypatch):
    class Watched(CirculantGame):
        def dynamics(self, t, x, u, p):
            threads.add(threading.get_ident())
            return super().dynamics(t, x, u, p)

    monkeypatch.setattr(backend, "CHUNK_BYTES", 5e4)
    threads = set()
    one = solve(Watched(), M=6, N=4, threads=1, engine="torch")
    assert len(threads) == 1
    two = solve(Watched(), M=6, N=4, threads=2, engine="torch")
    assert len(threads) > 1
    np.testing.assert_allclose(two.control(T, X0), one.control(T, X0), rtol=0, atol=1e-10)
    assert two.metrics["gap"] == pytest.approx(one.metrics["gap"], rel=1e-6)


def test_many_members_are_converted_in_pieces(monkeypatch):
    solver, guess = solver_at_guess(CirculantGame(), Grid(Mesh(), 3, 3))
    guess = guess[[0, 1] * 25]
    whole = solver.curves(solver.start(guess, STIFF))
    monkeypatch.setattr(backend, "PIECE_MEMBERS", 16)
    torch.testing.assert_close(solver.curves(solver.start(guess, STIFF)).tensors(), whole.tensors(), rtol=0, atol=1e-13)
