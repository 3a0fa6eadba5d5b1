"""When a schedule fires."""

from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from cronsim import CronSim, CronSimError
from tzlocal import get_localzone_name

from eacp.errors import InputError, suggest


class Timing(NamedTuple):
    cron: str
    zone: str

    def next_time(self) -> datetime:
        return next(CronSim(self.cron, datetime.now(ZoneInfo(self.zone))))


def parse_timing(cron: str, zone: str | None) -> Timing:
    known = available_timezones()
    typed = zone or get_localzone_name() or "UTC"
    if (name := {each.lower(): each for each in known}.get(typed.lower())) is None:
        raise InputError(f"Unknown time zone '{typed}'. {suggest(typed, known, 'Write it as in Europe/Berlin.')}")
    timing = Timing(" ".join(cron.split()), name)
    try:
        if len(cron.split()) != 5:
            raise CronSimError("it needs five fields")
        timing.next_time()
    except (CronSimError, StopIteration) as error:
        raise InputError(
            f"--cron: '{cron}' is no schedule ({str(error).lower() or 'it never fires'}). "
            "Write minute, hour, day, month and weekday, in quotes, as in '0 3 * * *'."
        ) from error
    return timing
