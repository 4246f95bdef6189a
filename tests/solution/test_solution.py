"""Queries, coefficients and the solution file."""

import json
import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
import torch
from commands import python

from fourier_ocp import ExtrapolationWarning, InputError, load
from fourier_ocp.bases.atlas import Atlas
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.solution import storage

X0 = [0.2, 0.3, 0.5]


@pytest.fixture
def game(trained):
    return load(trained("problem=rps"))


@pytest.fixture
def particle(trained):
    return load(trained("problem=lq"))


def test_shapes_and_types_follow_the_arguments(game):
    t = np.linspace(0, 6, 5)
    assert game.control(t, [X0, X0]).shape == (2, 5, 1)
    assert game.state(t, X0).shape == (5, 3)
    assert game.costate(1.0, [X0]).shape == (1, 3)
    assert game.control(np.stack([t, t[::-1]]), [X0, X0]).shape == (2, 5, 1)
    assert game.control(t, np.empty((0, 3))).shape == (0, 5, 1)
    assert game.horizon([X0]).tolist() == [6.0]
    assert isinstance(game.cost(X0), float)
    assert game.control(torch.tensor(t).float(), torch.tensor(X0)).dtype == torch.float64


def test_large_queries_equal_small_ones(game):
    starts, t = game.family.sample(5000, torch.Generator().manual_seed(0)).numpy(), np.linspace(0, 6, 4)
    np.testing.assert_allclose(game.control(t, starts)[-3:], game.control(t, starts[-3:]), atol=1e-14)


def test_queries_are_differentiable(particle):
    x0, t = (
        torch.tensor([2.0, 1.0], dtype=torch.float64, requires_grad=True),
        torch.tensor([0.0, 1.0], requires_grad=True),
    )
    assert float(torch.autograd.grad(particle.cost(x0), x0)[0][0]) == pytest.approx(
        particle.costate(0, [2, 1])[0], rel=1e-4
    )
    (speed,) = torch.autograd.grad(particle.state(t, x0)[:, 0].sum(), t)
    np.testing.assert_allclose(speed, particle.state([0, 1], [2, 1])[:, 1], atol=1e-5)


@pytest.mark.parametrize(
    ("t", "x0", "message"),
    [
        (1, [0.2, 0.3, 0.6], "off the simplex"),
        (1, [0.2, 0.3], r"x0 must have shape \[members, 3\]"),
        (1, [0.2, np.nan, 0.5], "not finite"),
        (1, None, "Give x0"),
        (6.1, X0, "between 0 and the horizon, 6"),
        (-0.1, X0, "between 0"),
        ("soon", X0, "real numbers"),
    ],
)
def test_a_meaningless_query_is_refused(game, t, x0, message):
    with pytest.raises(InputError, match=message):
        game.control(t, x0)


def test_a_changed_fixed_component_is_refused_and_extrapolation_warns(particle, trained):
    with pytest.raises(InputError, match=r"holds only for v=1\b"):
        particle.control(0, [1, 0.3])
    with pytest.warns(ExtrapolationWarning, match="outside the trained family") as caught:
        assert load(trained("problem=lq2d")).control(0, [1, 0.3])[0] == pytest.approx(1.2, abs=1e-3)
    assert caught[0].filename == __file__
    with pytest.warns(ExtrapolationWarning, match="beyond their member's own horizon"):
        assert load(trained("problem=brachistochrone")).state(1.0)[0] == pytest.approx(1)


def test_refining_reaches_members_outside_the_family(particle):
    refined = particle.refine([[7.0, 1.0], [2.0, 1.0]])
    assert refined.status == ["converged", "converged"]
    np.testing.assert_allclose(refined.control([0.0])[:, 0, 0], [-1.75, 0.125], atol=1e-5)
    assert refined.cost([2.0, 1.0]) == refined.cost()[1]
    with pytest.raises(InputError, match="was not refined"):
        refined.cost([3.0, 1.0])


def test_the_papers_coefficients_give_the_same_surface(trained):
    solution = load(trained("problem=lq2d", "basis.period=2", "basis.M=3", "basis.N=2"))
    found, (t, x, v) = solution.paper_coefficients(), (1.3, 2.2, 1.7)
    angles = [np.pi * t / 4 * np.arange(4), np.pi * x / 5 * np.arange(3), np.pi * v / 2 * np.arange(3)]
    factors = {"s": np.sin, "c": np.cos}
    real = sum(
        np.einsum("mnl,m,n,l", array[0], *(factors[kind](angle) for kind, angle in zip(kinds, angles, strict=True)))
        for kinds, array in found.real.items()
    )
    waves = [np.exp(1j * np.r_[-angle[:0:-1], angle]) for angle in angles]
    assert real == pytest.approx(solution.control(t, [x, v])[0], abs=1e-10)
    assert np.einsum("mnl,m,n,l", found.complex[0], *waves) == pytest.approx(real, abs=1e-10)
    assert found.letters["a"] is found.real["sss"]
    assert found.round_trip_error < 1e-11 < load(trained("problem=rps")).paper_coefficients().round_trip_error


