"""Print, as Markdown, the monitor's false alarms, misses and delays. docs/monitor.md has the method."""

import argparse
from pathlib import Path

import numpy as np

import eacp
import panels
from eacp.conformal.few_labels.alarm import alarms, first_alarm
from eacp.conformal.outputs import as_outputs
from eacp.conformal.predicting import measure_shift
from eacp.conformal.shift.signs import CLEAR_SHORTFALL

ALPHA = 0.1
LEVEL = 1 - ALPHA - CLEAR_SHORTFALL
# A shift counts as one that must be caught if splitcp truly covers less than this on it.
HARMFUL = 0.8
SIZES, CLEAN_DRAWS, SHIFTED_DRAWS = (64, 256), 400, 40
SOUND_LABELS, LABELS_BEFORE_FALL, FALLS = 2_000_000, 500, 1000


def rates(panel: panels.Panel) -> list[str]:
    rng, calibration = np.random.default_rng(0), eacp.calibrate(*panel["calibration"], ALPHA)

    def coverage(logits: np.ndarray, labels: np.ndarray) -> float:
        return calibration.predict(logits, "splitcp").coverage(labels)

    def warns(logits: np.ndarray) -> bool:
        return measure_shift(calibration._stats, as_outputs(logits, False)).estimated_coverage < LEVEL

    def draws(data: panels.Labelled, size: int, count: int) -> list[bool]:
        return [warns(data.logits[rng.integers(len(data.labels), size=size)]) for _ in range(count)]

    harmful = [data for data in panel.values() if coverage(*data) < HARMFUL]
    false_alarms = [draws(panel["clean"], size, CLEAN_DRAWS) for size in SIZES]
    misses = [[not warned for data in harmful for warned in draws(data, size, SHIFTED_DRAWS)] for size in SIZES]

    logits, labels = panel.get("caltech", panel["clean"])
    by_class = np.lib.stride_tricks.sliding_window_view(np.argsort(labels, kind="stable"), SIZES[0])[::8]
    in_runs = [warns(logits[rows]) for rows in by_class if coverage(logits[rows], labels[rows]) >= LEVEL]
    return [f"{np.mean(each):.1%}" for each in (*false_alarms, in_runs, *misses)] + [str(len(harmful))]


def print_alarm() -> None:
    rng = np.random.default_rng(0)
    print("| True coverage | labels between false alarms, mean | one within 1,000 labels |\n|---|--:|--:|")
    for coverage in (0.9, 0.87, LEVEL):
        covered = rng.random(SOUND_LABELS) < coverage
        count = len(alarms(covered, LEVEL))
        soon = np.mean([first_alarm(part, LEVEL) is not None for part in covered.reshape(-1, 1000)])
        print(f"| {coverage:.2f} | {SOUND_LABELS / max(count, 1):,.0f} ({count} in all) | {soon:.2%} |", flush=True)

    print("\n| Coverage falls from 0.90 to | labels to the alarm, median | 9 times in 10 |\n|---|--:|--:|")
    for coverage in (0.8, 0.7, 0.6, 0.5, 0.3):
        chances = np.repeat([1 - ALPHA, coverage], [LABELS_BEFORE_FALL, 3000])
        found = [first_alarm(rng.random(len(chances)) < chances, LEVEL) for _ in range(FALLS)]
        delays = np.array([stretch.stop if stretch else len(chances) for stretch in found]) - LABELS_BEFORE_FALL
        median, most = np.quantile(delays[delays > 0], [0.5, 0.9])
        print(f"| {coverage:.2f} | {median:.0f} | {most:.0f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the reference data, for the table of the estimate")
    parser.add_argument("--no-photos", action="store_true", help="leave out the panels that run networks on photos")
    arguments = parser.parse_args()
    print_alarm()
    if arguments.data is None:
        return
    print(
        "\n| Panel | false alarms, 64 | 256 | sorted by class | misses, 64 | 256 | harmful shifts |\n|---|" + "--:|" * 6
    )
    for name, (_, panel) in panels.gather(arguments.data, photos=not arguments.no_photos).items():
        if not name.startswith("skewed") and "merged" not in name:
            print(f"| {name} | {' | '.join(rates(panel))} |", flush=True)


if __name__ == "__main__":
    main()
