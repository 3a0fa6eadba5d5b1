"""Text files as people save them."""

import codecs
import logging
from pathlib import Path

from eacp.errors import InputError

logger = logging.getLogger(__name__)

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_text(path: Path, most_bytes: int = -1) -> str:
    """Decode UTF-8, -16 or -32, or else Windows-1252, with every line ending as a newline."""
    content = read_bytes(path, most_bytes)
    for encoding in _likely_encodings(content):
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(content, final=len(content) != most_bytes)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                _question_code_page(path, content, whole=most_bytes < 0)
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text in a known encoding. Save it as UTF-8.")


def _question_code_page(path: Path, content: bytes, *, whole: bool) -> None:
    """Nothing marks a code page, so say that it is a guess, and do not guess at UTF-8 with a few bad bytes."""
    as_utf8 = content.decode(errors="replace")
    bad = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) >= 2 * bad:
        line = as_utf8[: as_utf8.index("\ufffd")].count("\n") + 1
        raise InputError(f"{path} mixes UTF-8 with another encoding, first in line {line}. Save it as UTF-8.")
    if whole:
        logger.info("%s is not UTF-8, so it is read as Windows-1252", path)


def _likely_encodings(content: bytes) -> list[str]:
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return [encoding]
    if b"\0" in content[:4]:
        return ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    return ["utf-8", "cp1252"]
