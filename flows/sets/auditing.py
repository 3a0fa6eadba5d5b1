"""An audit of a file of sets, for the command and the flow: draw a sheet to label, judge by it, and log the verdict."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from eacp.conformal.classes.names import Classes
from eacp.data.tables.names import has_image_suffix
from eacp.errors import InputError, explain, printable, setting, shell_words, warn
from eacp.labelling.auditing import Finding, draw, find_classes, how_to_draw, judge
from eacp.labelling.sets_reading import StoredSets, read_sets
from eacp.labelling.sets_record import record_beside
from eacp.labelling.sheet import read_sheet, write_sheet
from eacp.labelling.sheet_draw import identifies
from eacp.labelling.sheet_names import TAG_DIGITS, tagged, unused_sheet
from eacp.labelling.sheet_page import MOST_PICTURES, is_page_for, write_page
from eacp.labelling.sheet_rows import OtherRowsError, Sheet, how_to_label
from eacp.labelling.sheet_texts import find_texts, with_text
from eacp.store.index import key_of
from flows.sets.overwriting import Kind, check_output
from flows.sets.summaries import command
from tasks.console import without_secrets
from tasks.environment import configure
from tasks.tracking.location import tracking_uri

logger = logging.getLogger("eacp.flows")


@dataclass(frozen=True)
class Auditing:
    sets: StoredSets
    classes: Classes | None
    none_labels: list[str]
    seed: int | None
    inputs: list[Path]

    @staticmethod
    def of(file: Path, classes: str | None, none_labels: list[str], seed: int | None) -> "Auditing":
        sets, inputs = read_sets(file), [file, record_beside(file), *([Path(classes)] if classes else [])]
        if sets.record and sets.record.saw_all_labels:
            raise InputError(
                f"The rows of {file} are the calibration data. Their labels helped to make the sets, so they cannot "
                "audit them. Audit sets for other data."
            )
        return Auditing(sets, find_classes(sets, classes), none_labels, seed, inputs)

    def read(self, sheet: Path) -> Sheet:
        sets = self.sets
        try:
            return Sheet.read(sheet, sets.ids, sets.path, sets.batch, self.seed, sets.known_rows)
        except OtherRowsError as error:
            kept = tagged(sets.path, error.draw.batch)
            raise InputError(
                f"{sheet} was drawn from other rows than those of {sets.path}, and is left as it is. "
                + f"Its own sets are in {kept}. " * kept.is_file()
                + f"For these, draw a new sheet: {how_to_draw(sets)}"
            ) from error

    def sheet_beside(self) -> Path:
        """One for each batch, and another for sets that its labels made."""
        sets = self.sets
        if not identifies(sets.batch):
            tag = f"-{sets.record.digest[:TAG_DIGITS]}" if sets.record else ""
            return sets.path.with_name(f"{sets.path.stem}{tag}-to-label.csv")
        named = tagged(sets.path, key_of([sets.batch, sets.known_rows]) if sets.known_rows else sets.batch)
        return named.with_name(f"{named.stem}-to-label.csv")

    def draw(self, count: int, out: Path, known: Path | None, images: Path | None, name: str = "out") -> list[str]:
        """Returns what to tell the user. ``name`` is the setting that gave ``out``."""
        sets, inputs = self.sets, [*self.inputs, *filter(None, [known])]
        if out.suffix.lower() != ".csv":
            raise InputError(f"The sheet is written as CSV, so end {out} in .csv.")
        all_nones = sets.none_labels(self.none_labels)
        classes = self.classes and self.classes.with_none_labels(all_nones)
        check_output(setting(name), out, Kind("a sheet", _is_sheet), files=inputs)
        earlier = [
            self.read(sheet) for sheet in (out if out.is_file() and out.stat().st_size else None, known) if sheet
        ]
        drawn, page = draw(sets, count, self.seed, earlier), out.with_suffix(".html")
        files = _find_images(sets, drawn.rows, images, classes)
        if files:
            check_output(setting(name), page, Kind("the page for these rows", partial(is_page_for, drawn.draw)))

        entries, table = drawn.entries, sets.record.text_table if sets.record else None
        if table and (texts := find_texts(table, sets.path, sets.ids)):
            entries = [with_text(entry, texts[row]) for entry, row in zip(entries, drawn.rows, strict=True)]
        write_sheet(out, entries)
        for folder in (sets.path.parent, out.parent):
            drawn.draw.log(folder, len(sets.ids))
        total, done = len(drawn.rows), sum(bool(entry.label) for entry in drawn.entries)
        lines = [
            f"Wrote {total:,} rows to {out}, "
            + ("which is all there are" if total < count else f"drawn at random with seed {drawn.draw.seed}")
            + (f". It keeps the {done:,} labels so far." if done else ".")
        ]
        if all_nones:
            lines.append(
                f"For a row that belongs to no class, the label is '{printable(all_nones[0])}', or 'none of these'."
            )
        if files and classes:
            write_page(page, out.name, drawn.draw, drawn.entries, files, classes)
            lines.append(f"Label them in {page}, which saves that sheet, or fill in its column label.")
        else:
            lines.append(f"Fill in its column label, with {how_to_label(classes)}.")
        return lines

    def how_to_judge(self, sheet: Path) -> str:
        return command(
            "audit", self.sets.path, "--known", sheet, *["--alpha", "A"] * (not self.sets.record), *self._flags
        )

    def judge(self, known: Path, alpha: float | None, level: float | None) -> Finding:
        return judge(self.sets, self.read(known), self.classes, alpha, level, self.none_labels)

    def larger_sample(self, finding: Finding, known: Path) -> int | None:
        """The one that would probably decide, if the sheet is too short for that."""
        audit = finding.audit
        if audit.verdict != "undecided" or not (sheet := self.read(known)).can_grow:
            return None
        # Skipped rows come first, and drawing again brings back any that were deleted.
        wanted = audit.n + audit.n_none + (audit.n_skipped or audit.more_labels)
        with suppress(InputError):  # as for two samples in one sheet
            if (wanted := len(draw(self.sets, wanted, None, [sheet]).rows)) > len(sheet.entries):
                return wanted
        return None

    def advise(self, finding: Finding, known: Path) -> str | None:
        again = f"Run 'eacp predict' again with: {printable(shell_words(['--known', known, *self._flags]))}"
        if finding.audit.verdict == "fails" and not self.sets.known_rows:
            return f"The same labels restore the guarantee. {again}"
        if not (wanted := self.larger_sample(finding, known)):
            return None
        places = ["--out", known] if known.suffix.lower() == ".csv" else ["--known", known, "--out", unused_sheet()]
        flags = ["--sample", wanted, *places, *["--seed", self.seed] * bool(self.seed), *self._flags]
        more = command("audit", self.sets.path, *flags)
        certifying = "" if self.sets.known_rows else f"You can certify new sets without a verdict. {again}\n"
        return f"{certifying}Label more, and look again at any time. This keeps the labels so far:\n{more}"

    def log(self, finding: Finding, experiment: str, known: Path) -> None:
        try:
            _log(finding, experiment, self.sets, known)
        except Exception as error:  # a gate reads the exit status, so that is the verdict's alone
            warn(f"Not logged: {explain(error)}")

    @property
    def _flags(self) -> list[str]:
        return [f"--none-label={label}" for label in self.none_labels]


def _is_sheet(path: Path) -> bool:
    """Whether it is of these rows is asked once it is read."""
    with suppress(InputError):
        return bool(read_sheet(path))
    return False


def _find_images(sets: StoredSets, rows: list[int], given: Path | None, classes: Classes | None) -> list[Path]:
    """The rows' files, or none if there can be no page."""
    names, record = [sets.ids[row] for row in rows], sets.record
    if not (given or (record.image_folders if record else any(map(has_image_suffix, names)))):
        return []
    recorded = [sets.path.resolve().parent / way for way in record.image_folders] if record else []
    folders = [given] if given else recorded or [folder for folder in [Path("/")] if Path(names[0]).is_absolute()]
    # The way from the file comes first: a copied project has its own images.
    folder = next((each for each in reversed(folders) if any((each / name).exists() for name in names)), None)
    if folder is None and given:
        raise InputError(
            f"{setting('images')}: {given} does not hold {names[0]}. Name the folder that the ids lead from."
        )
    if folder is None:
        lost = f"the images are no longer in {recorded[0]}" if recorded else sets.why_no_record()
        cause = f"{lost}. For one, add {setting('images')}"
    elif classes is None:
        cause = f"{sets.why_no_record()}. For one, add {setting('classes')}"
    elif len(rows) > MOST_PICTURES:
        cause = f"one holds at most {MOST_PICTURES:,} pictures"
    else:
        return [folder / name for name in names]
    warn(f"There is no page to label in, as {cause}.")
    return []


def _log(finding: Finding, experiment: str, sets: StoredSets, known: Path) -> None:
    configure()
    from tasks.tracking.audit import log_audit

    method = sets.record.method if sets.record else None
    params = {"sets": printable(str(sets.path.absolute())), "known": printable(str(known.absolute())), "method": method}
    log_audit(finding, experiment, printable(sets.path.name), {**params, "n": len(sets.ids)})
    logger.info("Logged in the experiment '%s' of %s", experiment, without_secrets(tracking_uri()))
