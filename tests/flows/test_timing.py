import re
from datetime import timedelta

import pytest

from eacp import InputError
from flows.cli.timing import parse_timing


def test_a_schedule_fires_by_its_zones_clock():
    upcoming = parse_timing(" 30  3 * * * ", "asia/kolkata").first
    assert (upcoming.hour, upcoming.minute, upcoming.utcoffset().seconds) == (3, 30, 5.5 * 3600)


@pytest.mark.parametrize(
    ("cron", "zone", "message"),
    [
        ("0 3 * *", "UTC", "five fields"),
        ("0 0 3 * * *", "UTC", "five fields"),
        ("61 3 * * *", "UTC", "minute"),
        ("0 3 30 2 *", "UTC", "is no schedule"),
        ("0 3 * * *", "Europe/Berln", "Europe/Berlin"),
    ],
)
def test_mistakes_are_explained(cron, zone, message):
    with pytest.raises(InputError, match=message):
        parse_timing(cron, zone)


@pytest.mark.parametrize(("cron", "hour", "weekdays"), [("0 3 * * FRI-SUN", 3, {4, 5, 6}), ("@daily", 0, range(7))])
def test_what_prefect_takes_is_taken(cron, hour, weekdays):
    first = parse_timing(cron, "UTC").first
    assert (first.hour, first.minute, first.weekday() in weekdays) == (hour, 0, True)


@pytest.mark.slow
def test_every_kind_of_schedule_that_the_dashboard_makes_is_listed(shared_prefect, quick_eacp):
    from prefect import get_client
    from prefect.client.schemas.actions import DeploymentScheduleCreate

    from flows.deployments import TAG

    kinds = [
        {"cron": "0 3 * * FRI-SUN"},
        {"interval": timedelta(hours=6), "anchor_date": "2999-01-01T00:00Z", "timezone": "UTC"},
        {"rrule": "DTSTART:20200101T000000\nRRULE:FREQ=DAILY;COUNT=1"},
    ]
    schedules = [DeploymentScheduleCreate(schedule=each) for each in kinds]
    with get_client(sync_client=True) as client:
        client.create_deployment(client.create_flow_from_name("kinds"), "kinds", tags=[TAG], schedules=schedules)
    listed = quick_eacp("schedule")
    assert quick_eacp("schedule", "--remove=kinds").exit_code == 0
    for pattern in (r"FRI-SUN +UTC .* 03:00", r"every 6:00:00 +UTC .* (00|06|12|18):00", r"COUNT=1 +UTC +never"):
        assert re.search(pattern, listed.stdout), listed.output
