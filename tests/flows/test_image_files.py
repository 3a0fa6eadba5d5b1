"""What the model sees of a file, judged by the probabilities that `eacp predict` writes."""

import hashlib
import json
import os
import shutil
import socket
import struct
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from eacp import EacpWarning
from eacp.data.imageset import ImageSet
from pictures import chunk, png, ppm, tiff

RNG = np.random.default_rng(0)
COLOUR = np.asarray(Image.fromarray(RNG.integers(256, size=(3, 6, 3), dtype="u1")).resize((48, 24))).astype(int)
COLOUR[0, :2] = [[0] * 3, [255] * 3]
GREY, ALPHA = COLOUR[..., :1], np.tile(np.linspace(0, 255, 48).astype(int)[:, None], (24, 1, 1))
CHANNELS = {"grey": GREY, "rgb": COLOUR, "greya": np.dstack([GREY, ALPHA]), "rgba": np.dstack([COLOUR, ALPHA])}
WRITERS = {
    "plain.png": png,
    "interlaced.png": partial(png, interlaced=True),
    "plain.tif": tiff,
    "big_endian.tif": partial(tiff, byteorder=">", rowsperstrip=5),
    "bigtiff.tif": partial(tiff, bigtiff=True, byteorder=">"),
    "planar.tif": partial(tiff, planar=True),
    "tiled.tif": partial(tiff, tile=(16, 32), planar=True, compression="zlib", predictor=True),
    "lzw.tif": partial(tiff, compression="lzw", predictor=True, byteorder=">"),
    "packbits.tif": partial(tiff, compression="packbits"),
}
VALIDATION = "n01440764/ILSVRC2012_val_00000001.JPEG"


@pytest.fixture(autouse=True)
def folder(tmp_path, model_name, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crop = {"resize": [32, 64], "crop": [24, 48], "mean": [0, 0, 0], "std": [1, 1, 1]}
    for name, preprocessing in (("net", crop | {"resize": [24, 48]}), ("cropping", crop)):
        Path(f"{name}.yaml").write_text(json.dumps({"architecture": model_name, "preprocessing": preprocessing}))
    # Sure of itself, yet now and then wrong with a probability of 0, so every set holds every class.
    labels = np.arange(40) % 10
    np.savez("clean.npz", logits=np.eye(10)[labels] * np.where(np.arange(40) < 8, -500, 9)[:, None], labels=labels)
    return tmp_path


@pytest.fixture
def run(quick_eacp):
    flags = ["--calibration", "clean.npz", "--method", "splitcp", "--precision", "fp32", "--out", "sets.jsonl"]
    return lambda data, *more, model="net": quick_eacp("predict", data, "--model", f"{model}.yaml", *flags, *more)


@pytest.fixture
def check(run, make_network):
    """Each id's log-probabilities must be the network's own for the given pixels. Returns the messages."""
    network = make_network()

    def compare(data, pixels_by_id, *more, **options):
        done = run(data, *more, **options)
        assert done.exit_code == 0, done.stderr
        rows = {row["id"]: row for row in map(json.loads, Path("sets.jsonl").read_text().splitlines())}
        assert rows.keys() == pixels_by_id.keys()
        for name, pixels in pixels_by_id.items():
            inputs = torch.tensor(np.broadcast_to(pixels, (24, 48, 3)) / 255).permute(2, 0, 1)[None].float()
            wanted = network(inputs).detach().log_softmax(1)[0, rows[name]["indices"]].numpy()
            assert len(wanted) == 10
            np.testing.assert_allclose(np.log(rows[name]["probabilities"][:5]), wanted[:5], atol=2e-3, err_msg=name)
        return " ".join(done.stderr.split())

    return compare


def write(files, folder="in"):
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)


def on_white(values):
    if values.shape[-1] in (1, 3):
        return values
    opacity = values[..., -1:] / 255
    return (values[..., :-1] * opacity + 255 * (1 - opacity)).round()


