"""How often one address is tried, and how long the pauses are."""

import logging
from time import sleep

from tenacity import RetryCallState, Retrying, retry_if_exception_type

from eacp.data.download.addresses import host_of
from eacp.data.download.failures import TransientError
from eacp.data.download.transfer import Transfer

logger = logging.getLogger(__name__)

MOST_FRUITLESS_TRIES = 5
LONGEST_PAUSE_SECONDS = 300


def run_with_retries(transfer: Transfer) -> None:
    patience = _Patience(transfer)
    Retrying(
        retry=retry_if_exception_type(TransientError),
        after=patience.count,
        stop=patience.is_spent,
        wait=patience.pause,
        before_sleep=patience.announce,
        sleep=sleep,
        reraise=True,
    )(transfer.run)


class _Patience:
    """Counts only the tries in a row that got no further: a long download may break any number of times."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        self.inherited = transfer.partial.size
        self.furthest = 0
        self.fruitless = 0

    def count(self, state: RetryCallState) -> None:
        # The furthest point, not the bytes received: a server that ignores Range sends the same ones for ever.
        reached = self.transfer.partial.size - (0 if self.transfer.began_anew else self.inherited)
        self.fruitless = 0 if reached > self.furthest else self.fruitless + 1
        self.furthest = max(self.furthest, reached)

    def is_spent(self, state: RetryCallState) -> bool:
        return self.fruitless >= MOST_FRUITLESS_TRIES

    def pause(self, state: RetryCallState) -> float:
        back_off = 2.0 ** max(self.fruitless - 1, 0)
        return min(max(back_off, _failure(state).retry_after), LONGEST_PAUSE_SECONDS)

    def announce(self, state: RetryCallState) -> None:
        logger.info("%s %s. Trying again in %.0f s", host_of(self.transfer.url), _failure(state), state.upcoming_sleep)


def _failure(state: RetryCallState) -> TransientError:
    error = state.outcome.exception() if state.outcome else None
    assert isinstance(error, TransientError)
    return error
