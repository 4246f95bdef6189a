"""Compiles the engine, once for each width. The install runs this file by its path, so it imports no other part.

python -m fourier_ocp.optim.native.build [FOLDER [FLAG ...]]
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

SOURCES, BUILT = Path(__file__).parent / "c", Path(__file__).parent / "lib"
FAILURE = "failure.txt"
# The compiler may fuse no operations of its own accord, or the widths would round differently.
FLAGS = ("-std=c99", "-O3", "-ffp-contract=off", "-fno-math-errno", "-shared", "-fPIC")


class Variant(NamedTuple):
    lanes: int
    needs: int  # the lanes that a processor must have to run it
    flags: tuple[str, ...] = ()

    def file(self, digest: str) -> str:
        return f"engine-{self.lanes}-of-{self.needs}-{digest}.so"


def variants(machine: str = platform.machine()) -> list[Variant]:
    """The first runs on any processor of its kind."""
    found = [Variant(1, 2), Variant(2, 2)]
    if machine.lower() in ("x86_64", "amd64"):
        avx2, avx512 = ("-mavx2", "-mfma"), ("-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma")
        found += [Variant(1, 4, avx2), Variant(4, 4, avx2), Variant(8, 8, avx512)]
    return found


def sources_digest() -> str:
    """It is part of each file's name, so that a library is never used with another version's types."""
    texts = (path.read_text(encoding="utf-8") for path in sorted(SOURCES.glob("*.[ch]")))
    return hashlib.sha256("".join(texts).encode()).hexdigest()[:12]


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _run(*arguments: object) -> str:
    return subprocess.run([*_compiler(), *map(str, arguments)], capture_output=True, text=True, check=True).stdout


def compile_variant(variant: Variant, folder: Path, flags: Sequence[str] = ()) -> Path:
    target = folder / variant.file(sources_digest())
    # A run that starts meanwhile must not find half a file.
    draft = folder / f"draft-{target.name}"
    _run(*FLAGS, *variant.flags, *flags, f"-DLANES={variant.lanes}", SOURCES / "engine.c", "-o", draft, "-lm")
    return draft.replace(target)


def build(folder: Path = BUILT, flags: Sequence[str] = ()) -> str:
    """With the compiler in CC, or else `cc`. Returns why that failed, which the folder then records; or nothing."""
    compiler, failure = _compiler(), ""
    folder.mkdir(parents=True, exist_ok=True)
    for old in (*folder.glob("*engine-*.so"), *folder.glob(FAILURE)):
        old.unlink()
    try:
        if shutil.which(compiler[0]) is None:
            failure = f"there was no C compiler (`{compiler[0]}`) when the package was installed"
        else:
            wanted = variants(_run("-dumpmachine").split("-")[0])
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                list(pool.map(lambda variant: compile_variant(variant, folder, flags), wanted))
    except (subprocess.CalledProcessError, OSError) as error:
        said = (getattr(error, "stderr", "") or str(error)).strip()
        print(said, file=sys.stderr)
        failure = f"`{compiler[0]}` could not compile it when the package was installed ({said[-200:]})"
    if failure:
        (folder / FAILURE).write_text(failure, encoding="utf-8")
    return failure


if __name__ == "__main__":
    sys.exit(build(Path(sys.argv[1]) if sys.argv[1:] else BUILT, sys.argv[2:]) or None)
