import pytest

from eacp import InputError
from eacp.predict.method import parse_method


@pytest.mark.parametrize(
    ("typed", "adapter", "rule"),
    [
        ("SplitCP", "none", "splitcp"),
        ("none+naive", "none", "naive"),
        ("ETA", "eta", "splitcp"),
        ("EaCP1", "eta", "ecp1"),
        ("eacp2", "eta", "ecp2"),
        ("eacp1.5", "eta", "ecp1.5"),
        ("eta+oracle", "eta", "oracle"),
    ],
)
def test_spellings(typed, adapter, rule):
    method = parse_method(typed)
    assert (method.name, method.adapter, method.rule.name) == (typed.lower(), adapter, rule)


@pytest.mark.parametrize(
    ("typed", "hint"), [("oracel", "'oracle'"), ("eapc2", "'eacp2'"), ("eta+epc2", r"'eta\+ecp2'"), ("zzz", "eacp ls")]
)
def test_a_mistyped_method_gets_a_hint(typed, hint):
    with pytest.raises(InputError, match=hint):
        parse_method(typed)
