"""Text files as people save them, compressed too."""

import bz2
import gzip
import json
import logging
import lzma
import os
import re
import select
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from eacp.errors import InputError, find_obstacle
from eacp.store.files import CHUNK_BYTES

logger = logging.getLogger(__name__)

ZIP_MARK = b"PK\x03\x04"
ZIP_MARKS = (ZIP_MARK, b"PK\x05\x06")  # the second starts an empty one
UNREAD_COMPRESSIONS = {b"\x28\xb5\x2f\xfd": "Zstandard", b"\x04\x22\x4d\x18": "LZ4", b"7z\xbc\xaf": "7-Zip"}
# Tables of numbers shrink about 3 times, and lists of names 30 times. A small file may do as it likes.
MOST_GROWTH, HARMLESS_BYTES = 100, 2**25
MOST_DEPTH = 50
WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# In a code page of Windows: words in another alphabet, and accented letters beside plain ones.
FOREIGN_WORD = re.compile(rb"(?<![A-Za-z\x80-\xff])[\x80-\xff]*[\xc0-\xff]{2}[\x80-\xff]*(?![A-Za-z\x80-\xff])")
ACCENT = re.compile(rb"[A-Za-z][\xc0-\xff]|[\xc0-\xff][A-Za-z]")
PIPE_SECONDS = 10
# Spaces of another width or that do not break, and what has no width. Joiners have a meaning inside a word.
ODD_SPACES = re.compile(r"[\xa0\u2000-\u200a\u202f\u205f]")
INVISIBLE = re.compile(r"[\xad\u200b\u200e\u200f\u202a-\u202c\u2060\ufeff]")


def as_seen(name: str) -> str:
    """A name without what cannot be seen in it, such as pasting from a web page leaves."""
    if name.isascii():
        return name.strip()
    return ODD_SPACES.sub(" ", INVISIBLE.sub("", name)).strip().strip("\u200c\u200d ")


def without_fence(text: str) -> str:
    """Without Markdown's marks around text that was copied from a page. Lines keep their numbers."""
    fenced = re.fullmatch(r"(\s*)```\w* *(\n.*\n)```\s*", text, re.DOTALL)
    return fenced[1] + fenced[2] if fenced else text


def refuse_obstacle(path: Path) -> None:
    """Before a file is opened: a pipe would wait for ever, and a device need never end."""
    if obstacle := find_obstacle(path):
        raise InputError(obstacle)


def read_bytes(path: Path, most: int = -1) -> bytes:
    refuse_obstacle(path)
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def read_content(path: Path, most: int = -1) -> bytes:
    """The file's bytes, unpacked if they are compressed."""
    if (opener := _find_opener(path)) is None:
        return read_bytes(path, most)
    try:
        if most < 0:
            with opener(path) as file:  # measured first, so that a bomb takes no memory
                while file.read(CHUNK_BYTES):
                    check_growth(path, file.tell())
        with opener(path) as file:
            content: bytes = file.read(most)
    except (OSError, EOFError, RuntimeError, MemoryError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"Cannot unpack {path}: it is damaged, cut short or encrypted. Copy it again.") from error
    if content.startswith((ZIP_MARK, b"PAR1", b"\x93NUMPY", b"\x1f\x8b")) or content[257:262] == b"ustar":
        raise InputError(f"{path} is an archive, and what it holds is not text. Unpack it, and name that.")
    return content


def check_growth(path: Path, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(HARMLESS_BYTES, MOST_GROWTH * path.stat().st_size):
        raise InputError(
            f"{path} unpacks to over {MOST_GROWTH} times its size, as a compression bomb does. "
            "If you trust it, unpack it or save it as plain CSV, and name that."
        )


def _find_opener(path: Path) -> Callable[[Path], Any] | None:
    start = read_bytes(path, 10)
    if kind := UNREAD_COMPRESSIONS.get(start[:4]):
        raise InputError(f"{path} is compressed with {kind}. Unpack it, or use gzip, bzip2, xz or zip.")
    if start.startswith(b"\x1f\x8b"):
        return gzip.open
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P)", start):
        return bz2.open
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    return _open_only_member if start.startswith(ZIP_MARKS) else None


