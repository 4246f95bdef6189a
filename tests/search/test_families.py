"""Moving switches, patches and branches: their answers, their evidence, and all that uses them."""

import ctypes
import math
import runpy
import subprocess
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from commands import ROOT, quietly
from judge import judge, references
from stored_problems import Shuttle
from switching_problems import Docking, Fishery, Lift, TwoBerths
from watchers import WATCHED, Batches

from fourier_ocp import Box, ConvergenceWarning, InputError, Problem, load, solve
from fourier_ocp.bases.tree import Tree
from fourier_ocp.export.sources import c_source, numpy_source
from fourier_ocp.members.arcs import _arcs
from fourier_ocp.problems.classics import MinimumTime
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.problems.model import Model
from fourier_ocp.problems.region import Region
from fourier_ocp.report.truncation import decay
from fourier_ocp.training import checkpoint
from fourier_ocp.tuning import ARC_SAMPLES

EXAMPLE = ("problem=custom", f"problem.source={ROOT}/examples/switches_and_jumps.py:TwoBerths")


class Pushed(Problem):
    states, controls, horizon = ("x", "v"), ("u",), 1.0

    def dynamics(self, t, x, u, p):
        return torch.cat([x[..., 1:], u], -1)

    def running_cost(self, t, x, u, p):
        return u[..., 0] ** 2


class Clearance(Pushed):
    """Only the starts below zero have to move, at the cost 3x²."""

    initial = Box(x=(-2.0, 1.0), v=0.0)

    def terminal_inequalities(self, t, x, p):
        return -x[..., :1]


class Drifting(Clearance):
    """The same with x + v in place of x, so that the kink runs across two axes."""

    initial = Box(x=(-2.0, 1.0), v=(-0.2, 0.2))


class Stop(MinimumTime):
    initial = Box(x=(-2.0, 0.0), v=0.0)


@cache
def solved(make, **settings):
    return solve(make(), **settings)


@cache
def cornered():
    """A simplex whose budget ends before its corners are good."""
    return quietly(CirculantGame(floor=0.02), tol=1e-2, polish=False, search={"max_members": 600})


def test_a_single_bang_bang_control_is_exact():
    solution = solved(MinimumTime)
    assert solution.switch_times() == pytest.approx([1.0], abs=1e-6)
    u = solution.control([0.0, 0.3, 1 - 1e-5, 1 + 1e-5, 1.7])[:, 0]
    np.testing.assert_allclose(np.abs(u), 1, atol=1e-6)
    assert u[2] * u[3] < 0


def test_a_switch_time_is_a_surface_over_the_family_and_can_be_differentiated():
    solution, x0 = solved(Stop), torch.tensor([[-1.7, 0], [-0.21, 0]], dtype=torch.float64, requires_grad=True)
    assert (solution.status, solution.metrics["patches"]) == ("converged", 1)
    switches = solution.switch_times(x0)[:, 0]
    torch.testing.assert_close(switches, (1 - x0[:, 0]).sqrt(), atol=1e-4, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(switches.sum(), x0)[0][:, 0], -0.5 / switches, atol=1e-3, rtol=0)


def test_patches_start_at_a_low_order_wherever_the_search_began():
    solution = solve(TwoBerths(), search={"N": 8})
    first = next(stage for stage in solution.record["stages"] if stage["patches"] > 1)
    assert (solution.status, first["N"]) == ("converged", [3])


def test_a_given_order_keeps_one_patch_and_still_moves_its_knots():
    assert solve(Stop(), N=4).switch_times([-1.25, 0]) == pytest.approx([1.5], abs=1e-5)
    solution = quietly(TwoBerths(), N=3)
    assert (solution.status, solution.metrics["patches"], solution.metrics["branches"]) == ("inaccurate", 1, 1)
    assert "leave out basis.N" in solution.message


@pytest.mark.parametrize(("name", "make"), [("docking", Docking), ("fishery", Fishery), ("two_berths", TwoBerths)])
def test_families_with_switches_and_jumps_agree_with_casadi(name, make):
    assert solved(make).status == "converged"
    assert max(judge(make(), solved(make), references(name))) <= 1e-4


