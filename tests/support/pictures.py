"""Image files in layouts that Pillow does not write."""

import io
import struct
import zlib

import numpy as np
import tifffile

# Each pass of an interlaced PNG: its first row and column, and its steps down and across.
ADAM7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png(values, *, bits=16, interlaced=False, before=b"", after=b""):
    """By the specification, with the Sub filter, which depends on the number of bytes in a pixel."""
    values = np.atleast_3d(values).astype(">u2" if bits == 16 else "u1")
    height, width, channels = values.shape
    passes = [values[y::down, x::across] for y, x, down, across in ADAM7] if interlaced else [values]
    rows = [row.copy().view("u1") for part in passes if part.size for row in part]
    data = b"".join(b"\1" + np.diff(row, axis=0, prepend=np.uint8(0)).tobytes() for row in rows)
    header = struct.pack(">IIBBBBB", width, height, bits, {1: 0, 2: 4, 3: 2, 4: 6}[channels], 0, 0, interlaced)
    chunks = [chunk(b"IHDR", header), before, chunk(b"IDAT", zlib.compress(data)), after, chunk(b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)


def tiff(values, dtype="u2", *, planar=False, **options):
    values, file = np.atleast_3d(values).astype(dtype), io.BytesIO()
    channels = values.shape[-1]
    options.setdefault("photometric", "rgb" if channels > 2 else "minisblack")
    if channels in (2, 4) and options["photometric"] != "separated":
        options.setdefault("extrasamples", ["unassalpha"])
    if channels == 1:
        tifffile.imwrite(file, values[..., 0], **options)
    else:
        layout = "separate" if planar else "contig"
        tifffile.imwrite(file, np.moveaxis(values, -1, 0) if planar else values, planarconfig=layout, **options)
    return file.getvalue()


def ppm(values, largest=65535, *, plain=False):
    values = np.atleast_3d(values)
    height, width, channels = values.shape
    header = f"P{(2 if plain else 5) + (channels == 3)}\n# a comment\n{width} {height}\n{largest}\n".encode()
    return header + (" ".join(map(str, values.ravel())).encode() if plain else values.astype(">u2").tobytes())
