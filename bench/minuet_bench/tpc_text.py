"""TPC-H's and TPC-DS's schemas and queries (© TPC), which are not in this repository: DuckDB's extensions supply them.

An extension's package needs an older DuckDB than the one that we measure. So this file installs them in an
environment of their own, and runs itself there as a script.
"""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# DuckDB loads the extension only if its own makers have signed it.
PACKAGES = ("duckdb==1.5.5", "duckdb-extension-tpch==1.5.5", "duckdb-extension-tpcds==1.5.5", "duckdb-extensions")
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


def install(name: str = "tpch") -> Path:
    """The directory that holds `schema.sql` and `queries/`; also TPC-H's `postgres-indexes.sql`, or TPC-DS's rows."""
    cache = Path(os.environ["MINUET_BENCH_CACHE"])
    directory = cache / f"{name}-text"
    if not directory.is_dir():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            environment, files = Path(scratch) / "venv", Path(scratch) / "files"
            python = environment / "bin/python"
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run([python, "-m", "pip", "install", "-q", "--disable-pip-version-check", *PACKAGES], check=True)
            subprocess.run([python, "-I", __file__, name, files], check=True)
            files.rename(directory)
    return directory


def write(name: str, directory: Path) -> None:
    importlib.import_module("duckdb_extensions").import_extension(name)
    connection = importlib.import_module("duckdb").connect()
    connection.execute("LOAD tpch; CALL dbgen(sf = 0)" if name == "tpch" else "LOAD tpcds; CALL dsdgen(sf = 1)")
    (directory / "queries").mkdir(parents=True)
    for number, query in connection.execute(f"FROM {name}_queries()").fetchall():
        (directory / f"queries/{number:02}.sql").write_text(query)
    tables = connection.execute("SELECT table_name, sql FROM duckdb_tables() ORDER BY 1").fetchall()
    if name == "tpcds":
        (directory / "schema.sql").write_text("\n".join(sql for _, sql in tables))
        for table, _ in tables:
            connection.execute(f"COPY {table} TO '{directory / table}.csv' (HEADER)")
        return
    keyed = (f"{sql.removesuffix(');')}, PRIMARY KEY ({PRIMARY_KEYS[table]}));\n" for table, sql in tables)
    (directory / "schema.sql").write_text("".join(keyed))
    (directory / "postgres-indexes.sql").write_text(POSTGRES_INDEXES)


if __name__ == "__main__":
    write(sys.argv[1], Path(sys.argv[2]))
