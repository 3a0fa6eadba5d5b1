"""Links that lead through the dashboard from an alert to certified sets, each to a form that is filled in."""

import uuid
from datetime import date
from pathlib import Path
from typing import Any

from eacp.labelling.sheet_names import SETS
from eacp.monitor.settings import MonitorSettings
from eacp.predict.method import parse_method
from eacp.predict.settings import PredictionSettings
from tasks.dashboard import recent_parameters, show_form


def offer_steps_after_alert(settings: MonitorSettings, data: str) -> None:
    chosen = settings.anchored().model_dump(
        mode="json", include={*PredictionSettings.model_fields}, exclude_defaults=True
    )
    # So that it replaces neither another monitor's sets nor an earlier alert's.
    out = f"{settings.path.name}-{date.today()}-{uuid.uuid4().hex[:6]}-{SETS}"
    further = {"data": data, "method": settings.method, "out": out}
    show_form("next", "Next: make the sets to audit", "predict", {"settings": chosen | further})


def offer_audit(text: str, settings: dict[str, Any]) -> None:
    show_form("next", text, "audit", {"settings": settings})


def offer_certifying(sets: Path, sheet: Path) -> None:
    """With the settings of the run that made the sets, if one did."""
    earlier = (each.get("settings", {}) for each in recent_parameters("predict"))
    made_by: dict[str, Any] = next((each for each in earlier if Path(each.get("out", "")).expanduser() == sets), {})
    method = parse_method(made_by.get("method") or "auto").certified_name
    further = {"method": method, "known": str(sheet), "out": str(sets.with_name(f"certified-{sets.name}"))}
    show_form("certify", "Certify the sets with these labels", "certify", {"settings": made_by | further})
