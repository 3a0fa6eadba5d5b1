"""The commands that follow an alert, ready to paste: audit the sets, then certify them."""

from pathlib import Path

from eacp.errors import shell_words
from eacp.labelling.sheet_names import SETS, SHEET, is_unused, numbered
from eacp.monitor.settings import MonitorSettings
from eacp.predict.flags import as_flags
from eacp.predict.method import parse_method
from eacp.predict.settings import PredictionSettings

LABELS = 50


def next_commands(settings: MonitorSettings, data: str, size: int | None) -> list[str]:
    settings = settings.anchored()
    certifying = settings.model_copy(update={"method": parse_method(settings.method).certified_name})
    sets, sheet = _unused_names()
    commands = [
        ["predict", data, *_flags(settings), "--out", sets],
        ["audit", sets, "--sample", str(min(LABELS, size or LABELS)), "--out", sheet],
        ["audit", sets, "--known", sheet],
        ["predict", data, *_flags(certifying), "--known", sheet, "--out", f"certified-{sets}"],
    ]
    return [shell_words(["eacp", *words]) for words in commands]


def explain_commands(commands: list[str], noun: str) -> str:
    predict, draw, audit, certify = commands
    return (
        f"Next, audit the sets. Draw {draw.split()[-3]} {noun}:\n  {predict}\n  {draw}\n"
        f"Label them in {draw.split()[-1]}, then:\n  {audit}\n"
        f"Unless the sets hold, certify new ones with the same labels:\n  {certify}"
    )


def _unused_names() -> tuple[str, str]:
    """An earlier alert's sheet is of other rows, and its sets must stay as they are to go with it."""
    names = zip(numbered(Path(SETS)), numbered(Path(SHEET)), strict=False)
    return next(
        (sets.name, sheet.name)
        for sets, sheet in names
        if is_unused(sheet) and not sets.exists() and not Path(f"certified-{sets}").exists()
    )


def _flags(settings: MonitorSettings) -> list[str]:
    chosen = settings.model_dump(include=set(PredictionSettings.model_fields), exclude_defaults=True)
    chosen["method"] = settings.method  # always named, as the default depends on the calibration
    return list(as_flags(chosen))
