"""Give eacp-core the repository's ``eacp`` package, version and licence, with no link and no second copy."""

import re
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface


def find_source(root: str) -> Path:
    """An sdist holds the package beside this file; a checkout, two folders up."""
    here = Path(root).resolve()
    source = here if (here / "PKG-INFO").is_file() else here.parent.parent
    if not (source / "eacp" / "__init__.py").is_file():
        raise FileNotFoundError(f"There is no eacp package in {source}. Build eacp-core inside the whole repository.")
    return source


class Version(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        text = (find_source(self.root) / "eacp" / "__init__.py").read_text(encoding="utf-8")
        (metadata["version"],) = re.findall(r'^__version__ = "(.+)"', text, re.MULTILINE)


class Files(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        source = find_source(self.root)
        if version == "editable":
            raise ValueError(f"eacp-core cannot be editable. Use: pip install --no-deps editables -e {source}")
        # Hatch leaves __pycache__ out of these.
        if self.target_name == "wheel":
            # In a folder of its own, which eacp_core.pth puts on the path after site-packages. So it shares no file
            # with the full eacp: that one is imported if both are there, and either can be uninstalled.
            build_data["force_include"][str(source / "eacp")] = "eacp_core/eacp"
            build_data["extra_metadata"][str(source / "LICENSE")] = "LICENSE"
        else:
            build_data["force_include"] |= {str(source / name): name for name in ("eacp", "LICENSE")}
