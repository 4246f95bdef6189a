"""Builds the native engine during an install. Without a compiler the install goes on, and runs use torch."""

import runpy
import shutil
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = "fourier_ocp/optim/native"


class EngineBuild(BuildHookInterface):
    scratch = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build = runpy.run_path(str(Path(self.root, NATIVE, "build.py")))["build"]
        if version == "editable":
            failure = build()
        else:
            self.scratch = tempfile.mkdtemp()
            failure = build(Path(self.scratch))
            build_data["force_include"][self.scratch] = f"{NATIVE}/lib"
            # The libraries use nothing of Python's, so one wheel serves all its versions.
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{system}")
        if failure:
            self.app.display_warning(f"The native engine was not built: {failure}.")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self.scratch is not None:
            shutil.rmtree(self.scratch)