@pytest.mark.parametrize("seed", range(6))
def test_saving_and_loading_loses_nothing(seed, trained, tmp_path):
    solution, generator = (
        load(trained(f"problem={['rps', 'lq', 'brachistochrone'][seed % 3]}")),
        torch.Generator().manual_seed(seed),
    )
    noise = {
        name: torch.randn(tensor.shape, generator=generator, dtype=torch.float64) * 10.0 ** (40 * seed - 100)
        for name, tensor in solution.surfaces.coefficients.items()
    }
    solution = replace(solution, atlas=Atlas.of(replace(solution.surfaces, coefficients=noise)))
    again = load(solution.save(tmp_path / "lösung 1"))
    assert all(torch.equal(again.surfaces.coefficients[name], tensor) for name, tensor in noise.items())
    assert (again.record, again.family, again.surfaces.saturation) == (
        solution.record,
        solution.family,
        solution.surfaces.saturation,
    )
    with pytest.raises(InputError, match="already exists"):
        again.save(tmp_path / "lösung 1")


def test_damage_is_reported_or_harmless(trained, game, tmp_path):
    data, chance, path = (trained("problem=rps") / "solution.npz").read_bytes(), random.Random(0), tmp_path / "damaged"
    for trial in range(200):
        place = chance.randrange(len(data)) if trial % 4 else len(data) - chance.randrange(1, 700)
        path.write_bytes(
            data[:place] if trial % 5 == 0 else data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :]
        )
        try:
            np.testing.assert_array_equal(load(path).control([1.0], X0), game.control([1.0], X0))
        except InputError as error:
            assert "damaged" in str(error) or "not a fourier_ocp solution" in str(error)


def test_damage_to_an_arrays_own_header_is_reported(trained, tmp_path):
    data = (trained("problem=rps") / "solution.npz").read_bytes()
    (tmp_path / "damaged").write_bytes(data.replace(b"), }", b"), (", 1))
    with pytest.raises(InputError, match=r"damaged.*checksum"):
        load(tmp_path / "damaged")


@pytest.mark.parametrize("name", ["indices", "cost_indices"])
@pytest.mark.parametrize(("row", "cause"), [([0, 0], "repeat"), ([0, 40], r"below \[0, 40\] is missing")])
def test_a_list_of_functions_with_repeats_or_holes_is_refused(name, row, cause, trained, tmp_path):
    arrays = dict(np.load(trained("problem=rps") / "solution.npz"))
    arrays[name][-1] = row
    np.savez(tmp_path / "edited.npz", **arrays)
    with pytest.raises(InputError, match=f"damaged.*{cause}"):
        load(tmp_path / "edited.npz")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_foreign_and_newer_files_are_refused_and_run_no_code(trained, tmp_path):
    arrays = dict(np.load(trained("problem=rps") / "solution.npz"))
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": storage.VERSION + 1}).encode()
    np.savez(tmp_path / "newer.npz", **arrays | {"header": np.frombuffer(newer, np.uint8)})
    np.savez(tmp_path / "trap.npz", **arrays | {"cost": np.array([Trap(tmp_path / "ran")])})
    np.savez(tmp_path / "other.npz", a=[1])
    (tmp_path / "pickle").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    for name, message in {
        "newer.npz": "newer",
        "trap.npz": "damaged",
        "other.npz": "not a",
        "pickle": "not a",
        "no": "no solution",
    }.items():
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_another_problem_cannot_refine_a_solution(trained):
    with pytest.raises(InputError, match="other names or ranges"):
        load(trained("problem=rps"), problem=CirculantGame(floor=0.2)).refine(X0)


def test_queries_need_no_lightning(trained):
    script = f"import sys, fourier_ocp; fourier_ocp.load(sys.argv[1]).refine({X0}); print('lightning' in sys.modules)"
    assert python("-c", script, trained("problem=rps")).stdout == "False\n"


def test_many_copies_of_the_only_member_can_be_refined(trained):
    solution = load(trained("problem=rps_fixed"))
    assert solution.refine(solution.family.centre().expand(20, -1), check=False).status == ["converged"] * 20
