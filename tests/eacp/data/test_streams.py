from collections import Counter
from itertools import groupby

import pytest

import stand_ins
from eacp import EacpWarning, InputError
from eacp.data.streams import STANDARD_CORRUPTIONS, StreamSource, parse_schedule
from eacp.data.tables.columns import TableSettings


def draw(data, schedule="gradual", corruption="mixed", batches=10, batch_size=8, limit=None, seed=0):
    source = StreamSource(str(data), schedule, corruption, batches, batch_size, limit, seed)
    source.check()
    return source.read(TableSettings())


def runs(severities):
    return [(severity, len(list(run))) for severity, run in groupby(severities)]


@pytest.fixture
def photos(tmp_path, make_photos):
    return make_photos(tmp_path / "photos", 12)


@pytest.mark.parametrize(
    ("name", "blocks", "length"), [("gradual", [1, 1, 2, 3, 4, 5, 4, 3, 2, 1], 78), ("Sudden", [1, 5, 1, 5, 1], 156)]
)
def test_the_papers_schedules(name, blocks, length):
    schedule = parse_schedule(name)
    assert [stage.severity for stage in schedule.stages(sum(schedule.lengths))] == [
        severity for severity in blocks for _ in range(length)
    ]
    assert [stage.severity for stage in schedule.stages(len(blocks))] == blocks


@pytest.mark.parametrize("typed", ["0x2 fog:5x1 3x2", "0 x 2, Fog:5X1,3×2"])
def test_a_schedule_of_ones_own(photos, typed):
    stream = draw(photos, typed, "snow", batches=None)
    assert runs(stream.row_conditions) == [((None, 0), 16), (("fog", 5), 8), (("snow", 3), 16)]


def test_a_stream_is_not_named_after_a_corruption_that_it_lacks(photos):
    stream = draw(photos, "0x1 fog:3x1")
    assert (stream.name, stream.corruption) == (f"{photos}: 0x1 fog:3x1", "fog")


def test_a_limit_squeezes_the_schedule(photos):
    assert runs(severity for _, severity in draw(photos, "sudden", limit=43).row_conditions) == [
        (severity, 8) for severity in (1, 5, 1, 5, 1)
    ]


def test_a_stream_that_is_too_short_for_its_schedule_says_so(photos):
    with pytest.warns(EacpWarning, match="skips parts"):
        assert len(draw(photos, "sudden", limit=39)) == 32


def test_a_batch_holds_distinct_items_with_their_own_labels(photos):
    stream = draw(photos, corruption="fog")
    labels = dict(line.split(",") for line in (photos / "labels.csv").read_text().split())
    assert stream.labels == [labels[name] for name in stream.ids]
    assert {len(set(stream.ids[start : start + 8])) for start in range(0, 80, 8)} == {8}
    assert stream.ids[:8] != stream.ids[8:16]


def test_the_seed_alone_decides_the_stream(photos):
    assert draw(photos) == draw(photos)
    assert draw(photos).ids != draw(photos, seed=1).ids


def test_mixed_draws_evenly_from_the_fifteen_standard_corruptions(photos):
    counts = Counter(name for name, _ in draw(photos, "3x100", batch_size=30, batches=None).row_conditions)
    assert len(counts) == 15
    assert not {"speckle_noise", "gaussian_blur", "spatter", "saturate"} & set(counts)
    assert all(145 < count < 255 for count in counts.values())  # 200, within four standard deviations


@pytest.mark.filterwarnings("ignore:.* as published has")
def test_imagenet_c_is_streamed_from_its_own_files_and_keeps_to_its_half(tmp_path, home):
    photos = stand_ins.validation_photos(tmp_path / "originals", list(range(10)))
    for part in (f"{name}/{severity}" for name in STANDARD_CORRUPTIONS for severity in (1, 5)):
        stand_ins.wordnet_folders(home / "data" / "imagenet-c" / part, photos)
    stream, other = draw("imagenet-c#test", "sudden"), draw("imagenet-c#calibration", "sudden")
    assert (stream.framed, stream.on_the_fly, len(stream)) == (True, False, 80)
    for row, (corruption, severity) in enumerate(stream.row_conditions):
        assert stream.path(row).is_file()
        assert stream.path(row).parts[-4:-1] == (corruption, str(severity), stream.labels[row])
    assert set(stream.origins()).isdisjoint(other.origins())
    with pytest.raises(InputError, match="no severity 0"):
        draw("imagenet-c", "0x3")
