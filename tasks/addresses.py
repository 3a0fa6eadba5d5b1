"""Addresses fit to print."""

import re


def without_secrets(text: str) -> str:
    """Drop the user, password and query of every address in the text."""
    return re.sub(r"(://)(?:\S*@)?([^\s?]*)\S*", r"\1\2", text)
