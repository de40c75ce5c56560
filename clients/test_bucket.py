"""Backups in an S3-compatible store, which moto plays."""

import boto3
import pytest
from harness import BINARY, run
from minuet_bench.minuet import start_minuet
from minuet_bench.server import HOST, free_port
from moto.server import ThreadedMotoServer

DIGEST = "SELECT md5(string_agg(word, '' ORDER BY id)) FROM b.t"


@pytest.fixture
def bucket():
    """The variables that lead to an empty bucket, named backups."""
    port = free_port()
    store, endpoint = ThreadedMotoServer(HOST, port, verbose=False), f"http://{HOST}:{port}"
    store.start()
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    boto3.client("s3", "us-east-1", endpoint_url=endpoint, **keys).create_bucket(Bucket="backups")
    yield {"AWS_ENDPOINT": endpoint, "AWS_ALLOW_HTTP": "true"} | {name.upper(): key for name, key in keys.items()}
    store.stop()


def test_a_chain_of_backups_comes_back_from_a_bucket(bucket, tmp_path):
    place, first, second = "s3://backups/shop", tmp_path / "first", tmp_path / "second"
    first.mkdir()
    with start_minuet(BINARY, first) as server:
        backup = [BINARY, "backup", "--url", f"postgres://{HOST}:{server.port}/postgres", "--to", place]
        server.execute("CREATE TABLE t AS SELECT id, md5(id::text) AS word FROM generate_series(1, 20000) id")
        assert "full" in run(server, *backup, variables=bucket)
        server.execute("CREATE BRANCH b", "UPDATE b.t SET word = 'changed' WHERE id < 10")
        assert "incremental" in run(server, *backup, variables=bucket)
        expected = server.row(DIGEST)
    assert run(server, BINARY, "check", place, variables=bucket).count("is whole") == 2
    run(server, BINARY, "restore", "--from", place, "--data", second / "minuet", variables=bucket)
    with start_minuet(BINARY, second) as copy:
        assert copy.row(DIGEST) == expected