@contextmanager
def _open_only_member(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", name)]
        if len(names) != 1:
            raise InputError(
                f"{path} is an archive of {len(names):,} files. Unpack it, and name a folder of images or one table."
            )
        with archive.open(names[0]) as file:
            yield file


def read_short_text(path: Path, most_bytes: int, *, may_be_pipe: bool = False) -> str:
    """All of a file of settings or names. A pipe will do for one that is read only once."""
    is_pipe = may_be_pipe and path.is_fifo()
    content = _drain(path, most_bytes + 1) if is_pipe else read_content(path, most_bytes + 1)
    if len(content) > most_bytes:
        raise InputError(f"{path} holds over {most_bytes // 2**20} MB, too much for settings or names. Check the path.")
    return as_utf8(path, content).decode()


def _drain(pipe: Path, most: int) -> bytes:
    content = bytearray()
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as file:
        while len(content) < most and (chunk := file.read(CHUNK_BYTES)) != b"":
            if chunk is None and not select.select([file], [], [], PIPE_SECONDS)[0]:
                raise InputError(f"{pipe} is a pipe that has been silent for {PIPE_SECONDS} s. Name a file instead.")
            content += chunk or b""
    if not content:
        raise InputError(f"{pipe} is a pipe that nothing writes to. Name a file instead.")
    return bytes(content)


def decode_json(decoder: json.JSONDecoder, text: str, start: int = 0) -> tuple[Any, int]:
    """As `raw_decode`, with a ValueError for nesting too deep to work with."""
    too_deep = ValueError(f"it is nested more than {MOST_DEPTH} deep")
    try:
        value, end = decoder.raw_decode(text, start)
    except RecursionError:
        raise too_deep from None
    if text.count("[", start, end) + text.count("{", start, end) > MOST_DEPTH:
        level = [value] if isinstance(value, dict | list) else []
        for _ in range(MOST_DEPTH):
            inside = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
            level = [item for item in inside if isinstance(item, dict | list)]
        if level:
            raise too_deep
    return value, end


def read_text(path: Path) -> str:
    return as_utf8(path, read_content(path)).decode()


def as_utf8(path: Path, content: bytes) -> bytes:
    """With every line ending as a newline, and without a byte-order mark or the end mark that DOS's copy appends."""
    if b"\0" in content or not (content.isascii() or content.decode(errors="ignore").encode() == content):
        content = _decode(path, content).encode()
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    while content.startswith(b"\xef\xbb\xbf"):
        content = content[3:]
    return content.rstrip(b"\x1a")


def code_page(content: bytes) -> str:
    """Asked to choose between the two, charset-normalizer reads 'café' in a table of numbers as 'cafй'."""
    return "cp1251" if sum(map(len, FOREIGN_WORD.findall(content))) > 2 * len(ACCENT.findall(content)) else "cp1252"


def _decode(path: Path, content: bytes) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in content:
        found = from_bytes(content, cp_isolation=WIDE_ENCODINGS, threshold=1).best()
        text = str(found) if found and (found.bom or b"\0" in content[:4]) else "\0"
    else:
        # A few bad bytes in UTF-8 would turn all its other letters into nonsense.
        text = content.decode(errors="replace")
        if sum(not letter.isascii() for letter in text) >= 2 * text.count("\ufffd"):
            line = text[: text.index("\ufffd")].count("\n") + 1
            raise InputError(f"{path} mixes UTF-8 with another encoding, first in line {line}. Save it as UTF-8.")
        page, words = code_page(content), b" ".join(FOREIGN_WORD.findall(content))
        # Chinese, Greek and the like are nonsense as Cyrillic.
        is_sense = page == "cp1252" or from_bytes(words, cp_isolation=[page], threshold=0.1).best()
        text = content.decode(page, errors="replace").replace("\ufffd", "\0") if is_sense else "\0"
        logger.info("%s is not UTF-8, so it is read as Windows-%s", path, page[2:])
    if "\0" in text:
        raise InputError(f"{path} is not text in UTF-8, UTF-16, Windows-1252 or Windows-1251. Save it as UTF-8.")
    return text
