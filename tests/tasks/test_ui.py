import pytest

from tasks.services.status import Status
from tasks.tracking.ui import how_to_open, run_address


@pytest.mark.parametrize(
    ("last", "ending", "address"),
    [
        (Status(mlflow="https://mlflow.example", serves_mlflow=False), "mlflow.db", "http://127.0.0.1:5000"),
        (Status(mlflow="http://our-box:5055"), "--port 5055", "http://127.0.0.1:5055"),
    ],
)
def test_the_printed_command_serves_the_printed_page(last, ending, address):
    last.save()
    command, _, page = how_to_open(run_address("1"))
    assert command.endswith(ending)
    assert page.startswith(f"then open {address}/#/experiments/1/runs")
