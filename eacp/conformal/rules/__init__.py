"""The rules, by name, and their settings."""

import re
from dataclasses import fields
from typing import Any, get_args

from eacp.conformal.rules.auto import AUTO
from eacp.conformal.rules.base import AnyRule, ProtocolName, RuleSettings
from eacp.conformal.rules.certified import CERTIFIED
from eacp.conformal.rules.cumulative import APS, NAIVE, RAPS
from eacp.conformal.rules.ecp import ecp_rule
from eacp.conformal.rules.mass import MASS
from eacp.conformal.rules.online import ONLINE_RULES
from eacp.conformal.rules.qtc import QTC
from eacp.conformal.rules.robust import RC
from eacp.conformal.rules.saps import SAPS
from eacp.conformal.rules.split import ORACLE, SPLITCP
from eacp.conformal.rules.topk import TOPK
from eacp.conformal.rules.weighted import WCP
from eacp.errors import InputError, check_choice, suggest

_BUILT_IN: list[AnyRule] = [
    SPLITCP,
    NAIVE,
    APS,
    RAPS,
    SAPS,
    TOPK,
    ecp_rule(1),
    ecp_rule(2),
    RC,
    WCP,
    QTC,
    MASS,
    AUTO,
    CERTIFIED,
    ORACLE,
    *ONLINE_RULES,
]
RULES = {rule.name: rule for rule in _BUILT_IN}
_PROTOCOLS = get_args(ProtocolName)
_SHARED = dict.fromkeys(item.name for item in fields(RuleSettings) if item.name != "options")


def find_rule(name: str) -> AnyRule:
    key = str(name).strip().lower()
    if key in RULES:
        return RULES[key]
    if power := re.fullmatch(r"ecp(\d+(?:\.\d+)?)", key):
        return ecp_rule(float(power[1]))
    hint = suggest(key, RULES, f"Choose from {', '.join(RULES)}.")
    raise InputError(f"Unknown rule '{name}'. {hint} A method that adapts the model needs eacp.Predictor.")


def can_divide(rule: AnyRule, settings: RuleSettings) -> bool:
    """Whether the rule can have the thresholds by class or by group that the settings ask for."""
    return (rule.by_class or not settings.by_class) and (rule.by_group or not settings.by_group)


def check_strata(rule: AnyRule, settings: RuleSettings) -> None:
    if not can_divide(rule, settings):
        able = [name for name, each in RULES.items() if can_divide(each, settings) and not each.sees_labels]
        raise InputError(
            f"{rule.name} has no threshold for each {'class' if settings.by_class else 'group'}, as none was shown "
            f"to help it. Use one of {', '.join(able)}."
        )


def rule_settings(protocol: ProtocolName = "default", **overrides: Any) -> RuleSettings:
    """The protocol's choices, but for the overrides that are not None. They may be any rule's options too."""
    check_choice("protocol", protocol, _PROTOCOLS)
    own = [name for name in overrides if name not in _SHARED]
    for name in own:
        check_choice("setting", name, [*_SHARED, *(option.name for rule in RULES.values() for option in rule.options)])
    chosen: dict[str, Any] = {"floor": False, "quantile_over": "batch"} if protocol == "authors" else {}
    chosen |= {name: value for name, value in overrides.items() if value is not None}
    options = {name: chosen.pop(name) for name in own if name in chosen}
    return RuleSettings(**chosen, options=options)
