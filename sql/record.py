#!/usr/bin/env python3
"""Rewrites the answers in sqllogictest files with PostgreSQL 15's.

    PGHOST=127.0.0.1 PGUSER=postgres sql/record.py sql/joins.slt

A new record needs only its SQL, between blank lines. Each file runs in a scratch database with the locale C.UTF-8.
Files about snapshots and branches cannot be recorded: PostgreSQL has neither.
"""

import os
import pathlib
import subprocess
import sys

END = "\x1e"
FIELD = "\x1f"


def psql(database: str, script: str) -> str:
    command = ["psql", "-XqA", "-F", FIELD, "-P", "null=NULL", "-P", "footer=off", "-d", database]
    return subprocess.run(command, input=script, capture_output=True, text=True, check=True).stdout


def sql_of(block: str) -> str:
    """A record without its first line and its answer."""
    lines = block.split("\n----")[0].splitlines()
    return "\n".join(lines[1:] if lines[0].startswith(("statement ", "query ")) else lines)


def record_of(sql: str, output: str) -> str:
    """`output` is psql's: any heading and rows, then the SQLSTATE and the row count."""
    *table, outcome = output.splitlines()
    state, count = outcome.split()
    if state != "00000":
        return f"statement error ({state})\n{sql}"
    if not table:
        counts_rows = sql.upper().startswith(("INSERT", "UPDATE", "DELETE"))
        return f"statement count {count}\n{sql}" if counts_rows else f"statement ok\n{sql}"
    heading, *rows = (line.split(FIELD) for line in table)
    shown = (" ".join(" ".join(value or "(empty)" for value in row).split()) for row in rows)
    return "\n".join([f"query {'T' * len(heading)}", sql, "----", *shown])


def record(path: pathlib.Path) -> None:
    blocks = path.read_text().strip().split("\n\n")
    statements = {number: sql_of(block) for number, block in enumerate(blocks) if not block.startswith("#")}
    script = "".join(f"{sql};\n\\echo :SQLSTATE :ROW_COUNT\n\\echo {END}\n" for sql in statements.values())
    database = f"minuet_record_{os.getpid()}"
    psql("postgres", f"CREATE DATABASE {database} TEMPLATE template0 LOCALE 'C.UTF-8'")
    try:
        outputs = psql(database, f"SET TimeZone = 'UTC';\n{script}").split(f"{END}\n")[:-1]
    finally:
        psql("postgres", f"DROP DATABASE {database}")
    for (number, sql), output in zip(statements.items(), outputs, strict=True):
        blocks[number] = record_of(sql, output)
    path.write_text("\n\n".join(blocks) + "\n")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for name in sys.argv[1:]:
        record(pathlib.Path(name))
