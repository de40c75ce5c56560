"""Analytics beside transactions: every pgbench transaction adds one amount to three tables, so their totals agree."""

from concurrent.futures import ThreadPoolExecutor

from . import BenchmarkError, report
from .pgbench import MODES, Pgbench
from .server import Connection, Server

TOTALS = """
    SELECT (SELECT sum(abalance) FROM pgbench_accounts),
           (SELECT sum(tbalance) FROM pgbench_tellers),
           (SELECT sum(bbalance) FROM pgbench_branches)
"""


def check(pgbench: Pgbench, minuet: Server) -> None:
    report.heading(f"Totals during pgbench: scale {pgbench.scale}, {pgbench.clients} clients, {pgbench.seconds} s")
    pgbench.initialize(minuet)
    report.table("Mode", "Transactions a second", "Queries", "Different totals seen")
    with minuet.connect() as connection, ThreadPoolExecutor(1) as pool:
        for mode in MODES:
            seen = [agreed_total(connection)]
            writers = pool.submit(pgbench.throughput, minuet, "tpcb-like", mode)
            while not writers.done():
                seen.append(agreed_total(connection))
            report.row(mode, f"{writers.result():,.0f}", str(len(seen)), str(len(set(seen))))
            if len(set(seen)) == 1:
                raise BenchmarkError("no query saw the writers' work, so the run proves nothing")
    report.note("Every query saw equal account, teller and branch totals.")


def agreed_total(connection: Connection) -> object:
    [(accounts, tellers, branches)] = connection.execute(TOTALS).fetchall()
    if not accounts == tellers == branches:
        raise BenchmarkError(f"a query saw accounts at {accounts}, tellers at {tellers} and branches at {branches}")
    return accounts
