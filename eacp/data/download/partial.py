"""Our own copy of an archive, from its first byte until it is unpacked."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from eacp.data.download.archive import Archive
from eacp.data.download.disk import bytes_under
from eacp.store.files import writing
from eacp.store.home import data_folder


def users_copy(archive: Archive) -> Path:
    """Nothing of ours ever takes this name, so a file that has it is the user's."""
    return data_folder() / "downloads" / archive.filename


@dataclass(frozen=True)
class Origin:
    """Which version of the file the bytes so far belong to."""

    address_key: str = ""
    validator: str | None = None
    total: int | None = None


class Partial:
    def __init__(self, archive: Archive) -> None:
        self.path = users_copy(archive).with_name(f"{archive.filename}.partial")
        self._origin_path = self.path.with_name(f"{self.path.name}.json")

    @property
    def size(self) -> int:
        return bytes_under(self.path)

    def origin(self) -> Origin:
        try:
            return Origin(**json.loads(self._origin_path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return Origin()

    def note(self, origin: Origin) -> None:
        with writing(self.path.parent):
            self._origin_path.write_text(json.dumps(asdict(origin)))

    def discard(self) -> None:
        with writing(self.path.parent):
            self.path.unlink(missing_ok=True)
            self._origin_path.unlink(missing_ok=True)