def test_patches_have_arcs_of_their_own():
    solution = solved(Fishery)
    assert len({branch.mesh.held for branch in solution.atlas.branches}) > 1
    # A low stock is left to grow, and a high one fished down, to the same level.
    assert solution.control(0.01, [[0.25], [0.85]])[:, 0] == pytest.approx([0, 1], abs=1e-5)
    assert solution.state(4.0, [[0.25], [0.85]])[:, 0] == pytest.approx([0.55, 0.55], abs=1e-2)


def test_a_limit_that_binds_for_some_members_holds_for_all():
    solution, x = solved(Clearance), np.r_[np.linspace(-2, 1, 301), np.linspace(-0.01, 0.01, 201)]
    x0, t = np.c_[x, 0 * x], np.linspace(0, 1, 401)
    u = solution.control(t, x0)[..., 0]
    assert solution.status == "converged"
    assert (x + np.trapezoid(u * (1 - t), t)).min() > -3e-4
    assert np.abs(np.trapezoid(u**2, t) - 3 * x.clip(max=0) ** 2).max() < 1e-4 * 8 / 3


def test_the_cheaper_branch_answers_on_both_sides_of_a_jump():
    solution, x = solved(TwoBerths), np.linspace(0.1, 0.3, 2001)
    ends = np.linspace(-1.2, 1.2, 4001)
    best = ((ends - x[:, None]) ** 2 / 4 + (ends**2 - 1) ** 2 + 0.1 * ends + 1).min(1)
    u = solution.control(1.0, x[:, None])[:, 0]
    end = x + 2 * u
    assert solution.metrics["branches"] == 2
    assert (np.abs(np.diff(end)) > 1).sum() == 1
    assert (u**2 + (end**2 - 1) ** 2 + 0.1 * end + 1 - best).max() < 1e-5
    checked = np.array(solution.record["check"]["members"])
    assert np.abs(checked - x[np.abs(np.diff(end)).argmax()]).min() < 2e-4


def test_where_the_budget_ends_the_message_names_the_part_and_the_rest_is_good():
    with pytest.warns(ConvergenceWarning, match=r"max_members=500.*within x in \[-0\.\d+, 0\.\d+\], where"):
        solution = solve(Drifting(), tol=1e-3, polish=False, search={"max_members": 500})
    x0 = solution.family.sample(300, torch.Generator().manual_seed(3)).numpy()
    good, t = solution.error(x0) <= 1e-3, np.linspace(0, 1, 401)
    assert (solution.status, solution.metrics["members"] <= 500) == ("inaccurate", True)
    assert 0.6 < good.mean() < 1
    gaps = np.abs(np.trapezoid(solution.control(t, x0)[..., 0] ** 2, t) - 3 * x0.sum(1).clip(max=0) ** 2) / (8 / 3)
    assert gaps[good].max() < 1e-3
    assert solution.error([5.0, 0.0]) == math.inf


def test_a_smooth_family_is_one_patch_with_one_error(trained):
    solution = load(trained("problem=rps"))
    assert (solution.metrics["patches"], solution.switch_times([0.2, 0.3, 0.5]).shape) == (1, (0,))
    assert solution.error([0.2, 0.3, 0.5]) == solution.metrics["gap"]


def test_the_halves_of_a_simplex_cover_it_and_sample_only_themselves():
    family, generator = Model(CirculantGame(strategies=5)).family, torch.Generator().manual_seed(0)
    regions = [Region.of(family)]
    for step in range(6):
        regions = [half for region in regions for half in region.halves(region.axes[step % 4])]
    tree, members = Tree.around(regions), family.sample(2000, generator)
    low, high = (torch.tensor([getattr(r, end) for r in regions])[tree.locate(members)] for end in ("low", "high"))
    assert ((members >= low - 1e-7) & (members <= high + 1e-7)).all()
    assert len({tuple(region.axes) for region in regions}) > 1
    for index, region in enumerate(regions):
        own = region.sample(30, generator)
        assert (tree.locate(own) == index).all()
        torch.testing.assert_close(own.sum(1), torch.ones(30, dtype=torch.float64))


def test_patches_on_a_simplex_are_as_good_as_they_say():
    solution = cornered()
    x0 = solution.family.sample(40, torch.Generator().manual_seed(1)).numpy()
    x0 = x0[solution.error(x0) < 1e-2][:8]
    members = [{"x0": x, "p": [], "cost": cost} for x, cost in zip(x0, solution.refine(x0).cost(), strict=True)]
    assert solution.metrics["patches"] > 4
    assert judge(solution.problem, solution, members).gap < 1e-2


