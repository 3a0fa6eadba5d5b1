from html.parser import HTMLParser

import pytest

from eacp.experiment.results import Findings
from eacp.report import page
from eacp.report.page import render_page


class Page(HTMLParser):
    """The tags, the text and the table rows of some HTML."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.rows, self.in_cell = [], "", [], False
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, text):
        self.text += text
        if self.in_cell:
            self.rows[-1][-1] += text


@pytest.fixture(scope="module")
def html(everything):
    return render_page(everything)


@pytest.mark.system
def test_a_browser_shows_it_all_from_the_one_file(html, browser, tmp_path):
    file = tmp_path / "report.html"
    file.write_text(html, encoding="utf-8")
    tab, requests = browser.new_page(viewport={"width": 800, "height": 600}), []
    tab.on("request", lambda request: requests.append(request.url))
    tab.goto(file.as_uri())
    assert tab.locator("h2").all_inner_texts() == [
        "Which model should ship?",
        *("Summary", "Shifts", "Streams", "Severity", "Coverage and size", "Architectures", "Against the oracle"),
        *("Choice of β", "Scaling", "Uncertainty", "Temperature", "Examples", "Settings"),
    ]
    assert not tab.locator("#settings table").is_visible()
    tab.locator("#settings summary").click()
    assert tab.locator("#settings tbody tr").inner_text().split() == ["protocol", "<b>x"]
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert tab.evaluate("document.documentElement.scrollWidth") <= 800
    tab.get_by_role("link", name="Choice of β").click()
    assert tab.locator("h2", has_text="Choice of β").bounding_box()["y"] == pytest.approx(0, abs=40)
    assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]


@pytest.mark.system
@pytest.mark.parametrize(("scheme", "paper"), [("light", "rgb(255, 255, 255)"), ("dark", "rgb(22, 25, 29)")])
def test_on_a_phone_figures_keep_their_text_and_rows_their_names(html, browser, scheme, paper):
    tab = browser.new_page(viewport={"width": 390, "height": 844}, color_scheme=scheme)
    tab.set_content(html.replace("<details>", "<details open>"))
    assert tab.evaluate("document.documentElement.scrollWidth") == 390
    assert tab.evaluate("getComputedStyle(document.body).backgroundColor") == paper
    scales = tab.eval_on_selector_all(".chart", "all => all.map(each => each.width / each.naturalWidth)")
    assert min(scales) * 9 / 72 * 130 > 11  # pixels, for text of 9 points at 130 dpi
    tab.eval_on_selector_all(".scroll", "all => all.forEach(each => each.scrollLeft = 9999)")
    assert tab.locator(".scroll:has(table)").first.evaluate("each => each.scrollLeft") > 0
    edges = tab.eval_on_selector_all("tbody .own", "all => all.map(each => each.getBoundingClientRect())")
    assert all(edge["left"] >= 0 and 0 < edge["right"] < 195 for edge in edges)
    named = tab.locator("#shifts tbody .own").first.evaluate("each => getComputedStyle(each, '::before').content")
    assert "<b>x" in named
    assert "fog/1" in named


def test_it_refers_to_nothing_outside_itself(html):
    tags = Page(html).tags
    addresses = [attributes[name] for _, attributes in tags for name in ("src", "href") if name in attributes]
    assert {address[:5] for address in addresses if not address.startswith("#")} == {"data:"}
    assert [attributes for tag, attributes in tags if tag == "script"] == [{}]
    assert "url(" not in html


def test_names_and_errors_stay_text(html):
    parsed = Page(html)
    assert "b" not in dict(parsed.tags)
    assert ["<b>x", "$\\oops$/fog/1", "coverage", "failed [1]", "0.800!", "0.800!"] in parsed.rows
    assert 'failed [1]: "><b>it broke' in parsed.text


def test_examples_show_each_method_s_set(html):
    assert "<b>cat ecp2 ✓ 7 <b>cat, dog, … oracle* ✗ 0 empty" in Page(html).text


def test_a_method_has_the_colour_of_its_figures(html):
    assert html.count('background:#0072B2"></i>ecp2') == html.count("</i>ecp2") > 4


def test_without_labels_coverage_is_marked_as_an_estimate_and_not_drawn(result):
    results = [result(metrics={"mean_size": 2.0, "estimated_coverage": 0.7}), result("oracle", metrics={"n": 9})]
    parsed = Page(render_page(Findings("nightly", results)))
    assert parsed.rows[1:] == [["night", "coverage", "~0.700", "needs labels"], ["", "set size", "2.00", ""]]
    assert "img" not in dict(parsed.tags)


def test_a_run_in_which_all_failed_says_why(result):
    text = Page(render_page(Findings("run", [result(metrics={}, error="out of memory")]))).text
    assert "Nothing can be said of the target of 90%: every result failed." in text
    assert "failed [1]: out of memory" in text


def test_what_is_cut_for_length_is_counted_and_is_never_a_leading_figure(studies, monkeypatch):
    monkeypatch.setattr(page, "MOST_CHARTS_IN_A_SECTION", 2)
    monkeypatch.setattr(page, "MOST_ROWS_IN_A_TABLE", 5)
    rows = [row | {"power": power, "model": model} for power in (1, 2) for model in "ab" for row in studies["beta"]]
    parsed = Page(render_page(Findings("run", [], {"beta": rows})))
    assert [attributes["alt"] for tag, attributes in parsed.tags if tag == "img"] == [
        f"Coverage of ECP with power {power} against its target, for each β (a)" for power in (1, 2)
    ]
    assert "Figures left out here: 2." in parsed.text
    assert (len(parsed.rows), "Rows left out here: 7." in parsed.text) == (6, True)
