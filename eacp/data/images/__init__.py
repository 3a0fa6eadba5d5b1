"""Image files. This module finds them by their names, without loading Pillow."""

import os
from pathlib import Path

from eacp.errors import InputError, find_obstacle

# The last few cannot be decoded. They are listed so that they fail by name, and do not silently go missing.
_ENDINGS = "jpg jpeg jpe jfif png webp tif tiff bmp gif ppm pgm avif heic heif jxl jp2"
SUFFIXES = frozenset(f".{ending}" for ending in _ENDINGS.split())
SYSTEM_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def find_images(folder: Path) -> list[str]:
    """The images at any depth, as sorted paths from the folder. Hidden files and folders are passed over."""
    return sorted(_walk(folder, "", frozenset()))


def _walk(folder: Path, prefix: str, ancestors: frozenset[Path]) -> list[str]:
    real = folder.resolve()
    if real in ancestors:  # a link back up the tree
        return []
    found = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name in SYSTEM_FOLDERS:
                    continue
                is_image = Path(entry.name).suffix.lower() in SUFFIXES
                if _is_folder(entry, is_image):
                    found += _walk(Path(entry.path), f"{prefix}{entry.name}/", ancestors | {real})
                elif is_image:
                    found.append(prefix + entry.name)
    except OSError as error:
        raise InputError(f"Cannot list {folder}: {error.strerror}. Check its permissions.") from error
    return found


def _is_folder(entry: os.DirEntry[str], is_image: bool) -> bool:
    try:
        return entry.is_dir()
    except OSError as error:
        if is_image:  # it fails by name when it is read
            return False
        if obstacle := find_obstacle(Path(entry.path)):
            raise InputError(obstacle) from error
        raise
