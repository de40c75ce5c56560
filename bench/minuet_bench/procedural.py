"""Code that runs in the server: PL/pgSQL, triggers, and TPC-C as stored procedures."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from . import BenchmarkError, ch, report
from .pgbench import Pgbench
from .sampling import Samples, alternate, milliseconds, take_turns
from .server import Server
from .tpcc import MAX_LINES, PLACE, skewed, warehouse_unless
from .tpcc_data import CUSTOMERS, DISTRICTS

AUDITED_ROWS = 100_000

# Each is the body of a function that returns a bigint.
LOOPS = {
    "Integer arithmetic, 3 million rounds": """
        DECLARE total bigint := 0;
        BEGIN
            FOR i IN 1..3000000 LOOP
                IF i % 3 = 0 THEN total := total + i; ELSE total := total - 1; END IF;
            END LOOP;
            RETURN total;
        END""",
    "Numerics and strings, 500,000 rounds": """
        DECLARE total numeric := 0; label text; n int := 0;
        BEGIN
            WHILE n < 500000 LOOP
                n := n + 1;
                label := 'item ' || n;
                total := total + length(label) * 1.25;
            END LOOP;
            RETURN total;
        END""",
    "Filling and reading an array of 100,000": """
        DECLARE squares bigint[] := '{}'; total bigint := 0;
        BEGIN
            FOR i IN 1..100000 LOOP squares[i] := i::bigint * i; END LOOP;
            FOR i IN 1..100000 LOOP total := total + squares[i] % 7; END LOOP;
            RETURN total;
        END""",
    "A recursive function, 243,000 calls": "BEGIN RETURN fibonacci(25); END",
    "100,000 exception blocks, a tenth of them failing": """
        DECLARE total bigint := 0;
        BEGIN
            FOR i IN 1..100000 LOOP
                BEGIN total := total + 100 / (i % 10); EXCEPTION WHEN division_by_zero THEN total := total - 1; END;
            END LOOP;
            RETURN total;
        END""",
    "100,000 lookups by key": """
        DECLARE total bigint := 0; found_value int;
        BEGIN
            FOR i IN 1..100000 LOOP
                SELECT value INTO found_value FROM numbers WHERE id = i;
                total := total + found_value;
            END LOOP;
            RETURN total;
        END""",
    "A loop over a query's 100,000 rows": """
        DECLARE total bigint := 0; item record;
        BEGIN
            FOR item IN SELECT * FROM numbers LOOP total := total + item.id * item.value; END LOOP;
            RETURN total;
        END""",
}

SCHEMA = (
    "CREATE TABLE numbers (id int PRIMARY KEY, value int)",
    "INSERT INTO numbers SELECT n, n % 100 FROM generate_series(1, 100000) n",
    """CREATE FUNCTION fibonacci(n int) RETURNS bigint LANGUAGE plpgsql AS $$
        BEGIN IF n < 2 THEN RETURN n; END IF; RETURN fibonacci(n - 1) + fibonacci(n - 2); END $$""",
    "CREATE TABLE accounts (id bigserial PRIMARY KEY, owner text, balance numeric)",
    """CREATE TABLE audit (
        id bigserial PRIMARY KEY, relation text, action text, at timestamptz, who text, new_row jsonb)""",
    """CREATE FUNCTION audit_row() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN
            INSERT INTO audit (relation, action, at, who, new_row)
                VALUES (TG_TABLE_NAME, TG_OP, now(), current_user, to_jsonb(NEW));
            RETURN NULL;
        END $$""",
    "CREATE TRIGGER audited AFTER INSERT ON accounts FOR EACH ROW EXECUTE FUNCTION audit_row()",
    "VACUUM ANALYZE",
)

CUSTOMER = rf"""
\set c {skewed(1023, 1, CUSTOMERS)}
\set name CASE WHEN random(1, 100) <= 60 THEN {skewed(255, 0, 999)} ELSE -1 END
"""
# Each with its share in percent.
TPCC_CALLS = {
    "new_order": (
        45,
        rf"""{CUSTOMER}
\set lines random(5, {MAX_LINES})
\set is_mistaken CASE WHEN random(1, 100) = 1 THEN 1 ELSE 0 END
CALL new_order(:w, :warehouses, :d, :c, :lines, :is_mistaken, NULL);""",
    ),
    "payment": (
        43,
        rf"""{CUSTOMER}
