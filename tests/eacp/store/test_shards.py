import numpy as np

from eacp.store.shards import Shard, ShardRows, read_matrix, read_shard, write_shard


def test_a_shard_reads_back_and_no_changed_byte_goes_unnoticed(tmp_path):
    path, logits = tmp_path / "part.parquet", np.array([[1.5, -np.inf], [0, 2]], np.float32)
    shard = Shard(ShardRows(['"file_sha256": "é', "b"], ["aa", "bb"], [3, None]), {"seen": 2})
    write_shard(path, shard, logits, np.empty((2, 0), np.float32))
    assert read_shard(path) == shard
    assert np.array_equal(read_matrix(path, "logits"), logits)
    assert read_matrix(path, "features").shape == (2, 0)

    sound = path.read_bytes()
    for position, byte in enumerate(sound):
        path.write_bytes(sound[:position] + bytes([byte ^ 1]) + sound[position + 1 :])
        assert read_shard(path) is None
