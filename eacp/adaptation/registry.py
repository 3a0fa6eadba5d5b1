"""The adapters by name, each with its traits. They are plain data, so that a run can be planned without torch."""

import importlib
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from eacp.errors import InputError, warn

logger = logging.getLogger(__name__)

FROZEN = "none"
ALMOST_NONE = 0.05
SMALLEST_IMAGE_SIDE = 4
# It has no batch statistics, so all its gain must be learned.
TRANSFORMER_LEARNING_RATE = 0.001

Counts = dict[str, int]
Default = float | Callable[[int], float] | None
"""A value, a function of the number of classes, or None where the adapter chooses once it has the model."""


@dataclass(frozen=True)
class AdapterEntry:
    summary: str
    build: Callable[..., Any]
    """From a network and resolved settings, and the Fisher information if it needs that, to an ``Adapter``."""
    settings: tuple[str, ...] = ()
    """Those that it heeds. Only these enter its cache key and its MLflow params."""
    defaults: Mapping[str, Default] = field(default_factory=dict)
    """Where they are not the usual ones."""
    transformer_rate: float | None = None
    """Its learning rate on a transformer, if that is not the usual one."""
    report: Callable[[Counts, str], None] | None = None
    """Tells the user what its counts say of a pass."""
    needs: Literal["norm", "batch norm"] | None = "norm"
    needs_fisher: bool = False
    images_only: bool = False
    falls_back: bool = False
    """Whether it compares itself with the frozen model, and lets that answer where adapting seems to hurt."""
    code_digest: str | None = None
    """Of a plug-in's file, so that editing it makes a new cache entry."""

    @property
    def can_resume(self) -> bool:
        """A plug-in's state is its own affair."""
        return self.code_digest is None


def check_layers(name: str, model_name: str, *, has_norm: bool, has_batch_norm: bool) -> None:
    """Refuse a model that lacks the layers which this adapter changes."""
    needs = ADAPTERS[name].needs
    if needs == "batch norm" and not has_batch_norm:
        raise InputError(f"{model_name} has no batch norm, so '{name}' would change nothing. Use tent or eta.")
    if needs == "norm" and not has_norm:
        raise InputError(
            f"{model_name} has no batch, layer or group norm to adapt (TorchScript hides them). "
            "Use methods such as ecp2."
        )


def check_inputs(name: str, shape: Sequence[int]) -> None:
    """Refuse a batch of a shape that this adapter cannot take."""
    if ADAPTERS[name].images_only and (len(shape) != 4 or min(shape[2:]) < SMALLEST_IMAGE_SIDE):
        raise InputError(
            f"'{name}' is for images only: batches of shape (rows, channels, height, width), with at least "
            f"{SMALLEST_IMAGE_SIDE} pixels a side. This one has shape {tuple(shape)}. Use another adapter, such as eta."
        )


def deferred(module: str, name: str) -> Callable[..., Any]:
    """A class that is imported when first called."""
    return lambda *arguments: getattr(importlib.import_module(f"{__package__}.{module}"), name)(*arguments)


def _report_filters(second_remedy: str, **further: str) -> Callable[[Counts, str], None]:
    """For an entropy filter, and a second one that the remedy loosens. Further counts are given with their titles."""

    def report(counts: Counts, subject: str) -> None:
        seen, reliable, used = counts["seen"], counts["reliable"], counts["used"]
        logger.info(
            f"{subject}: of {seen:,} rows, {reliable:,} passed the entropy filter and {used:,} both filters"
            + "".join(f"; {title}: {counts[name]:,}" for name, title in further.items())
        )
        if used < ALMOST_NONE * seen:
            remedy = "A larger adaptation.entropy_margin" if reliable < ALMOST_NONE * seen else second_remedy
            warn(
                f"{subject} learned from only {used:,} of {seen:,} rows, so little but the batch statistics "
                f"changed. {remedy} lets more pass."
            )

    return report


def _report_fallbacks(counts: Counts, subject: str) -> None:
    seen, helped, hurt = counts["seen"], counts["helped"], counts["hurt"]
    if hurt > ALMOST_NONE * seen:
        warn(
            f"{subject} fell back on the frozen model for {seen - helped:,} of {seen:,} rows. On {hurt:,}, adapting "
            "seemed to hurt or collapse, as it can in small batches or in batches sorted by class."
        )
    elif helped < seen:
        logger.info(
            f"{subject}: the frozen model answered for {seen - helped:,} of {seen:,} rows, as adapting "
            "showed no clear gain on them"
        )
    else:
        logger.info(f"{subject}: adapting seemed to help on all {seen:,} rows")


_DESCENT = ("predict", "blend", "learning_rate", "momentum")
_ETA = (*_DESCENT, "entropy_margin", "similarity_margin")
_report_eta = _report_filters("A larger adaptation.similarity_margin")

ADAPTERS = {
    "bn": AdapterEntry("batch statistics only", deferred("bn", "BatchStatistics"), ("blend",), needs="batch norm"),
    "tent": AdapterEntry("lowers every sample's entropy by training the norms", deferred("tent", "Tent"), _DESCENT),
    "eta": AdapterEntry(
        "the same for confident, varied samples only", deferred("eta", "Eta"), _ETA, report=_report_eta
    ),
    "eata": AdapterEntry(
        "eta, held near the weights that matter on clean data",
        deferred("eata", "Eata"),
        (*_ETA, "fisher_images", "fisher_weight"),
        report=_report_eta,
        needs_fisher=True,
    ),
    "sar": AdapterEntry(
        "lowers confident samples' entropy towards flat minima, and resets on a collapse",
        deferred("sar", "Sar"),
        (*_DESCENT, "entropy_margin", "collapse_entropy"),
        defaults={"learning_rate": None},
        report=_report_filters("A larger adaptation.entropy_margin", resets="resets after a collapse"),
    ),
    "deyo": AdapterEntry(
        "lowers the entropy of confident images whose prediction rests on shape",
        deferred("deyo", "Deyo"),
        (*_DESCENT, "entropy_margin", "shape_margin"),
        defaults={"entropy_margin": lambda classes: 0.5 * math.log(classes)},
        report=_report_filters("A smaller adaptation.shape_margin"),
        images_only=True,
    ),
    "guard": AdapterEntry(
        "a gentler eta, whose outputs count only while they seem better than the frozen model's",
        deferred("guard", "Guard"),
        tuple(name for name in _ETA if name != "predict"),
        defaults={"blend": 0.25},
        transformer_rate=TRANSFORMER_LEARNING_RATE,
        report=_report_fallbacks,
        falls_back=True,
    ),
}
