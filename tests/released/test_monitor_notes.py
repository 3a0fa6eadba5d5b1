"""monitor-notes-1 goes with monitor-1: three images were drawn, ten misses sounded the alarm, and eight came after."""

import shutil
from pathlib import Path

from eacp.monitor.counting import Count
from eacp.monitor.labelling import LabelledRow
from eacp.monitor.ledger import Ledger
from eacp.monitor.sampling import top_up

HERE = Path(__file__).parent


def test_the_alarm_and_the_sheet_go_on_where_they_were(home):
    (record,) = shutil.copytree(HERE / "monitor-1", home / "monitors").iterdir()
    shutil.copytree(HERE / "monitor-notes-1", record, dirs_exist_ok=True)
    ledger, miss = Ledger(record.name), LabelledRow(0, False, False)
    assert top_up(record / "spot-check.csv", ledger, [0], 5, ()) == 0

    count, low = Count.read(ledger).extended({key: miss for _, key in ledger.keys(0)}, 0.85)
    assert (low, count.low_steps) == ({}, [0])
    assert count.extended({"a tenth": miss}, 0.85)[1] == {0: (10, 0, 0)}
