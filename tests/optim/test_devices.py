"""Device placement, as far as a CPU allows."""

import pytest
import torch
from devices import OneDevice
from hard_problems import Everything, solver_at_guess

from fourier_ocp import InputError, solve
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.segment import Grid
from fourier_ocp.lagrangian.derivatives import derivatives
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.optim.elimination import factorise
from fourier_ocp.optim.members import MemberSolver
from fourier_ocp.optim.newton import calibrate
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model


@pytest.mark.parametrize(
    ("problem", "grid"), [(CirculantGame(), Grid(Mesh(), 3, 2)), (Everything(), Grid(Mesh.even(9), 1, 1))]
)
def test_the_numerical_path_stays_on_its_device_and_never_waits_for_it(problem, grid):
    host, guess = solver_at_guess(problem, grid)
    model = Model(problem, "meta")
    # This is read once, before any step.
    model.equalities_on_states = host.model.equalities_on_states
    solver = MemberSolver(model, grid, Scales.from_lists(model, host.scales.as_lists()), host.rule)
    with OneDevice():
        curves, transcription = guess.map(lambda tensor: tensor.to("meta")), solver.transcription
        iterate = solver.start(curves.moved_to(model.family, curves.members))
        found = derivatives(transcription, iterate)
        calibrate(solver.barrier, iterate, found)
        step = factorise(found.hessian, transcription.interior, transcription.states)[0].solve(found.gradient)
        solver.rule(iterate)
        values = FamilyBasis.of(model.family, [4, 4])(curves.members)
    results = [*found, step, *iterate.tensors().values(), *solver.curves(iterate).tensors().values(), values]
    assert {tensor.device.type for tensor in results} == {"meta"}
    assert {tensor.dtype for tensor in results} == {torch.float64, torch.int64}


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match="no CUDA GPU"):
        solve(CirculantGame(), trainer={"accelerator": "gpu"})
