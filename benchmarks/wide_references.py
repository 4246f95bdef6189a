"""Writes the optima of tests/wide_problems.py that the tests compare with, by CasADi and IPOPT.

python -m benchmarks.wide_references
"""

import json

from benchmarks.wide import Judge
from fourier_ocp import solve
from tests.judge import DATA
from tests.wide_problems import WIDE

if __name__ == "__main__":
    found = {}
    for make in WIDE:
        judge, n = Judge(solve(make(), tol=1e-2, polish=True)), len(make.states)
        pairs = zip(judge.members[::3].tolist(), judge.optimal[::3].tolist(), strict=True)
        found[make.__name__] = [{"x0": member[:n], "p": member[n:], "cost": cost} for member, cost in pairs]
    (DATA / "wide_references.json").write_text(json.dumps(found, allow_nan=False) + "\n")
