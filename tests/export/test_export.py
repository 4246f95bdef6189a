import ctypes
import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
import torch
from commands import ROOT
from judge import DATA

from fourier_ocp import load

STRICT = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2"
PROBLEMS = {
    "simplex": ["problem=rps"],
    "larger simplex": ["problem=rps5"],
    "single and bounded": ["problem=minimum_time"],
    "parameter": ["problem=van_der_pol"],
    "bounded and free": ["problem=custom", f"problem.source={ROOT}/examples/lunar_lander.py:Lander"],
    "pinned knots": ["problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Toll"],
    "choices": ["problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Launch"],
    "no controls": ["problem=custom", f"problem.source={ROOT}/tests/stored_problems.py:Tuning"],
}


def pointer(array):
    return array.ctypes.data_as(ctypes.POINTER(ctypes.c_double))


@pytest.fixture(params=PROBLEMS)
def exported(request, trained, command, tmp_path):
    folder = trained(*PROBLEMS[request.param])
    for name in ("ocp.c", "ocp.py"):
        assert command("evaluate", f"run={folder}", f"export={name}")[0] == 0
    subprocess.run(["gcc", *STRICT, "-shared", "-fPIC", "ocp.c", "-o", "ocp.so", "-lm"], check=True)
    assert "alloc" not in subprocess.check_output(["nm", "-u", "ocp.so"], text=True)
    return load(folder), ctypes.CDLL(str(tmp_path / "ocp.so")), runpy.run_path("ocp.py")


def test_both_exports_agree_with_load_and_refuse_the_same(exported):
    solution, library, module = exported
    members = solution.family.sample(20, torch.Generator().manual_seed(0), near_boundary=True).numpy()
    members[:, solution.family.free_columns] = np.nan
    x0, p = (np.ascontiguousarray(part) for part in np.split(members, [len(solution.states)], 1))
    start = solution.start_time
    t = start + solution.horizon(x0, p)[:, None] * np.array([0, 0.07, 0.13, 0.31, 0.55, 0.81, 1])

    def in_c(name, row, *time):
        names = {"control": solution.controls, "state": solution.states, "design": solution.parameters}
        out = np.empty(len(names[name]) if name in names else 1)
        status = getattr(library, f"ocp_{name}")(
            *map(ctypes.c_double, time), pointer(x0[row]), pointer(p[row]), pointer(out)
        )
        return status, out

    for name, times in (("control", [t]), ("state", [t]), ("horizon", []), ("cost", []), ("design", [])):
        expected = getattr(solution, name)(*times, x0, p)
        from_c = [[in_c(name, row, *at)[1] for at in (t[row, :, None] if times else [()])] for row in range(20)]
        for found in (module[name](*times, x0, p), np.reshape(from_c, expected.shape)):
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * max(1, np.abs(expected).max(initial=0)))

    assert in_c("control", 0, start)[0] == 0
    assert in_c("control", 0, start - 1)[0] == -1
    with pytest.raises(ValueError, match=f"between {start:g} and the"):
        module["control"](start - 1, x0, p)
    column = max(set(range(len(solution.states))) - set(solution.family.free_columns))
    x0[0, column] += 100
    refused = solution.family.simplex or solution.states[column] in solution.family.fixed
    status, control = in_c("control" if solution.controls else "state", 0, start)
    assert (status, bool(np.isnan(control).all())) == ((-1, True) if refused else (1, False))
    with pytest.raises(ValueError) if refused else pytest.warns(UserWarning, match="extrapolation"):
        module["control"](start, x0, p)


