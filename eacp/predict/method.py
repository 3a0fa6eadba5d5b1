"""A method is an adapter, which makes the logits, and a rule, which makes sets of them."""

import re
from dataclasses import dataclass

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.conformal.rules import RULES, find_rule
from eacp.conformal.rules.base import AnyRule
from eacp.conformal.rules.certified import CERTIFIED
from eacp.errors import InputError, setting, suggest

PAPER_NAMES = {"eacp1": "eta+ecp1", "eacp2": "eta+ecp2"}


@dataclass(frozen=True)
class Method:
    name: str
    adapter: str
    rule: AnyRule

    @property
    def adapts(self) -> bool:
        return self.adapter != FROZEN

    @property
    def sees_labels(self) -> bool:
        return self.rule.sees_labels

    @property
    def needs_fisher(self) -> bool:
        return self.adapts and ADAPTERS[self.adapter].needs_fisher

    @property
    def compares_adapted(self) -> bool:
        """Whether its rule compares test with calibration outputs, which then both come through its adapter."""
        return self.adapts and self.rule.compares_outputs

    @property
    def calibration_adapters(self) -> list[str]:
        return [FROZEN, self.adapter] if self.compares_adapted else [FROZEN]

    @property
    def adapts_on_calibration(self) -> bool:
        return self.needs_fisher or self.compares_adapted

    @property
    def certified_name(self) -> str:
        """The method that keeps its adapter, and certifies the sets."""
        return f"{self.adapter}+" * self.adapts + CERTIFIED.name

    def refuse_later_rows(self) -> None:
        """If it needs labels of the very rows that it makes sets for."""
        if self.adapts and self.rule.uses_known:
            raise InputError(
                f"{self.adapter} adapts anew on each batch of rows, so labels of one batch promise nothing of the "
                f"next. Give {self.name} labels of the rows at hand with {setting('known')}, or use "
                f"{self.rule.name} alone."
            )


def parse_method(typed: str) -> Method:
    """Read ``RULE``, ``ADAPTER``, ``ADAPTER+RULE`` or ``eacp`` and a power, in any letter case."""
    name = str(typed).strip().lower()
    spelled_out = f"{name}+splitcp" if name in ADAPTERS else re.sub(r"^eacp(?=\d)", "eta+ecp", name)
    adapter, _, rule = spelled_out.rpartition("+")
    try:
        if (adapter := adapter.strip() or FROZEN) in (FROZEN, *ADAPTERS):
            return Method(name, adapter, find_rule(rule))
    except InputError:
        pass
    known = (
        [f"{adapter}+{rule}" for adapter in ADAPTERS for rule in RULES]
        if "+" in name
        else [*RULES, *ADAPTERS, *PAPER_NAMES]
    )
    raise InputError(
        f"Unknown method '{typed}'. "
        + suggest(name, known, f"See 'eacp ls methods'; one from a plug-in needs {setting('plugins')}.")
    )
