"""The checkpoint file: plain data and tensors, which torch loads without running any code."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from fourier_ocp.errors import InputError
from fourier_ocp.files.atomic import atomic_writer
from fourier_ocp.files.text import read_bytes
from fourier_ocp.solution.storage import DAMAGE, require_version

FORMAT, VERSION = "fourier_ocp.checkpoint", 2
FILE_NAME = "checkpoint.ckpt"


def write(path: Path, content: dict[str, Any]) -> None:
    # Serialising first keeps torch's writer away from a file that a signal or a full disk may cut short.
    data = io.BytesIO()
    torch.save({"format": FORMAT, "version": VERSION, **content}, data)
    with atomic_writer(path) as file:
        file.write(data.getbuffer())


def read(path: Path, device: torch.device) -> dict[str, Any]:
    data = io.BytesIO(read_bytes(path))
    try:
        # torch does not verify the archive's checksums.
        with zipfile.ZipFile(data) as archive:
            if name := archive.testzip():
                raise ValueError(f"wrong checksum in {name}")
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
    return content