@pytest.mark.parametrize(
    ("segments", "limits"),
    [
        ("LLLL-HHHH", [(0,), (1,)]),
        ("LLLL------HHHH", [(0,), (), (1,)]),
        ("HHHH" + "-" * 12, [(1,), ()]),
    ],
)
def test_a_smeared_switch_is_no_arc_but_a_singular_one_is(segments, limits):
    held = np.repeat([[letter == "L", letter == "H"] for letter in segments], ARC_SAMPLES, 0)
    assert list(_arcs(held, held & False, np.full(len(held), 1 / len(held))).limits) == limits


def test_an_unstable_plant_flies_the_clipped_drive():
    class Balanced(Pushed):
        horizon, initial, bounds = 4.0, Box(x=(0.3, 0.31), v=0.3), {"u": (-1.5, 1.5)}

        def dynamics(self, t, x, u, p):
            return torch.cat([x[..., 1:], x[..., :1] + u], -1)

        def running_cost(self, t, x, u, p):
            return x.square().sum(-1) + 0.1 * u[..., 0] ** 2

    assert quietly(Balanced(), N=2, basis={"segments": 24, "M": 1}).metrics["gap"] < 1e-4


@pytest.mark.parametrize("make", [lambda: solved(Fishery), lambda: solved(TwoBerths), cornered])
def test_saving_and_both_exports_answer_as_the_solution(make, tmp_path):
    solution = make()
    x0 = solution.family.sample(200, torch.Generator().manual_seed(0), near_boundary=True).numpy()
    t, again = np.array([0, 0.07, 0.4, 0.93, 1]) * solution.horizon(x0[0]), load(solution.save(tmp_path))
    (tmp_path / "ocp.py").write_text(numpy_source(solution))
    (tmp_path / "ocp.c").write_text(c_source(solution, "ocp"))
    flags = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, "ocp.c", "-o", "ocp.so", "-lm"], check=True, cwd=tmp_path)
    module, library = runpy.run_path(tmp_path / "ocp.py"), ctypes.CDLL(str(tmp_path / "ocp.so"))

    def in_c(name, member, time):
        out = np.empty(len(getattr(solution, f"{name}s")))
        getattr(library, f"ocp_{name}")(ctypes.c_double(time), member.ctypes, None, out.ctypes)
        return out

    for name in ("control", "state"):
        expected = getattr(solution, name)(t, x0)
        from_c = [[in_c(name, member, time) for time in t] for member in np.ascontiguousarray(x0)]
        alone = [getattr(solution, name)(t, member) for member in x0[:5]]
        for found in (getattr(again, name)(t, x0), module[name](t, x0), from_c, alone):
            np.testing.assert_allclose(found, expected[: len(found)], rtol=0, atol=1e-10)
    np.testing.assert_allclose(module["cost"](x0), solution.cost(x0), rtol=0, atol=1e-12)
    np.testing.assert_array_equal(again.error(x0), solution.error(x0))
    assert solution.control(t, x0[:0]).shape == (0, 5, 1)


