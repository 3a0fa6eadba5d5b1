"""A calibrated model of the catalogue as a saved predictor."""

from pathlib import Path

from eacp.adaptation import ADAPTERS
from eacp.passes.fisher import find_fisher
from eacp.passes.plan import Pass
from eacp.predictor import Predictor
from eacp.production.calibrated import Calibrated
from eacp.progress import Progress


def save_predictor(calibrated: Calibrated, folder: Path, progress: Progress) -> None:
    settings, card = calibrated.settings, calibrated.model.card()
    predictor = Predictor(
        card.load(),
        settings.method,
        precision=calibrated.hardware.precision,
        batch_size=settings.batch_size,
        adaptation=settings.adaptation.model_dump(exclude_defaults=True),
        seed=settings.seed,
    )
    predictor.calibration = calibrated.source.whole(calibrated.alpha)
    adapter, clean, hardware = calibrated.method.adapter, calibrated.clean, calibrated.hardware
    if clean and adapter in ADAPTERS and ADAPTERS[adapter].needs_fisher:
        chosen = (settings.batch_size, settings.seed, adapter, settings.adaptation)
        plan = Pass(calibrated.model, clean, hardware.precision, *chosen, clean=clean)
        predictor._fisher = find_fisher(plan, clean.images(), hardware, progress)
    predictor.save(folder, f"{card.source}:{card.architecture}")
