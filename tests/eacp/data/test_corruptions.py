import numpy as np
import pytest
from PIL import Image

from eacp.data.corruptions import CORRUPTIONS, corrupt, library

PICTURE = Image.fromarray(np.random.default_rng(0).integers(256, size=(8, 8, 3), dtype=np.uint8)).resize((64, 48))
RANDOM = {"glass_blur", "motion_blur", "snow", "frost", "fog", "elastic_transform", "spatter"}


def test_all_nineteen_are_known():
    assert sorted(CORRUPTIONS) == sorted(library().get_corruption_names("all"))


@pytest.mark.parametrize("name", CORRUPTIONS)
def test_a_corruption_depends_on_its_seed_alone(name):
    first, other, again = (np.asarray(corrupt(PICTURE, name, 4, seed)) for seed in "aba")
    assert first.shape == (48, 64, 3)
    assert not np.array_equal(first, PICTURE)
    assert np.array_equal(first, again)
    assert np.array_equal(first, other) != (name in RANDOM or name.endswith("noise"))


def test_contrast_has_imagenet_cs_strength():
    before, after = (np.asarray(image.convert("L"), float) for image in (PICTURE, corrupt(PICTURE, "contrast", 3, "")))
    assert after.std() / before.std() == pytest.approx(0.2, abs=0.01)
