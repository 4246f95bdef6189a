"""The shape of the package: its imports run down the table in docs/method.md, and the solver keeps its own state."""

import ast
import re
from dataclasses import fields
from graphlib import TopologicalSorter

from commands import ROOT

from fourier_ocp import tuning
from fourier_ocp.lagrangian.iterate import Iterate

PACKAGE = ROOT / "fourier_ocp"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imported(tree):
    """Late imports and those for types count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("fourier_ocp"):
            names = (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            yield from TREES.keys() & {name.removeprefix("fourier_ocp.") for name in names}


def test_no_files_import_each_other_in_a_circle():
    assert len([*TopologicalSorter({name: {*imported(tree)} for name, tree in TREES.items()}).static_order()]) > 100


def test_imports_run_down_the_methods_table():
    text = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    table = text[text.index("| package |") :].split("\n\n")[0]
    order = [name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])]
    place = {name: order.index(name.split(".")[0]) for name in TREES}
    assert not [(name, other) for name, tree in TREES.items() for other in imported(tree) if place[other] < place[name]]


def test_only_the_solver_writes_to_its_state():
    own = {field.name for field in fields(Iterate)} - {"members", "cost", "scales"}

    def written(node):
        """By an assignment, or by one of torch's methods that work in place."""
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            return node
        if isinstance(node, ast.Attribute) and node.attr.endswith("_") and not node.attr.endswith("__"):
            return node.value
        return None

    def touches(target):
        while isinstance(target, ast.Subscript):
            target = target.value
        return isinstance(target, ast.Attribute) and target.attr in own and ast.unparse(target.value) != "self"

    writers = {name for name, tree in TREES.items() if any(touches(written(node)) for node in ast.walk(tree))}
    assert {name.split(".")[0] for name in writers} == {"optim", "lagrangian"}, writers


def test_every_tuning_constant_is_used():
    used = {
        node.id for name, tree in TREES.items() if name != "tuning" for node in ast.walk(tree) if type(node) is ast.Name
    }
    assert not {name for name in vars(tuning) if name.isupper()} - used
