"""When a schedule fires. Prefect is asked, as it is what fires it."""

import asyncio
from contextlib import suppress
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple
from zoneinfo import available_timezones

from tzlocal import get_localzone_name

from eacp.errors import InputError, setting, suggest
from tasks.environment import set_defaults

if TYPE_CHECKING:
    from pydantic import BaseModel


class Timing(NamedTuple):
    cron: str
    zone: str
    first: datetime


def parse_timing(cron: str, zone: str | None) -> Timing:
    known = available_timezones()
    typed = zone or get_localzone_name() or "UTC"
    if (zone := {each.lower(): each for each in known}.get(typed.lower())) is None:
        raise InputError(f"Unknown time zone '{typed}'. {suggest(typed, known, 'Write it as in Europe/Berlin.')}")
    set_defaults()
    from prefect.client.schemas.schedules import CronSchedule

    cron, first = " ".join(cron.split()), None
    # Prefect takes a sixth field for the seconds, which other programs put first.
    if len(cron.split()) <= 5:
        with suppress(ValueError):
            first = next_time(CronSchedule(cron=cron, timezone=zone))
    if first is None:
        raise InputError(
            f"{setting('cron')}: '{cron}' is no schedule, or never fires. Write five fields in quotes, for the "
            "minute, hour, day, month and weekday, as in '0 3 * * *'."
        )
    return Timing(cron, zone, first)


def next_time(schedule: "BaseModel") -> datetime | None:
    """Of any of the client's kinds of schedule. Only the server's class of the same name can work out dates."""
    from prefect.server.schemas import schedules

    on_server = getattr(schedules, type(schedule).__name__).model_validate(schedule.model_dump())
    return next(iter(asyncio.run(on_server.get_dates(n=1))), None)
