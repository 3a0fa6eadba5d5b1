"""The experiment files that ship with eacp. The first line of each says what it is."""

import re
from pathlib import Path

from eacp.errors import InputError, setting, suggest, suggest_path


def presets() -> dict[str, Path]:
    def natural(file: Path) -> list[str]:
        return [part.zfill(3) if part.isdigit() else part for part in re.split(r"(\d+)", file.stem)]

    return {file.stem: file for file in sorted(Path(__file__).parent.glob("*.yaml"), key=natural)}


def summary_of(preset: Path) -> str:
    return preset.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ").rstrip(".")


def find_preset(name: str) -> Path:
    if name.lower() not in (known := presets()):
        hint = suggest(name, known, "See 'eacp ls presets'.")
        raise InputError(f"There is no preset {name}. {hint}")
    return known[name.lower()]


def find_file(name: str, folder: Path) -> Path:
    """The user's file if there is one of that name, or else the preset."""
    path, known = folder / Path(name).expanduser(), presets()
    if path.exists() and not path.is_dir():
        return path
    if name.lower() in known:
        return known[name.lower()]
    if path.is_dir():
        raise InputError(f"{path} is a folder, not an experiment file. Each shift needs its own {setting('shifts')}.")
    is_path = path.suffix or "/" in name or path.is_symlink()
    hint = suggest_path(path) if is_path else suggest(name, known, "See 'eacp ls presets'.")
    raise InputError(f"There is no experiment file or preset {name}. {hint}")
