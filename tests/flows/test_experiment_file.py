import pytest

from eacp import InputError
from flows.runs.experiment_file import load_experiments

MINIMAL = "models: timm:resnet18@best.pt\ncalibration: clean\nshifts: [fog, night]\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()

    def write_and_load(text, **flags):
        (tmp_path / "study" / "file.yaml").write_text(text)
        (experiment,) = load_experiments(tmp_path / "study" / "file.yaml", flags)
        return experiment

    return write_and_load


def test_flags_override_the_file_and_each_keeps_its_own_folder(load, tmp_path):
    experiment = load(MINIMAL + "alphas: [0.2, 2e-1]\nseed: 3\n", shifts=["rain"], seed=0, limit=None)
    assert (experiment.shifts, experiment.alphas, experiment.seed) == (["rain"], [0.2], 0)
    assert experiment.locate("rain") == str(tmp_path / "rain")
    assert experiment.locate("clean") == str(tmp_path / "study" / "clean")
    assert experiment.locate("timm:resnet18@best.pt") == f"timm:resnet18@{tmp_path / 'study' / 'best.pt'}"


def test_a_name_can_stand_for_a_long_path(load, tmp_path):
    experiment = load(MINIMAL + "locations: {night: cameras/2026/night}", shifts=["night"])
    assert experiment.locate("night") == str(tmp_path / "study" / "cameras" / "2026" / "night")


def test_a_flag_for_the_test_data_replaces_the_files_of_either_kind(load, tmp_path):
    streamed = load(
        MINIMAL + "also: [{models: a, calibration: b, shifts: c}]", stream={"data": "rain", "batches": None}
    )
    assert streamed.shift_names == ["rain: gradual, mixed", "rain: sudden, mixed"]
    assert (streamed.locate("rain"), streamed.also) == (str(tmp_path / "rain"), [])
    assert streamed.rule_settings().quantile_over == "online"

    text = "calibration: clean\nstream: {data: rain, schedules: sudden}"
    shorter = load(text, stream={"batches": 5})
    assert (shorter.stream.batches, shorter.stream.schedules) == (5, ["sudden"])
    assert shorter.locate("rain") == str(tmp_path / "study" / "rain")
    assert load(text, shifts=["fog"]).stream is None
    with pytest.raises(InputError, match="Add stream="):
        load(MINIMAL, stream={"batches": 5})


def test_what_a_flag_replaces_need_not_be_valid_here(load):
    assert load(MINIMAL + "methods: from-a-plug-in", methods=["naive"]).methods == ["naive"]


def test_one_setting_overrides_the_protocol(load):
    settings = load(MINIMAL + "protocol: authors\necp: {floor: yes}").rule_settings()
    assert (settings.floor, settings.quantile_over) == (True, "batch")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MINIMAL + "alpha: 0.1", "Unknown key 'alpha'. Did you mean 'alphas'"),
        (MINIMAL.replace("models", "model"), "Did you mean 'models'"),
        (MINIMAL + "adaptation: {learning_rat: 1}", "adaptation: .* Did you mean 'learning_rate'"),
        (MINIMAL + "methods: [ecp2, splitc]", "Did you mean 'splitcp'"),
        (MINIMAL + "alphas: [10]", "between 0 and 1"),
        (MINIMAL + "limit: 0", "limit: .* 1"),
        (MINIMAL + "precision: fp8", "'bf16'"),
        (MINIMAL.replace("clean", "imagenet-c"), "several data sets"),
        ("models: resnet50\nshifts: fog", "without calibration="),
        (MINIMAL + "stream: {data: clean}", "either shifts or a stream, but has both"),
        ("calibration: clean\nstream: {batches: 3}", "without stream="),
        ("calibration: clean\nstream: clean", "stream"),
        ("calibration: clean\nstream: {data: clean, schedules: graduall}", "Did you mean 'gradual'"),
        ("calibration: clean\nstream: {data: clean, schedules: 6x10}", "SEVERITYxBATCHES"),
        ("calibration: clean\nstream: {data: clean, corruptions: fogg}", "Did you mean 'fog'"),
        ("calibration: clean\nstream: {data: clean@fog:3}", "name clean images"),
        ("calibration: clean\nstream: {data: imagenet-c/fog}", "name clean images"),
        (MINIMAL + "repeats: 1", "2 or more"),
        (MINIMAL + "studies: betta", "'beta'"),
        (MINIMAL + "also: [{models: timm:resnet18@best.pt, calibration: other, shifts: fog}]", "comes twice"),
        ("include: file.yaml", "includes itself"),
        ("include: tabel1", "Did you mean 'table1'"),
        ("include: table1\nseed: 3", "Unknown key 'seed'"),
    ],
)
def test_mistakes_are_explained(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_catalogue_names_expand_and_a_folder_of_that_name_is_the_copy(load, tmp_path):
    (tmp_path / "study" / "imagenet-r").mkdir()
    experiment = load("calibration: clean#calibration\nshifts: [imagenet-c/fog/1-2, imagenet-r, clean#test@snow:3]")
    assert [(source.name, source.location) for source in experiment.sources] == [
        ("clean#calibration", str(tmp_path / "study" / "clean")),
        ("imagenet-c/fog/1", None),
        ("imagenet-c/fog/2", None),
        ("imagenet-r", str(tmp_path / "study" / "imagenet-r")),
        ("clean#test@snow:3", str(tmp_path / "study" / "clean")),
    ]
