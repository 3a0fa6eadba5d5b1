import pytest

from eacp.experiment.results import Findings
from eacp.report.caveats import caveats, harms
from eacp.report.page import render_page
from eacp.report.terminal import terminal_tables


@pytest.mark.parametrize("note", ["1 of 4 results failed.", "seeing all the test labels: oracle.", "made on the fly"])
def test_what_weakens_the_verdict_is_said(result, note):
    sound = [result(), result("ecp2")]
    others = [result("oracle", shift="a@fog:1", on_the_fly=True), result(shift="a@fog:1", metrics={}, error="no")]
    assert note in " ".join(caveats(sound + others))
    assert note not in " ".join(caveats(sound))


def test_the_worst_harms_are_named_once_each_in_the_terminal_and_the_page(result):
    def hurt(shift, method, **more):
        metrics = {"harm_rows": 200, "harm_changed": 0.5} | {f"harm_{name}_accuracy": more[name] for name in more}
        return result(method, shift=shift, more=metrics, settings={"adapter": "eta"})

    results = [hurt("blind", "eta"), hurt("dark", "eta"), hurt("mild", "eta", frozen=0.6, adapted=0.5), result()]
    results += [hurt("<b>", method, frozen=0.59, adapted=0.34) for method in ("eacp1", "eacp2")]
    worst, mild, blind, rest, remedy = harms(results)
    assert worst.startswith("On <b>, adapting net with eta hurt: accuracy fell from 0.590 frozen to 0.340, measured")
    assert ("On mild" in mild, "probably hurt" in blind, "in 1 more" in rest, "guard" in remedy) == (True,) * 4
    assert harms([result()]) == []
    assert worst in list(terminal_tables(results, 80))[-1].plain
    assert worst.replace("<b>", "&lt;b&gt;") in render_page(Findings("run", results[-1:]))
