"""The problems that a config can name: their typed settings, and how each is built from them."""

import importlib.util
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fourier_ocp.errors import InputError
from fourier_ocp.problems.base import Box, Problem
from fourier_ocp.settings import require_above

MOST_STRATEGIES = 999
CLASSICS = {
    "van_der_pol": "VanDerPol",
    "van_der_pol_bounded": "BoundedVanDerPol",
    "bryson_denham": "BrysonDenham",
    "brachistochrone": "Brachistochrone",
    "orbit_raising": "OrbitRaising",
    "minimum_time": "MinimumTime",
}
VEHICLES = {"quadrotor": "Quadrotor", "satellite": "Satellite"}


@dataclass
class ProblemSettings:
    kind: str = "???"


@dataclass
class TimedSettings(ProblemSettings):
    T: float = "???"  # type: ignore[assignment]


@dataclass
class ParticleSettings(ProblemSettings):
    kind: str = "particle"
    T: float = 4.0
    r: float = 4.0
    x: Any = field(default_factory=lambda: [0.0, 5.0])
    v: Any = 1.0
    target: list[float] = field(default_factory=lambda: [5.0, 0.0])


@dataclass
class GameSettings(ProblemSettings):
    kind: str = "game"
    strategies: int = 3
    T: float = 6.0
    r: float = 0.2
    floor: float | None = None
    start: list[float] | None = None


@dataclass
class CustomSettings(ProblemSettings):
    kind: str = "custom"
    source: str | None = None
    args: dict[str, Any] = field(default_factory=dict)


def validate_problem(spec: Mapping[str, Any]) -> None:
    """What can be checked without importing torch."""
    for key in ("T", "r"):
        if key in spec:
            require_above(f"problem.{key}", spec[key])
    if spec["kind"] == "game":
        strategies, floor = spec["strategies"], spec["floor"]
        if not 3 <= strategies <= MOST_STRATEGIES or strategies % 2 == 0:
            raise InputError(f"problem.strategies must be odd, from 3 to {MOST_STRATEGIES}, not {strategies}.")
        if floor is not None and not 0 <= floor < 1 / strategies:
            raise InputError(f"problem.floor={floor:g} leaves the family empty: give 0 ≤ floor < 1/{strategies}.")
    elif spec["kind"] == "particle":
        Box(x=spec["x"], v=spec["v"])
        if len(spec["target"]) != 2:
            raise InputError(f"problem.target must be [position, velocity], not {spec['target']}.")
    elif spec["kind"] == "custom":
        split_source(spec["source"])
    elif spec["kind"] not in CLASSICS | VEHICLES:
        raise InputError(f"Unknown kind of problem {spec['kind']!r}.")


def split_source(source: str | None) -> tuple[Path, str]:
    file, _, name = (source or "").rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"problem=custom needs problem.source=FILE.py:CLASS, not {source!r}.")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise InputError(f"problem.source: there is no file {path}.")
    return path, name


def build_problem(spec: Mapping[str, Any]) -> Problem:
    validate_problem(spec)
    kind, arguments = spec["kind"], {key: value for key, value in spec.items() if key != "kind"}
    if kind == "custom":
        return _custom_problem(*split_source(spec["source"]), spec["args"])
    from fourier_ocp.problems import classics, game, particle, vehicles

    if kind in CLASSICS:
        return getattr(classics, CLASSICS[kind])(**arguments)
    if kind in VEHICLES:
        return getattr(vehicles, VEHICLES[kind])(**arguments)
    return (game.CirculantGame if kind == "game" else particle.Particle)(**arguments)


def _custom_problem(path: Path, name: str, arguments: Mapping[str, Any]) -> Problem:
    spec = importlib.util.spec_from_file_location(f"fourier_ocp_custom_{path.stem}", path)
    if spec is None or spec.loader is None:
        raise InputError(f"problem.source: {path} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As when the file is run as a script, it may import its neighbours.
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
        found = {key: value for key, value in vars(module).items() if _is_problem_class(value)}
        if name not in found:
            raise InputError(f"it has no Problem subclass {name}; it has {list(found) or 'none'}")
        return found[name](**arguments)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f", line {lines[-1]}" if lines else ""
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"Cannot build the problem from {path}{where}: {kind}{error}") from error


def _is_problem_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, Problem) and value is not Problem