def check_twins(check, twins, data="in"):
    write({name: content for name, (content, _) in twins.items()})
    return check(data, {name: pixels for name, (_, pixels) in twins.items()})


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_every_sixteen_bit_layout_looks_like_its_eight_bit_twin(check, bits):
    twins = {}
    for kind, values in CHANNELS.items():
        stretched = (values * (2**bits - 1) / 255).round().astype(int)
        netpbm = {"binary.ppm": ppm, "text.ppm": partial(ppm, plain=True)} if kind in ("grey", "rgb") else {}
        for layout, writer in (WRITERS | netpbm).items():
            twins[f"{kind}_{layout}"] = writer(stretched), on_white(values)
        twins[f"{kind}_shifted.png"] = png(values << (bits - 8)), on_white(values)
        if kind.endswith("a"):
            twins[f"{kind}_opaque.png"] = png(np.dstack([stretched[..., :-1], 0 * ALPHA + 65535])), values[..., :-1]
        elif kind == "grey":
            twins["inverted.tif"] = tiff(2**bits - 1 - stretched, photometric="miniswhite"), values
    assert "16 bits" not in check_twins(check, twins, "in" if bits == 16 else f"in#{bits}bit")


def test_rarer_layouts_and_stated_depths_need_no_guess(check):
    dark, marked = COLOUR // 20, (COLOUR[5, 5] == COLOUR).all(-1, keepdims=True)
    opaque = ALPHA > 127
    exif = Image.Exif()
    exif[0x0112] = 6
    twins = {
        "dark.png": (png(dark * 257), dark),
        "dark_shifted.tif": (tiff(dark * 256), dark),
        "keyed.png": (
            png(COLOUR * 257, before=chunk(b"tRNS", struct.pack(">3H", *COLOUR[5, 5] * 257))),
            np.where(marked, 255, COLOUR),
        ),
        "keyed_grey.png": (
            png(np.where(opaque, GREY * 257, 65535), before=chunk(b"tRNS", b"\xff\xff")),
            np.where(opaque, GREY, 255),
        ),
        "premultiplied.tif": (
            tiff(np.dstack([COLOUR * opaque, 255 * opaque]) * 257, extrasamples=["assocalpha"]),
            np.where(opaque, COLOUR, 255),
        ),
        "eight_planar.tif": (
            tiff(CHANNELS["greya"], "u1", planar=True, compression="lzw"),
            on_white(CHANNELS["greya"]),
        ),
        "eight_premultiplied.tif": (
            tiff(np.dstack([GREY * opaque, 255 * opaque]), "u1", extrasamples=["assocalpha"]),
            np.where(opaque, GREY, 255),
        ),
        "spare_channel.tif": (tiff(CHANNELS["rgba"] * 257, extrasamples=["unspecified"]), COLOUR),
        "turned.tif": (tiff(np.rot90(COLOUR) * 257, extratags=[(274, "H", 1, 6)]), COLOUR),
        "turned.png": (png(np.rot90(COLOUR) * 257, after=chunk(b"eXIf", exif.tobytes()[6:])), COLOUR),
    }
    for kind, values in (("grey", GREY), ("rgb", COLOUR)):
        dim = values // 5
        twins |= {
            f"{kind}_positive.tif": (tiff(values * 128, "i2", byteorder=">"), values),
            f"{kind}_float.tif": (tiff(values / 255, "f4", compression="zlib", predictor=True), values),
            f"{kind}_half.tif": (tiff(values / 255, "f2"), values),
            f"{kind}_packed.tif": (tiff(dim * 16, bitspersample=12), dim),
            f"{kind}_stated.tif": (tiff(dim * 64, extratags=[(281, "H", 1, 16383)]), dim),
            f"{kind}_stated.ppm": (ppm(dim * 4, 1020), dim),
        }
    check_twins(check, twins)


