"""How much memory a run may take, and a hint to the allocator."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import torch

from fourier_ocp.errors import InputError
from fourier_ocp.settings import Settings


@cache
def keep_freed_memory() -> None:
    """Once glibc has freed a block of this size it reuses smaller ones, in place of mapping fresh pages every time."""
    torch.empty(30_000_000, dtype=torch.uint8)


def memory_limit(settings: Settings | None) -> float:
    if settings is not None and settings.memory_gb is not None:
        return settings.memory_gb * 1e9
    limit = float(psutil.virtual_memory().total)
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limit = min(limit, float(Path(file).read_text()))
    return 0.8 * limit


def require_memory(needed: int, settings: Settings | None, what: str, keys: str) -> None:
    if needed > (limit := memory_limit(settings)):
        raise InputError(
            f"{what} would need about {min(needed, 10**300) / 1e9:.3g} GB of memory, and the limit is "
            f"{limit / 1e9:.3g} GB{' (memory_gb)' * (settings is not None)}. Lower {keys}."
        )
