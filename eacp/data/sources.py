"""From the name of some data, and where it lies, to its listing."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from eacp.conformal.calibration_file import is_calibration_file
from eacp.data.catalogue import CATALOGUE, find_copy, needed_download
from eacp.data.catalogue.dataset import Part
from eacp.data.corruptions import library
from eacp.data.download.archive import Archive
from eacp.data.folders import find_manifest, read_folder
from eacp.data.imagenet_layouts import KAGGLE_TABLE, holds_images, locate_validation, parquet_files, read_parquet_images
from eacp.data.images import SUFFIXES
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.limits import MOST_ROWS, check_limit
from eacp.data.manifests import lists_images, read_manifest
from eacp.data.names import UNLABELLED, DataName, expand, parse_data
from eacp.data.saved import SavedSet, holds_outputs, list_saved
from eacp.data.saved.arrays import ARRAY_SUFFIXES
from eacp.data.saved.tabular import why_no_outputs
from eacp.data.tables.columns import TableSettings, find_named, only_named
from eacp.data.tables.formats import open_table
from eacp.data.text_tables import holds_texts, how_to_name_texts, read_texts
from eacp.data.textfiles import refuse_obstacle
from eacp.errors import EacpError, InputError, require_package, setting, suggest, suggest_path, warn


@dataclass(frozen=True)
class DataSource:
    name: str
    location: str | None = None
    """The path that the name's base stands for, if it is not that base itself or a download."""
    for_prediction: bool = False
    """Labels are of no interest, so a folder stands for all its images, and one image will do."""
    has_model: bool = False
    """If so, a table with texts is read for them, whatever numbers stand beside them."""
    text_column: str | None = None
    group_column: str | None = None

    def in_run(self, settings: TableSettings, *, has_model: bool) -> "DataSource":
        return replace(self, has_model=has_model, text_column=settings.text_column, group_column=settings.group_column)

    @property
    def _is_unlabelled(self) -> bool:
        return self.for_prediction or self.parsed.view == UNLABELLED

    @property
    def _named_path(self) -> Path:
        return Path(self.location or self.parsed.base).expanduser()

    @property
    def parsed(self) -> DataName:
        return parse_data(self.name)

    @property
    def pieces(self) -> list["DataSource"]:
        """The data that it draws from, which for a stream is more than itself."""
        return [self]

    def check(self) -> None:
        """Refuse what can be refused without listing or downloading anything."""
        if self.calibration_file():
            raise InputError(f"{self.name} is a saved calibration, not data. Pass it as {setting('calibration')}.")
        if self.has_model and self.holds_texts():
            if self.parsed.corruption:
                raise InputError(f"{self.name}: corruptions are for images, and these are texts. Leave out the @.")
            return
        is_saved = self.is_saved()  # which also refuses a path that is not there
        if not is_saved and (path := self._table()) and not (table := open_table(path)).numbers:
            cause = "has only a header, and no rows" if table.columns else "is empty"
            raise InputError(f"{path} {cause}. Save it again, with a row for each example.")
        if self.parsed.corruption:
            if is_saved:
                raise InputError(f"{self.name}: saved outputs hold no images to corrupt. Name the images instead.")
            library()
        if self.parsed.part and self.parsed.part.dataset.package:
            require_package(self.parsed.part.dataset.package)

    def download(self) -> tuple[Archive, Path] | None:
        part = self.parsed.part
        return needed_download(part, self.location) if part else None

    def calibration_file(self) -> Path | None:
        path = self._named_path
        if self.parsed.part:
            return None
        refuse_obstacle(path)
        if not is_calibration_file(path):
            return None
        if self.parsed.view or self.parsed.corruption:
            raise InputError(f"{self.name}: a saved calibration has no rows to choose or corrupt. Name it alone.")
        return path

    def is_saved(self) -> bool:
        table = self._table()
        if table is None or (self.has_model and self.holds_texts()):
            return False
        return holds_outputs(table, self.group_column)

    def holds_texts(self) -> bool:
        table = self._table()
        return table is not None and table.suffix.lower() not in ARRAY_SUFFIXES and holds_texts(table, self.text_column)

    def _table(self) -> Path | None:
        """Or a file of arrays."""
        path = None if self.parsed.part else self._path()
        return path if path and path.is_file() and not _is_pictures(path) else None

    def files(self) -> list[Path]:
        """Those that it may read, but for the images that they list."""
        part = self.parsed.part
        path = find_copy(part, self.location) if part else self._named_path
        if path is None or not path.is_dir():
            return [path] if path else []
        published = [path / KAGGLE_TABLE, path / "metadata.csv"] if part or locate_validation(path) else []
        return [*filter(None, [find_manifest(path)]), *published, *parquet_files(path)]

    def refuse_without_model(self) -> NoReturn:
        cause = why_no_outputs(open_table(path), has_texts=self.holds_texts()) if (path := self._table()) else None
        remedy = f"Add {setting('model')}; see 'eacp ls models'."
        raise InputError(cause or f"{self.name} holds images, so it needs a model. {remedy}")

    def read(self, settings: TableSettings) -> InputSet | SavedSet:
        if self.has_model and self.holds_texts():
            return read_texts(self.name, self._path(), settings, unlabelled=self._is_unlabelled)
        if not self.is_saved():
            return self.list_images(settings)
        path = self._path()
        if self.has_model and not self.for_prediction and settings.file_column:
            # Beside a model's inputs, the setting is for their table, and saved outputs need not have that column.
            columns = [] if path.suffix.lower() in ARRAY_SUFFIXES else open_table(path).columns
            if not find_named(columns, settings.file_column):
                settings = settings.model_copy(update={"file_column": None})
        return list_saved(self.name, path, settings, unlabelled=self._is_unlabelled)

    def list_images(self, settings: TableSettings) -> ImageSet:
        parsed = self.parsed
        images = replace(self._read_part(parsed.part) if parsed.part else self._read_path(settings), bits=parsed.bits)
        check_limit(len(images), MOST_ROWS, "images", self.name, "Split it into several shifts.")
        if settings.group_column and not (images.groups or images.why_no_groups):
            remedy = f"List its images in a table with the columns file and {settings.group_column}, and name that."
            cause = f"{self.name} has no table to read {setting('group_column')} from."
            images = replace(images, why_no_groups=f"{cause} {remedy}")
        if self._is_unlabelled:
            images = replace(images, labels=None)
        if parsed.corruption:
            return replace(images, corruption=parsed.corruption, severity=parsed.severity, on_the_fly=True)
        return images

    def _read_part(self, part: Part) -> ImageSet:
        folder = find_copy(part, self.location)
        if folder is None:
            raise EacpError(f"{part} has not been downloaded. Try again with: eacp download {part}")
        images, published = part.dataset.read(self.name, folder, part.name), part.dataset.counts[part.name]
        if published and len(images) != published:
            warn(f"{folder} has {len(images):,} images, but {part} as published has {published:,}.")
        return images

    def _read_path(self, settings: TableSettings) -> ImageSet:
        path = self._path()
        if path.is_dir():
            return read_folder(self.name, path, settings, unlabelled=self._is_unlabelled)
        if path.suffix.lower() in SUFFIXES:
            return ImageSet(self.name, str(path.absolute().parent), [path.name], labels=None)
        if holds_images(path):
            return read_parquet_images(self.name, [path])
        if holds_texts(path, settings.text_column):
            raise InputError(f"{self.name} holds texts, but a stream needs images to corrupt. Name it as a shift.")
        if (table := open_table(path)).numbers and not (settings.file_column or lists_images(table)):
            only_named(table, settings.text_column, "text_column")
            if any(2 * sum(len(cell.split()) > 2 for cell in each.head) > len(each.head) for each in table.columns):
                raise InputError(f"{path} has no column 'text', and lists no images; {how_to_name_texts(table)}")
        return read_manifest(self.name, path, settings)

    def _path(self) -> Path:
        path = self._named_path
        refuse_obstacle(path)
        if not path.exists():
            top = self.parsed.base.partition("/")[0]
            hint = "" if Path(top).exists() else suggest(top, CATALOGUE)
            raise InputError(f"There is no folder, file or data set {path}. {hint or suggest_path(path)}")
        refused = {".tar", ".tgz", *(() if self.for_prediction else SUFFIXES)}
        if path.is_file() and path.suffix.lower() in refused:
            raise InputError(f"{path} is one image or an archive. Name a folder of images, or a table that lists them.")
        return path


def _is_pictures(file: Path) -> bool:
    return file.suffix.lower() in SUFFIXES or holds_images(file)


def catalogue_sources(names: list[str]) -> list[DataSource]:
    """What the names stand for, each of which must be in the catalogue."""
    sources = [DataSource(name) for typed in names for name in expand(typed)]
    for source in sources:
        if source.parsed.part is None:
            hint = suggest(source.name, CATALOGUE, "See 'eacp ls datasets'.")
            raise InputError(f"The catalogue has no data set '{source.name}'. {hint}")
    return sources
