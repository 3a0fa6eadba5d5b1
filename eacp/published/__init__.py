"""The figures that Kasa et al. (2025) published, to be shown beside ours and never as ours."""

from eacp.experiment.results import Result
from eacp.published.conditions import paper_data
from eacp.published.figures import Published, load_figures

__all__ = ["Published", "published_for"]


def published_for(result: Result) -> Published | None:
    """The paper's figures for this result, only if its model, data, method and protocol are the paper's."""
    settings = result.settings
    by_data = load_figures().get((settings.get("weights", ""), settings.get("adapter", ""), settings.get("rule", "")))
    data = paper_data(result) if by_data else None
    return by_data.get(data) if by_data and data else None
