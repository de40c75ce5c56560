"""TPC-H's schema and queries (© TPC), which are not in this repository: DuckDB's `tpch` extension supplies them.

The extension's package needs an older DuckDB than the one that we measure. So this file installs both in an
environment of their own, and runs itself there as a script.
"""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# DuckDB loads the extension only if its own makers have signed it.
PACKAGES = ("duckdb==1.5.5", "duckdb-extension-tpch==1.5.5", "duckdb-extensions")
PRIMARY_KEYS = {
    "region": "r_regionkey",
    "nation": "n_nationkey",
    "part": "p_partkey",
    "supplier": "s_suppkey",
    "partsupp": "ps_partkey, ps_suppkey",
    "customer": "c_custkey",
    "orders": "o_orderkey",
    "lineitem": "l_orderkey, l_linenumber",
}
# Without these PostgreSQL takes minutes over queries 17, 20 and 22.
POSTGRES_INDEXES = "CREATE INDEX ON lineitem (l_partkey, l_suppkey); CREATE INDEX ON orders (o_custkey); VACUUM ANALYZE"


def install() -> Path:
    """The directory that holds `schema.sql`, `postgres-indexes.sql` and `queries/`."""
    cache = Path(os.environ["MINUET_BENCH_CACHE"])
    directory = cache / "tpch-text"
    if not directory.is_dir():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            environment, files = Path(scratch) / "venv", Path(scratch) / "files"
            python = environment / "bin/python"
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "--disable-pip-version-check", *PACKAGES], check=True)
            subprocess.run([python, "-I", __file__, files], check=True)
            files.rename(directory)
    return directory


def write(directory: Path) -> None:
    importlib.import_module("duckdb_extensions").import_extension("tpch")
    connection = importlib.import_module("duckdb").connect()
    connection.execute("LOAD tpch; CALL dbgen(sf = 0)")
    (directory / "queries").mkdir(parents=True)
    for number, query in connection.execute("FROM tpch_queries()").fetchall():
        (directory / f"queries/{number:02}.sql").write_text(query)
    tables = connection.execute("SELECT table_name, sql FROM duckdb_tables() ORDER BY 1").fetchall()
    keyed = (f"{sql.removesuffix(');')}, PRIMARY KEY ({PRIMARY_KEYS[table]}));\n" for table, sql in tables)
    (directory / "schema.sql").write_text("".join(keyed))
    (directory / "postgres-indexes.sql").write_text(POSTGRES_INDEXES)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
