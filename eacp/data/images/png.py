"""A PNG's header and metadata. Pillow refuses a profile or text over 1 MB, and its limit is the whole process's."""

import struct
import zlib
from collections.abc import Iterator

from PIL.PngImagePlugin import MAX_TEXT_CHUNK

from eacp.data.limits import MOST_METADATA_BYTES

SIGNATURE = b"\x89PNG\r\n\x1a\n"
BIT_DEPTH_AT = 24
METADATA = (b"iCCP", b"tEXt", b"zTXt", b"iTXt")
# Pillow looks for a rotation under these keywords.
ROTATION_KEYWORDS = (b"XML:com.adobe.xmp", b"Raw profile type exif", b"exif")


def is_deep_png(start: bytes) -> bool:
    return start.startswith(SIGNATURE) and start[BIT_DEPTH_AT : BIT_DEPTH_AT + 1] == b"\x10"


def trim_metadata(content: bytes) -> bytes:
    """The file without its large profile and texts. One that may hold a rotation stays, unpacked."""
    if not content.startswith(SIGNATURE):
        return content
    pieces, copied, allowance = [], 0, MOST_METADATA_BYTES
    for kind, start, end in _metadata_chunks(content):
        keyword, _, body = content[start + 8 : end - 4].partition(b"\0")
        text, is_packed = _text_of(kind, body)
        if is_packed:
            text = _unpack(text, allowance)
            allowance -= len(text)
        if len(text) >= MAX_TEXT_CHUNK:
            pieces += [content[copied:start], _plain_text(keyword, text) if keyword in ROTATION_KEYWORDS else b""]
            copied = end
    return b"".join([*pieces, content[copied:]])


def _metadata_chunks(content: bytes) -> Iterator[tuple[bytes, int, int]]:
    start = len(SIGNATURE)
    while start + 8 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, start)
        end = start + 12 + length
        if end > len(content) or kind == b"IEND" or not kind.isalnum():
            return
        if kind in METADATA:
            yield kind, start, end
        start = end


def _text_of(kind: bytes, body: bytes) -> tuple[bytes, bool]:
    """What follows the keyword and its flags, and whether that is compressed."""
    if kind == b"iTXt":
        return body[2:].split(b"\0", 2)[-1], body[:1] != b"\0"
    return (body, False) if kind == b"tEXt" else (body[1:], True)


def _unpack(packed: bytes, allowance: int) -> bytes:
    try:
        text = zlib.decompressobj().decompress(packed, allowance + 1)
    except zlib.error:  # Pillow passes over damaged metadata too
        return b""
    if len(text) > allowance:
        raise ValueError(f"its profile and texts unpack to more than the limit of {MOST_METADATA_BYTES:,} bytes")
    return text


def _plain_text(keyword: bytes, text: bytes) -> bytes:
    chunk = b"tEXt" + keyword + b"\0" + text
    return struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
