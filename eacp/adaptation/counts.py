"""What an adapter's counts say of how much it learned."""

import logging

from eacp.errors import warn

logger = logging.getLogger(__name__)

ALMOST_NONE = 0.05


def report_counts(counts: dict[str, int], subject: str) -> None:
    if not counts:  # an adapter without filters
        return
    if "helped" in counts:
        _report_guard(counts["seen"], counts["helped"], counts["hurt"], subject)
        return
    seen, reliable, used = counts["seen"], counts["reliable"], counts["used"]
    logger.info(f"{subject}: of {seen:,} images, {reliable:,} passed the entropy filter and {used:,} both filters")
    if used < ALMOST_NONE * seen:
        margin = "entropy_margin" if reliable < ALMOST_NONE * seen else "similarity_margin"
        warn(
            f"{subject} learned from only {used:,} of {seen:,} images, so little but the batch statistics "
            f"changed. A larger adaptation.{margin} lets more pass."
        )


def _report_guard(seen: int, helped: int, hurt: int, subject: str) -> None:
    if hurt > ALMOST_NONE * seen:
        warn(
            f"{subject} fell back on the frozen model for {seen - helped:,} of {seen:,} images. On {hurt:,}, adapting "
            "seemed to hurt or collapse, as it can in small batches or in batches sorted by class."
        )
    elif helped < seen:
        logger.info(
            f"{subject}: the frozen model answered for {seen - helped:,} of {seen:,} images, as adapting "
            "showed no clear gain on them"
        )
    else:
        logger.info(f"{subject}: adapting seemed to help on all {seen:,} images")