@pytest.mark.skipif(shutil.which("g++") is None, reason="needs a C++ compiler")
def test_the_c_export_links_from_cpp(trained, command, tmp_path):
    folder = trained("problem=minimum_time")
    assert command("evaluate", f"run={folder}", "export=ocp.c")[0] == 0
    x0 = ", ".join(map(str, load(folder).family.low))
    (tmp_path / "main.cpp").write_text(
        '#define FOURIER_OCP_DECLARATIONS_ONLY\n#include "ocp.c"\n'
        f"int main() {{ double x0[] = {{{x0}}}, T; return ocp_horizon(x0, nullptr, &T) + (T < 1.99 || T > 2.01); }}\n"
    )
    subprocess.run("gcc -c ocp.c && g++ main.cpp ocp.o -o main && ./main", shell=True, check=True)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_exports_of_any_names_can_share_one_file(compiler, tmp_path):
    """Each of these names makes one of its functions or constants that of something in the engine's headers."""
    if compiler == "clang" and not shutil.which(compiler):
        pytest.skip("Clang is not installed")
    names = {"law": "feedback", "read": "feedback", "has_free": "switches", "most": "branches", "place": "design"}
    for name, sample in names.items():
        load(DATA / "release_1d5c77e" / sample).export(tmp_path / f"{name}.c")
    (tmp_path / "all.c").write_text("".join(f'#include "{name}.c"\n' for name in names))
    subprocess.run([compiler, *STRICT, "-c", "all.c"], check=True, cwd=tmp_path)


@pytest.fixture
def law(tmp_path):
    return load(DATA / "version_3" / "feedback").export(tmp_path / "law.c")


def compiled(compiler, *arguments):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    return subprocess.run([compiler, *map(str, arguments)], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("flag", ["-Ofast", "-ffast-math", "-ffinite-math-only"])
def test_a_build_without_nan_and_infinity_is_refused_with_a_remedy_that_works(compiler, flag, law):
    assert "needs NaN and infinity" in compiled(compiler, flag, "-fsyntax-only", law).stderr
    assert compiled(compiler, flag, "-fno-fast-math", "-fsyntax-only", law).returncode == 0


def test_a_build_that_would_round_the_tables_or_overflow_an_int_is_refused(law):
    assert "needs_double_constants" in compiled("gcc", "-fsingle-precision-constant", "-fsyntax-only", law).stderr
    assert "do not fit" in compiled("gcc", "-U__INT_MAX__", "-D__INT_MAX__=15", "-fsyntax-only", law).stderr


@pytest.mark.parametrize("compiler", ["gcc", "g++"])
def test_the_macros_of_a_sketch_do_not_clash_with_it(compiler, law, tmp_path):
    words = set(re.findall(r"\b[A-Z][A-Z_]+\b", re.sub(r"/\*.*?\*/|#.*?\n", "", law.read_text(), flags=re.S)))
    assert {word for word in words if not word.startswith("LAW_")} <= {"NAN", "INFINITY", "NULL"}
    macros = ["PI 3.14", "LOW 0", "HIGH 1", "STATES 3", "near", "far", "degrees(r) r", "abs(x) x", "min(a, b) a"]
    lines = ["#include <math.h>", *(f"#define {macro}" for macro in macros), '#include "law.c"\n']
    (tmp_path / "sketch.c").write_text("\n".join(lines))
    assert compiled(compiler, "-Wall", "-fsyntax-only", tmp_path / "sketch.c").stderr == ""


@pytest.mark.parametrize("sample", ["feedback", "branches", "choices"])
@pytest.mark.parametrize("level", ["-O0", "-O2"])
def test_its_head_states_the_memory_that_it_takes(sample, level, tmp_path):
    text = load(DATA / "version_3" / sample).export(tmp_path / "a.c").read_text()
    constant, stack = (1000 * float(size) for size in re.findall(r"([\d.]+) kB of", text))
    compiled("gcc", level, "-fcallgraph-info=su", "-c", tmp_path / "a.c", "-o", tmp_path / "a.o")
    graph = (tmp_path / "a.ci").read_text()
    frames = {name: int(size) for name, size in re.findall(r'title: "(.*?)" label: ".*?(\d+) bytes', graph)}
    calls = re.findall(r'sourcename: "(.*?)" targetname: "(.*?)"', graph)

    def deepest(name):
        return frames.get(name, 0) + max((deepest(callee) for caller, callee in calls if caller == name), default=0)

    sections = subprocess.check_output(["size", "-A", tmp_path / "a.o"], text=True)
    tables = sum(int(size) for size in re.findall(r"^\.(?:rodata|data)\S* +(\d+)", sections, re.M))
    assert tables <= constant <= tables + 10_000
    assert max(map(deepest, frames)) <= stack <= max(map(deepest, frames)) + 2500
