"""Build the repository's ``flows`` and ``tasks`` into the wheel as ``eacp.flows`` and ``eacp.tasks``.

Prefect's users call their own packages ``flows`` and ``tasks``, so an install must leave those names to them.
"""

import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

MOVED = ("flows", "tasks")
LAUNCHERS = ("__main__.py", "launch.py")
# The two ways in which our code may name one of these modules: `from tasks.console import`, and `"tasks.console"`.
MODULE = re.compile(r'(?<=\bfrom )(flows|tasks)(?=[.\w]* import )|(?<=")(flows|tasks)(?=\.[.\w]+")')


class MoveInside(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # which runs the files as they are, under the repository's names
            build_data["artifacts"] += [f"/{name}" for name in MOVED]
            return
        self._scratch = tempfile.TemporaryDirectory()
        root, package = Path(self.root), Path(self._scratch.name)
        for name in MOVED:
            shutil.copytree(root / name, package / name)
        for name in LAUNCHERS:
            shutil.copy(root / "eacp" / name, package)
        for file in package.rglob("*.py"):
            file.write_text(MODULE.sub(r"eacp.\g<0>", file.read_text("utf-8")), "utf-8", newline="\n")
        for name in (*MOVED, *LAUNCHERS):
            build_data["force_include"][str(package / name)] = f"eacp/{name}"
