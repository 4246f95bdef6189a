"""Finds a family's columns among the headings of a table: a file's, a DataFrame's or a dictionary's."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import TYPE_CHECKING

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import normal_name

if TYPE_CHECKING:
    from fourier_ocp.problems.family import Family

BRACKETED = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))")
# How a heading says that it means the start of a state.
STARTS = ("{}_0", "{}0", "{}(0)", "initial {}", "initial_{}")
_UNIT = (
    r"([pnuμmcdhkMG]?(m|g|s|N|J|W|Wh|Pa|V|A|Ah|K|l|L|Hz|mol|rad|bar|Nm|Ω|t)|deg|°[CF]?|degC|%|sec|min|hr?|d|days?|years?"
    r"|ft|in|mi|lbf?|kt|mph|rpm|psi|ppm|USD|EUR|[$€£])(\^?[-−]?\d)?"
)
UNIT = re.compile(rf"\[.*\]|\(\D.*\)|(1/)?{_UNIT}([ */·.]{_UNIT})*")


def plain(cell: str) -> str:
    return normal_name(cell).strip().lstrip("#%").strip().strip("\"'")


@lru_cache(maxsize=16)
def _spellings(family: "Family") -> list[tuple[Callable[[str], str], bool, dict[str, set[str]]]]:
    """In the order in which they are tried: how a heading is folded, whether it says `start`, and what it may mean."""
    names = {plain(name): name for name in family.names}
    starts = {form.format(plain(name)): name for name in family.states for form in STARTS}
    found = []
    folds: list[Callable[[str], str]] = [str, str.casefold]
    for fold, known in product(folds, (names, starts)):
        meanings: dict[str, set[str]] = {}
        for form, name in known.items():
            meanings.setdefault(fold(form), set()).add(name)
        found.append((fold, known is starts, meanings))
    return found


def match(cell: str, family: "Family") -> tuple[str, bool] | None:
    """The name that a heading means, and whether it says `start`. Letter case and a unit count only if they must."""
    heading = plain(cell)
    for text in (heading, re.sub(rf"({BRACKETED.pattern}|\s+/\s*\S+)$", "", heading), BRACKETED.sub("", heading)):
        for fold, is_start, meanings in _spellings(family):
            if len(found := meanings.get(fold(text), ())) == 1:
                return next(iter(found)), is_start
    return None


def places(cells: Sequence[str], family: "Family", wanted: Sequence[str], where: str) -> dict[str, int]:
    """The column of each of the names `wanted`. Beside x_0, a plain x is the state along the way.

    The solver's choices are not read.
    """
    wanted = [name for name in wanted if name not in family.free_names]
    matches = [match(cell, family) for cell in cells]
    found: dict[str, int] = {}
    for place, meant in enumerate(matches):
        if meant is None or meant[0] not in wanted or (not meant[1] and (meant[0], True) in matches):
            continue
        if found.setdefault(meant[0], place) != place:
            raise InputError(f"{where}: columns {found[meant[0]] + 1} and {place + 1} are both named {meant[0]}.")
    strangers = [plain(cell).casefold() for cell, meant in zip(cells, matches, strict=True) if meant is None]
    for name in (name for name in wanted if name not in found):
        # A fixed column may be absent, unless an unknown heading could be its misspelling.
        if name not in family.fixed or any(plain(name).casefold() in cell[: len(name) + 1] for cell in strangers):
            raise InputError(f"{where}: there is no column named {name}. The header has {list(cells)}.")
    return found


def are_units(cells: Sequence[str]) -> bool:
    texts = [text for cell in cells if (text := normal_name(cell).strip())]
    return bool(texts) and all(text in "-–" or (UNIT.fullmatch(text) and text != "N/A") for text in texts)
