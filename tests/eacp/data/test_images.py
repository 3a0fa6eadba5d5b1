import io
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from eacp import EacpWarning, InputError
from eacp.data.images.decoding import decode, preview
from eacp.data.imageset import ImageSet
from eacp.data.selection import drop_unreadable

COLOURS = np.random.default_rng(0).integers(256, size=(6, 9, 3), dtype=np.uint8)
GREY = COLOURS[..., 0]


def saved(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def pixels(content):
    return np.asarray(decode(content, Path("picture.JPEG")))


@pytest.mark.parametrize(
    ("mode", "kind"),
    [
        ("RGB", "PNG"),
        ("RGB", "BMP"),
        ("RGB", "TIFF"),
        ("RGB", "WEBP"),
        ("RGBA", "PNG"),
        ("CMYK", "TIFF"),
        ("P", "PNG"),
        ("P", "GIF"),
    ],
)
def test_every_colour_form_gives_the_same_pixels_whatever_the_files_name(mode, kind):
    image = Image.fromarray(COLOURS)
    image = image.quantize(256) if mode == "P" else image.convert(mode)
    assert np.array_equal(pixels(saved(image, kind, lossless=True)), COLOURS)


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (GREY, "PNG"),
        (np.dstack([GREY, np.full_like(GREY, 255)]), "PNG"),
        (GREY.astype(np.uint16) * 257, "PNG"),
        ((GREY.astype(np.uint16) * 257).astype(">u2"), "TIFF"),
        (GREY.astype(np.int32) * 257, "TIFF"),
        (GREY.astype(np.float32) / 255, "TIFF"),
    ],
)
def test_every_grey_form_gives_the_same_pixels(values, kind):
    assert np.array_equal(pixels(saved(Image.fromarray(values), kind)), np.dstack([GREY] * 3))


def test_twelve_bits_in_sixteen_draw_a_warning():
    with pytest.warns(EacpWarning, match="looks dark"):
        pixels(saved(Image.fromarray(GREY.astype(np.uint16) * 16), "TIFF"))


@pytest.mark.parametrize("hot", [255, 256, 1024, 4096, 65535])
def test_one_pixel_has_no_say_in_the_others_brightness(hot):
    values = np.array([[200, hot]], np.uint16)
    assert np.asarray(decode(saved(Image.fromarray(values), "PNG"), "a", quiet=True))[0, 0].tolist() == [0] * 3


def test_a_preview_of_twelve_bits_is_bright():
    content = saved(Image.fromarray(GREY.astype(np.uint16) * 16), "PNG")
    assert np.array_equal(np.asarray(preview(content, Path("a")))[..., 0], GREY)


def test_a_cmyk_jpeg_is_not_inverted():
    orange = Image.new("RGB", (16, 16), (250, 120, 10)).convert("CMYK")
    assert pixels(saved(orange, "JPEG"))[0, 0] == pytest.approx([250, 120, 10], abs=3)


def test_what_is_transparent_is_white():
    assert pixels(saved(Image.new("RGBA", (2, 2), (9, 9, 9, 0)), "PNG"))[0, 0].tolist() == [255] * 3


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_a_rotation_in_exif_is_applied_once(kind, orientation, turns):
    exif = Image.Exif()
    exif[0x0112] = orientation
    content = saved(Image.fromarray(np.rot90(COLOURS, turns)), kind, exif=exif, lossless=True)
    assert np.array_equal(pixels(content), COLOURS)


def claiming(width, height):
    """A tiny PNG whose header claims a size."""
    content = saved(Image.new("L", (1, 1)), "PNG")
    header = b"IHDR" + struct.pack(">II", width, height) + content[24:29]
    return content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not an image"),
        (b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n", "not an image"),
        (saved(Image.fromarray(COLOURS).resize((200, 200)), "JPEG")[:1500], "truncated"),
        (saved(Image.fromarray(GREY.astype(np.float32)), "TIFF"), "black and white are unknown"),
        (claiming(13_000, 13_000), "limit"),
        (claiming(100_000, 100_000), "limit"),
        (claiming(60_000, 1), "too thin"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused_by_name(content, message):
    with pytest.raises(InputError, match=rf"picture\.JPEG.*{message}"):
        pixels(content)


def test_unreadable_images_can_be_skipped_and_listed(tmp_path):
    (tmp_path / "good.png").write_bytes(saved(Image.fromarray(COLOURS), "PNG"))
    (tmp_path / "bad.png").write_text("<html>")
    (tmp_path / "gone.png").symlink_to(tmp_path / "nowhere")
    images = ImageSet("data", str(tmp_path), ["bad.png", "gone.png", "good.png"], ["0", "1", "2"])
    with pytest.warns(EacpWarning, match=r"skipped 2 of 3 .*bad\.png, gone\.png"):
        kept = drop_unreadable(images)
    assert (kept.ids, kept.labels, kept.skipped) == (["good.png"], ["2"], ["bad.png", "gone.png"])
