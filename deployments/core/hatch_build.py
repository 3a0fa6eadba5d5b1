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
            raise ValueError(f"eacp-core cannot be editable. Use: pip install --no-deps --editable {source}")
        # Hatch leaves __pycache__ out of these.
        build_data["force_include"][str(source / "eacp")] = "eacp"
        place = "extra_metadata" if self.target_name == "wheel" else "force_include"
        build_data[place][str(source / "LICENSE")] = "LICENSE"
