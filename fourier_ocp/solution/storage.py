"""The solution file: a NumPy .npz of plain arrays and one JSON header. docs/solution-format.md describes it."""

import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fourier_ocp.bases.family import FamilyBasis
from fourier_ocp.bases.mesh import Mesh
from fourier_ocp.bases.saturation import Saturation
from fourier_ocp.bases.surfaces import QUANTITIES, Surfaces
from fourier_ocp.check.status import Status
from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import atomic_writer
from fourier_ocp.files.text import read_bytes
from fourier_ocp.problems.family import Family

FORMAT, VERSION = "fourier_ocp.solution", 2
FILE_NAME = "solution.npz"
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError)


def json_ready(value: Any) -> Any:
    """JSON has no infinity or NaN, so they become null."""
    if isinstance(value, dict):
        return {key: json_ready(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _limits(values: list[float | None], absent: float) -> tuple[float, ...]:
    return tuple(absent if value is None else float(value) for value in values)


def encode(surfaces: Surfaces, record: dict[str, Any]) -> bytes:
    family, saturation = surfaces.basis.family, surfaces.saturation
    header = {
        "format": FORMAT,
        "version": VERSION,
        "states": family.states,
        "parameters": family.parameters,
        "low": family.low,
        "high": family.high,
        "simplex": family.simplex,
        "free": family.free,
        "start_time": family.start_time,
        "axes": family.axes,
        "period": surfaces.basis.period,
        "knot_shares": surfaces.mesh.shares,
        "knot_offsets": surfaces.mesh.offsets,
        "time_period": surfaces.mesh.period,
        "simplex_axes": surfaces.basis.simplex_axes,
        "horizon_limits": surfaces.horizon_limits,
        "control_low": saturation.low,
        "control_high": saturation.high,
        "control_width": saturation.width,
        "record": record,
    }
    arrays: dict[str, Any] = {name: tensor.cpu().numpy() for name, tensor in surfaces.coefficients.items()}
    text = np.frombuffer(json.dumps(json_ready(header), allow_nan=False).encode(), np.uint8)
    file = io.BytesIO()
    arrays |= {"indices": surfaces.basis.indices.numpy(), "cost_indices": surfaces.cost_basis.indices.numpy()}
    np.savez(file, header=text, **arrays)
    return file.getvalue()


def write(path: Path, surfaces: Surfaces, record: dict[str, Any]) -> None:
    data = encode(surfaces, record)
    with atomic_writer(path) as file:
        file.write(data)


def read(path: Path) -> tuple[Surfaces, dict[str, Any]]:
    if path.is_dir():
        if not (path / FILE_NAME).is_file():
            unfinished = f" Its run has not finished: continue it with resume={path}." * (path / "config.yaml").exists()
            raise InputError(f"The folder {path} holds no {FILE_NAME}.{unfinished}")
        path = path / FILE_NAME
    elif not path.exists():
        raise InputError(f"There is no solution or run folder at {path}.")
    return decode(read_bytes(path), str(path))


def require_version(found: Any, newest: int, label: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{label} is damaged: its format version is {found!r}.")
    if found > newest:
        raise InputError(
            f"{label} has format version {found}, from a newer fourier_ocp; this one reads up to {newest}. Upgrade it."
        )


def decode(data: bytes, label: str) -> tuple[Surfaces, dict[str, Any]]:
    foreign = InputError(f"{label} is not a fourier_ocp solution.")
    if not data.startswith(b"PK"):
        raise foreign
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            # NumPy parses an array's header before the checksum is reached, and fails on damage there in any way.
            if name := archive.zip.testzip():
                raise ValueError(f"wrong checksum in {name}")
            if "header" not in archive:
                raise foreign
            header = json.loads(archive["header"].tobytes())
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            require_version(header["version"], VERSION, label)
            arrays = {name: archive[name] for name in ("indices", "cost_indices", *QUANTITIES) if name in archive}
            return _surfaces(header, arrays), header["record"]
    except InputError:
        raise
    except (*DAMAGE, NotImplementedError, MemoryError) as error:
        raise InputError(f"{label} is damaged ({error}). Restore it from a copy, or train again.") from error


def _mesh(header: dict[str, Any]) -> Mesh:
    shares, offsets = (_limits(header[key], math.nan) for key in ("knot_shares", "knot_offsets"))
    mesh = Mesh(shares, offsets, _limits([header["time_period"]], math.inf)[0])
    times = np.array(offsets) + np.array(shares) * (2 * mesh.last_pin or 1)
    ends = (shares[0], shares[-1], offsets[0], offsets[-1]) == (0, 1, 0, 0) and len(shares) == len(offsets)
    if not (ends and (np.diff(times) > 0).all() and mesh.period > 1):
        raise ValueError("its knots do not divide the horizon")
    return mesh


def _surfaces(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Surfaces:
    low, high = _limits(header["low"], math.nan), _limits(header["high"], math.nan)
    free = tuple((int(i), *_limits([a], -math.inf), *_limits([b], math.inf)) for i, a, b in header.get("free", ()))
    names, start = (tuple(header["states"]), tuple(header["parameters"])), float(header.get("start_time", 0))
    family = Family(*names, low, high, bool(header["simplex"]), free, start)  # type: ignore[arg-type]
    indices, cost_indices = arrays.pop("indices"), arrays.pop("cost_indices")
    arrays.setdefault("choice", np.zeros((len(indices), 0)))
    period, simplex_axes = float(header["period"]), int(header["simplex_axes"])
    mesh = Mesh(period=period) if header["version"] == 1 else _mesh(header)
    functions, controls = len(indices), len(header["record"]["controls"])
    size, drive_size = (max(arrays[name].shape[-1] // len(mesh), 2) * len(mesh) for name in ("state", "drive"))
    shapes = {
        "state": (functions, len(family.states), size),
        "costate": (functions, len(family.states), size),
        "drive": (functions, controls, drive_size),
        "horizon": (functions,),
        "choice": (functions, len(free)),
        "cost": (len(cost_indices),),
        "terminal_multipliers": (functions, arrays["terminal_multipliers"].shape[-1]),
    }
    saturation = Saturation(
        _limits(header["control_low"], -math.inf),
        _limits(header["control_high"], math.inf),
        _limits(header["control_width"], math.nan),
    )
    Status(header["record"]["metrics"]["status"])
    sound = (
        all(arrays[name].shape == shape and arrays[name].dtype == np.float64 for name, shape in shapes.items())
        and all(np.isfinite(values).all() for values in (*arrays.values(), np.array(low + high + saturation.width)))
        and len(low) == len(high) == len(family.names)
        and len(saturation.low) == len(saturation.high) == len(saturation.width) == controls
        and all(
            table.dtype == np.int64
            and table.shape[1:] == (len(family.axes),)
            and ((table >= 0) & (table < len(table))).all()
            for table in (indices, cost_indices)
        )
        and all(column >= 0 and low[column] == high[column] for column in family.free_columns)
        and period > 1
        and simplex_axes in (0, family.simplex * (len(family.states) - 1))
    )
    if not sound:
        raise ValueError("its arrays do not fit its header")
    first, last = _limits(header["horizon_limits"], math.inf)
    coefficients = {name: torch.from_numpy(array) for name, array in arrays.items()}
    basis, cost_basis = (
        FamilyBasis(family, torch.from_numpy(table), period, simplex_axes) for table in (indices, cost_indices)
    )
    return Surfaces(basis, coefficients, cost_basis, mesh, saturation, (first, last))
