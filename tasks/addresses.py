"""Addresses and commands fit to print."""

import re
import shlex
import shutil
import sys
from pathlib import Path


def without_secrets(text: str) -> str:
    """Drop the user, password and query of every address in the text."""
    return re.sub(r"(://)(?:\S*@)?([^\s?]*)\S*", r"\1\2", text)


def command_for(program: str) -> str:
    """What to type to run a program of our own environment, which need not be on the path."""
    ours = Path(sys.executable).with_name(program)
    if shutil.which(program) == str(ours) or not ours.exists():
        return program
    return shlex.quote(str(ours.relative_to(Path.cwd()) if ours.parent.parent.is_relative_to(Path.cwd()) else ours))
