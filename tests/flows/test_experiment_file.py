import pytest

from eacp import InputError
from flows.experiment_file import load_experiment

MINIMAL = "models: timm:resnet18@best.pt\ncalibration: clean\nshifts: [fog, night]\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study").mkdir()

    def write_and_load(text, **flags):
        (tmp_path / "study" / "file.yaml").write_text(text)
        return load_experiment(tmp_path / "study" / "file.yaml", flags)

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
        ("models: resnet50\nshifts: fog", "--calibration"),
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
