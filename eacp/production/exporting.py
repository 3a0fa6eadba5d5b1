"""A calibrated model of the catalogue as a saved predictor."""

from pathlib import Path

from eacp.predictor import Predictor
from eacp.production.calibrated import Calibrated


def save_predictor(calibrated: Calibrated, folder: Path) -> None:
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
    predictor.save(folder, f"{card.source}:{card.architecture}")
