"""What a calibration was made for, and so what every door does where no method is named."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Purpose:
    method: str | None = None
    """None if none was named."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The rule's, as ``rule_settings`` takes them."""
    sections: dict[str, Any] = field(default_factory=dict)
    """Those that go beyond a rule, as a file of settings has them: adaptation, triage and so on.

    There is one for adaptation, if only an empty one, just if the method adapts.
    """
