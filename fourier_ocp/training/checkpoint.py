"""The checkpoint file: plain data and tensors, which torch loads without running any code."""

import io
import pickle
import zipfile
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from fourier_ocp.errors import InputError
from fourier_ocp.files.archives import require_intact
from fourier_ocp.files.atomic import Target
from fourier_ocp.files.text import read_bytes
from fourier_ocp.solution.storage import DAMAGE, require_version

FORMAT, VERSION = "fourier_ocp.checkpoint", 3


@dataclass(frozen=True)
class Checkpoint:
    """docs/reference/formats.md describes the fields. Those with a default are missing from some earlier files."""

    family: dict[str, Any]
    progress: dict[str, Any]
    objective: dict[str, Tensor]
    state_dict: dict[str, Tensor]
    optimizer: dict[str, Any]
    outer_iterations: int
    fingerprint: dict[str, Any] | None = None
    search: dict[str, Any] | None = None
    # Version 2 had these in its place:
    best: Tensor | None = None
    coarser: Tensor | None = None
    pending: Tensor | None = None
    version: int = VERSION


def write(path: Path, content: Checkpoint) -> None:
    # Serialising first keeps torch's writer away from a file that a signal or a full disk may cut short.
    data = io.BytesIO()
    torch.save({"format": FORMAT} | {key: value for key, value in vars(content).items() if value is not None}, data)
    Target(path).write(data.getbuffer())


def read(path: Path, device: torch.device) -> Checkpoint:
    data = io.BytesIO(read_bytes(path))
    try:
        with zipfile.ZipFile(data) as archive:
            require_intact(archive, len(data.getbuffer()))
        data.seek(0)
        content = torch.load(data, map_location=device, weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} is not a fourier_ocp checkpoint: it holds objects that would run code.") from error
    except (*DAMAGE, NotImplementedError) as error:
        raise InputError(
            f"{path} is damaged or not a checkpoint ({error}). Restore it, or delete it to start the run again."
        ) from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a fourier_ocp checkpoint.")
    require_version(content.get("version"), VERSION, str(path))
    required = (entry.name for entry in fields(Checkpoint) if entry.default is entry.default_factory is MISSING)
    if missing := [name for name in required if name not in content]:
        raise InputError(
            f"{path} is damaged: it lacks `{missing[0]}`. Restore it, or delete it to start the run again."
        )
    return Checkpoint(**{entry.name: content[entry.name] for entry in fields(Checkpoint) if entry.name in content})