\set cw {warehouse_unless(15)}
\set cd CASE WHEN :cw = :w THEN :d ELSE random(1, {DISTRICTS}) END
\set cents random(100, 500000)
CALL payment(:w, :d, :cw, :cd, :c, :name, :cents, NULL);""",
    ),
    "order_status": (4, f"{CUSTOMER}CALL order_status(:w, :d, :c, :name, NULL);"),
    "delivery": (4, "\\set carrier random(1, 10)\nCALL delivery(:w, :carrier);"),
    "stock_level": (4, "\\set threshold random(10, 20)\nCALL stock_level(:w, :d, :threshold, NULL);"),
}


def compare_code(pgbench: Pgbench, minuet: Server, postgres: Server, scratch: Path, repeats: int) -> None:
    report.heading("PL/pgSQL and triggers")
    report.note(f"{repeats} runs. Each loop is one call of a function, on a new connection.")
    for server in minuet, postgres:
        server.execute(*SCHEMA)
    report.table("Work", "Minuet, ms", "PostgreSQL, ms", "Speed-up")
    for name, body in LOOPS.items():
        for server in minuet, postgres:
            server.execute(f"CREATE OR REPLACE FUNCTION work() RETURNS bigint LANGUAGE plpgsql AS $${body}$$")
        if minuet.row("SELECT work()") != postgres.row("SELECT work()"):
            raise BenchmarkError(f"the answers differ: {name}")
        compare_times(name, "SELECT work()", minuet, postgres, repeats)
    load = f"INSERT INTO accounts (owner, balance) SELECT 'owner ' || n, n FROM generate_series(1, {AUDITED_ROWS}) n"
    compare_times(f"One INSERT of {AUDITED_ROWS:,} rows under an audit trigger", load, minuet, postgres, repeats)

    script = scratch / "audited.sql"
    script.write_text("\\set n random(1, 1000000)\nINSERT INTO accounts (owner, balance) VALUES ('someone', :n);\n")
    report.note(f"Single-row inserts under the same trigger, prepared, each a durable commit, for {pgbench.seconds} s.")
    compare_rates(pgbench, [1, pgbench.clients], [f"--file={script}"], minuet, postgres, repeats)
    for server in minuet, postgres:
        if server.number("SELECT (SELECT count(*) FROM accounts) - (SELECT count(*) FROM audit)") != 0:
            raise BenchmarkError(f"on {server.name}, not every insert was audited once")


def compare_times(name: str, statement: str, minuet: Server, postgres: Server, repeats: int) -> None:
    def measure(server: Server) -> float:
        with server.connect() as connection:
            return milliseconds(partial(connection.execute, statement.encode()))

    ours, theirs = alternate(minuet, postgres, measure, repeats)
    report.row(name, f"{ours.median:,.0f}", f"{theirs.median:,.0f}", report.ratio(theirs, ours))


def compare_rates(
    pgbench: Pgbench, client_counts: list[int], options: list[str], minuet: Server, postgres: Server, repeats: int
) -> None:
    """The times are the server's processor time for one transaction."""
    report.table("Clients", "Minuet, tps", "PostgreSQL, tps", "Speed-up", "Minuet, µs of CPU", "PostgreSQL, µs of CPU")
    for clients in client_counts:
        runs = take_turns(minuet, postgres, partial(rate_and_cost, replace(pgbench, clients=clients), options), repeats)
        rates = [Samples([rate for rate, _ in own]) for own in runs]
        costs = [f"{Samples([cost for _, cost in own]).median:,.0f}" for own in runs]
        report.row(str(clients), *(f"{side.median:,.0f}" for side in rates), report.ratio(*rates), *costs)


def rate_and_cost(pgbench: Pgbench, options: list[str], server: Server) -> tuple[float, float]:
    before = server.processor_seconds()
    rate = pgbench.run(server, "prepared", *options, "--no-vacuum")
    return rate, (server.processor_seconds() - before) * 1e6 / (rate * pgbench.seconds)


def compare_tpcc(pgbench: Pgbench, minuet: Server, postgres: Server, scratch: Path, repeats: int) -> None:
    """pgbench's scale is the number of warehouses."""
    report.heading("TPC-C as stored procedures")
    report.note(
        f"{pgbench.scale} warehouses and the standard mix without think times, one prepared CALL for each transaction; "
        f"{repeats} runs of {pgbench.seconds} s, every commit durable. No client retries."
    )
    ch.load(pgbench.scale, minuet, postgres)
    options = [f"--define=warehouses={pgbench.scale}"]
    for name, (percent, text) in TPCC_CALLS.items():
        (scratch / f"{name}.sql").write_text(f"{PLACE}{text}\n")
        options.append(f"--file={scratch / name}.sql@{percent}")
    for server in minuet, postgres:
        server.execute((ch.SQL / "procedures.sql").read_text())
    compare_rates(pgbench, [pgbench.clients, 4 * pgbench.clients], options, minuet, postgres, repeats)
    for server in minuet, postgres:
        ch.require_consistency(server)
    report.note("No transaction failed, and afterwards TPC-C's consistency conditions held.")
