"""`minuet import` from PostgreSQL and from Arrow's Parquet, and Minuet's Parquet read by Arrow."""

import threading
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from harness import BINARY, load_chinook, load_every_object, psql, run
from minuet_bench.server import HOST

CONSTRAINTS = """SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint
    WHERE connamespace = 'public'::regnamespace AND contype <> 'c' ORDER BY 1"""
COLUMNS = """SELECT table_name, column_name, udt_name, collation_name FROM information_schema.columns
    WHERE table_name = 'listing' ORDER BY ordinal_position"""


def url(server):
    return f"postgres://postgres@{HOST}:{server.port}/{server.database}"


def load(server, source, *options):
    return run(server, BINARY, "import", "--url", url(server), source, *options)


def rows(server, query):
    with server.connect() as connection:
        return connection.execute(query).fetchall()


@pytest.mark.parametrize("fill", [load_every_object, load_chinook])
def test_a_database_arrives_whole(minuet, postgres, fill):
    fill(postgres)
    load(minuet, url(postgres))
    tables = "SELECT format('%I.%I', schemaname, tablename) FROM pg_tables WHERE schemaname IN ('public', 'shop')"
    for (table,) in rows(postgres, tables):
        assert sorted(psql(minuet, f"COPY (TABLE {table}) TO STDOUT").splitlines()) == sorted(
            psql(postgres, f"COPY (TABLE {table}) TO STDOUT").splitlines()
        )
    for query in CONSTRAINTS, COLUMNS, "SELECT rulename FROM pg_rules WHERE schemaname = 'public'":
        assert rows(minuet, query) == rows(postgres, query)


def test_a_database_under_writes_arrives_as_of_one_moment(minuet, postgres):
    run(postgres, "pgbench", "-iq")
    writers = threading.Thread(target=run, args=(postgres, "pgbench", "-n", "-T4"))
    writers.start()
    while postgres.number("SELECT count(*) FROM pgbench_history") == 0:
        pass
    load(minuet, url(postgres))
    writers.join()
    columns = {"accounts": "abalance", "tellers": "tbalance", "branches": "bbalance", "history": "delta"}
    assert len({minuet.number(f"SELECT sum({column}) FROM pgbench_{table}") for table, column in columns.items()}) == 1


def test_what_minuet_lacks_is_left_out_and_its_values_kept(minuet, postgres):
    postgres.execute("CREATE EXTENSION cube", "CREATE TABLE t (id int, at cube)", "INSERT INTO t VALUES (1, '(1,2)')")
    postgres.execute("CREATE INDEX ON t USING gist (at)")
    load(minuet, url(postgres), "--table", "t")
    assert rows(minuet, "TABLE t") == [(1, "(1, 2)")]


@pytest.mark.parametrize("compression", ["snappy", "zstd", "gzip", "lz4"])
def test_parquet_goes_both_ways(minuet, tmp_path, compression):
    row = {
        "id": 2**62,
        "name": "Zoë\t\\",
        "price": Decimal("-12.340"),
        "day": date(1969, 12, 31),
        "at": datetime(2024, 3, 25, 1, 2, 3, 456789, UTC),
        "ratio": 0.1,
        "raw": b"\0\xff",
        "ok": True,
    }
    more = {"tags": ["a", None], "place": {"x": 1}, "took": timedelta(days=1, seconds=1.5)}
    pq.write_table(pa.Table.from_pylist([row | more, {}]), tmp_path / "t.parquet", compression=compression)
    load(minuet, tmp_path / "t.parquet")
    assert rows(minuet, "TABLE t") == [tuple((row | more).values()), (None,) * len(row | more)]
    psql(minuet, f"\\copy t ({', '.join(row)}) TO '{tmp_path}/out.parquet' (FORMAT parquet)")
    assert pq.read_table(tmp_path / "out.parquet").to_pylist() == [row, dict.fromkeys(row)]
