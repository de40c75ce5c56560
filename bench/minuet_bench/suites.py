"""Suites of analytic queries: a schema, rows in CSV files, and queries that Minuet and DuckDB both accept."""

import os
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import duckdb

from . import tpc_text

SOURCES = Path(__file__).resolve().parents[1] / "suites"
TITLES = {
    "tpcds": "TPC-DS at scale 1",
    "weblog": "Web-log queries over 3 million wide rows",
    "dashboard": "Dashboard queries over 3 million events",
    "functions": "Built-in functions over a million rows",
}
# PostgreSQL's meanings, where DuckDB has a setting for them.
DUCKDB_SETTINGS = """
    SET TimeZone = 'UTC'; SET integer_division = true; SET default_null_order = 'nulls_last_on_asc_first_on_desc'
"""
# For `rows.sql`. Each gives a number below `size` from a row's number, and another for each `salt`.
GENERATORS = """
    CREATE MACRO pick(n, salt, size) AS (hash(n * 64 + salt) % size)::bigint;
    CREATE MACRO skewed(n, salt, size) AS floor(pow(pick(n, salt, 1000000) / 1000000, 3) * size)::bigint
"""


@dataclass(frozen=True)
class Suite:
    schema: str
    # It has a file for each table.
    rows: Path
    queries: dict[str, str]

    @property
    def tables(self) -> list[str]:
        return sorted(file.stem for file in self.rows.glob("*.csv"))

    def load_duckdb(self) -> duckdb.DuckDBPyConnection:
        connection = empty_duckdb(self.schema)
        for table in self.tables:
            connection.execute(f"COPY {table} FROM ? (HEADER, ALLOW_QUOTED_NULLS false)", [f"{self.rows / table}.csv"])
        connection.execute(DUCKDB_SETTINGS)
        return connection


def prepare(name: str) -> Suite:
    if name == "tpcds":
        directory = tpc_text.install("tpcds")
        queries = {f"Q{int(file.stem)}": file.read_text() for file in sorted(directory.glob("queries/*.sql"))}
        return Suite((directory / "schema.sql").read_text(), directory, queries)
    schema = (SOURCES / name / "schema.sql").read_text()
    return Suite(schema, generate(name, schema), read_queries(SOURCES / name))


def read_queries(directory: Path) -> dict[str, str]:
    """Each query follows a comment that names it. Each line of `expressions.sql` is to be computed for every row."""
    if (expressions := directory / "expressions.sql").exists():
        return {f"`{line}`": f"SELECT max({rankable(line)}) FROM t" for line in expressions.read_text().splitlines()}
    return dict(re.findall(r"^-- (.*)\n([^;]*);", (directory / "queries.sql").read_text(), re.MULTILINE))


def rankable(expression: str) -> str:
    """PostgreSQL has no `max` of booleans."""
    is_test = re.search(r" (I?LIKE|~|IN) |^starts_with", expression)
    return f"({expression})::int" if is_test else expression


def empty_duckdb(schema: str) -> duckdb.DuckDBPyConnection:
    """In memory, and without the keys, which only slow it down."""
    connection = duckdb.connect()
    connection.execute("SET TimeZone = 'UTC'")
    connection.execute(schema.replace(" PRIMARY KEY", "").replace("jsonb", "json"))
    return connection


def generate(name: str, schema: str) -> Path:
    cache = Path(os.environ["MINUET_BENCH_CACHE"])
    directory = cache / name
    if not directory.is_dir():
        # Only a whole set gets the name, so an interrupted run leaves nothing that looks finished.
        with tempfile.TemporaryDirectory(dir=cache) as scratch, empty_duckdb(schema) as connection:
            files = Path(scratch) / "csv"
            files.mkdir()
            connection.execute(GENERATORS).execute((SOURCES / name / "rows.sql").read_text())
            for (table,) in connection.execute("SHOW TABLES").fetchall():
                connection.execute(f"COPY {table} TO '{files / table}.csv' (HEADER)")
            files.rename(directory)
    return directory
