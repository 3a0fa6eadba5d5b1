"""Find the image that a manifest's cell refers to."""

import os
import re
import unicodedata
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path, PurePosixPath

from eacp.data.images import find_images
from eacp.data.tables.names import has_image_suffix

KAGGLE_IMAGES = "ILSVRC/Data/CLS-LOC/val"
# A backslash, or a part that is empty or a dot. Parsing every name of a long manifest would be slow.
UNTIDY = re.compile(r"\\|(^|/)\.?(/|$)")


class ImageFinder:
    """Each search gives every file that fits, as a path from the root where it lies under the root."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._prefixes = {f"{folder.as_posix().rstrip('/')}/" for folder in (root, root.resolve())}
        self._folders: dict[str, dict[str, list[str]]] = {}

    def find_all(self, cells: list[str]) -> list[list[str]]:
        """One search serves all cells, or a missing file could be replaced by its namesake from another folder."""
        for search in (self.as_written, self._in_kaggle_layout, self._from_above, self._in_subfolders):
            found = [search(cell) for cell in cells]
            if any(found):
                break
        return found

    def as_written(self, cell: str) -> list[str]:
        if not cell:
            return []
        name = self._tidy(cell)
        if os.path.isfile(f"{self._root}/{name}" if not os.path.isabs(name) else name):  # noqa: PTH113, PTH117
            return [name]
        found = ["/" if name.startswith("/") else ""]
        *folders, file = name.lstrip("/").split("/")
        for part in folders:
            found = [f"{folder}{entry}/" for folder in found for entry in self._entries(folder, part)]
        files = (self._tidy(folder + entry) for folder in found for entry in self._entries(folder, file))
        return [file for file in files if not (self._root / file).is_dir()]

    def _tidy(self, cell: str) -> str:
        name = os.path.expanduser(cell) if cell.startswith("~/") else cell  # noqa: PTH111
        if UNTIDY.search(name):
            name = PurePosixPath(name.replace("\\", "/")).as_posix()
        return next((name.removeprefix(prefix) for prefix in self._prefixes if name.startswith(prefix)), name)

    def _entries(self, folder: str, name: str) -> list[str]:
        if name == "..":
            return [name]
        if folder not in self._folders:
            self._folders[folder] = defaultdict(list)
            try:
                entries = sorted(entry.name for entry in (self._root / folder).iterdir())
            except (OSError, ValueError):
                entries = []
            for entry in entries:
                for spelling in _spellings(entry):
                    self._folders[folder][spelling].append(entry)
        fitting = self._folders[folder].get(_fold(name), [])
        return [entry for entry in fitting if name in (entry, entry.rpartition(".")[0])] or fitting

    def _in_kaggle_layout(self, cell: str) -> list[str]:
        """Spares a walk through the million training images beside them."""
        return self.as_written(f"{KAGGLE_IMAGES}/{cell}") if cell.startswith("ILSVRC2012_val_") else []

    def _from_above(self, cell: str) -> list[str]:
        """For 'data/photos/a.png' in a manifest that lies in data/photos."""
        parts = self._tidy(cell).split("/")
        for depth in range(1, len(parts)):
            if tuple(parts[:depth]) == self._root.parts[-depth:]:
                return self.as_written("/".join(parts[depth:]))
        return []

    def _in_subfolders(self, cell: str) -> list[str]:
        name = _fold(self._tidy(cell))
        if not cell or re.match(r"/|[a-z]:/|\.\./|\w+:/", name):
            return []
        namesakes = self._tree.get(name.rpartition("/")[2], [])
        return [file for file in namesakes if any(spelling.endswith(f"/{name}") for spelling in _spellings(file))]

    @cached_property
    def _tree(self) -> dict[str, list[str]]:
        files = defaultdict(list)
        for file in find_images(self._root):
            for spelling in _spellings(file.rpartition("/")[2]):
                files[spelling].append(file)
        return files


def _spellings(name: str) -> list[str]:
    return [_fold(name), _fold(name.rpartition(".")[0])] if has_image_suffix(name) else [_fold(name)]


def _fold(name: str) -> str:
    """macOS stores accents apart from their letters, and neither it nor Windows minds letter case."""
    with suppress(UnicodeError):  # under an ASCII locale, a UTF-8 name is listed as its bytes
        name = name.encode(errors="surrogateescape").decode()
    return unicodedata.normalize("NFC", name).casefold().replace("\xa0", " ")
