import pytest

from eacp import EacpWarning, InputError
from eacp.conformal.classes.names import Classes
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.listing import class_indices
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings


def list_images(name, location):
    return DataSource(name, location).read(TableSettings())


def lay_out(folder, *files):
    for file in files:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    return folder


def labels_of(folder, classes=None):
    images = list_images("data", str(folder))
    indices = class_indices(images, classes or imagenet_classes())
    return indices and dict(zip(images.ids, indices, strict=True))


@pytest.mark.parametrize(
    "wanted",
    [
        {"n01751748/a.JPEG": 65, "n09193705/b.JPEG": 970},
        {"n01440764/2026/a.png": 0},
        {"n01614925_bald eagle/a.HEIC": 22},
        {"10/a.png": 10, "2/a.png": 2, "007/deeper/a.png": 7},
        {"goldfish/a.jpg": 1, "Great_White_Shark/a.jpg": 2, "tench, Tinca tinca/a.jpg": 0},
    ],
)
def test_class_folders_are_looked_up_not_numbered(tmp_path, wanted):
    assert labels_of(lay_out(tmp_path, *wanted, ".hidden/x.jpg", "README.txt")) == wanted


def test_numbers_that_are_the_models_class_names_are_names(tmp_path):
    folder = lay_out(tmp_path, "1/a.png", "2/a.png")
    assert labels_of(folder, Classes(3, ["1", "10", "2"])) == {"1/a.png": 0, "2/a.png": 2}
    with pytest.raises(InputError, match="not indices"):
        labels_of(lay_out(tmp_path, "0/a.png"), Classes(3, ["1", "10", "2"]))


@pytest.mark.parametrize("files", [["a.png", "b.png"], ["2026-01-01/a.png", "2026-01-02/a.png"]])
def test_a_folder_without_labels(tmp_path, files):
    assert labels_of(lay_out(tmp_path, *files)) is None


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (["crane/a.png"], "'crane' could be class 134 or 517"),
        (["tench/a.png", "goldfsh/a.png"], "Did you mean 'goldfish'"),
        (["1/a.png", "1000/a.png"], "'1000' is no class.* 0 to 999"),
        (["tench/a.png", "b.png"], "both in subfolders and beside them"),
        (["train/tench/a.png", "val/tench/b.png"], "several splits"),
        (["train/n01440764/a.png", "val/n01440764/ILSVRC2012_val_00000001.JPEG"], "several splits"),
        (["contrast/3/n01440764/a.png"], "lie deeper.*contrast/3"),
        (["notes.txt"], "no images"),
    ],
)
def test_unclear_folders_are_refused(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        labels_of(lay_out(tmp_path, *files))


def test_a_labels_file_wins_over_the_folders(tmp_path):
    lay_out(tmp_path, "tench/a.png", "b.png", "unlisted.png")
    (tmp_path / "labels.csv").write_text("Label;File\r\n3.0;tench\\a.png\r\n\r\ngoldfish;b.png\r\n", "utf-16")
    assert labels_of(tmp_path) == {"tench/a.png": 3, "b.png": 1}


def test_a_mistyped_folder_gets_a_hint(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'photos'"):
        list_images("data", str(lay_out(tmp_path, "photos/test/a.png") / "fotos" / "test"))


def test_imagenet_cs_layout_names_the_corruption(tmp_path):
    images = list_images("data", str(lay_out(tmp_path, "fog/3/tench/a.png") / "fog" / "3"))
    assert (images.corruption, images.severity) == ("fog", 3)


def test_a_limit_samples_every_class(tmp_path):
    images = list_images("data", str(lay_out(tmp_path, *(f"{c}/{i}.png" for c in range(3) for i in range(50)))))
    sample = images.sample(30, seed=0)
    assert (len(sample), set(sample.labels)) == (30, {"0", "1", "2"})
    assert [file[0] for file in sample.ids] == sample.labels
    assert sample == images.sample(30, seed=0) != images.sample(30, seed=1)


def test_an_archives_top_folder_is_no_class(tmp_path):
    assert labels_of(lay_out(tmp_path, "export/photos/tench/a.png", "export/photos/goldfish/a.png")) == {
        "tench/a.png": 0,
        "goldfish/a.png": 1,
    }


def test_odd_names_and_links_are_found_and_litter_is_not(tmp_path):
    litter = [
        "tench/.DS_Store",
        "tench/._a.jpg",
        "tench/Thumbs.db",
        ".cache/a.jpg",
        "__MACOSX/tench/a.jpg",
        "tench/@eaDir/a.jpg",
    ]
    folder = lay_out(tmp_path / "my [best] photos", "tench/é (1) [x].JpEg", *litter)
    elsewhere = lay_out(tmp_path / "elsewhere", "b.WEBP")
    (folder / "goldfish").symlink_to(elsewhere)
    (folder / "tench" / "link.png").symlink_to(elsewhere / "b.WEBP")
    (folder / "tench" / "loop").symlink_to(folder)
    assert labels_of(folder) == {"tench/é (1) [x].JpEg": 0, "tench/link.png": 0, "goldfish/b.WEBP": 1}


def test_subfolders_can_be_declared_no_classes(tmp_path):
    images = DataSource(f"{lay_out(tmp_path, '1/a.png', '2/a.png', 'b.png')}#unlabelled").read(TableSettings())
    assert (images.ids, images.labels) == (["1/a.png", "2/a.png", "b.png"], None)


def test_rounded_probabilities_draw_a_warning(tmp_path):
    (tmp_path / "rounded.csv").write_text("p0,p1,p2,label\n0.9,0.1,0.0,0\n0.5,0.3,0.2,1\n")
    with pytest.warns(EacpWarning, match="exactly 0"):
        list_images("data", str(tmp_path / "rounded.csv"))
