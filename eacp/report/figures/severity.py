"""Coverage and set size as a corruption grows."""

from collections.abc import Iterator
from functools import partial

from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import by_method, by_model, grouped, having, mean_of, source_of

LABELS = {"coverage": "coverage", "mean_size": "mean set size"}


def severity_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    """For each data set and α: the means over corruptions, then each model's corruptions apart."""
    corrupted = [result for result in having("coverage", results) if result.corruption and result.severity]
    sweeps = grouped(corrupted, lambda result: (source_of(result), result.cell.alpha))
    details = []
    for (source, alpha), sweep in sweeps.items():
        if len({result.severity for result in sweep}) < 2:
            continue
        models, corruptions = by_model(sweep), {result.corruption for result in sweep}
        names = short_names(list(models), 36)
        tag = f" alpha {alpha:g} {source}" * (len(sweeps) > 1)
        subject = f"mean over {len(corruptions)} corruptions" if len(corruptions) > 1 else sweep[0].corruption
        where = f"{shorten(source, 50)}, α = {alpha:g}"
        groups = {names[model]: of_model for model, of_model in models.items()}
        for metric, name in (("coverage", "coverage"), ("mean_size", "size")):
            title = f"{LABELS[metric].capitalize()} against severity: {subject} ({where})"
            yield canvas.Chart(f"{name}-against-severity{tag}", title, partial(_draw, groups, metric), name == "size")
        for model, of_model in models.items() if len(corruptions) > 1 else ():
            draw = partial(_draw, grouped(of_model, lambda result: str(result.corruption)), "coverage")
            title = f"Coverage on each corruption ({names[model]}, {where})"
            details.append(canvas.Chart(f"coverage-by-corruption {model}{tag}", title, draw, len(models) > 1))
    yield from details


def _draw(groups: dict[str, list[Result]], metric: str) -> Figure:
    results = [result for group in groups.values() for result in group]
    legend = canvas.method_legend(results, lines=True) + canvas.TARGET_KEY * (metric == "coverage")
    columns, size = (5, (2.15, 1.9)) if len(groups) > 9 else (4, (2.7, 2.7)) if len(groups) == 4 else (3, (3.5, 2.9))
    # A mean over corruptions has no deviation that we know, as they share their calibration halves.
    is_mean = any(len({result.corruption for result in group}) > 1 for group in groups.values())
    error_bars = not is_mean and bool(having(f"{metric}_sd", results))
    notes = canvas.notes_on(results, error_bars=error_bars)
    figure, axes = canvas.panels(len(groups), legend, notes, columns=columns, size=size)
    for panel, (title, group) in zip(axes, groups.items(), strict=True):
        for method, of_method in by_method(group).items():
            steps = dict(sorted(grouped(of_method, lambda result: result.severity).items()))
            means = [mean_of(metric, step) or 0 for step in steps.values()]
            look = canvas.line_look(method, of_method[0].sees_labels)
            panel.plot(list(steps), means, **look | {"markersize": look["markersize"] * (0.7 if columns == 5 else 1)})
            if error_bars:
                spread = [step[0].metrics.get(f"{metric}_sd", 0) for step in steps.values()]
                panel.errorbar(list(steps), means, spread, fmt="none", ecolor=look["color"], elinewidth=0.9)
        if metric == "coverage":
            panel.axhline(1 - group[0].cell.alpha, **canvas.TARGET_LINE)
        panel.set_xticks(sorted({result.severity for result in results}))
        canvas.set_title(panel, title + " †" * canvas.any_on_the_fly(group))
    canvas.share_range(axes, "y", log=False if metric == "coverage" else None)
    canvas.label_edges(axes, "severity", LABELS[metric])
    return figure
