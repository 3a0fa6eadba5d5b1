"""What an adapter's counts say of how much it learned."""

import logging

from eacp.errors import warn

logger = logging.getLogger(__name__)

ALMOST_NONE = 0.05


def report_counts(counts: dict[str, int], subject: str) -> None:
    if not counts:  # an adapter without filters
        return
    seen, reliable, used = counts["seen"], counts["reliable"], counts["used"]
    logger.info(f"{subject}: of {seen:,} images, {reliable:,} passed the entropy filter and {used:,} both filters")
    if used < ALMOST_NONE * seen:
        margin = "entropy_margin" if reliable < ALMOST_NONE * seen else "similarity_margin"
        warn(
            f"{subject} learned from only {used:,} of {seen:,} images, so little but the batch statistics "
            f"changed. A larger adaptation.{margin} lets more pass."
        )
