"""Three data sets of WILDS (Koh et al., 2021)."""

from collections.abc import Mapping
from functools import partial

from eacp.data.catalogue.entry import Dataset, first_holding
from eacp.data.download.archive import Archive
from eacp.data.wilds import bundle_url, read_wilds

MIRROR = "https://huggingface.co/datasets/pangwei"


def _entry(
    name: str,
    version: str,
    summary: str,
    terms: str,
    counts: Mapping[str, int | None],
    batch_size: int,
    archive: Archive,
) -> Dataset:
    folder = f"{name}_v{version}"
    return Dataset(
        name,
        f"{summary}: /test (default), {', '.join(f'/{split}' for split in counts if split != 'test')}",
        terms,
        counts,
        first_holding(f"RELEASE_v{version}.txt", folder, f"*/{folder}", ""),
        partial(read_wilds, name, version, batch_size),
        dict.fromkeys(counts, archive),
        default="test",
        other_names=(folder, "wilds"),
        package="wilds",
    )


# CodaLab is the official host, but comes second: it is often down, or its certificate has expired.
DATASETS = (
    _entry(
        "iwildcam",
        "2.0",
        "animals at new camera traps",
        "CDLA Permissive 1.0",
        {"test": 42_791, "id_val": 7_314, "id_test": 8_154, "val": 14_961, "train": 129_809},
        batch_size=42,
        archive=Archive(
            "iwildcam_v2.0.tar.gz",
            (
                f"{MIRROR}/wilds-iwildcam/resolve/78b5e7d858adb01cb5661c7b5f8666a4e91be2cb/iwildcam_v2.0.tar.gz",
                bundle_url("0x6313da2b204647e79a14b468131fcd64"),
            ),
            11_957_415_473,
            sha256="05c872f46eee44315f79bc90f4098c69ae3799a2b95116db02292ea1b4e370d2",
            unpacked_size=25 * 10**9,
        ),
    ),
    _entry(
        "rxrx1",
        "1.0",
        "cells from new experiments",
        "CC BY-NC-SA 4.0",
        {"test": 34_432, "id_test": 40_612, "val": None, "train": None},
        batch_size=128,
        archive=Archive(
            "rxrx1_v1.0.tar.gz",
            (f"{MIRROR}/wilds-rxrx1/resolve/main/rxrx1_v1.0.tar.gz", bundle_url("0x6b7a05a3056a434498f0bb1252eb8440")),
            7_413_123_845,
            size_is_exact=False,
        ),
    ),
    _entry(
        "fmow",
        "1.1",
        "satellite images from later years",
        "FMoW Challenge Public License",
        {"test": 22_108, "id_val": 11_483, "id_test": None, "val": None, "train": None},
        batch_size=128,
        archive=Archive(
            "fmow_v1.1.tar.gz",
            (
                f"{MIRROR}/wilds-fmow/resolve/401e7c233898df2005ad4c680720407912f30854/fmow_v1.1.tar.gz",
                bundle_url("0xaec91eb7c9d548ebb15e1b5e60f966ab"),
            ),
            53_893_501_163,
            size_is_exact=False,
            unpacked_size=55 * 10**9,
        ),
    ),
)
