"""Containment, text search and similarity, each by a GIN index."""

from functools import partial

from . import BenchmarkError, report
from .sampling import alternate, milliseconds
from .server import Connection, Server

# Word n is about 1/n as frequent as the first, as in natural text.
WORD = "'w' || floor(exp(('x' || substr(digest, {}, 4))::bit(16)::int / 65536.0::float8 * ln(50000)))"
INDEXES = ("gin (body jsonb_path_ops)", "gin (tags)", "gin (words)", "gin (name gin_trgm_ops)")
QUERIES = (
    """SELECT id FROM docs WHERE body @> '{"customer": 4242}'""",
    """SELECT id FROM docs WHERE body @> '{"customer": 4242, "state": "s1"}'""",
    """SELECT count(*) FROM docs WHERE body @> '{"place": {"city": 17}}'""",
    "SELECT id FROM docs WHERE tags @> '{7, 1003}'",
    "SELECT id FROM docs WHERE words @@ 'w20 & w300'",
    "SELECT count(*) FROM docs WHERE words @@ 'w900 | w901'",
    "SELECT id FROM docs WHERE name % 'c4ca4238a0b'",
    "SELECT id FROM docs WHERE name LIKE '%a4238%'",
)
CALLS = 10


def load(server: Server, rows: int) -> None:
    words = " || ' ' || ".join(WORD.format(start) for start in range(9, 30, 4))
    server.execute(
        "CREATE EXTENSION pg_trgm",
        "CREATE TABLE docs (id int PRIMARY KEY, body jsonb, tags int[], words tsvector, name text)",
        f"""INSERT INTO docs SELECT n,
            jsonb_build_object('customer', n % 50021, 'state', 's' || n % 5,
                'place', jsonb_build_object('city', n % 499)),
            ARRAY[n % 101, 1000 + n % 97], to_tsvector('simple', {words}), left(digest, 12)
        FROM (SELECT n, md5(n::text) AS digest FROM generate_series(1, {rows}) n) numbers""",
    )


def time_calls(sql: str, connection: Connection) -> float:
    return milliseconds(lambda: [connection.execute(sql.encode()).fetchall() for _ in range(CALLS)]) / CALLS


def compare(minuet: Server, postgres: Server, rows: int, repeats: int) -> None:
    report.heading("Searching by an inverted index")
    report.note(
        f"{rows:,} rows, each with a small `jsonb` document, two tags, six words and a name of 12 hexadecimal digits. "
        f"Each index is built once. Each query is timed in {repeats} runs of {CALLS} calls, after VACUUM ANALYZE."
    )
    report.table("Statement", "Minuet, ms", "PostgreSQL, ms", "Speed-up")
    for server in minuet, postgres:
        load(server, rows)
    for index in INDEXES:
        sql = f"CREATE INDEX ON docs USING {index}"
        own, peer = (milliseconds(partial(server.execute, sql)) for server in (minuet, postgres))
        report.row(f"`{sql}`", f"{own:,.0f}", f"{peer:,.0f}", f"{peer / own:.2f}×")
    for server in minuet, postgres:
        server.execute("VACUUM ANALYZE docs")
    with minuet.connect() as ours, postgres.connect() as theirs:
        for sql in QUERIES:
            if len({str(sorted(side.execute(sql.encode()).fetchall())) for side in (ours, theirs)}) > 1:
                raise BenchmarkError(f"the servers disagree on {sql}")
            times = alternate(ours, theirs, partial(time_calls, sql), repeats)
            shown = sql.replace("|", "\\|")
            report.row(f"`{shown}`", *(f"{side.median:.2f}" for side in times), report.ratio(times[1], times[0]))
    report.note("Both servers found the same rows.")