def test_a_dim_image_is_named_on_every_run_and_each_depth_has_its_own_entry(check):
    for _ in range(2):
        said = check_twins(check, {"a.png": (png(COLOUR * 16), COLOUR // 16)})
        assert "a.png uses at most 14 of its 16 bits" in said
    check("in#12bit", {"a.png": COLOUR})
    check("in#14bit#unlabelled", {"a.png": COLOUR // 4})


def test_the_releases_entry_for_a_deep_image_is_not_served(folder):
    write({"deep.png": png(COLOUR * 16), "plain.png": png(COLOUR, bits=8)})
    deep, plain = (ImageSet("in", "in", [name], None).with_digests for name in ("deep.png", "plain.png"))
    with pytest.warns(EacpWarning, match="looks dark"):
        assert deep().making() not in ({}, {"decoding": 2})
    assert plain().making() == {}


def test_large_profiles_and_texts_are_passed_over_but_for_a_rotation(check):
    packed = zlib.compress(b" " * 3_000_000)
    xmp = zlib.compress(b" " * 3_000_000 + b'<x tiff:Orientation="6"/>')
    chunks = {
        "profile": chunk(b"iCCP", b"name\0\0" + packed),
        "ztxt": chunk(b"zTXt", b"Comment\0\0" + packed),
        "itxt": chunk(b"iTXt", b"Comment\0\1\0en\0\0" + packed),
        "text": chunk(b"tEXt", b"Comment\0" + b" " * 3_000_000),
    }
    twins = {f"{name}.png": (png(COLOUR, bits=8, before=each), COLOUR) for name, each in chunks.items()}
    turned = png(np.rot90(COLOUR), bits=8, before=chunk(b"iTXt", b"XML:com.adobe.xmp\0\1\0\0\0" + xmp))
    twins |= {"turned.png": (turned, COLOUR), "deep.png": (png(COLOUR * 257, after=chunks["ztxt"]), COLOUR)}
    twins["profile.tif"] = tiff(COLOUR, "u1", iccprofile=bytes(3_000_000)), COLOUR
    check_twins(check, twins)


def resized(content, side):
    """A little-endian TIFF whose header claims to be this wide and high."""
    for tag, old in ((256, 48), (257, 24)):
        content = content.replace(struct.pack("<HHII", tag, 4, 1, old), struct.pack("<HHII", tag, 4, 1, side))
    return content


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: tiff(np.dstack([COLOUR, GREY]), photometric="separated"), "must be grey or RGB"),
        (lambda: png(GREY, after=chunk(b"zTXt", b"a\0\0" + zlib.compress(bytes(70_000_000), 1))), "too large"),
        (lambda: resized(tiff(COLOUR), 60_000), "the limit is"),
        (lambda: resized(tiff(COLOUR, rowsperstrip=4), 48), "truncated"),
        (lambda: tiff(COLOUR * 257)[:-50], "truncated"),
        (lambda: png(COLOUR * 257)[:-500], "truncated"),
        (lambda: ppm(COLOUR * 257)[:-1], "truncated"),
        (lambda: tiff(GREY * 16 - 1024, "i2"), "black and white are unknown"),
        (lambda: tiff(COLOUR, "f4"), "black and white are unknown"),
    ],
    ids=range(9),
)
def test_bombs_and_damaged_deep_files_are_refused(run, make, cause):
    write({"a.png": make()})
    done = run("in")
    assert (done.exit_code, "a.png" in done.stderr, cause in " ".join(done.stderr.split())) == (2, True, True)


def test_the_first_releases_verdict_of_unreadable_is_not_reused(check, folder, home):
    def key(value):
        return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]

    content = tiff(CHANNELS["greya"] * 257)
    write({"a.tif": content})
    verdicts = {hashlib.sha256(content).hexdigest(): False}
    stored = json.dumps({"version": 2, "digest": key(verdicts), "value": verdicts})
    write({f"{key(['readable', str(folder / 'in')])}.json": stored.encode()}, home / "cache" / "index")
    check("in", {"a.tif": on_white(CHANNELS["greya"])}, "--skip-unreadable")


def test_imagenet_c_is_not_cropped_again_however_it_is_listed(check, folder):
    file = f"copy/fog/3/{VALIDATION}"
    write({file: png(COLOUR, bits=8), f"clean/{VALIDATION}": png(COLOUR, bits=8)}, ".")
    zoomed = Image.fromarray(COLOUR.astype("u1")).resize((64, 32), Image.BILINEAR).crop((8, 4, 56, 28))
    zoomed, check = np.asarray(zoomed), partial(check, model="cropping")
    check("clean", {VALIDATION: zoomed})  # the same bytes, which the cache now holds as cropped

    for data in ("copy", "copy/fog", "copy/fog/3", "copy/fog/3/n01440764", "clean/../copy/fog/3/n01440764/.."):
        check(data, {os.path.relpath(file, data): COLOUR})
    check(file, {Path(file).name: COLOUR})
    for manifest, cell in (("list.csv", file), ("copy/fog/3/labels.csv", VALIDATION), ("clean/up.csv", f"../{file}")):
        Path(manifest).write_text(f"file,label\n{cell},0\n")
        check(manifest, {cell: COLOUR})

    Path("shortcut").symlink_to("copy/fog/3")
    check("shortcut", {VALIDATION: COLOUR})
    Path("mix").mkdir()
    Path("mix/renamed.jpg").symlink_to(f"../shortcut/{VALIDATION}")
    shutil.copy(file, "mix/copied.jpg")
    check("mix", {"renamed.jpg": COLOUR, "copied.jpg": zoomed})
    Path("mix/renamed.jpg").rename("mix/a.jpg")
    write({"grey.png": png(0 * GREY + 99, bits=8)}, "mix")
    check("mix", {"a.jpg": COLOUR, "copied.jpg": zoomed, "grey.png": 99})

    # As git-annex and the Hugging Face cache keep files.
    Path(file).rename("blob")
    Path(file).symlink_to(folder / "blob")
    check("mix/a.jpg", {"a.jpg": COLOUR})


def test_a_copy_of_imagenet_c_without_its_folders_draws_a_warning(run):
    write({VALIDATION: png(np.zeros((224, 224)), bits=8)})
    assert "ImageNet-C's names and size" in " ".join(run("in").stderr.split())


def test_a_manifest_finds_an_accented_name_under_an_ascii_locale(eacp, monkeypatch):
    write({"café.png": png(COLOUR, bits=8), "labels.csv": "file,label\ncafé.png,0\n".encode()})
    for name, value in {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}.items():
        monkeypatch.setenv(name, value)
    done = eacp("run", "--model", "net.yaml", "--calibration", "clean.npz", "--shift", "in", "--dry-run")
    assert done.returncode == 0, done.stderr


def bind_socket(path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(path))


NON_FILES = {
    "a pipe": os.mkfifo,
    "a socket": bind_socket,
    "a device": lambda path: path.symlink_to(os.devnull),
    "a link that leads back to itself": lambda path: path.symlink_to(path.name),
}


@pytest.mark.parametrize("cause", NON_FILES)
def test_what_is_no_file_is_refused_by_its_kind_or_skipped(run, check, quick_eacp, cause):
    write({"good.png": png(COLOUR, bits=8), "list.csv": b"file,label\nodd.png,0\ngood.png,1\n"})
    NON_FILES[cause](Path("in/odd.png"))
    for data in ("in", "in/list.csv"):
        planned = quick_eacp("run", "--model", "net.yaml", "--calibration", "clean.npz", "--shift", data, "--dry-run")
        for done in (run(data), planned):
            assert (done.exit_code, f"odd.png: it is {cause}" in " ".join(done.stderr.split())) == (2, True)
        assert "as unreadable: odd.png" in check(data, {"good.png": COLOUR}, "--skip-unreadable")


@pytest.mark.slow
def test_the_monitor_passes_over_what_is_no_file_and_knows_imagenet_c(
    used_home, home, quick_eacp, check, shared_prefect
):
    shutil.copytree(used_home, home, dirs_exist_ok=True)
    write({VALIDATION: png(COLOUR, bits=8)}, "in/fog/3")
    for number, make in enumerate(NON_FILES.values()):
        make(Path(f"in/{number}.png"))
    done = quick_eacp("monitor", "in", "--model", "cropping.yaml", "--calibration", "clean.npz", "--precision", "fp32")
    assert done.exit_code == 0, done.stderr
    for number, cause in enumerate(NON_FILES):
        assert f"{number}.png ({cause}" in " ".join(done.stderr.split())
    (step,) = home.glob("monitors/*/step-*.parquet")
    check("in/fog/3", {VALIDATION: COLOUR}, model="cropping")
    wanted = json.loads(Path("sets.jsonl").read_text())["probabilities"]
    assert pd.read_parquet(step)["probabilities"][0].tolist() == pytest.approx(wanted, rel=1e-3)
