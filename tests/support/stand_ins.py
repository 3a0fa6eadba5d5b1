"""Small data sets in the published layouts. Each takes photos as (file, ImageNet index) pairs."""

import importlib.metadata
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image
from scipy.io import savemat

_INFO = importlib.metadata.distribution("timm").locate_file("timm/data/_info")
WORDNET_IDS = Path(_INFO, "imagenet_synsets.txt").read_text().split()
R_INDICES, A_INDICES = ([*map(int, Path(_INFO, f"imagenet_{x}_indices.txt").read_text().split())] for x in "ra")


def picture(path, seed, size=(40, 36)):
    path.parent.mkdir(parents=True, exist_ok=True)
    patches = np.random.default_rng(seed).integers(256, size=(4, 4, 3), dtype=np.uint8)
    Image.fromarray(patches).resize(size).save(path, "PNG" if path.suffix == ".png" else "JPEG")
    return path


def validation_photos(folder, indices, seed=0, size=(40, 36)):
    names = (f"ILSVRC2012_val_{number:08}.JPEG" for number in range(1, len(indices) + 1))
    return [(picture(folder / name, [seed, row], size), indices[row]) for row, name in enumerate(names)]


def _place(file, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(file.read_bytes())


def wordnet_folders(root, photos):
    for file, index in photos:
        _place(file, root / WORDNET_IDS[index] / file.name)


def version_two(root, photos, variant="matched-frequency"):
    for number, (file, index) in enumerate(photos):
        _place(file, root / f"imagenetv2-{variant}-format-val" / str(index) / f"{number:040x}.jpeg")


def sorted_into_folders(root, photos):
    wordnet_folders(root / "val", photos)
    _place(photos[0][0], root / "train" / WORDNET_IDS[0] / f"{WORDNET_IDS[0]}_18.JPEG")


def with_devkit(root, photos):
    # The devkit numbers its classes in an order of its own, and lists inner nodes of the hierarchy after them.
    devkit_ids = np.random.default_rng(0).permutation(1000) + 1
    records = sorted((devkit_ids[index], wordnet_id, "", "", 0) for index, wordnet_id in enumerate(WORDNET_IDS))
    fields = [(name, object) for name in ("ILSVRC2012_ID", "WNID", "words", "gloss", "num_children")]
    data = root / "ILSVRC2012_devkit_t12" / "data"
    data.mkdir(parents=True)
    savemat(data / "meta.mat", {"synsets": np.array([*records, (1001, "n00001740", "entity", "", 2)], fields)[:, None]})
    truth = np.ones(50_000, int)
    for file, index in photos:
        _place(file, root / "val" / file.name)
        truth[int(file.stem[-8:]) - 1] = devkit_ids[index]
    np.savetxt(data / "ILSVRC2012_validation_ground_truth.txt", truth, "%d")


def as_published(root, photos):
    unpacked = root.with_name(f".{root.name}-unpacked")
    with_devkit(unpacked, photos)
    root.mkdir()
    with tarfile.open(root / "ILSVRC2012_img_val.tar", "w") as archive:
        for file in (unpacked / "val").iterdir():
            archive.add(file, file.name)
    with tarfile.open(root / "ILSVRC2012_devkit_t12.tar.gz", "w:gz") as archive:
        archive.add(unpacked / "ILSVRC2012_devkit_t12", "ILSVRC2012_devkit_t12")


def kaggle(root, photos):
    for file, _ in photos:
        _place(file, root / "ILSVRC/Data/CLS-LOC/val" / file.name)
    rows = (f"{file.stem},{WORDNET_IDS[index]} 85 1 499 272 \n" for file, index in reversed(photos))
    (root / "LOC_val_solution.csv").write_text("ImageId,PredictionString\n" + "".join(rows))


def hub_parquet(root, photos, label_offset=0):
    (root / "data").mkdir(parents=True)
    for number in range(2):
        rows = [
            {
                "image": {"bytes": file.read_bytes(), "path": f"{file.stem}_{WORDNET_IDS[index]}.JPEG"},
                "label": index + label_offset,
            }
            for file, index in photos[number::2]
        ]
        pq.write_table(pa.Table.from_pylist(rows), root / "data" / f"validation-{number:05}-of-00002.parquet")


def named_by_class(root, photos):
    for file, index in photos:
        _place(file, root / f"{file.stem}_{WORDNET_IDS[index]}.JPEG")


VALIDATION_LAYOUTS = [sorted_into_folders, with_devkit, as_published, kaggle, hub_parquet, named_by_class]


def _wilds(folder, version, table, header, rows, files):
    for seed, file in enumerate(files):
        picture(folder / file, seed, (8, 8))
    (folder / f"RELEASE_v{version}.txt").touch()
    (folder / table).write_text("\n".join([header, *rows]) + "\n")


def iwildcam(folder):
    """Row i has class i % 3, and ten rows each are in id_val, test and val."""
    splits = ["id_val"] * 10 + ["test"] * 10 + ["val"] * 10
    rows = [f"{split},{i}.jpg,{i % 3},0,0,2013-06-05 05:44:19.000" for i, split in enumerate(splits)]
    header = "split,filename,y,location_remapped,sequence_remapped,datetime"
    _wilds(folder, "2.0", "metadata.csv", header, rows, [f"train/{i}.jpg" for i in range(30)])


def rxrx1(folder):
    """Well i has class i % 3. Wells 0 to 9 are 'train', whose second sites form id_test; 10 to 14 are test."""
    sites = [(well, site) for well in range(15) for site in (1, 2)]
    rows = [f"{'train' if well < 10 else 'test'},HEPG2,HEPG2-01,B{well:02},1,{site},{well % 3}" for well, site in sites]
    files = [f"images/HEPG2-01/Plate1/B{well:02}_s{site}.png" for well, site in sites]
    _wilds(folder, "1.0", "metadata.csv", "dataset,cell_type,experiment,well,plate,site,sirna_id", rows, files)


def fmow(folder):
    """Row 0 is dropped, yet counts in the files' numbers. Rows 1 to 10 are id_val zoos, 11 and 12 test barns."""
    rows = ["seq,2010-10-05T02:27:17Z,dam,USA", *["val,2002-10-05T02:27:17Z,zoo,USA"] * 10]
    rows += ["test,2016-02-07T02:48:56.643Z,barn,XXX", "test,2017-02-07T02:48:56Z,barn,USA"]
    files = [f"images/rgb_img_{i}.png" for i in range(13)]
    _wilds(folder, "1.1", "rgb_metadata.csv", "split,timestamp,category,country_code", rows, files)
    (folder / "country_code_mapping.csv").write_text("alpha-3,region\nUSA,Americas\n")
