import pytest

from eacp import InputError
from eacp.conformal.classes.names import Classes
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.listing import Listing, class_indices


def listing(labels, faults=()):
    rows = list(range(2, len(labels) + 2))
    return Listing("list.csv", ".", list(map(str, rows)), labels, row_numbers=rows, faults=list(faults))


def test_spellings_of_a_label():
    labels = ["65", "065", "65.0", "65,0", "6.500000000000000000e+01", "n01751748", "Sea_Snake"]
    assert class_indices(listing(labels), imagenet_classes()) == [65] * 7


@pytest.mark.parametrize("labels", [["01", "02"], ["1", "2"], ["1.0", "2.0"]])
def test_numbers_that_are_class_names_stay_names_however_they_are_spelled(labels):
    assert class_indices(listing(labels), Classes(3, ["01", "10", "02"])) == [0, 2]


def test_names_that_look_like_missing_values():
    assert class_indices(listing(["None", "NA"]), Classes(2, ["NA", "None"])) == [1, 0]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1", "1000"], "row 3.*count from 1"),
        (["3.5"], "'3.5' is no class"),
        (["-1"], "'-1' is no class"),
        (["Cardigan"], "could be class 264 or 474"),
        (["1", ""], "no label in row 3"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(InputError, match=message):
        class_indices(listing(labels), imagenet_classes())


def test_no_kind_of_fault_hides_another():
    labels = [*(f"zz{number}" for number in range(20)), "zz0", "crane", ""]
    with pytest.raises(InputError) as caught:
        class_indices(listing(labels, ["no such file in row 9"]), imagenet_classes())
    for part in ("no such file in row 9", "(row 2 and 1 more)", "and 17 more", "134 or 517 (row 23)", "row 24"):
        assert part in str(caught.value)
    assert "\n" not in str(caught.value)


def test_faults_are_raised_without_labels_too():
    with pytest.raises(InputError, match="no such file"):
        class_indices(Listing("list.csv", ".", ["a"], None, faults=["no such file in row 2"]), Classes(2))
