"""A job queue on SKIP LOCKED and NOTIFY. Each worker is a process, which sleeps until it is notified of new jobs."""

import multiprocessing
import select
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.synchronize import Barrier

from psycopg import pq

from . import BenchmarkError, report
from .sampling import alternate
from .server import Server

WORKERS = 16
JOBS = 20_000
JOBS_PER_BATCH = 20
TIMEOUT_SECONDS = 300

OLDEST = "SELECT id FROM jobs WHERE state = 'ready' ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED"
SCHEMA = (
    "DROP TABLE IF EXISTS jobs, done",
    "CREATE TABLE jobs (id bigserial PRIMARY KEY, state text NOT NULL DEFAULT 'ready', payload text)",
    "CREATE INDEX ON jobs (state, id)",
    "CREATE TABLE done (job bigint)",
    """CREATE OR REPLACE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN PERFORM pg_notify('jobs', ''); RETURN NULL; END $$""",
    "CREATE TRIGGER announced AFTER INSERT ON jobs FOR EACH ROW EXECUTE FUNCTION announce()",
    f"""CREATE OR REPLACE FUNCTION claim() RETURNS bigint LANGUAGE plpgsql AS $$
        DECLARE claimed bigint;
        BEGIN
            UPDATE jobs SET state = 'running' WHERE id = ({OLDEST}) RETURNING id INTO claimed;
            RETURN claimed;
        END $$""",
    """CREATE OR REPLACE FUNCTION finish(job bigint) RETURNS void LANGUAGE plpgsql AS $$
        BEGIN DELETE FROM jobs WHERE id = job; INSERT INTO done VALUES (job); END $$""",
)
STATEMENTS = {
    "begin": "BEGIN",
    "commit": "COMMIT",
    "oldest": OLDEST,
    "claim": "SELECT claim()",
    "finish": "SELECT finish($1)",
    "add": f"INSERT INTO jobs (payload) SELECT 'job ' || n FROM generate_series(1, {JOBS_PER_BATCH}) n",
}


class Link:
    """libpq without psycopg's cursors, so that the clients take little of the machine."""

    def __init__(self, server: Server, level: str) -> None:
        self.connection = pq.PGconn.connect(server.url.encode())
        self.value(self.connection.exec_(f"SET default_transaction_isolation = '{level}'".encode()))
        for name, text in STATEMENTS.items():
            self.value(self.connection.prepare(name.encode(), text.encode()))

    def run(self, name: str, *parameters: bytes) -> bytes | None:
        return self.value(self.connection.exec_prepared(name.encode(), parameters))

    @staticmethod
    def value(result: pq.abc.PGresult) -> bytes | None:
        if result.status == pq.ExecStatus.FATAL_ERROR:
            raise BenchmarkError(result.error_message.decode())
        return result.get_value(0, 0) if result.ntuples else None

    def channels_heard(self) -> set[bytes]:
        return {notification.relname for notification in iter(self.connection.notifies, None)}


def claim_and_finish(link: Link) -> bool:
    job = link.run("claim")
    if job is not None:
        link.run("finish", job)
    return job is not None


def hold_the_lock(link: Link) -> bool:
    link.run("begin")
    job = link.run("oldest")
    if job is not None:
        link.run("finish", job)
    link.run("commit")
    return job is not None


STYLES = {"One call claims a job, and one finishes it": claim_and_finish, "One transaction for each job": hold_the_lock}


def work(server: Server, level: str, do_job: Callable[[Link], bool], ready: Barrier) -> None:
    link, is_last_round = Link(server, level), False
    link.value(link.connection.exec_(b"LISTEN jobs; LISTEN no_more_jobs"))
    ready.wait()
    while not is_last_round:
        while not (heard := link.channels_heard()):
            select.select([link.connection.socket], [], [])
            link.connection.consume_input()
        is_last_round = b"no_more_jobs" in heard
        while do_job(link):
            pass


def jobs_per_second(server: Server, level: str, do_job: Callable[[Link], bool]) -> float:
    """One more client adds the jobs meanwhile, as fast as it can."""
    server.execute(*SCHEMA)
    processes = multiprocessing.get_context("fork")
    ready = processes.Barrier(WORKERS + 1, timeout=TIMEOUT_SECONDS)
    workers = [processes.Process(target=work, args=(server, level, do_job, ready), daemon=True) for _ in range(WORKERS)]
    for worker in workers:
        worker.start()
    producer = Link(server, level)
    ready.wait()
    started = time.monotonic()
    for _ in range(JOBS // JOBS_PER_BATCH):
        producer.run("add")
    server.execute("NOTIFY no_more_jobs")
    for worker in workers:
        worker.join(max(0, started + TIMEOUT_SECONDS - time.monotonic()))
    seconds = time.monotonic() - started
    if any(worker.exitcode != 0 for worker in workers):
        raise BenchmarkError(f"a worker failed on {server.name} under {level}")
    if server.row("SELECT count(*), count(DISTINCT job), (SELECT count(*) FROM jobs) FROM done") != (JOBS, JOBS, 0):
        raise BenchmarkError(f"on {server.name}, not every job was done once")
    return JOBS / seconds


def compare(minuet: Server, postgres: Server, repeats: int) -> None:
    report.heading("A job queue")
    report.note(
        f"One client adds {JOBS:,} jobs, {JOBS_PER_BATCH} at a time, under a trigger that notifies. {WORKERS} workers "
        f"listen, and take the oldest job with FOR UPDATE SKIP LOCKED. {repeats} runs, every commit durable. "
        "PostgreSQL runs at READ COMMITTED throughout."
    )
    report.table("Workers", "Minuet's level", "Minuet, jobs/s", "PostgreSQL, jobs/s", "Speed-up")
    for style, do_job in STYLES.items():
        for level in "serializable", "read committed":
            sides = [
                partial(jobs_per_second, minuet, level, do_job),
                partial(jobs_per_second, postgres, "read committed", do_job),
            ]
            ours, theirs = alternate(sides[0], sides[1], lambda side: side(), repeats)
            report.row(style, level.upper(), f"{ours.median:,.0f}", f"{theirs.median:,.0f}", report.ratio(ours, theirs))
    report.note("Each job was done once, and no statement failed.")
