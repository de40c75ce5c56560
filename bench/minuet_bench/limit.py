"""What a memory limit costs: for work that fits in it, and for writes that do not."""

from functools import partial

from . import BenchmarkError, report
from .sampling import Samples, alternate, milliseconds
from .server import Server

LIMIT = "512MB"
# The first table fits in the limit, with its writes and its columns. The second one's writes spill.
TABLE_ROWS = (100_000, 2_000_000)
STATEMENTS = {
    "INSERT": "INSERT INTO t SELECT n, 0, md5(n::text) FROM generate_series(1, {rows}) n",
    "UPDATE": "UPDATE t SET n = n + 1",
    "CREATE UNIQUE INDEX": "CREATE UNIQUE INDEX ON t (code)",
    "GROUP BY": "SELECT count(*) FROM (SELECT left(code, 5), sum(n) FROM t GROUP BY 1) g",
    "DELETE": "DELETE FROM t WHERE id > 1",
}


def compare(limited: Server, unlimited: Server, repeats: int) -> None:
    report.heading("Under a memory limit")
    report.note(
        f"Each statement on a whole table, under `--memory-limit {LIMIT}` and under the default; {repeats} runs. The "
        "writes to the larger table spill."
    )
    report.table("Statement", "Rows", "Limited, ms", "Default, ms", "Time under the limit")
    for rows in TABLE_ROWS:
        times = {name: (Samples(), Samples()) for name in STATEMENTS}
        for _ in range(repeats):
            for server in limited, unlimited:
                server.execute("DROP TABLE IF EXISTS t", "CREATE TABLE t (id int PRIMARY KEY, n int, code text)")
            for name, statement in STATEMENTS.items():
                run = alternate(limited, unlimited, partial(timed, statement.format(rows=rows)), 1)
                for samples, new in zip(times[name], run, strict=True):
                    samples.values += new.values
            if any(server.row("SELECT count(*), sum(n) FROM t") != (1, 1) for server in (limited, unlimited)):
                raise BenchmarkError("the statements left the wrong rows")
        for name, (ours, theirs) in times.items():
            report.row(name, f"{rows:,}", f"{ours.median:,.0f}", f"{theirs.median:,.0f}", report.ratio(ours, theirs))


def timed(statement: str, server: Server) -> float:
    return milliseconds(lambda: server.execute(statement))
