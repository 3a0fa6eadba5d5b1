"""What to do after a verdict, as commands that make the sets of the model and method that it names."""

from typing import NamedTuple

from eacp.errors import printable, shell_words
from eacp.experiment.measures.budgets import USUAL_BUDGET
from eacp.experiment.results import PREDICT_WITH, Result, shorten
from eacp.inference.cached.references import NO_MODEL
from eacp.labelling.sheet_names import SETS, SHEET
from eacp.report.grouping import having
from eacp.report.marks import Standing
from eacp.report.verdict import USUAL_ALPHA, Verdict


class NextStep(NamedTuple):
    text: str
    commands: list[str]


def next_step(verdict: Verdict) -> NextStep | None:
    """None if no method that could be used made any sets."""
    choice = verdict.choice
    candidates = [choice] if choice else verdict.candidates
    if not (made := having("mean_size", (result for each in candidates for result in each.results))):
        return None
    # The data without labels is what needs sets; failing that, the hardest shift.
    result = min(made, key=lambda each: each.metrics.get("coverage", -1))
    cell, adapter = result.cell, result.settings.get("adapter", "none")
    prefix = f"{adapter}+" * (choice is not None and adapter != "none")
    # Before there are labels. Of these two, only splitcp has thresholds by group.
    first = prefix + ("splitcp" if result.settings.get("by_group") else "auto")
    method = cell.method if choice and not cell.budget else first
    subject = method + f" on {shorten(cell.model, 60)}" * (cell.model != NO_MODEL)
    if verdict.standing is Standing.REACHED and not cell.budget:
        text = f"Make sets with {subject}, of this or any new data. Now and then, check them with 'eacp audit'."
        return NextStep(printable(text), [_predict(result, method, SETS)])

    budget, certified = cell.budget or USUAL_BUDGET, cell.method if cell.budget else f"{prefix}certified"
    confidence = result.settings.get("confidence")
    known = ["--known", SHEET, *["--confidence", confidence] * bool(confidence)]
    text = (
        f"Make sets with {subject}, draw {budget:,} of their rows, and label those in {SHEET}. With these labels, "
        f"{certified} guarantees the target on the other rows, on average over the draw."
    )
    more = "To tell, run again on more labelled rows, without any limit. Or certify instead. "
    return NextStep(
        printable(more * (verdict.standing is Standing.TOO_FEW_ROWS) + text),
        [
            _predict(result, method, SETS),
            _command("audit", SETS, "--sample", budget, "--out", SHEET),
            _predict(result, certified, "certified.csv", *known),
        ],
    )


def _predict(result: Result, method: str, out: str, *more: object) -> str:
    cell, settings = result.cell, result.settings
    # Results that were stored without these words have only the names.
    model = ["--model", cell.model] * (settings.get("weights") != "saved outputs")
    words = settings.get(PREDICT_WITH) or [cell.shift, "--calibration", settings.get("calibration", "DATA"), *model]
    alpha = ["--alpha", cell.alpha] * (cell.alpha != USUAL_ALPHA)
    return _command("predict", *words, "--method", method, *alpha, *more, "--out", out)


def _command(*words: object) -> str:
    return printable(shell_words(["eacp", *words]))
