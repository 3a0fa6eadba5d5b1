"""Print, as Markdown, how near each rule without labels comes to its target. docs/label-free.md has the method."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import eacp
import panels
from eacp.conformal.outputs import as_outputs
from eacp.conformal.predicting import predict_sets
from eacp.conformal.rules import RULES
from eacp.conformal.rules.auto import AUTO, keep_balanced_mass
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.models.hardware import keep_freed_memory

ALPHAS = (0.05, 0.1, 0.2)
# rc and wcp are made for features, which the panels lack.
COMPARED = {
    name: rule for name, rule in RULES.items() if isinstance(rule, Rule) and not (rule.uses_features or rule.uses_known)
}
CANDIDATES = {
    f"1/{steepness}": replace(AUTO, fit=partial(keep_balanced_mass, 1 / steepness)) for steepness in (2, 4, 6, 8, 12)
}


def measure(name: str, model: str, panel: panels.Panel) -> list[dict[str, object]]:
    calibrations = [eacp.calibrate(*panel["calibration"], alpha) for alpha in ALPHAS]
    rows: list[dict[str, object]] = []
    for shift in sorted(panel.keys() - {"calibration"}):
        outputs, labels = as_outputs(panel[shift].logits, False), panel[shift].labels
        for calibration in calibrations:
            run = partial(predict_sets, calibration._stats, outputs, settings=RuleSettings(), labels=labels)
            yardstick = run(RULES["splitcp" if shift == "clean" else "oracle"]).mean_size
            place = {
                "panel": name,
                "model": model,
                "shift": shift,
                "kind": shift.partition("-")[0],
                "alpha": calibration.alpha,
            }
            for rule_name, rule in (COMPARED | CANDIDATES).items():
                sets = run(rule)
                coverage, estimate = sets.coverage(labels), sets.estimated_coverage
                figures = {
                    "coverage": coverage,
                    "gap": abs(coverage - 1 + calibration.alpha),
                    "size": np.log(sets.mean_size / yardstick),
                }
                rows.append(
                    place
                    | figures
                    | {"rule": rule_name, "error": np.nan if estimate is None else abs(estimate - coverage)}
                )
    return rows


def held_out(shifted: pd.DataFrame) -> pd.DataFrame:
    """Each cell under the constant that did best on the other models and the other kinds of shift."""
    tried = shifted[shifted.rule.isin(list(CANDIDATES))]
    parts = []
    for (model, kind), cells in tried.groupby(["model", "kind"]):
        others = tried[
            (tried.model != model) & (tried.kind != kind) & ~tried.panel.isin([panels.UNSEEN, panels.TRANSFORMER])
        ]
        best = others.groupby(["rule", "panel"]).gap.mean().groupby("rule").mean().idxmin()
        parts.append(cells[cells.rule == best].assign(rule="auto, held out"))
    return pd.concat(parts)


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n\n| | {' | '.join(map(str, table.columns))} |\n|---|{'--:|' * len(table.columns)}")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join(row)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the reference logits/ and photos/")
    parser.add_argument("--no-photos", action="store_true", help="leave out the panels that run networks on photos")
    arguments = parser.parse_args()
    if not (arguments.data / "logits").is_dir():
        parser.error(f"{arguments.data} has no folder logits/")

    keep_freed_memory()
    found = panels.gather(arguments.data, photos=not arguments.no_photos)
    results = pd.DataFrame([row for name, (model, panel) in found.items() for row in measure(name, model, panel)])
    results["group"] = results.panel.where(~results.panel.str.startswith("skewed"), "skewed class shares")
    clean, shifted = (results[(results["shift"] == "clean") == wanted] for wanted in (True, False))
    shifted = pd.concat([shifted[shifted.rule.isin(list(COMPARED))], held_out(shifted)])

    def means(rows: pd.DataFrame, column: str, across: str = "rule") -> pd.DataFrame:
        return rows.pivot_table(column, "group", across, sort=False)

    def gap_and_size(rows: pd.DataFrame, across: str) -> pd.DataFrame:
        return means(rows, "gap", across).map("{:.3f}".format) + np.exp(means(rows, "size", across)).map(
            ", {:.2f}×".format
        )

    show("Mean |coverage − target|, and set size over the oracle's", gap_and_size(shifted, "rule"))
    auto = shifted[shifted.rule == "auto"]
    show("The same for auto, at each α", gap_and_size(auto, "alpha"))
    show(
        "Without shift, auto's set size over splitcp's",
        np.exp(means(clean[clean.rule == "auto"], "size", "alpha")).map("{:.2f}×".format),
    )
    estimated = shifted[shifted.rule.isin(["splitcp", "ecp2"]) & (shifted.alpha == 0.1)]
    show("Mean absolute error of estimated_coverage, at α = 0.1", means(estimated, "error").map("{:.3f}".format))
    worst = auto[auto.alpha == 0.1].sort_values("coverage").drop_duplicates("group").set_index("group")
    show("Where auto covers least, at α = 0.1", worst[["shift"]].assign(coverage=worst.coverage.map("{:.2f}".format)))


if __name__ == "__main__":
    main()
