import logging

import pytest

from eacp import InputError
from tasks.services.supervisor import PREFECT_PASSWORD, Listener, check_listeners


@pytest.mark.parametrize(("host", "count"), [("127.0.0.1", 0), ("localhost", 0), ("0.0.0.0", 2)])
def test_listening_beyond_loopback_warns(host, count, monkeypatch, caplog):
    monkeypatch.setattr(Listener, "check_free", lambda *_: None)  # so that the test opens no such port
    monkeypatch.setenv(PREFECT_PASSWORD, "me:hunter2")
    with caplog.at_level(logging.WARNING):
        check_listeners(Listener(host, 1), Listener(host, 2))
    assert ["or password" in message for message in caplog.messages] == [False, True][:count]
    assert "hunter2" not in caplog.text


def test_one_port_cannot_serve_both():
    with pytest.raises(InputError, match="Give each its own"):
        check_listeners(Listener("127.0.0.1", 1), Listener("127.0.0.1", 1))
