import hashlib

import pandas as pd
import pytest
from PIL import Image

import stand_ins
from eacp import EacpWarning, InputError
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.listing import class_indices
from eacp.data.names import expand, parse_data
from eacp.data.selection import choose_rows, keep_apart
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings

pytestmark = pytest.mark.filterwarnings("ignore:.*as published has:eacp.EacpWarning")

INDICES = [65, 970, 10, 2, 100, 1]


def read(name, location=None):
    return DataSource(name, location and str(location)).read(TableSettings()).with_digests()


def labels_by_content(images):
    return dict(zip(images.digests, class_indices(images, imagenet_classes()), strict=True))


def wanted(photos):
    return {hashlib.sha256(file.read_bytes()).hexdigest(): index for file, index in photos}


def contents(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture
def photos(tmp_path):
    return stand_ins.validation_photos(tmp_path / "originals", INDICES)


@pytest.fixture
def shelf(tmp_path, monkeypatch):
    (tmp_path / "shelf").mkdir()
    monkeypatch.setenv("EACP_DATA", str(tmp_path / "shelf"))
    return tmp_path / "shelf"


@pytest.mark.parametrize("layout", stand_ins.VALIDATION_LAYOUTS)
def test_every_validation_layout_gives_the_true_labels_and_stays_untouched(shelf, photos, layout):
    layout(shelf / "ImageNet", photos)
    before = contents(shelf)
    by_path = shelf / "ImageNet" / ("val" if layout is stand_ins.sorted_into_folders else "")
    for images in (read("imagenet"), read("imagenet", shelf / "ImageNet"), read(str(by_path))):
        assert labels_by_content(images) == wanted(photos)
        assert sorted(images.origins()) == [file.stem for file, _ in photos]
    assert contents(shelf) == before


def test_a_parquet_copy_with_other_class_numbers_is_refused(shelf, photos):
    stand_ins.hub_parquet(shelf / "imagenet", photos, label_offset=1)
    with pytest.raises(InputError, match="row 1: the label 66 is not the class"):
        read("imagenet")


def test_version_twos_folders_are_numbers(shelf, photos):
    stand_ins.version_two(shelf, photos)
    assert labels_by_content(read("imagenet-v2")) == labels_by_content(read(str(shelf))) == wanted(photos)
    assert DataSource("imagenet-v2-top").download()[0].filename == "imagenetv2-top-images.tar.gz"


@pytest.mark.parametrize(("letter", "first", "total"), [("r", 1, 86_135), ("a", 6, 102_178)])
def test_r_and_a_keep_their_200_classes(shelf, photos, letter, first, total):
    folder = shelf / f"imagenet-{letter}"
    stand_ins.wordnet_folders(folder, [(photos[0][0], first), (photos[1][0], 988)])
    (folder / "README.txt").touch()
    for images in (read(f"imagenet-{letter}"), read(str(folder))):
        assert class_indices(images, imagenet_classes()) == [first, 988]
        assert (len(images.kept_classes), sum(map(stand_ins.WORDNET_IDS.index, images.kept_classes))) == (200, total)


@pytest.mark.parametrize("category", ["", "weather"])
def test_imagenet_c_is_marked_as_framed(shelf, photos, category):
    folder = shelf / "ImageNet_C" / category / "fog" / "3"
    stand_ins.wordnet_folders(folder, photos)
    for images in (read("imagenet-c/fog/3"), read(str(folder))):
        assert (images.framed, images.corruption, images.severity, images.on_the_fly) == (True, "fog", 3, False)


def test_only_the_archive_that_holds_a_part_is_wanted(home):
    archive, target = DataSource("imagenet-c/brightness/2").download()
    assert (archive.filename, target) == ("weather.tar", home / "data" / "imagenet-c" / "weather")


def test_data_that_needs_an_account_gets_instructions():
    with pytest.raises(InputError, match=r"needs an account.*ILSVRC2012_devkit_t12.tar.gz in .*\n.*EACP_DATA"):
        DataSource("imagenet").download()


def test_a_named_location_is_never_replaced_by_a_download(tmp_path):
    with pytest.raises(InputError, match="does not hold imagenet-r"):
        DataSource("imagenet-r", str(tmp_path)).download()


def test_an_incomplete_copy_is_pointed_out(shelf, photos):
    stand_ins.version_two(shelf, photos)
    with pytest.warns(EacpWarning, match="has 6 images, but imagenet-v2 as published has 10,000"):
        read("imagenet-v2")


def test_shared_images_are_left_out_and_halves_keep_them_apart(shelf, tmp_path):
    stand_ins.kaggle(shelf / "imagenet", stand_ins.validation_photos(tmp_path / "clean", [1] * 40))
    stand_ins.wordnet_folders(
        shelf / "imagenet-c/fog/1", stand_ins.validation_photos(tmp_path / "foggy", [1] * 40, seed=1)
    )

    def chosen(name):
        return choose_rows(read(name), None, 0, skip_unreadable=False, mask_classes=True)

    calibration, test = chosen("imagenet#calibration"), chosen("imagenet-c/fog/1#test")
    assert len(calibration) + len(test) == 40
    assert 10 < len(test) < 30
    rest, count = keep_apart(chosen("imagenet-c/fog/1"), calibration, "default")
    assert (rest.ids, count) == (test.ids, len(calibration))
    assert keep_apart(test, calibration, "default") == (test, 0)


@pytest.mark.parametrize(
    ("name", "folder", "rows", "batch_size"),
    [
        ("iwildcam", "iwildcam_v2.0", {f"train/{i}.jpg": i % 3 for i in range(10, 20)}, 42),
        ("iwildcam/id_val", "iwildcam", {f"train/{i}.jpg": i % 3 for i in range(10)}, 42),
        (
            "rxrx1/id_test",
            "wilds/rxrx1_v1.0",
            {f"images/HEPG2-01/Plate1/B{i:02}_s2.png": i % 3 for i in range(10)},
            128,
        ),
        ("fmow", "fmow_v1.1", {"images/rgb_img_11.png": 6, "images/rgb_img_12.png": 6}, 128),
        ("fmow/id_val", "fmow_v1.1", {f"images/rgb_img_{i}.png": 61 for i in range(1, 11)}, 128),
    ],
)
def test_wilds_splits_come_through_the_real_package(shelf, name, folder, rows, batch_size):
    getattr(stand_ins, name.partition("/")[0])(shelf / folder)
    untouched = (pd.Series.values, pd.to_datetime, Image.MAX_IMAGE_PIXELS, contents(shelf))
    images = read(name)
    assert (dict(zip(images.ids, map(int, images.labels), strict=True)), images.batch_size) == (rows, batch_size)
    assert untouched == (pd.Series.values, pd.to_datetime, Image.MAX_IMAGE_PIXELS, contents(shelf))


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        ("ImageNet-R", ["ImageNet-R"]),
        ("imagenet-c/contrast/3", ["imagenet-c/contrast/3"]),
        ("imagenet-c/fog,snow/4-5#test", [f"imagenet-c/{c}/{s}#test" for c in ("snow", "fog") for s in (4, 5)]),
        ("imagenet-c/s*_noise/1", ["imagenet-c/shot_noise/1", "imagenet-c/speckle_noise/1"]),
        ("imagenet-c/pix*/1", ["imagenet-c/pixelate/1"]),
        ("a/b@fog:1,3", ["a/b@fog:1", "a/b@fog:3"]),
        ("a/b@zoom*:2", ["a/b@zoom_blur:2"]),
        ("me@work/#1 [a]*", ["me@work/#1 [a]*"]),
    ],
)
def test_names_expand(typed, names):
    assert expand(typed) == names


@pytest.mark.parametrize(
    ("typed", "count"), [("imagenet-c", 95), ("imagenet-c/fog", 5), ("imagenet-c/*/5", 19), ("x@*:*", 95)]
)
def test_wildcards_cover_everything(typed, count):
    assert len(set(expand(typed))) == count


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("imagenet-c/contrst/3", "Did you mean 'imagenet-c/contrast/3'"),
        ("imagenet-c/fog/6", "no part"),
        ("rxrx1/id_val", "no part"),
        ("x@fogg:1", "Did you mean 'fog'"),
        ("x@fog:0", "Use 1 to 5"),
        ("x@fog", "lacks a severity"),
        ("x@fog:3#test", "x#test@fog:3"),
        ("x@fog:1-2", "several"),
    ],
)
def test_mistyped_names_get_a_hint(typed, message):
    with pytest.raises(InputError, match=message):
        parse_data(typed)
