"""Writes the Parquet files in tests/parquet/, which Arrow and DuckDB can write and the parquet crate cannot.

Run it from the root of the repository, with pyarrow and duckdb installed.
"""

import math
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

FOLDER = "tests/parquet"

times = [datetime(9999, 12, 31, 23, 59, 59, 999999), datetime(1, 1, 1), datetime(2024, 3, 25, 1, 2, 3), None]
table = pa.table({"at": times, "listed": [[time] for time in times]})
pq.write_table(table, f"{FOLDER}/int96.parquet", use_deprecated_int96_timestamps=True, store_schema=False)

columns = {
    "floats": pa.array([[1.5, math.nan, math.inf, -math.inf, None]]),
    "record": pa.array([{"x": math.nan, "price": Decimal("12345678901234567890.12"), "raw": b"\0\xff"}]),
    "lookup": pa.array([[(1, "a"), (2, None)]], pa.map_(pa.int32(), pa.string())),
    "zoned": pa.array([datetime(1850, 1, 1, tzinfo=UTC)], pa.timestamp("us", "America/New_York")),
    "took": pa.array([-timedelta(days=200_000, microseconds=1)]),
    "kind": pa.array(["a"]).dictionary_encode(),
    "nothing": pa.array([None]),
}
pq.write_table(pa.table(columns), f"{FOLDER}/arrow.parquet")

table = pa.table({"word": ["checksummed"]})
options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
pq.write_table(table, f"{FOLDER}/checksum.parquet", write_page_checksum=True, **options)

query = """SELECT span, [span] AS spans, day::date AS day, day::timestamp AS moment, [id::uuid] AS ids,
        {'doc': '{"a": 1}'::json} AS record
    FROM (VALUES (INTERVAL '14 months 3 days 4.005 seconds', '0044-03-15 (BC)'), (INTERVAL '800 hours', 'infinity'),
        (NULL, '12345-01-02')) AS t (span, day), (VALUES ('a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11')) AS u (id)"""
duckdb.sql(f"COPY ({query}) TO '{FOLDER}/duckdb.parquet'")
