"""Writes that leave the old file or the new one, never a part of either."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fourier_ocp.errors import InputError


def new_file(name: str | os.PathLike[str], overwrite: bool, remedy: str) -> Path:
    path = Path(name).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name.")
    if not overwrite:
        refuse_existing(path, remedy)
    return path


def refuse_existing(path: Path, remedy: str) -> None:
    if path.exists():
        raise InputError(f"{path} already exists. Choose another name, or {remedy} to replace it.")


@contextmanager
def atomic_writer(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` once it is complete."""
    # A rename is atomic only within one file system, so the draft sits beside its target.
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose a writable folder.") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic_writer(path) as file:
        file.write(text.encode())
