"""Device placement, as far as a CPU allows, and the same runs on CUDA where it exists."""

import numpy as np
import pytest
import torch
from hard_problems import Everything
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from fourier_ocp import InputError, solve
from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.lagrangian.derivatives import quadratic_model
from fourier_ocp.lagrangian.scales import Scales
from fourier_ocp.problems.classics import MinimumTime
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model
from fourier_ocp.solver.guess import first_guess
from fourier_ocp.solver.members import MemberSolver, rule_for
from fourier_ocp.solver.scaling import guessed_scales

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would. Meta tensors alone let some mixes pass; they do refuse any read by the host."""

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if torch.is_tensor(leaf) and leaf.dim()]
        if not any(word in str(function) for word in ("copy", "index.Tensor", "index_put")):
            assert len({tensor.device for tensor in tensors}) <= 1, function
        return function(*arguments, **(keywords or {}))


@pytest.mark.parametrize(("problem", "constrained"), [(CirculantGame(), False), (Everything(), True)])
def test_the_numerical_path_stays_on_its_device_and_never_waits_for_it(problem, constrained):
    host = Model(problem)
    members = host.family.sample(3, torch.Generator().manual_seed(0))
    guess, sizes, reach = first_guess(host, members)
    solver = MemberSolver(host, guessed_scales(host, guess, sizes, reach), 3, 2, 8.0, constrained, rule_for(1e-2))

    # What is set up once may read its numbers, so that is done on the host and then moved.
    transcription, model = solver.transcription, Model(problem, "meta")
    transcription.model, transcription.scales = model, Scales.from_lists(model, solver.scales.as_lists())
    transcription.time = type(transcription.time)(3, 2, 8.0, len(transcription.time.weights), model.device)
    transcription.bounded, transcription.backoff = transcription.bounded.to("meta"), transcription.backoff.to("meta")
    transcription.inequality_weights = transcription.inequality_weights.to("meta")
    with OneDevice():
        curves = guess.map(lambda tensor: tensor.to("meta")).curves(model, len(solver.scales.terminal))
        iterate = solver.start(curves.moved_to(curves.members), cold=False)
        quadratic = quadratic_model(transcription, iterate, iterate.multipliers, transcription.stale_anchors(iterate))
        solver.rule(iterate)
        values = FamilyBasis.of(host.family, [4, 4])(curves.members)
    results = [*tree_leaves(quadratic), *iterate.tensors().values(), values]
    assert {tensor.device.type for tensor in results} == {"meta"}
    assert {tensor.dtype for tensor in results} == {torch.float64, torch.int64}


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_named():
    with pytest.raises(InputError, match="no CUDA GPU"):
        solve(CirculantGame(), trainer={"accelerator": "gpu"})


@cuda
@pytest.mark.parametrize(("problem", "tol"), [(CirculantGame(), 1e-4), (MinimumTime(), 1e-2)])
def test_a_gpu_gives_the_cpus_solution(problem, tol):
    on_cpu, on_gpu = (solve(problem, tol=tol, trainer={"accelerator": name}) for name in ("cpu", "gpu"))
    x0, t = on_cpu.family.centre(), torch.linspace(0, 1.5, 7)
    answer = on_gpu.control(t.cuda(), x0.cuda())
    assert answer.is_cuda
    np.testing.assert_allclose(answer.cpu(), on_cpu.control(t, x0), atol=1e-6)
    assert on_gpu.refine(x0.cuda(), tol=tol).status == ["converged"]