def test_a_query_across_patches_has_true_gradients():
    x0 = torch.tensor([[0.23], [0.47], [0.71], [0.88]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: solved(Fishery).state([0.3, 2.0, 7.9], x), x0, atol=1e-5)


def test_overlapping_patches_in_a_file_are_refused(tmp_path):
    solution = load(solved(TwoBerths).save(tmp_path))
    solution.atlas = replace(solution.atlas, patches=(*solution.atlas.patches[:-1], solution.atlas.patches[0]))
    with pytest.raises(InputError, match="overlap"):
        load(solution.save(tmp_path, overwrite=True))


def test_the_decay_of_a_patch_leaves_out_its_padding():
    solution = load(ROOT / "tests/data/version_2/patches")
    own = solution.surfaces
    (order,) = own.basis.degrees
    padded = own.widened(torch.arange(2 * order + 1)[:, None])
    wider = decay(SimpleNamespace(surfaces=padded, controls=solution.controls))
    np.testing.assert_allclose(wider["family"], decay(solution)["family"], rtol=0.5)


def test_members_with_different_arcs_are_refined_together():
    members = references("fishery")
    refined = solved(Fishery).refine([member["x0"] for member in members], tol=1e-6)
    assert set(refined.status) == {"converged"}
    np.testing.assert_allclose(refined.cost(), [member["cost"] for member in members], rtol=1e-6)
    assert refined.state(0.0)[:, 0] == pytest.approx([member["x0"][0] for member in members])


def test_the_papers_coefficients_of_patches_say_what_they_lose():
    with pytest.warns(UserWarning, match="patches"):
        assert solved(TwoBerths).paper_coefficients().round_trip_error > 0.1


def test_a_jump_that_moves_past_a_border_is_found_from_the_other_side():
    class Even(TwoBerths):
        initial = Box(x=(-1.0, 1.4))

    class Shifted(Even):
        def terminal_cost(self, t, x, p):
            return super().terminal_cost(t, x, p) + 0.001 * x[..., 0]

    earlier = solve(Even())
    assert earlier.metrics["branches"] == 1
    assert earlier.state(2.0, [0.201])[0] > 0 > solve(Shifted(), warm_start=earlier).state(2.0, [0.201])[0]


def test_a_branch_that_wins_only_at_the_edge_survives_the_split():
    class Edge(Shuttle):
        initial = Box(x=(-0.01, 0.7), v=0.0)

    assert solve(Edge()).horizon([[-0.008, 0], [0.008, 0]]) == pytest.approx(2 * math.sqrt(0.992), rel=1e-5)


def test_a_free_horizon_that_must_overshoot_is_found():
    class Overshoot(Lift):
        initial, bounds = Box(x=0.6, v=-1.8), {"u": (-1.0, 1.0)}

    assert solve(Overshoot()).horizon() == pytest.approx(1.8 + 2 * math.sqrt(1.8**2 / 2 - 0.6), rel=1e-6)


def test_a_warm_start_begins_with_the_earlier_patches():
    class Shifted(TwoBerths):
        def terminal_cost(self, t, x, p):
            return super().terminal_cost(t, x, p) + 0.01 * x[..., 0]

    earlier = solved(TwoBerths)
    warm = solve(Shifted(), warm_start=earlier)
    assert (warm.status, warm.record["stages"][0]["patches"]) == ("converged", earlier.metrics["patches"])
    assert earlier.state(2.0, [0.21])[0] > 0 > warm.state(2.0, [0.21])[0]


@pytest.mark.parametrize("name", ["TwoBerths", "Fishery"])
def test_a_run_resumes_among_its_patches(name, command, batches, tmp_path, monkeypatch):
    write, kept = checkpoint.write, []

    def keep(path, content):
        write(path, content)
        if content.search["closed"]:
            kept.append((len(content.progress["history"]), path.read_bytes()))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write", keep)
        patch.setattr("fourier_ocp.training.run.CHECKPOINT_SECONDS", 0)
        patch.setattr("fourier_ocp.training.run.SAVING_SHARE", math.inf)
        command("train", EXAMPLE[0], EXAMPLE[1].replace("TwoBerths", name), "hydra.run.dir=run")
    whole, x0 = load(tmp_path / "run"), np.linspace(0.2, 0.9, 50)[:, None]
    for done, data in (kept[0], kept[len(kept) // 2], kept[-1])[-1 if name == "Fishery" else 0 :]:
        batches.clear()
        (tmp_path / "run" / "checkpoint.ckpt").write_bytes(data)
        assert command("train", "resume=run", "data.batch_size=1024", WATCHED)[0] == 0
        assert len(batches) == whole.metrics["outer_iterations"] - done
        np.testing.assert_allclose(load(tmp_path / "run").state([0.5, 2.0], x0), whole.state([0.5, 2.0], x0), atol=1e-9)


def test_the_batch_size_does_not_change_the_patches(batches):
    small, x0 = solve(TwoBerths(), data={"batch_size": 5}, callbacks=Batches()), np.linspace(-1, 1.5, 50)[:, None]
    assert max(size for size, _ in batches) == 5
    np.testing.assert_allclose(small.state(2.0, x0), solved(TwoBerths).state(2.0, x0), atol=1e-9)


def test_a_point_file_is_answered_from_its_patches(trained, command, tmp_path):
    (tmp_path / "starts.csv").write_text("x\n1.3\n-0.9\n0.19\n0.22\n")
    assert command("evaluate", f"run={trained(*EXAMPLE)}", "points=starts.csv", "out=out.csv", "times=[2.0]")[0] == 0
    table = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    assert list(np.sign(table["x"])) == [1, -1, -1, 1]
