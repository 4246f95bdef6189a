"""Writes that leave the old file or the new one, never a part of either."""

import errno
import glob
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, BinaryIO

from fourier_ocp.errors import InputError

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Through this folder, Linux can give a name to a file that was opened without one.
OPEN_FILES = Path("/proc/self/fd")


def write_error(path: Path | str, error: OSError) -> InputError:
    remedy = "Free some space" if error.errno in NO_ROOM else "Choose a writable folder"
    return InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}.")


def try_lock(file: IO[Any]) -> bool:
    """False if another holds it. The system lets go when the file is closed, however the process ends."""
    if os.name == "posix":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # Some network file systems have no locks.
    return True


@dataclass(frozen=True)
class Target:
    """A file to be written. A link is followed, and a file that is replaced keeps its owner and its mode."""

    path: Path
    refusal: str = ""  # why a file that exists must stay; without one it is replaced

    def write(self, content: str | bytes | memoryview) -> None:
        with self.writer() as file:
            file.write(content.encode() if isinstance(content, str) else content)

    @contextmanager
    def writer(self) -> Iterator[BinaryIO]:
        """Yield a binary file that takes the target's place once it is complete."""
        path = Path(os.path.realpath(self.path))
        # A rename is atomic only within one file system, so the draft sits beside its target.
        stem = path.name[:50]
        draft = path.with_name(f".{stem}.{uuid.uuid4().hex[:8]}.part")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            remove_drafts(path.parent, glob.escape(stem))
            nameless = _nameless_file(path.parent)
            with nameless or draft.open("xb") as file:
                try_lock(file)
                _copy_rights(path, file)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if nameless:
                    _give_name(file, draft)
                if os.name != "posix":
                    file.close()
                self._put(draft, path)
        except OSError as error:
            raise write_error(self.path, error) from error
        finally:
            with suppress(OSError):
                draft.unlink()

    def _put(self, draft: Path, path: Path) -> None:
        if self.refusal:
            # Both steps fail if the name is taken, so of two writers only one succeeds. Not every disk has links.
            with suppress(OSError):
                os.link(draft, path)
                return
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                raise InputError(self.refusal) from None
        draft.replace(path)


def move(source: Path, path: Path) -> None:
    """As `Target` would replace `path`. Only a link, which may lead to another disk, needs a copy."""
    if path.is_symlink():
        with source.open("rb") as old, Target(path).writer() as new:
            shutil.copyfileobj(old, new)
        source.unlink()
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as file:
        _copy_rights(path, file)
    source.replace(path)


def _nameless_file(folder: Path) -> BinaryIO | None:
    """It vanishes with its process, so that a kill leaves nothing behind."""
    if hasattr(os, "O_TMPFILE") and OPEN_FILES.is_dir():
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb")
    return None


def _give_name(file: BinaryIO, path: Path) -> None:
    # Python follows the link to the open file only if it is given a folder's descriptor.
    folder = os.open(OPEN_FILES, os.O_RDONLY)
    try:
        os.link(str(file.fileno()), path, src_dir_fd=folder)
    finally:
        os.close(folder)


def _copy_rights(path: Path, file: BinaryIO) -> None:
    """Before anything is written, so that a private file is never open to others."""
    if os.name == "posix" and path.exists():
        old = path.stat()
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.fchown(file.fileno(), owner, old.st_gid)
        with suppress(OSError):
            os.fchmod(file.fileno(), stat.S_IMODE(old.st_mode))


def remove_drafts(folder: Path, pattern: str = "*") -> None:
    """Those that killed writers have left. A live one has locked its draft before the first byte."""
    for draft in folder.glob(f".{pattern}.{'[0-9a-f]' * 8}.part"):
        with suppress(OSError), draft.open("ab") as file:
            if file.tell() and try_lock(file):
                draft.unlink()
