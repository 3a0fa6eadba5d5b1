"""Settings as the flags of ``eacp predict``, for a command to paste."""

import os
from collections.abc import Iterator
from typing import Any

from eacp.plugins import FILES_VARIABLE

SWITCHES = {"skip_unreadable", "allow_chance", "by_class", "by_group", "non_empty"}
TRIAGE_FLAGS = {"max_error": "--max-error", "confidence": "--error-confidence"}


def as_flags(chosen: dict[str, Any]) -> Iterator[str]:
    """For the settings that are not left at their defaults, and the plug-ins in use."""
    for name, value in chosen.items():
        if name == "none_labels":
            yield from (f"--none-label={label}" for label in value)
        elif name in ("triage", "tables"):
            yield from (word for key, each in value.items() for word in (TRIAGE_FLAGS.get(key, _flag(key)), str(each)))
        elif name in SWITCHES:
            yield _flag(name)
        elif isinstance(value, dict):
            yield from (word for key, each in value.items() for word in ("--set", f"{name}.{key}={each}"))
        else:
            yield from ("--set", f"{name}={value}") if isinstance(value, bool) else (_flag(name), str(value))
    for file in dict.fromkeys(filter(None, os.environ.get(FILES_VARIABLE, "").split(os.pathsep))):
        yield from ("--plugin", file)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
