"""Without its libraries the package works in torch, and says why."""

import logging

import numpy as np
import pytest
from hard_problems import Scalar
from jobs import STORED, WITH_LAW
from judge import DATA

from fourier_ocp import InputError, load, solve
from fourier_ocp.optim.native import build, library
from fourier_ocp.problems.game import CirculantGame
from fourier_ocp.training import recorder

X0 = [[0.2, 0.3, 0.5], [0.4, 0.3, 0.3]]


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Builds the engine anew with a compiler, as an install does."""

    def with_compiler(compiler):
        monkeypatch.setattr(build, "BUILT", tmp_path / "lib")
        monkeypatch.setattr(recorder, "_mentioned", set())
        monkeypatch.setenv("CC", compiler)
        library.libraries.cache_clear()
        return build.build(build.BUILT)

    yield with_compiler
    library.libraries.cache_clear()


def test_runs_use_torch_and_say_once_why(install, caplog):
    cause = "there is no math.h"
    assert cause in install(f"sh -c 'echo {cause} >&2; exit 1'")
    solutions = [solve(Scalar(), M=1, N=1) for _ in range(2)]
    for solution in solutions:
        assert (solution.status, solution.metrics["engine"]) == ("converged", "torch")
        assert cause in solution.metrics["engine_reason"]
    (said,) = [entry for entry in caplog.records if cause in entry.getMessage()]
    assert (said.levelno, "torch" in said.getMessage()) == (logging.WARNING, True)


def test_engine_native_refuses_and_engine_torch_says_nothing(install, command, caplog):
    install("/nonexistent/cc")
    assert solve(Scalar(), M=1, N=1, engine="torch").metrics["engine_reason"] == ""
    assert "compiler" not in caplog.text
    with pytest.raises(InputError, match=r"engine=native cannot be used.*no C compiler"):
        solve(CirculantGame(), engine="native")
    code, output = command("train", "problem=rps", "engine=native")
    assert (code, "no C compiler" in output) == (2, True)


@pytest.mark.filterwarnings("ignore:.*only a first guess")
def test_queries_refine_and_simulate_work_from_the_graph_and_under_a_law(install, tmp_path):
    class Own(CirculantGame):
        pass

    def answers():
        own, steered = load(path), load(DATA / WITH_LAW, problem=STORED[WITH_LAW])
        found = [own.control([0.0, 1.0], X0), own.cost(X0[0]), own.simulate(X0).state]
        found += [own.refine(X0, check=check).cost() for check in (False, True)]
        return [*found, steered.feedback(1.0, [0.1, 0.2], [1.5, 1]), steered.simulate([0.1, 0.2], [1.5, 1]).cost]

    path = solve(Own(), engine="native").save(tmp_path)
    expected = answers()
    install("/nonexistent/cc")
    assert not library.libraries()
    for found, native in zip(answers(), expected, strict=True):
        np.testing.assert_allclose(found, native, rtol=0, atol=1e-6)


def test_libraries_of_other_sources_are_not_used(monkeypatch):
    assert library.libraries()
    monkeypatch.setattr(build, "sources_digest", lambda: "another")
    assert not library.libraries.__wrapped__()
    assert "has not been built for these sources" in library.why_missing()


@pytest.mark.parametrize(("machine", "lanes"), [("x86_64", [1, 2, 1, 4, 8]), ("aarch64", [1, 2])])
def test_a_build_is_for_the_compilers_target_and_for_any_processor_of_it(machine, lanes, install, tmp_path):
    """The compiler here writes its arguments in place of a library."""
    (script := tmp_path / "compiler.sh").write_text(
        f'[ "$1" = -dumpmachine ] && echo {machine}-linux-gnu && exit\n'
        'for word; do [ "$last" = -o ] && echo "$@" > "$word"; last=$word; done; true'
    )
    install("/nonexistent/cc")
    assert install(f"sh {script}") == ""
    lines = {path.name: path.read_text().split() for path in build.BUILT.iterdir()}
    assert sorted(int(name.split("-")[1]) for name in lines) == sorted(lanes)
    for name, words in lines.items():
        assert not any("native" in word or "fast" in word for word in words if word.startswith("-"))
        assert any(word.startswith("-m") for word in words) == ("-of-2-" not in name)
    assert not library.libraries()
