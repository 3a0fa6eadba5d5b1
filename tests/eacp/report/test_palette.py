from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.colors import to_rgb

from eacp.adaptation import ADAPTERS
from eacp.conformal.rules import RULES
from eacp.report.palette import colour_on_any_ground, style_of

# Simulations of full dichromacy in linear RGB, after Machado, Oliveira and Fernandes (2009).
EYES = {
    "typical": np.eye(3),
    "protanopia": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deuteranopia": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritanopia": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
METHODS = [
    *("splitcp", "naive", "aps", "raps", "ecp1", "ecp2", "rc", "wcp", "qtc", "mass", "auto", "oracle"),
    *("saocp", "dtaci", "magl", "magl-d", "magdis", "bn", "tent", "eta", "eata", "guard", "eacp1", "eacp2"),
    "certified",
]


def cielab(colour, eye):
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = TO_XYZ @ np.clip(np.array(eye) @ linear, 0, 1) / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize("eye", EYES)
def test_colours_lie_apart_and_further_where_the_shapes_are_alike(eye):
    for one, other in combinations(METHODS, 2):
        a, b = style_of(one), style_of(other)
        distance = np.linalg.norm(cielab(a.colour, EYES[eye]) - cielab(b.colour, EYES[eye]))
        assert distance > (15 if a.marker == b.marker else 8), (one, other)


@pytest.mark.parametrize("eye", EYES)
def test_the_methods_that_most_runs_show_lie_far_apart(eye):
    for one, other in [("auto", name) for name in ("qtc", "splitcp", "ecp2", "eacp2", "certified", "oracle")]:
        distance = np.linalg.norm(np.subtract(*(cielab(style_of(name).colour, EYES[eye]) for name in (one, other))))
        assert distance > (50 if other == "qtc" else 20), other


def test_mlflows_colours_show_in_its_dark_theme():
    assert min(cielab(colour_on_any_ground(method), EYES["typical"])[0] for method in METHODS) > 33
    assert colour_on_any_ground("auto") == style_of("auto").colour


def test_an_adapter_s_rules_differ_in_shape():
    assert len({style_of(f"tent+{rule}").marker for rule in METHODS[:17]}) == 17


@pytest.mark.parametrize(("one", "other"), [("eacp2", "eta+ecp2"), ("tent", "tent+splitcp"), ("ecp1", "none+ecp1")])
def test_two_names_of_one_method_look_alike(one, other):
    assert style_of(one) == style_of(other)


def test_a_user_s_method_borrows_no_built_in_colour():
    theirs = {style_of(f"mine{number}").colour for number in range(100)}
    assert not theirs & {style_of(method).colour for method in METHODS}


def test_a_new_adapter_alone_looks_as_it_does_with_splitcp(monkeypatch):
    monkeypatch.setitem(ADAPTERS, "fresh", ADAPTERS["tent"])
    assert style_of("fresh") == style_of("fresh+splitcp")
    assert style_of("fresh").marker == style_of("splitcp").marker


def test_no_two_methods_look_alike_though_some_are_new(monkeypatch):
    # By their names alone, these four would all draw one colour, and the two rules one shape.
    for name in ("rule66", "rule144"):
        monkeypatch.setitem(RULES, name, replace(RULES["aps"], name=name))
    for name in ("adapter1", "adapter9"):
        monkeypatch.setitem(ADAPTERS, name, ADAPTERS["tent"])
    methods = [f"{adapter}+{rule}" for adapter in ("none", *ADAPTERS) for rule in RULES]
    assert len(set(map(style_of, methods))) == len(methods)


def test_a_plug_in_that_is_no_longer_loaded_keeps_its_look(monkeypatch):
    with monkeypatch.context() as loaded:
        loaded.setitem(RULES, "mine", replace(RULES["aps"], name="mine"))
        looks = [style_of("mine"), style_of("tent+mine")]
    assert [style_of("mine"), style_of("tent+mine")] == looks
