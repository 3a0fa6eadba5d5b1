"""``eacp audit``. It starts neither a network nor Prefect."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from eacp.errors import InputError
from flows.cli.command import FAILED, Verbose, reporting, say
from flows.cli.options import NoneLabels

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
    name: Annotated[str, Option(metavar="TEXT", help="The MLflow experiment.")] = "eacp audit",
    verbose: Verbose = False,
) -> None:
    """Do the sets hold? Draw rows to label, then judge by their labels. Exits with 1 if they fail."""
    with reporting(verbose):
        from eacp.conformal.arrays import check_alpha
        from eacp.conformal.few_labels.known import check_none_labels
        from flows.sets.auditing import Auditing

        if (sample is None) != (out is None) or not (out or known):
            raise InputError("Draw rows with --sample 50 --out to-label.csv, or judge them with --known to-label.csv.")
        if not name.strip():
            raise InputError("--name is empty. Name the MLflow experiment, or leave it out.")
        auditing = Auditing.of(file, classes, check_none_labels(none_labels), seed)
        if sample is not None and out:
            *lines, last = auditing.draw(sample, out, known, images)
            say(*lines, f"{last} Then:", auditing.how_to_judge(out))
        elif known:
            finding = auditing.judge(known, None if alpha is None else check_alpha(alpha), level)
            fails = finding.audit.verdict == "fails"
            say(str(finding.audit), style="bold red" if fails else "bold")
            if advice := auditing.advise(finding, known):
                say(advice)
            auditing.log(finding, name, known)
            if fails:
                raise Exit(FAILED)
