"""What a check finds, in words that can go into a public bug report."""

import os
import re
import socket
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote

from pydantic import ValidationError

from eacp.errors import EacpError, explain
from tasks.console import without_secrets
from tasks.environment import active_profile

MASK, FEWEST_SECRET_LETTERS, TELLING_LETTERS = "***", 4, 12
SECRET_NAME = re.compile(r"KEY|TOKEN|SECRET|PASSW|AUTH_STRING|CREDENTIAL|HEADERS", re.IGNORECASE)
DECLARED = re.compile(r"""((?:Bearer|Basic) +|(?i:password|pwd|token|secret|key)['"]?(?:=|: ))[^\s)]+""")


class Diagnosis(NamedTuple):
    subject: str
    text: str
    is_problem: bool = False
    """Then the text ends in the remedy."""


def cause_of(error: BaseException, remedy: str) -> str:
    """Our own errors have their remedy already."""
    if isinstance(error, EacpError):
        return masked(str(error))
    if isinstance(error, ValidationError):  # whose first line only counts the faults
        cause = "; ".join(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
    else:
        cause = _unwrapped(error)
    return f"{masked(cause)[:240].rstrip('.')}. {remedy}"


def _unwrapped(error: BaseException) -> str:
    """The system's word for a failed connection says more than the three libraries' that wrap it."""
    inner: BaseException | None = error
    while inner:
        if isinstance(inner, ConnectionError | socket.gaierror) and inner.strerror:
            return inner.strerror
        inner = inner.__cause__ or inner.__context__
    return explain(error)


def masked(text: str) -> str:
    """Without what the settings show to be secret, even in part, or what looks it."""
    for secret in sorted(set(_secrets()), key=len, reverse=True):
        text = text.replace(secret, MASK)
        if len(secret) > TELLING_LETTERS:  # an error may have cut it short
            start, end = map(re.escape, (secret[:TELLING_LETTERS], secret[-TELLING_LETTERS:]))
            text = re.sub(rf"{start}\S*|\S*{end}", MASK, text)
    return DECLARED.sub(rf"\1{MASK}", without_secrets(text))


def _secrets() -> Iterator[str]:
    for name, setting in [*os.environ.items(), *active_profile().items()]:
        value = str(setting).strip()
        if SECRET_NAME.search(name):
            found = [value, value.partition(":")[2] if "AUTH_STRING" in name else ""]
        elif "://" in value or name.startswith(("EACP_", "MLFLOW_", "PREFECT_")):
            found = _in_address(value)
        else:
            continue
        forms = (form for secret in found for form in (secret, unquote(secret)))
        yield from (
            form for form in forms if len(form) >= FEWEST_SECRET_LETTERS and form.lower() not in ("true", "false")
        )


def _in_address(address: str) -> list[str]:
    """A password that is not escaped falls apart in a parser, which then quotes a piece of it."""
    user, at, _ = address.split("://", 1)[-1].rpartition("@")
    password = user.split(":", 1)[-1] if at and (":" in user or "://" in address) else ""
    query = parse_qsl(address.partition("?")[2])
    return [password, *re.split(r"[/#?@:\s]", password), *(value for _, value in query)]
