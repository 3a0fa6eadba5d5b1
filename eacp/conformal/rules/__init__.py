"""The rules, by name."""

import re

from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import LabelledRule, Rule
from eacp.conformal.rules.cumulative import APS, NAIVE, RAPS
from eacp.conformal.rules.ecp import ecp_rule
from eacp.conformal.rules.mass import MASS
from eacp.conformal.rules.online import ONLINE_RULES
from eacp.conformal.rules.qtc import QTC
from eacp.conformal.rules.robust import RC
from eacp.conformal.rules.split import ORACLE, SPLITCP
from eacp.conformal.rules.weighted import WCP
from eacp.errors import InputError, suggest

_BUILT_IN: list[Rule | LabelledRule] = [
    SPLITCP,
    NAIVE,
    APS,
    RAPS,
    ecp_rule(1),
    ecp_rule(2),
    RC,
    WCP,
    QTC,
    MASS,
    AUTO,
    ORACLE,
    *ONLINE_RULES,
]
RULES = {rule.name: rule for rule in _BUILT_IN}


def find_rule(name: str) -> Rule | LabelledRule:
    key = str(name).strip().lower()
    if key in RULES:
        return RULES[key]
    if power := re.fullmatch(r"ecp(\d+(?:\.\d+)?)", key):
        return ecp_rule(float(power[1]))
    if re.match(r"eacp\d|(bn|tent|eta|eata|guard)\b|\w+\+", key):
        raise InputError(f"'{name}' adapts the model, so it needs more than logits. Use eacp.Predictor.")
    raise InputError(f"Unknown rule '{name}'. " + suggest(key, RULES, f"Choose from {', '.join(RULES)}."))
