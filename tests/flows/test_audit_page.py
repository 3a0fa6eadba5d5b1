"""Auditing and certifying the sets of images, and the page in which a person labels them."""

import base64
import csv
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from eacp.data.imagenet_classes import imagenet_classes
from eacp.labelling.sheet import SheetLine
from eacp.labelling.sheet_draw import Draw
from eacp.labelling.sheet_page import write_page

SCRIPT = "</script><img src=x onerror=document.title='run'>"
NAMES = ["=cat", 'say "dog", twice', "naïve", SCRIPT, "crane", "crane", "{{ g }}", "horse", "sea horse", "j"]
CRANES = [f"crane (class 4, next to {SCRIPT} and crane)", "crane (class 5, next to crane and {{ g }})"]
PREDICT = ["predict", "new", "--model=net.yaml", "--precision=fp32", "--calibration=fair"]


@pytest.fixture(autouse=True)
def folder(tmp_path, model_name, fair_photos, make_photos, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("flows.sets.auditing._log", lambda *_: None)
    Path("net.yaml").write_text(json.dumps({"architecture": model_name, "classes": NAMES}))
    make_photos(tmp_path / "new", 40, seed=2, labelled=False)


@pytest.fixture
def run(quick_eacp):
    def checked(*arguments, statuses=(0,)):
        done = quick_eacp(*arguments)
        assert done.exit_code in statuses, done.output
        return " ".join(done.output.split())

    return checked


def read(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_a_person_labels_by_keys_across_a_reload_and_a_larger_sample(run, browser):
    Path("new/000.png").rename('new/=<b>"é",;.png')
    run(*PREDICT, "--out=sets.csv")
    run("audit", "sets.csv", "--sample=6", "--out=sheet.csv")
    page, troubles = browser.new_page(), []
    page.on("pageerror", lambda error: troubles.append(error))
    page.on("request", lambda request: request.url.endswith("sheet.html") or troubles.append(request.url))
    page.goto(Path("sheet.html").absolute().as_uri())
    assert page.get_by_role("option").all_text_contents() == [*NAMES[:4], *CRANES, *NAMES[6:]]

    def save():
        with page.expect_download() as download:
            page.keyboard.press("Control+s")
        assert download.value.suggested_filename == "sheet.csv"
        return download.value.path().read_bytes()

    assert save() == Path("sheet.csv").read_bytes()
    shown = Image.open(io.BytesIO(base64.b64decode(page.locator("#picture").get_attribute("src").partition(",")[2])))
    distances = {
        path.name: np.abs(np.asarray(Image.open(path).convert("RGB").resize(shown.size), float) - shown).mean()
        for path in Path("new").iterdir()
    }
    assert min(distances, key=distances.get) == read("sheet.csv")[0]["id"]

    page.keyboard.type("\n1NAIVE\nscript\n")
    page.reload()
    page.keyboard.type("crane")
    for key in ("ArrowDown", "Enter", "9", "ArrowLeft", "Delete"):
        page.keyboard.press(key)
    assert page.get_by_role("status").text_content() == "4 of 6 labelled"
    run("audit", "sets.csv", "--sample=40", "--out=sheet.csv")
    ids = [line["id"] for line in read("sheet.csv")]
    page.reload()
    page.get_by_role("option", name="twice").click()
    Path("sheet.csv").write_bytes(save())
    labels = ["'=cat", "naïve", SCRIPT, "5", NAMES[1]] + [""] * 35
    assert [(line["id"], line["label"]) for line in read("sheet.csv")] == list(zip(ids, labels, strict=True))
    assert (troubles, page.title()) == ([], "Label sheet.csv")

    run(*PREDICT, "--known=sheet.csv", "--out=certified.csv")
    sets = {line["id"]: json.loads(line["indices"]) for line in read("certified.csv")}
    assert [sets[name] for name in ids[:5]] == [[0], [2], [3], [5], [1]]


@pytest.mark.slow
def test_a_first_name_comes_before_another_classs_synonym(run, browser, model_name):
    names = ["spiny lobster, crayfish", "crayfish, crawdad", *"abcdefgh"]
    Path("net.yaml").write_text(json.dumps({"architecture": model_name, "classes": names}))
    run(*PREDICT, "--out=sets.csv")
    run("audit", "sets.csv", "--sample=2", "--out=sheet.csv")
    page = browser.new_page()
    page.goto(Path("sheet.html").absolute().as_uri())
    for typed in ("cray", "fish"):
        page.keyboard.type(typed)
        assert page.get_by_role("option").all_text_contents() == [names[1], names[0]]


@pytest.fixture
def imagenet_page(browser):
    files = sorted(Path("new").iterdir())[:5]
    entries = [SheetLine(file.name) for file in files]
    write_page(Path("sheet.html"), "sheet.csv", Draw("0" * 16), entries, files, imagenet_classes())
    page = browser.new_page()
    page.goto(Path("sheet.html").absolute().as_uri())
    return page


@pytest.mark.slow
def test_a_double_click_or_a_held_key_labels_one_picture(imagenet_page):
    page = imagenet_page
    page.get_by_role("option").first.dblclick(delay=150)
    assert page.get_by_role("status").text_content() == "1 of 5 labelled"
    page.keyboard.type("tench")
    for key in ("Enter", "1"):
        for _ in range(3):
            page.keyboard.down(key)
        page.keyboard.up(key)
    assert page.get_by_role("status").text_content() == "3 of 5 labelled"


@pytest.mark.slow
def test_the_best_match_is_first_and_the_cranes_are_told_apart(imagenet_page):
    page = imagenet_page
    best = {"cat": "tiger cat", "tige": "tiger,", "bear": "ice bear", "Cardigan": "cardigan", "crane bird": "crane"}
    for typed, name in best.items():
        page.get_by_role("textbox").fill(typed)
        assert page.get_by_role("option").first.text_content().startswith(name)
    for meaning in ("bird", "machine"):
        page.get_by_role("textbox").fill("crane")
        assert page.get_by_role("option").all_text_contents()[:2] == ["crane (the bird)", "crane (the machine)"]
        page.get_by_role("textbox").fill(f"crane {meaning}")
        page.keyboard.press("Enter")
    with page.expect_download() as download:
        page.keyboard.press("Control+s")
    assert [imagenet_classes().matches(line["label"]) for line in read(download.value.path())[:2]] == [[134], [517]]


def test_a_sheet_goes_with_its_pictures_wherever_they_lie_and_whatever_the_model(run, make_photos, model_name):
    run(*PREDICT, "--out=sets.csv")
    run("audit", "sets.csv", "--sample=20", "--out=sheet.csv")
    lines = Path("sheet.csv").read_text().replace(",,", ",horse,")
    Path("sheet.csv").write_text(lines)
    shutil.move("new", "moved")
    other_model = ["--model", model_name, "--precision=fp32", "--calibration=fair"]
    run("predict", "moved", *other_model, "--out=other.csv")
    assert "keeps the 20 labels" in run("audit", "other.csv", "--sample=21", "--out=sheet.csv")

    make_photos(Path("new").absolute(), 40, seed=3, labelled=False)
    assert "other rows" in run(*PREDICT, "--known=sheet.csv", "--out=certified.csv", statuses=[2])
    page = Path("sheet.html").read_bytes()
    Path("sheet.csv").rename("put-away.csv")
    run(*PREDICT, "--out=sets.csv")
    run("audit", "sets.csv", "--sample=20", "--out=sheet.csv", statuses=[2])
    assert Path("sheet.html").read_bytes() == page


def test_the_page_is_the_same_whatever_was_predicted(run):
    pages = set()
    for method in ("splitcp", "naive"):
        run(*PREDICT, "--method", method, "--out", f"{method}.csv")
        run("audit", f"{method}.csv", "--sample=9", "--out=sheet.csv")
        pages.add(Path("sheet.html").read_bytes())
    assert (len(pages), read("splitcp.csv") != read("naive.csv")) == (1, True)


def test_the_images_are_found_after_a_move_or_asked_for(run):
    def pictures(*flags):
        Path("sheet.html").unlink(missing_ok=True)
        said = run("audit", "moved/sets.parquet", "--sample=9", "--out=sheet.csv", *flags)
        return len(re.findall("data:image/jpeg", Path("sheet.html").read_text())) if "no page" not in said else said

    run(*PREDICT, "--out=sets.parquet")
    Path("moved").mkdir()
    shutil.move("sets.parquet", "moved")
    assert pictures() == 9
    shutil.move("new", "moved")
    assert pictures() == 9
    shutil.move("moved/new", "elsewhere")
    assert "add --images" in pictures()
    Path("elsewhere", read("sheet.csv")[0]["id"]).write_text("no picture")
    assert pictures("--images=elsewhere") == 8

    Path("mine.html").write_text("<p>mine")
    run("audit", "moved/sets.parquet", "--sample=9", "--out=mine.csv", "--images=elsewhere", statuses=[2])
    assert Path("mine.html").read_text() == "<p>mine"


def test_certified_without_labels_is_refused_before_a_network_runs(run, home):
    assert "needs the labels" in run(*PREDICT, "--method=certified", "--out=sets.csv", statuses=[2])
    assert not list(home.rglob("*.parquet"))
    run(*PREDICT, "--out=sets.csv")
    assert list(home.rglob("*.parquet"))


@pytest.mark.slow
def test_none_of_these_is_always_offered_but_never_chosen_by_a_typo(run, browser):
    run(*PREDICT, "--out=sets.csv", "--none-label=other")
    run("audit", "sets.csv", "--sample=3", "--out=sheet.csv")
    page = browser.new_page()
    page.goto(Path("sheet.html").absolute().as_uri())
    page.keyboard.type("zebra\n")
    assert page.get_by_role("status").text_content() == "0 of 3 labelled"
    page.get_by_role("option", name="none of these").click()
    page.keyboard.type("none\nnaive\n")
    with page.expect_download() as download:
        page.keyboard.press("Control+s")
    shutil.copy(download.value.path(), "sheet.csv")
    assert [line["label"] for line in read("sheet.csv")] == ["other", "other", "naïve"]


def test_a_manifest_may_have_a_none_label_and_p_values_are_the_frozen_models(run):
    images = sorted(path for path in Path("fair").rglob("*.png"))
    labels = {line["file"]: line["label"] for line in read("fair/labels.csv")}
    lines = [f"{path},{labels[path.name] if row % 3 else 'other'}\n" for row, path in enumerate(images)]
    Path("some.csv").write_text("file,label\n" + "".join(lines))
    found = {}
    for method in ("splitcp", "bn+splitcp", "bn+auto"):
        said = run(*PREDICT, "--calibration=some.csv", "--none-label=other", "--method", method, "--out=sets.csv")
        assert f"Left out {len(images[::3])} of the {len(images)}" in said
        found[method] = [line["p_value"] for line in read("sets.csv")]
    assert found["splitcp"] == found["bn+splitcp"] == found["bn+auto"]
    assert len(set(found["splitcp"])) > 5
