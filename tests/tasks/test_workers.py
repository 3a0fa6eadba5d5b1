import sys
import threading
from contextlib import closing
from types import SimpleNamespace

from tasks import workers


def test_nodes_that_join_during_a_run_get_work(monkeypatch):
    nodes = [{"Alive": True, "Resources": {"CPU": 4.0, "GPU": 1.0}}, {"Alive": False, "Resources": {}}]
    monkeypatch.setitem(sys.modules, "ray", SimpleNamespace(nodes=nodes.copy))
    monkeypatch.setattr(workers, "SECONDS_BETWEEN_COUNTS", 0.01)
    started, first_two, all_six = [], threading.Barrier(3, timeout=20), threading.Barrier(6, timeout=20)

    def work(job):
        started.append(job)
        if job < 2:
            first_two.wait()
        all_six.wait()
        return -job

    with closing(workers._Cluster(None, on_gpu=True)) as cluster:
        done = cluster.map(work, range(6))
        first_two.wait()
        assert sorted(started) == [0, 1]
        # Cores for only two of its GPUs, and a node with none.
        nodes += [{"Alive": True, "Resources": each} for each in ({"CPU": 8.0, "GPU": 4.0}, {"CPU": 64.0})]
        assert (list(done), cluster.slots) == ([0, -1, -2, -3, -4, -5], 3)
