"""Which of a folder's files are tables to watch."""

import os
import re
from contextlib import suppress
from pathlib import Path

from eacp.data.folders import MANIFESTS
from eacp.data.images import SYSTEM_FOLDERS
from eacp.errors import InputError
from eacp.labelling.sets_record import SUFFIX
from eacp.labelling.sheet_names import SETS, SHEET

# With what rotating a log adds, as in outputs.csv.2.gz or outputs.jsonl-20260131.
TABLE_NAME = re.compile(
    r"\.(csv|tsv|jsonl|ndjson|json|parquet|npz|npy|pt|xlsx)([._-]\d[\d._T:-]*|\.old)?(\.(gz|bz2|xz))?$", re.IGNORECASE
)
# Hidden, unfinished by Spark's convention, or an office program's lock.
PASSED_OVER = (".", "_", "~$")
USUAL_SHEET = "spot-check.csv"
OWN_NAMES = {*MANIFESTS, SETS, f"certified-{SETS}", SHEET, USUAL_SHEET}
# Those of a later alert, and those that the audit flow names after the sets' digest.
FURTHER_SHEET = re.compile(r"to-label-\d+\.csv|.+-[0-9a-f]{6}-to-label\.csv")


def find_tables(folder: Path, others: set[Path]) -> list[str]:
    """At any depth, as paths from the folder, but for labels, sets and those others."""

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError):
            raise InputError(f"Cannot list {error.filename}: {error.strerror}. Check its permissions.") from error

    found = []
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith(PASSED_OVER) and name not in SYSTEM_FOLDERS]
        sets = {name.removesuffix(SUFFIX) for name in files if name.endswith(SUFFIX)}
        for name in filter(TABLE_NAME.search, files):
            is_ours = name.lower() in OWN_NAMES or name.removesuffix(SUFFIX) in sets or FURTHER_SHEET.fullmatch(name)
            if is_ours or name.startswith(PASSED_OVER):
                continue
            with suppress(RuntimeError):  # a link that leads back to itself
                if (path := Path(parent, name)).resolve() not in others:
                    found.append(path.relative_to(folder).as_posix())
    return sorted(found)
