import errno
from unittest.mock import Mock

import numpy as np
import pytest

from eacp.store.spool import Spool

ARRAYS = {"a": np.arange(6, dtype=np.float32).reshape(2, 3).T, 1: np.arange(5, dtype=np.uint8)}


def test_arrays_come_back_in_any_order():
    spool = Spool()
    assert spool.reserve(100)
    for key, array in ARRAYS.items():
        spool.add(key, array)
    for key, array in reversed(ARRAYS.items()):
        np.testing.assert_array_equal(spool[key], array, strict=True)


@pytest.mark.parametrize("write", [Mock(side_effect=OSError(errno.ENOSPC, "full")), Mock(return_value=3)])
def test_what_the_disk_refuses_or_cuts_short_is_not_kept(write):
    spool = Spool()
    spool._file = Mock(write=write)
    spool.add("a", ARRAYS["a"])
    assert "a" not in spool
