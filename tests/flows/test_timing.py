import pytest

from eacp import InputError
from flows.cli.serving import parse_timing


def test_a_schedule_fires_by_its_zones_clock():
    upcoming = parse_timing(" 30  3 * * * ", "asia/kolkata").next_time()
    assert (upcoming.hour, upcoming.minute, upcoming.utcoffset().seconds) == (3, 30, 5.5 * 3600)


@pytest.mark.parametrize(
    ("cron", "zone", "message"),
    [
        ("0 3 * *", "UTC", "five fields"),
        ("61 3 * * *", "UTC", "minute"),
        ("0 3 30 2 *", "UTC", "is no schedule"),
        ("0 3 * * *", "Europe/Berln", "Europe/Berlin"),
    ],
)
def test_mistakes_are_explained(cron, zone, message):
    with pytest.raises(InputError, match=message):
        parse_timing(cron, zone)
