"""A method is an adapter, which makes the logits, and a rule, which makes sets of them."""

import re
from dataclasses import dataclass

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.conformal.rules import RULES, find_rule
from eacp.conformal.rules.base import LabelledRule, Rule
from eacp.errors import InputError, suggest

PAPER_NAMES = {"eacp1": "eta+ecp1", "eacp2": "eta+ecp2"}


@dataclass(frozen=True)
class Method:
    name: str
    adapter: str
    rule: Rule | LabelledRule

    @property
    def sees_labels(self) -> bool:
        return isinstance(self.rule, LabelledRule)

    @property
    def needs_fisher(self) -> bool:
        return self.adapter != FROZEN and ADAPTERS[self.adapter].needs_fisher

    @property
    def adapts_on_calibration(self) -> bool:
        return self.needs_fisher or (self.adapter != FROZEN and self.rule.compares_outputs)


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
        + suggest(name, known, "See 'eacp ls methods'; one from a plug-in needs --plugin.")
    )
