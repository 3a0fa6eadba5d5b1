"""An audit of a file of sets, for the command and the flow: draw a sheet to label, judge by it, and log the verdict."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from eacp.conformal.classes import Classes
from eacp.data.tables.names import has_image_suffix
from eacp.errors import InputError, explain, printable, shell_words, warn
from eacp.predict.auditing import Finding, draw, find_classes, judge
from eacp.predict.sets_reading import StoredSets, read_sets
from eacp.predict.sets_record import record_beside
from eacp.predict.sheet import write_sheet
from eacp.predict.sheet_page import MOST_PICTURES, refuse_foreign_page, write_page
from eacp.predict.sheet_rows import Sheet, how_to_label
from eacp.predict.sheet_texts import find_texts, with_text
from flows.describing import command
from flows.overwriting import check_output
from tasks.console import without_secrets
from tasks.environment import configure
from tasks.tracking.location import tracking_uri

logger = logging.getLogger("eacp.flows")


class Written(NamedTuple):
    lines: list[str]
    next_command: str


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
        return Auditing(sets, find_classes(sets, classes), none_labels, seed, inputs)

    def read(self, sheet: Path) -> Sheet:
        return Sheet.read(sheet, self.sets.ids, self.sets.path)

    def draw(self, count: int, out: Path, known: Path | None, images: Path | None) -> Written:
        sets, inputs = self.sets, [*self.inputs, *filter(None, [known])]
        if out.suffix.lower() != ".csv":
            raise InputError(f"--out: the sheet is written as CSV, so end {out} in .csv.")
        all_nones = sets.none_labels(self.none_labels)
        classes = self.classes and self.classes.with_none_labels(all_nones)
        check_output("--out", out, files=inputs)
        earlier = [self.read(known)] if known else []
        if out.exists() and out.stat().st_size:
            try:
                earlier.insert(0, self.read(out))
            except InputError as error:
                cause = str(error).partition(". ")[0]
                raise InputError(f"--out: {cause}. It is left as it is. Name another file.") from error
        drawn, page = draw(sets, count, self.seed, earlier), out.with_suffix(".html")
        files = _find_images(sets, drawn.rows, images, classes)
        if files:
            check_output("--out", page, files=[*inputs, *files])
            refuse_foreign_page(page)

        entries, table = drawn.entries, sets.record.text_table if sets.record else None
        if table:
            check_output("--out", out, files=[sets.path.resolve().parent / way for way in table.ways])
            if texts := find_texts(table, sets.path, sets.ids):
                entries = [with_text(entry, texts[row]) for entry, row in zip(entries, drawn.rows, strict=True)]
        write_sheet(out, entries)
        total, done = len(drawn.rows), sum(bool(entry.label) for entry in drawn.entries)
        lines = [
            f"Wrote {total:,} rows to {out}, "
            + ("which is all there are" if total < count else f"drawn at random with seed {drawn.seed}")
            + (f". It keeps the {done:,} labels so far." if done else ".")
        ]
        if all_nones:
            lines.append(
                f"For a row that belongs to no class, the label is '{printable(all_nones[0])}', or 'none of these'."
            )
        if files and classes:
            write_page(page, out.name, drawn.entries, files, classes)
            lines.append(f"Label them in {page}, which saves that sheet, or fill in its column label.")
        else:
            lines.append(f"Fill in its column label, with {how_to_label(classes)}.")
        flags = ["--seed", drawn.seed] * bool(drawn.seed) + ["--alpha", "A"] * (sets.record is None) + self._flags
        return Written(lines, command("audit", sets.path, "--known", out, *flags))

    def judge(self, known: Path, alpha: float | None, level: float | None) -> Finding:
        return judge(self.sets, self.read(known), self.classes, alpha, level, self.seed, self.none_labels)

    def larger_sample(self, finding: Finding, known: Path) -> int | None:
        """The one that would probably decide, if the sheet is too short for that."""
        audit = finding.audit
        if audit.verdict != "undecided" or not finding.is_drawn:
            return None
        wanted = audit.n + audit.n_none + audit.more_labels
        return wanted if wanted > len(self.read(known).entries) else None

    def advise(self, finding: Finding, known: Path) -> str | None:
        again = f"Run 'eacp predict' again with: {printable(shell_words(['--known', known, *self._flags]))}"
        if finding.audit.verdict == "fails" and not self.sets.known_rows:
            return f"The same labels restore the guarantee. {again}"
        if not (wanted := self.larger_sample(finding, known)):
            return None
        places = ["--out", known] if known.suffix.lower() == ".csv" else ["--known", known, "--out", "more.csv"]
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
        raise InputError(f"--images: {given} does not hold {names[0]}. Name the folder that the ids lead from.")
    if folder is None:
        cause = f"the images are no longer in {recorded[0]}" if recorded else sets.why_no_record()
        warn(f"There is no page to label in, as {cause}. For one, add --images FOLDER.")
    elif classes is None:
        warn(f"There is no page to label in, as {sets.why_no_record()}. For one, add --classes FILE.")
    elif len(rows) > MOST_PICTURES:
        warn(f"There is no page to label in, as one holds at most {MOST_PICTURES:,} pictures.")
    else:
        return [folder / name for name in names]
    return []


def _log(finding: Finding, experiment: str, sets: StoredSets, known: Path) -> None:
    configure()
    from tasks.tracking.audit import log_audit

    method = sets.record.method if sets.record else None
    params = {"sets": printable(str(sets.path.absolute())), "known": printable(str(known.absolute())), "method": method}
    log_audit(finding, experiment, printable(sets.path.name), {**params, "n": len(sets.ids)})
    logger.info("Logged in the experiment '%s' of %s", experiment, without_secrets(tracking_uri()))
