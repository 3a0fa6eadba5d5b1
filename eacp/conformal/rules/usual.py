"""The default method, for every door: what the calibration was made for, or else auto."""

from typing import Any

from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import AnyRule
from eacp.conformal.rules.certified import CERTIFIED
from eacp.conformal.stats import CalibrationStats


def usual_method(calibration: CalibrationStats | None, *, has_known: bool = False, can_adapt: bool = True) -> str:
    """Labels of the new rows outrank all else, whether they come now or are in a certificate.

    Args:
        can_adapt: Whether there is a network, and not only its outputs.
    """
    if has_known or (calibration and calibration.certificate):
        return CERTIFIED.name
    if not (calibration and (method := calibration.purpose.method)):
        return AUTO.name
    return method if can_adapt or "adaptation" not in calibration.purpose.sections else AUTO.name


def usual_settings(calibration: CalibrationStats | None, rule: AnyRule) -> dict[str, Any]:
    """Those that it was made for, as far as this rule can have them."""
    saved = calibration.purpose.settings if calibration else {}
    lacking = [name for name, is_able in (("by_class", rule.by_class), ("by_group", rule.by_group)) if not is_able]
    return {name: value for name, value in saved.items() if name not in lacking}
