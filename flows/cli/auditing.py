"""``eacp audit``. It starts neither a network nor Prefect."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from eacp.errors import InputError, explain, printable, shell_words, warn
from flows.cli.command import FAILED, Verbose, output, reporting
from flows.cli.options import NoneLabels
from flows.cli.overwriting import check_output

if TYPE_CHECKING:
    from eacp.conformal.classes import Classes
    from eacp.predict.auditing import Finding
    from eacp.predict.sets_reading import StoredSets

EXPERIMENT = "eacp audit"
NO_RECORD = "For sets without their record"


def audit(
    file: Annotated[Path, Argument(metavar="SETS", help="A file that 'eacp predict' wrote.")],
    sample: Annotated[int | None, Option(metavar="N", help="Draw this many rows to label.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="The sheet to write, or to extend.")] = None,
    known: Annotated[Path | None, Option(metavar="FILE", help="The sheet, filled in.")] = None,
    seed: Annotated[
        int | None, Option(metavar="S", min=0, help="Chooses the rows. [default: the sheet's, or 0]")
    ] = None,
    level: Annotated[
        float | None, Option(metavar="C", help="The least coverage that holds. [default: 1 − α − 0.05]")
    ] = None,
    alpha: Annotated[str | None, Option(metavar="A", help=f"{NO_RECORD}: the α that made them.")] = None,
    classes: Annotated[
        str | None, Option(metavar="FILE", help=f"{NO_RECORD}: all class names, one a line; their count; or imagenet.")
    ] = None,
    none_labels: NoneLabels = None,
    images: Annotated[Path | None, Option(metavar="FOLDER", help="Where the images lie, if they have moved.")] = None,
    name: Annotated[str, Option(metavar="TEXT", help="The MLflow experiment.")] = EXPERIMENT,
    verbose: Verbose = False,
) -> None:
    """Do the sets hold? Draw rows to label, then judge by their labels. Exits with 1 if they fail."""
    with reporting(verbose):
        from eacp.conformal.arrays import check_alpha
        from eacp.conformal.known import check_none_labels
        from eacp.predict.auditing import find_classes, judge
        from eacp.predict.sets_reading import read_sets
        from eacp.predict.sheet_rows import Sheet

        if (sample is None) != (out is None) or not (out or known):
            raise InputError("Draw rows with --sample 50 --out to-label.csv, or judge them with --known to-label.csv.")
        if not name.strip():
            raise InputError("--name is empty. Name the MLflow experiment, or leave it out.")
        sets = read_sets(file)
        nones = check_none_labels(none_labels)
        all_classes = find_classes(sets, classes)
        if sample is not None and out:
            _draw(sets, sample, seed, out, known, images, all_classes, nones, [Path(classes)] if classes else [])
        elif known:
            sheet = Sheet.read(known, sets.ids, file)
            finding = judge(sets, sheet, all_classes, None if alpha is None else check_alpha(alpha), level, seed, nones)
            _present(finding, sets, known, len(sheet.entries), seed, nones)
            try:
                _log(finding, name, sets, known)
            except Exception as error:  # a gate reads the exit status, so that is the verdict's alone
                warn(f"Not logged: {explain(error)}")
            if finding.audit.verdict == "fails":
                raise Exit(FAILED)


def command(*words: object) -> str:
    return "  eacp " + printable(shell_words(words))


def _flags(none_labels: list[str]) -> list[str]:
    return [f"--none-label={label}" for label in none_labels]


def _draw(
    sets: "StoredSets",
    count: int,
    seed: int | None,
    out: Path,
    known: Path | None,
    images: Path | None,
    classes: "Classes | None",
    none_labels: list[str],
    inputs: list[Path],
) -> None:
    from eacp.predict.auditing import draw
    from eacp.predict.sets_record import record_beside
    from eacp.predict.sheet import write_sheet
    from eacp.predict.sheet_page import refuse_foreign_page, write_page
    from eacp.predict.sheet_rows import Sheet
    from eacp.predict.sheet_texts import find_texts, with_text

    if out.suffix.lower() != ".csv":
        raise InputError(f"--out: the sheet is written as CSV, so end {out} in .csv.")
    all_nones = sets.none_labels(none_labels)
    classes = classes and classes.with_none_labels(all_nones)
    inputs = [*inputs, sets.path, record_beside(sets.path), *filter(None, [known])]
    check_output("--out", out, files=inputs)
    earlier = [Sheet.read(known, sets.ids, sets.path)] if known else []
    if out.exists() and out.stat().st_size:
        try:
            earlier.insert(0, Sheet.read(out, sets.ids, sets.path))
        except InputError as error:
            cause = str(error).partition(". ")[0]
            raise InputError(f"--out: {cause}. It is left as it is. Name another file.") from error
    drawn, page = draw(sets, count, seed, earlier), out.with_suffix(".html")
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
        lines.append(f"Label them in {page}, which saves that sheet, or fill in its column label. Then:")
    else:
        lines.append("Fill in its column label, with class names or indices. Then:")
    flags = ["--seed", drawn.seed] * bool(drawn.seed) + ["--alpha", "A"] * (sets.record is None) + _flags(none_labels)
    output.print("\n".join([*lines, command("audit", sets.path, "--known", out, *flags)]), soft_wrap=True)


def _find_images(sets: "StoredSets", rows: list[int], given: Path | None, classes: "Classes | None") -> list[Path]:
    """The rows' files, or none if there can be no page."""
    from eacp.data.tables.names import has_image_suffix
    from eacp.predict.sheet_page import MOST_PICTURES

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


def _present(
    finding: "Finding", sets: "StoredSets", known: Path, n_lines: int, seed: int | None, none_labels: list[str]
) -> None:
    audit = finding.audit
    output.print(str(finding), style="bold red" if audit.verdict == "fails" else "bold", soft_wrap=True)
    if audit.verdict == "fails" and not sets.known_rows:
        flags = printable(shell_words(["--known", str(known), *_flags(none_labels)]))
        advice = f"The same labels restore the guarantee. Run 'eacp predict' again with: {flags}"
        output.print(advice, soft_wrap=True)
    elif (
        audit.verdict == "undecided"
        and (wanted := audit.n + audit.n_none + audit.more_labels) > n_lines
        and finding.is_drawn
    ):
        places = ["--out", known] if known.suffix.lower() == ".csv" else ["--known", known, "--out", "more.csv"]
        more = command(
            "audit", sets.path, "--sample", wanted, *places, *["--seed", seed] * bool(seed), *_flags(none_labels)
        )
        output.print(f"Label more, and look again at any time. This keeps the labels so far:\n{more}", soft_wrap=True)


def _log(finding: "Finding", experiment: str, sets: "StoredSets", known: Path) -> None:
    from tasks.environment import configure

    configure()
    from tasks.console import messages, without_secrets
    from tasks.tracking.audit import log_audit
    from tasks.tracking.location import tracking_uri

    method = sets.record.method if sets.record else None
    params = {"sets": printable(str(sets.path.absolute())), "known": printable(str(known.absolute())), "method": method}
    log_audit(finding, experiment, printable(sets.path.name), {**params, "n": len(sets.ids)})
    messages.print(f"Logged in the experiment '{experiment}' of {without_secrets(tracking_uri())}", soft_wrap=True)
